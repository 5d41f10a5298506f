"""A TCP relay on loopback that stands for a link: it can be slow, and it can fail."""

import math
import queue
import socket
import threading
import time
from contextlib import suppress


class Relay:
    """Passes what comes to `port` on to `target`, `delay` seconds late each way.

    While it `is_dead` it swallows all, as a firewall would. `carried` counts the bytes passed on.
    """

    def __init__(self, target: int, delay: float = 0.0) -> None:
        self._target, self._delay = target, delay
        self._server = socket.create_server(("127.0.0.1", 0))
        self._ends: list[socket.socket] = []
        self.port: int = self._server.getsockname()[1]
        self.is_dead, self.carried = False, 0
        self.bytes_a_second = math.inf
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                near = self._server.accept()[0]
                try:
                    far = socket.create_connection(("127.0.0.1", self._target))
                except OSError:
                    near.close()
                    continue
                self._ends += [near, far]
                for source, sink in ((near, far), (far, near)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    line: queue.SimpleQueue = queue.SimpleQueue()
                    threading.Thread(target=self._read, args=[source, line], daemon=True).start()
                    threading.Thread(target=self._write, args=[sink, line], daemon=True).start()

    def _read(self, source: socket.socket, line: queue.SimpleQueue) -> None:
        with suppress(OSError):
            while data := source.recv(int(min(2**18, self.bytes_a_second / 20))):
                line.put((time.monotonic() + self._delay, data))
        line.put((0, b""))

    def _write(self, sink: socket.socket, line: queue.SimpleQueue) -> None:
        with suppress(OSError):
            for due, data in iter(line.get, (0, b"")):
                time.sleep(max(0, due - time.monotonic()) + len(data) / self.bytes_a_second)
                if not self.is_dead:
                    sink.sendall(data)
                    self.carried += len(data)
            if not self.is_dead:
                sink.shutdown(socket.SHUT_WR)

    def break_connections(self) -> None:
        """What was on its way is lost."""
        ends, self._ends = self._ends, []
        for end in ends:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def close(self) -> None:
        with suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.break_connections()
