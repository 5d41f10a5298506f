"""gRPC with mutual TLS: dialling neighbours, and taking calls from them and from nobody else."""

import os
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from cryptography import x509

from torch_hiso.base.settings.study import Address, Study
from torch_hiso.study.transport.certificates import Certificate
from torch_hiso.study.transport.frames import LARGEST_FRAME, printable
from torch_hiso.study.transport.links import Session, SiteLinks
from torch_hiso.study.transport.listener import Listener

# gRPC would print a line of its own for each failed attempt to dial.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
# Its own resolver misses the names that a VPN gives on macOS.
os.environ.setdefault("GRPC_DNS_RESOLVER", "native")
import grpc

SERVICE, METHOD = "torch_hiso.Site", "Link"
_REDIAL_SECONDS = 0.5


def _options(timeout: float) -> list[tuple[str, Any]]:
    """Pings find a dead connection well within `timeout`, and keep a firewall from dropping one."""
    beat = int(1000 * min(max(timeout / 10, 1), 10))
    return [
        ("grpc.max_receive_message_length", LARGEST_FRAME),  # or gRPC stops at 4 MiB
        ("grpc.keepalive_time_ms", beat),
        ("grpc.keepalive_timeout_ms", 2 * beat),
        ("grpc.http2.ping_timeout_ms", 2 * beat),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.http2.max_ping_strikes", 0),
        ("grpc.enable_http_proxy", 0),  # or it obeys https_proxy
        ("grpc.enable_retries", 0),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.service_config_disable_resolution", 1),
    ]


