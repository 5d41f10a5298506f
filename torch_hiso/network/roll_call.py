"""Finding out which process failed. The one that we waited on may only be waiting itself."""

import threading
import time
from contextlib import suppress

from torch.distributed import Store

# Seconds: how long the others have to answer, and how often a waiting process listens.
_TIME_TO_ANSWER = 4.0
_PAUSE = 0.5


class RollCall:
    """Finds silent processes. A process answers only while it waits for the others."""

    def __init__(self, store: Store, rank: int, size: int) -> None:
        self._store, self._rank, self._size = store, rank, size
        self.waiting_since: float | None = None
        self._closed = threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        with suppress(RuntimeError):
            while not self._closed.wait(_PAUSE):
                since = self.waiting_since
                if since and time.monotonic() - since > _PAUSE and self._store.check(["called"]):
                    self._store.set(f"present/{self._rank}", "")

    def absent(self) -> list[int]:
        """Call the roll, and return the ranks that did not answer."""
        # The store lives with process 0. If that hangs, so does the call, and 0 stays the answer.
        missing = [0] if self._rank else []

        def call() -> None:
            with suppress(RuntimeError):
                self._store.set(f"present/{self._rank}", "")
                self._store.set("called", "")
                deadline = time.monotonic() + _TIME_TO_ANSWER
                while time.monotonic() < deadline:
                    time.sleep(_PAUSE)
                    missing[:] = [
                        r for r in range(self._size) if not self._store.check([f"present/{r}"])
                    ]

        caller = threading.Thread(target=call, daemon=True)
        caller.start()
        caller.join(_TIME_TO_ANSWER + 2 * _PAUSE)
        return list(missing)

    def close(self) -> None:
        self._closed.set()
        self._listener.join(_PAUSE)
