"""The lines that tell users what was understood of their data."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

_MOST_WARNINGS_OF_A_KIND = 4


@dataclass
class Remarks:
    """Facts about the data, notices of what was guessed or left out, and warnings."""

    facts: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    _kinds: dict[tuple[str, str], dict[str, str]] = field(default_factory=dict)

    def notice(self, kind: str, subject: str, text: str) -> None:
        """Of the notices of one `kind`, the first is printed, and the others' subjects named."""
        self._kinds.setdefault(("notice", kind), {}).setdefault(subject, text)

    def warning(self, kind: str, subject: str, text: str) -> None:
        self._kinds.setdefault(("warning", kind), {}).setdefault(subject, text)

    def lines(self) -> list[str]:
        lines = self.facts + [f"notice: {notice}" for notice in dict.fromkeys(self.notices)]
        for (level, _), texts in self._kinds.items():
            shown = 1 if level == "notice" else _MOST_WARNINGS_OF_A_KIND
            lines += [f"{level}: {text}" for text in list(texts.values())[:shown]]
            if others := list(texts)[shown:]:
                lines[-1] += f" The same goes for {listed(others, 8, str)}."
        return in_order(lines)


def in_order(lines: list[str]) -> list[str]:
    """Sort lines: facts, then notices, then warnings."""
    return sorted(lines, key=lambda line: (line.startswith("warning:"), line.startswith("notice:")))


def quoted(value: object) -> str:
    """A user's value, short and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Iterable[object], most: int = 12, show: Callable[[Any], str] = quoted) -> str:
    """The first few values, quoted, and a count of the rest."""
    values = list(values)
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(show, values[:most])) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