class Streams:
    """Keeps a stream open for each of the `links`, until it is closed."""

    def __init__(
        self,
        links: SiteLinks,
        study: Study,
        certificates: Mapping[str, Certificate],
        key: bytes,
        listen: Address | None,
        timeout: float,
    ) -> None:
        self._links, self._study, self._certificates, self._key = links, study, certificates, key
        self._name, self._log = links.name, links.site_log.note
        self._options = _options(timeout)
        self._closed = threading.Event()
        self._channels: dict[str, Any] = {}
        with ExitStack() as stack:
            if listen:
                self._listen(listen, stack)
            self._listening = stack.pop_all()
        self._diallers = [
            threading.Thread(target=self._dial, args=[peer], daemon=True)
            for peer in study.neighbours(self._name)
            if study.dials(self._name, peer)
        ]
        for thread in self._diallers:
            thread.start()

    def _listen(self, address: Address, stack: ExitStack) -> None:
        # A Unix socket's path has room for about 100 bytes.
        parent = None if len(os.fsencode(tempfile.gettempdir())) < 70 else "/tmp"
        private = tempfile.TemporaryDirectory(prefix="hiso-", dir=parent)
        folder = Path(stack.enter_context(private))
        handler = {METHOD: grpc.stream_stream_rpc_method_handler(self._answer)}
        server = grpc.server(
            ThreadPoolExecutor(8 + 4 * len(self._certificates)),
            [grpc.method_handlers_generic_handler(SERVICE, handler)],
            options=self._options,
        )
        own = [(self._key, self._certificates[self._name].pem)]
        sockets: list[Path] = []
        for trusted in self._trust_lists(self._name):
            sockets.append(folder / f"grpc-{len(sockets)}")
            credentials = grpc.ssl_server_credentials(own, trusted, require_client_auth=True)
            server.add_secure_port(f"unix:{quote(os.fsencode(sockets[-1]))}", credentials)
        self._listener = Listener(address.host, address.port, sockets, self._log)
        stack.callback(self._listener.close)
        server.start()
        stack.callback(lambda: server.stop(1).wait())

    def _trust_lists(self, site: str) -> list[bytes]:
        """The certificates that pass the handshake at `site`. They are all the members', so that
        one who is no neighbour can be named.

        TLS tries only one certificate of each subject, so callers that share one need a list each.
        """
        callers = [peer for peer in self._study.neighbours(site) if self._study.dials(peer, site)]
        by_subject: dict[x509.Name, list[bytes]] = {}
        for name in [*callers, *self._certificates]:
            certificate = self._certificates[name]
            alike = by_subject.setdefault(certificate.parsed.subject, [])
            if not alike or (name in callers and certificate.pem not in alike):
                alike.append(certificate.pem)
        lists = range(max(map(len, by_subject.values())))
        return [b"".join(each[k % len(each)] for each in by_subject.values()) for k in lists]

    def _answer(self, requests: Iterator[bytes], context: Any) -> Iterator[bytes]:
        host = self._listener.recognise(context.peer())
        shown = x509.load_pem_x509_certificate(context.auth_context()["x509_pem_cert"][0])
        peer = next((k for k, known in self._certificates.items() if known.parsed == shown), None)
        if refusal := self._refusal(peer):
            self._log(f"Turned away a connection from {host}: {refusal}.")
            context.abort(grpc.StatusCode.PERMISSION_DENIED, refusal)
        assert peer is not None
        session = Session(peer)

        def hear() -> None:
            with suppress(grpc.RpcError):
                self._links.hear(session, requests)
            if not (session.was_heard or self._closed.is_set()):
                self._log(f"{peer} called from {host}, but left without a greeting.")

        threading.Thread(target=hear, daemon=True).start()
        return self._links.speak(session)

    def _refusal(self, peer: str | None) -> str | None:
        if peer is None:
            return "its certificate is not in the study"
        if fault := self._certificates[peer].fault():
            return f"the certificate of {peer} {fault}"
        if peer not in self._study.neighbours(self._name):
            return f"{peer} is no neighbour of {self._name} in the study"
        return None

    def _dial(self, peer: str) -> None:
        address, theirs = self._study.sites[peer].address, self._certificates[peer]
        credentials = grpc.ssl_channel_credentials(
            theirs.pem, self._key, self._certificates[self._name].pem
        )
        options = [*self._options, ("grpc.ssl_target_name_override", theirs.host)]
        while not self._closed.is_set():
            # A new channel each time, since gRPC's own redialling backs off for minutes.
            with grpc.secure_channel(f"dns:///{address}", credentials, options) as channel:
                self._channels[peer] = channel
                session = Session(peer, is_dialled=True)
                try:
                    call = channel.stream_stream(f"/{SERVICE}/{METHOD}")
                    replies = call(self._links.speak(session))
                    self._links.hear(session, replies)
                    # Our own greeting tells the neighbour why, if we have turned it away.
                    time.sleep(0 if session.is_open else _REDIAL_SECONDS)
                except grpc.RpcError as error:
                    if not (self._closed.is_set() or session.is_open):
                        self._explain(peer, error)
                except ValueError:
                    if not self._closed.is_set():
                        raise
            self._closed.wait(_REDIAL_SECONDS)

    def _explain(self, peer: str, error: Any) -> None:
        details = printable(error.details() or "")
        is_refusal = error.code() != grpc.StatusCode.UNAVAILABLE
        is_tls = any(word in details.lower() for word in ("ssl", "tls", "certificate"))
        hint = " Check that both sites have the same certificates." if is_tls else ""
        self._log(
            f"Can't open the link to {peer} at {self._study.sites[peer].address}: "
            f"{details.rpartition('last error: ')[2]}.{hint}",
            # Where callers share a subject, some attempts are bound to fail.
            shown=is_refusal or (is_tls and len(self._trust_lists(peer)) == 1),
        )

    def close(self) -> None:
        """Call this after `SiteLinks.close`, which ends each stream once it has been emptied."""
        self._closed.set()
        self._listening.close()
        for thread in self._diallers:
            thread.join(1)
        for channel in list(self._channels.values()):
            channel.close()
        for thread in self._diallers:
            thread.join(1)
