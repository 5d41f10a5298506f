"""Running a guide's commands, and holding the page to what they print."""

import os
import re
import subprocess
import sys
from pathlib import Path

from commands import ENVIRONMENT

DOCS = Path(__file__).parents[1] / "docs"
# These start a server or install something.
_NOT_RUN = ("tensorboard", "scripts/setup", ". .venv")


def _without_times(text):
    """`text` with a "#" for each time: a figure before "s", or one under the heading "seconds"."""
    lines, headings = [], []
    for line in re.sub(r"\b\d+\.\d+ s\b", "# s", text).splitlines():
        words = line.split()
        if "seconds" in words:
            headings = words
        elif headings and len(words) == len(headings):
            words[headings.index("seconds")] = "#"
        else:
            headings = []
        lines.append(" ".join(words))
    return "\n".join(lines)


def assert_shown(block, printed):
    """Each line of `block` was printed, in that order and digit for digit, but for its times.

    A "…" stands for what is left out of a line. Whole lines may be left out with or without one.
    """
    remaining = iter(_without_times(printed).splitlines())
    for line in _without_times(block).splitlines():
        if line not in ("", "…"):
            pattern = ".*".join(map(re.escape, line.split("…")))
            found = any(re.fullmatch(pattern, other) for other in remaining)
            assert found, f"The page shows\n{line}\nbut the command printed\n{printed}"


def follow(page, folder):
    """Run each `sh` block of docs/PAGE in `folder`, and return what each printed.

    A `text` block that comes next must show that output, with paths that start at `folder`.
    """
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed = []
    for kind, block in re.findall(
        r"^```(\w*)\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.S | re.M
    ):
        if kind == "sh":
            lines = [line for line in block.splitlines() if not line.startswith(_NOT_RUN)]
            done = subprocess.run(
                ["bash", "-ec", "\n".join(lines)],
                cwd=folder,
                env=os.environ | ENVIRONMENT | {"PATH": path},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
            assert done.returncode == 0, done.stdout
            printed.append(done.stdout)
        elif kind == "text":
            assert_shown(block, printed[-1].replace(f"{folder}{os.sep}", ""))
    return printed
