"""Labels as a file gives them."""

from dataclasses import dataclass

import numpy as np

NO_LABEL = -1


@dataclass(frozen=True)
class RawLabels:
    """A file's labels: codes [R] into the distinct names, with NO_LABEL where a row has none."""

    names: list[str]
    codes: np.ndarray
    order: tuple[str, ...] = ()  # the labels that the file declares, whether used or not

    def counts(self) -> dict[str, int]:
        counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.names))
        return dict(sorted(zip(self.names, counts.tolist(), strict=True)))

    def renamed(self, names: list[str]) -> "RawLabels":
        """With `names` in place of its own. They may repeat, and an empty one is no label."""
        code_of = {name: code for code, name in enumerate(dict.fromkeys(filter(None, names)))}
        return RawLabels(list(code_of), self.recode([code_of.get(n, NO_LABEL) for n in names]))

    def recode(self, new_codes: list[int]) -> np.ndarray:
        """Each row's entry in `new_codes`, which has one for each name."""
        return np.array([*new_codes, NO_LABEL], dtype=np.int64)[self.codes]
