"""Finding a cell among the old values of `data.recode`."""

from collections.abc import Mapping, Sequence

from torch_hiso.files.cells.numbers import number_name, read_number
from torch_hiso.files.cells.spelling import spelling_key, tidy


class Recoder:
    """Applies each recoding in turn, and each only once, so that {1:0,2:1} shifts both values."""

    def __init__(self, recodes: Sequence[Mapping[str, str]], verbatim: bool = False) -> None:
        self._verbatim = verbatim
        self._stages = [(recode, {self._key(old): old for old in recode}) for recode in recodes]
        self.met: set[str] = set()

    def _key(self, text: str) -> str:
        text = tidy(text)
        if self._verbatim:
            return spelling_key(text)
        reading = read_number(text)
        if reading and reading.bare:
            return number_name(reading.point or reading.comma or 0.0)
        return spelling_key(text)

    def __call__(self, *names: str) -> str | None:
        """The new value of a cell that goes by any of `names`, or None if it has none."""
        new = None
        for recode, loosely in self._stages:
            found = (name if name in recode else loosely.get(self._key(name)) for name in names)
            if (old := next((old for old in found if old is not None), None)) is not None:
                self.met.add(old)
                new = tidy(recode[old])
                names = (new,)
        return new
