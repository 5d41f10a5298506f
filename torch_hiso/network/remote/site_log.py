"""What a site writes down for its own staff: each message that left, and each connection."""

import hashlib
import json
import os
import sys
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

from torch_hiso.messages.catalogue import CATALOGUE
from torch_hiso.network.remote.frames import Frame
from torch_hiso.support.atomic import private_opener

AUDIT, CONNECTIONS = "audit.jsonl", "connections.log"
_REPEAT_AFTER = 30


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class SiteLog:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._said: dict[str, float] = {}

    def _append(self, name: str, line: str, is_synced: bool = False) -> None:
        with self._lock, open(self._folder / name, "ab", opener=private_opener) as file:
            file.write(line.encode(errors="backslashreplace") + b"\n")
            file.flush()
            if is_synced:
                os.fsync(file.fileno())

    def audit(self, peer: str, frame: Frame, size: int, note: str | None) -> None:
        """Call this before the frame leaves, so that a crash can't hide one.

        A data frame's `note` names its messages, and has what this site itself reveals in them.
        """
        line = {"time": _now(), "to": peer, "kind": frame["kind"], "bytes": size}
        if note:
            line |= {key: frame[key] for key in ("phase", "lane", "number")}
            line["sha256"] = hashlib.sha256(frame["body"]).hexdigest()
            line |= {key: value for key, value in json.loads(note).items() if value}
            declared = [CATALOGUE[name] for name in dict.fromkeys(line["messages"])]
            line["what"] = [f"{each.what} ({each.audience})" for each in declared]
        else:
            line["phase"] = "link"
            line["content"] = {key: value for key, value in frame.items() if key != "kind"}
        self._append(AUDIT, json.dumps(line), is_synced=True)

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
