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

# Another processor rounds differently, so a run takes another path to the same model. Words, whole
# numbers and the order of lines can't vary with that. Times may be anything, and the rest may
# differ from the page by this much:
COUNT_FACTOR = 1.5  # steps, rounds and MB, either way
ERROR_FACTOR = 30  # a figure such as 6.6e-06; one under 1 may also be any smaller
DECIMAL_SHARE = 1e-6  # other decimals, or else by 1 in their last digit

_UNITS = {"steps": "steps", "rounds": "rounds", "MB": "MB", "seconds": "s"}
_FIGURE = re.compile(
    r"(?<![\w.,-])(?:"
    r"(?P<time>\d+\.\d+(?= s\b))"
    r"|(?P<count>\d[\d,]*(?:\.\d+)?(?= (?:steps|rounds|MB)\b))"
    r"|(?P<error>\d\.\d+e[-+]\d+)"
    r"|(?P<decimal>-?\d+\.\d+))"
)
_ANY_FIGURE = r"(?<![\w.,-])(-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?)"


def _lines(text):
    """The lines with single spaces, and with its unit after each count or time in a table."""
    headings = []
    for line in text.splitlines():
        words = line.split()
        if "seconds" in words:
            headings = words
        elif len(words) == len(headings):
            words = [
                f"{word} {_UNITS[heading]}" if heading in _UNITS else word
                for word, heading in zip(words, headings, strict=True)
            ]
        else:
            headings = []
        yield " ".join(words)


def _is_near(kind, shown, printed):
    page, run = (float(figure.replace(",", "")) for figure in (shown, printed))
    last_digit = 10.0 ** -len(shown.partition(".")[2]) if "." in shown else 0
    if kind == "time":
        return True
    if kind == "error":
        return run <= page * ERROR_FACTOR and (page < 1 or run >= page / ERROR_FACTOR)
    if kind == "count" and page / COUNT_FACTOR <= run <= page * COUNT_FACTOR:
        return True
    if abs(run - page) <= DECIMAL_SHARE * abs(page):
        return True
    return len(shown.lstrip("-")) == len(printed.lstrip("-")) and abs(run - page) < 1.5 * last_digit


def _shows(line, printed):
    figures = list(_FIGURE.finditer(line))
    between = _FIGURE.sub("\n", line).split("\n")
    pattern = _ANY_FIGURE.join(".*".join(map(re.escape, part.split("…"))) for part in between)
    found = re.fullmatch(pattern, printed)
    return found and all(
        _is_near(figure.lastgroup, figure[0], other)
        for figure, other in zip(figures, found.groups(), strict=True)
    )


def assert_shown(block, printed):
    """Each line of `block` was printed, in that order and within the tolerances above.

    A "…" stands for what is left out of a line. Whole lines may be left out with or without one.
    """
    remaining = _lines(printed)
    for line in _lines(block):
        if line not in ("", "…"):
            found = any(_shows(line, other) for other in remaining)
            assert found, f"The page shows\n{line}\nbut the command printed\n{printed}"


def anchor(heading):
    """The name by which a link finds a heading, as on GitHub."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def text_of(page):
    """The text of docs/PAGE or, given "PAGE#anchor", of that second-level section."""
    name, _, wanted = page.partition("#")
    text = (DOCS / name).read_text("utf-8")
    if not wanted:
        return text
    sections = re.split(r"^## ", text, flags=re.M)[1:]
    return {anchor(section.partition("\n")[0]): section for section in sections}[wanted]


def follow(page, folder, shown=None):
    """Run each `sh` block of `text_of(page)` in `folder`, and return what each printed.

    A `text` block that comes next must show that output, with paths that start at `folder`.
    For other data than the page's, `shown` stands in for that block.
    """
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed = []
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", text_of(page), re.S | re.M):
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
            assert_shown(shown or block, printed[-1].replace(f"{folder}{os.sep}", ""))
    return printed
