"""The lines that tell users what was understood of their data, and how values are shown in them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch_hiso.errors import DoubtError

_MOST_WARNINGS_OF_A_KIND = 4
_MOST_DOUBTS_SHOWN = 30
LEVELS = ("fact", "notice", "warning")


class Remark(NamedTuple):
    """One line, of one of `LEVELS`.

    A notice that `quotes_cells` may be about one person, so it stays at its site. The fact that
    describes a file has a form `without_rows`, for where that count must be hidden.
    """

    level: str
    text: str
    quotes_cells: bool = False
    without_rows: str | None = None

    def __str__(self) -> str:
        return self.text if self.level == "fact" else f"{self.level}: {self.text}"


@dataclass
class Remarks:
    """Facts about the data, notices of how it was read, warnings, and doubts.

    A doubt is a guess that would make the model or a prediction wrong if it were wrong. Whoever
    reads a file gathers them all, and then calls `settle`.
    """

    facts: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    _without_rows: dict[str, str] = field(default_factory=dict)
    _kinds: dict[tuple[str, str], dict[str, Remark]] = field(default_factory=dict)
    _doubts: dict[str, str | None] = field(default_factory=dict)  # each text's column

    def file(self, path: str, rows: int, form: str) -> None:
        self.facts.append(text := f"data: {path} ({counted(rows, 'row')}, {form})")
        self._without_rows[text] = f"data: {path} ({form})"

    def notice(self, kind: str, subject: str, text: str, quotes_cells: bool = False) -> None:
        """Of the notices of one `kind`, the first is printed, and the others' subjects named."""
        remark = Remark("notice", text, quotes_cells)
        self._kinds.setdefault(("notice", kind), {}).setdefault(subject, remark)

    def warning(self, kind: str, subject: str, text: str) -> None:
        self._kinds.setdefault(("warning", kind), {}).setdefault(subject, Remark("warning", text))

    def doubt(self, column: str | None, text: str) -> None:
        """`text` names the column, an example and the key that settles the doubt.

        `data.accept` settles it too, unless `column` is None.
        """
        self._doubts.setdefault(text, column)

    def settle(self, accept: Iterable[str | int] = (), names: Sequence[str] = ()) -> None:
        """Refuse all doubts at once, but for the columns in `accept`, whose doubts become notices.

        An index in `accept` is one of `names`. The error may quote cells, so it stays at its site.
        """
        by_index = dict(enumerate(names)) | dict(enumerate(names, -len(names)))
        accepted = {_letters(by_index.get(c, c) if isinstance(c, int) else c) for c in accept}
        doubts, self._doubts = self._doubts, {}
        for text, column in list(doubts.items()):
            if column is not None and _letters(column) in accepted:
                self.notice(text, column, f"Accepted by data.accept: {text}", quotes_cells=True)
                del doubts[text]
        if not doubts:
            return
        lines = [f"{counted(len(doubts), 'doubt')} about the data must be settled first."]
        lines += [f"- {text}" for text in list(doubts)[:_MOST_DOUBTS_SHOWN]]
        if len(doubts) > _MOST_DOUBTS_SHOWN:
            lines.append(f"- There are {len(doubts) - _MOST_DOUBTS_SHOWN:,} more.")
        if columns := [c for c in dict.fromkeys(doubts.values()) if c is not None]:
            shown = listed(columns, _MOST_DOUBTS_SHOWN)
            lines.append(f"If a column is right as it was read, list it in data.accept: {shown}.")
        raise DoubtError("\n".join(lines))

    def accept_all(self) -> None:
        for text in self._doubts:
            self.notice(text, "", f"The run goes on as it began: {text}", quotes_cells=True)
        self._doubts = {}

    @property
    def has_doubts(self) -> bool:
        return bool(self._doubts)

    def all(self) -> list[Remark]:
        found = [Remark("fact", text, False, self._without_rows.get(text)) for text in self.facts]
        found += [Remark("notice", text) for text in dict.fromkeys(self.notices)]
        for (level, _), by_subject in self._kinds.items():
            shown = 1 if level == "notice" else _MOST_WARNINGS_OF_A_KIND
            found += list(by_subject.values())[:shown]
            if others := list(by_subject)[shown:]:
                text = f"{found[-1].text} The same goes for {listed(others, 8, str)}."
                found[-1] = found[-1]._replace(text=text)
        return in_order(found)

    def lines(self) -> list[str]:
        return list(map(str, self.all()))


def _letters(name: object) -> str:
    """Sites may differ in the case and the punctuation of a column's name."""
    return "".join(filter(str.isalnum, str(name).casefold())) or str(name)


def in_order(remarks: list[Remark]) -> list[Remark]:
    return sorted(remarks, key=lambda remark: LEVELS.index(remark.level))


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


_WIDEST = 40


def lined_up(rows: Sequence[Sequence[str]], names: int = 1) -> list[str]:
    """Pad rows into lines. The first `names` columns are set to the left, the others right."""
    cells = [[_plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if index < names else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    ]


def _plain(cell: str) -> str:
    """A cell, shortened and with its control characters escaped."""
    text = cell if cell.isprintable() else repr(cell)[1:-1]
    return text if len(text) <= _WIDEST else f"{text[: _WIDEST - 13]}...{text[-10:]}"
