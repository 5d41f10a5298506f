"""A study on this machine. Its sites are real processes, forked from one that has PyTorch."""

import gc
import json
import multiprocessing
import os
import socket
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

from benchmarking.relay import Relay
from torch_hiso.study.transport.certificates import write_pair

_FORKS = multiprocessing.get_context("forkserver")
# gRPC does not survive a fork, so it is not among these.
_FORKS.set_forkserver_preload(
    [
        *("torch_hiso.site", "torch_hiso.study.host", "torch_hiso.exchange.neighbours"),
        *(
            "torch_hiso.run.display.board",
            "torch_hiso.run.display.graph_picture",
            "torch._dynamo",
            "pandas",
        ),
    ]
)

SHOWS_POINTS = "policy.disclose=[rows,scores,intercept,points]"


def ring(names: Sequence[str]) -> list[tuple[str, str]]:
    return list(pairwise([*names, names[0]]))


def _site(folder: Path, log: Path, arguments: list[str], before: Callable[[], None] | None) -> None:
    # The collector would copy every page that this process shares with its parent.
    gc.freeze()
    os.chdir(folder)
    with log.open("ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    if before:
        before()
    from torch_hiso.site import command

    sys.argv = ["site", *arguments]
    command()


class LocalStudy:
    """`files` are the sites' data by name. With a `delay`, even 0, each link has a relay."""

    def __init__(
        self,
        folder: Path,
        files: Mapping[str, Path],
        links: Sequence[tuple[str, str]],
        settings: Sequence[str] = (),
        delay: float | None = None,
    ) -> None:
        self.folder, self.files, self.links, self.settings = folder, files, links, list(settings)
        self.processes: dict[str, Any] = {}
        # Overrides that every site is started with.
        self.policy: list[str] = []
        names = list(files)
        for name in names:
            write_pair(name, folder, 1)
        # Of a link's two ends, the one that is listed first gets an address.
        pairs = [tuple(sorted(link, key=names.index)) for link in links]
        held = {first: socket.create_server(("127.0.0.1", 0)) for first, _ in pairs}
        self.ports = {name: server.getsockname()[1] for name, server in held.items()}
        self.relays: dict[tuple[str, ...], Relay] = {}
        self.addresses = {
            name: {site: f"127.0.0.1:{port}" for site, port in self.ports.items()} for name in names
        }
        if delay is not None:
            for pair in pairs:
                dialled, dialler = sorted(pair) if pair[1] in self.ports else pair
                self.relays[pair] = Relay(self.ports[dialled], delay)
                self.addresses[dialler][dialled] = f"127.0.0.1:{self.relays[pair].port}"
        for server in held.values():
            server.close()

    def write_study(self, name: str) -> Path:
        """As the site `name` has it, with the addresses at which it finds the others."""
        sites = {
            site: {"certificate": f"{site}.crt", "address": self.addresses[name].get(site)}
            for site in self.files
        }
        path = self.folder / f"study-{name}.yaml"
        path.write_text(
            json.dumps({"sites": sites, "links": self.links, "settings": self.settings})
        )
        return path

    def arguments(self, name: str) -> list[str]:
        return [
            *(f"study={self.write_study(name)}", f"name={name}", f"key={self.folder / name}.key"),
            *(f"data.path={self.files[name]}", "device=cpu", *self.policy),
        ]

    def start(self, name: str, *more: str, before: Callable[[], None] | None = None) -> None:
        """`before` is called in the new process."""
        place = [] if any(m.startswith("resume=") for m in more) else [f"hydra.run.dir={name}"]
        log = self.folder / f"{name}.log"
        log.touch()
        arguments = (self.folder, log, [*self.arguments(name), *place, *more], before)
        self.processes[name] = _FORKS.Process(target=_site, args=arguments)
        self.processes[name].start()

    def output(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def audit(self, name: str) -> list[dict[str, Any]]:
        path = self.folder / name / "audit.jsonl"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [json.loads(line) for line in lines]

    def result(self, name: str) -> dict[str, Any]:
        return json.loads((self.folder / name / "result.json").read_text())

    def wait_until(self, condition: Callable[[], Any], seconds: float = 300) -> None:
        deadline = time.monotonic() + seconds
        while True:
            is_hopeless = not any(process.is_alive() for process in self.processes.values())
            if condition():
                return
            if is_hopeless or time.monotonic() > deadline:
                raise TimeoutError(self.outputs())
            time.sleep(0.05)

    def outputs(self) -> str:
        return "\n".join(f"== {name}\n{self.output(name)}" for name in self.processes)

    def ends(self, *names: str, seconds: float = 300) -> list[int]:
        """Wait for these sites, or for all, and give their exit statuses."""
        processes = [self.processes[name] for name in names or self.processes]
        self.wait_until(lambda: all(process.exitcode is not None for process in processes), seconds)
        return [process.exitcode for process in processes]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes.values():
            process.kill()
            process.join()
        for relay in self.relays.values():
            relay.close()
