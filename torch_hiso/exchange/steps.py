"""The one way in which sites learn about each other: declared totals, and revealed values.

A procedure is written once, as a generator of `Steps`. It yields the messages that it needs
answered, and gets the answers back. An `Exchange` runs it, and alone knows whether the sums are
taken in one process, over several, under masks or in a dry run.

    def pooled_mean(values_by_site):
        sums = yield from total(COLUMN_SUMS, [[len(v), v.sum()] for v in values_by_site])
        return sums.sum[1] / sums.sum[0]

    age, dose = exchange.run(together(pooled_mean(ages), pooled_mean(doses)))  # one trip
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import Declaration, Message

T = TypeVar("T")
Steps: TypeAlias = Generator[list[Message], list[Any], T]

OTHER_SITES = "the other sites"


class Total(NamedTuple):
    """A sum over all sites, and those of its terms that this process may know.

    Under masks, `by_site` has this site's term and that of `OTHER_SITES`.
    """

    sum: np.ndarray
    by_site: dict[str, np.ndarray]


def total(declared: Declaration, terms: Iterable[Any], **about: Any) -> Steps[Total]:
    """Add up `terms`, an array for each site here. `about` are the other fields of a `Message`."""
    if not declared.width:
        raise TypeError(f"{declared.name} is not declared as a total")
    (answer,) = yield [Message(declared, [np.asarray(term) for term in terms], **about)]
    return answer


def reveal(declared: Declaration, values: Iterable[Any], **about: Any) -> Steps[Any]:
    """Every site's JSON value, in order, or None in a study that keeps such values at home."""
    if declared.width:
        raise TypeError(f"{declared.name} is declared as a total")
    (answer,) = yield [Message(declared, list(values), **about)]
    return answer


def known(value: T) -> Steps[T]:
    """Steps that need no message."""
    yield from ()
    return value


def together(*procedures: Steps[Any]) -> Steps[list[Any]]:
    """Run procedures side by side, so that they share their trips, and return all their results."""
    results: list[Any] = [None] * len(procedures)
    answers: dict[int, Any] = dict.fromkeys(range(len(procedures)))
    while True:
        asked = {}
        for index, answer in answers.items():
            try:
                asked[index] = procedures[index].send(answer)
            except StopIteration as end:
                results[index] = end.value
        if not asked:
            return results
        replies = iter((yield [message for messages in asked.values() for message in messages]))
        answers = {index: [next(replies) for _ in messages] for index, messages in asked.items()}


class Exchange:
    """Between processes that trust each other, as those of `train` do. Nothing is masked.

    Args:
        site_names: those of all sites.
        min_count: the fewest rows behind any figure that is shown.
        gather: takes this process's JSON value, and returns every process's.
    """

    # The fewest rows behind any part of a total that other sites get.
    min_sent = 0

    def __init__(
        self,
        site_names: Sequence[str] = (),
        min_count: int = 0,
        gather: Callable[[Any], list[Any]] = lambda own: [own],
    ) -> None:
        self.site_names, self._gather, self.min_count = list(site_names), gather, min_count

    def run(self, steps: Steps[T], phase: str | None = None) -> T:
        """Answer the messages of `steps`, and count any traffic under `phase`.

        Every process, and every site, must run the same steps.
        """
        answers: Any = None
        while True:
            try:
                messages = steps.send(answers)
            except StopIteration as end:
                return end.value
            answers = self._trip(messages, phase)

    def refuse(self, error: InputError) -> None:
        """Stop for a fault of the pooled rows. A dry run goes on, since it has only some rows."""
        raise error

    def _trip(self, messages: list[Message], phase: str | None) -> list[Any]:
        own = [[t.tolist() if m.declared.width else t for t in m.terms] for m in messages]
        answers = []
        for message, *by_process in zip(messages, *self._gather(own), strict=True):
            terms = [term for process in by_process for term in process]
            answers.append(self._total(np.array(terms)) if message.declared.width else terms)
        return answers

    def _total(self, terms: np.ndarray) -> Total:
        names = distinct_names(self.site_names)
        by_site = dict(zip(names, terms, strict=True)) if len(names) == len(terms) else {}
        return Total(terms.sum(0), by_site)


def distinct_names(names: Sequence[str]) -> list[str]:
    """Number the sites if two have one name, as when `data.paths` lists a file twice."""
    if len(set(names)) == len(names):
        return list(names)
    return [f"{name}-{index}" for index, name in enumerate(names)]
