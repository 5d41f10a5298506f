"""The one port that a site listens on.

gRPC does not say who failed its TLS handshake. So callers reach it through this relay, which passes
their bytes on still encrypted, and logs each caller that gRPC did not go on to recognise.
"""

import asyncio
import itertools
import random
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from torch_hiso.errors import InputError

_TLS_HANDSHAKE = b"\x16"
_SECONDS_TO_PROVE, _MOST_UNPROVEN = 20, 128
_MISSES_BY_CHANCE = 20


class Listener:
    """Relays `host`:`port` to one of the Unix `sockets`. An empty `host` is every interface.

    Where there are several, each lets in only some of the callers. A caller can't be told before
    its handshake, so each attempt gets one at random.
    """

    def __init__(
        self, host: str, port: int, sockets: list[Path], log: Callable[[str], None]
    ) -> None:
        self._sockets, self._log, self._misses = sockets, log, 0
        self._numbers = itertools.count()
        # By the name of our end of the inner connection, which is how gRPC knows a caller.
        self._hosts: dict[str, str] = {}
        self._unproven: dict[str, asyncio.StreamWriter] = {}
        self._loop = asyncio.new_event_loop()
        try:
            opening = asyncio.start_server(self._serve, host or None, port)
            self._server = self._loop.run_until_complete(opening)
        except OSError as error:
            self._loop.close()
            raise InputError(
                f"Can't listen on {host or 'every interface'}, port {port}: {error.strerror}. Stop "
                "what is using the port, or set listen=HOST:PORT."
            ) from None
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def recognise(self, grpc_peer: str) -> str:
        """Note that this caller has passed the handshake, and return its address."""
        name = grpc_peer.rpartition("/")[2]
        self._loop.call_soon_threadsafe(self._unproven.pop, name, None)
        return self._hosts.get(name, "this machine")

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        name = str(next(self._numbers))
        host = self._hosts[name] = (writer.get_extra_info("peername") or ["nowhere"])[0]
        if len(self._unproven) >= _MOST_UNPROVEN:
            next(w for w in [*self._unproven.values(), writer] if not w.is_closing()).close()
        self._unproven[name] = writer
        self._loop.call_later(_SECONDS_TO_PROVE, self._drop_if_unproven, name)
        reason = "it sent nothing"
        try:
            with suppress(OSError, asyncio.CancelledError):
                if (first := await reader.read(1)) == _TLS_HANDSHAKE:
                    reason = (
                        "it opened no link with a certificate of the study (it had none, a "
                        "stranger's or an expired one, or it did not accept ours)"
                    )
                    await self._relay(name, first, reader, writer)
                elif first:
                    reason = "it did not speak TLS"
        finally:
            writer.close()
            del self._hosts[name]
            if self._unproven.pop(name, None):
                self._misses += 1
                if self._misses > _MISSES_BY_CHANCE * (len(self._sockets) - 1):
                    self._log(f"Turned away a connection from {host}: {reason}.")

    def _drop_if_unproven(self, name: str) -> None:
        if writer := self._unproven.get(name):
            writer.close()

    async def _relay(
        self, name: str, first: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        with socket.socket(socket.AF_UNIX) as end:
            inner = random.choice(self._sockets)
            end.bind(str(inner.with_name(name)))
            inner.with_name(name).unlink()
            end.setblocking(False)
            await self._loop.sock_connect(end, str(inner))
            replies, inward = await asyncio.open_unix_connection(sock=end.dup())
        inward.write(first)
        await asyncio.gather(_pump(reader, inward), _pump(replies, writer))

    def close(self) -> None:
        asyncio.run_coroutine_threadsafe(self._shut(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _shut(self) -> None:
        self._server.close()
        self._unproven.clear()
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in (await asyncio.wait(tasks, timeout=0.5))[1]:
                task.cancel()
            await asyncio.wait(tasks)


async def _pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        with suppress(OSError):
            while data := await reader.read(2**18):
                writer.write(data)
                await writer.drain()
    finally:
        writer.close()
