"""What a site writes down for its own staff: each message that left, and each connection."""

import hashlib
import json
import sys
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

from torch_hiso.network.remote.frames import SUMMARIES, Frame

AUDIT, CONNECTIONS = "audit.jsonl", "connections.log"
_REPEAT_AFTER = 30


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class SiteLog:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._said: dict[str, float] = {}

    def _append(self, name: str, line: str) -> None:
        with self._lock, (self._folder / name).open("ab", buffering=0) as file:
            file.write(line.encode(errors="backslashreplace") + b"\n")

    def audit(self, peer: str, frame: Frame, size: int) -> None:
        """Call this before the frame leaves, so that a crash can't hide one."""
        line = {"time": _now(), "to": peer, "kind": frame["kind"], "bytes": size}
        if frame["kind"] == "data":
            line |= {key: frame[key] for key in ("phase", "lane", "number")}
            line["sha256"] = hashlib.sha256(frame["body"]).hexdigest()
            if frame["lane"] == SUMMARIES:
                line["content"] = json.loads(frame["body"])
        else:
            line["phase"] = "link"
            line["content"] = {key: value for key, value in frame.items() if key != "kind"}
        self._append(AUDIT, json.dumps(line))

    def note(self, text: str, shown: bool = True) -> None:
        """A line is not repeated at once, so that a persistent caller can't fill the disk."""
        now = time.monotonic()
        with self._lock:
            self._said = {k: at for k, at in self._said.items() if now - at < _REPEAT_AFTER}
            if text in self._said:
                return
            self._said[text] = now
        self._append(CONNECTIONS, f"{_now()} {text}")
        if shown:
            print(text + "\n", end="", file=sys.stderr, flush=True)
