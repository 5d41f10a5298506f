"""Printing for a run of several processes or a sweep, without repeats, and showing its progress."""

import sys
from collections.abc import Generator, Iterable
from dataclasses import dataclass, field
from time import monotonic

from tqdm import tqdm

from torch_hiso.base.remarks import Remark
from torch_hiso.run.storage.sweep import SweepLog
from torch_hiso.solvers.fit import Progress


@dataclass
class Console:
    """Only a process that `prints` does. `told` are the lines that the report repeats."""

    prints: bool
    sweep_log: SweepLog
    told: list[Remark] = field(default_factory=list)

    def say(self, *lines: str, is_warning: bool = False) -> None:
        if self.prints:
            print(*lines, sep="\n", file=sys.stderr if is_warning else sys.stdout, flush=True)

    def say_once(self, text: str) -> None:
        if self.sweep_log.is_new(text):
            self.say(text)

    def tell(self, *remarks: Remark) -> None:
        self.told += remarks
        if remarks:
            self.say_once("\n".join(map(str, remarks)))


# Seconds between lines, which grow with the run so that a long one does not flood its log.
_SHORTEST_WAIT, _LONGEST_WAIT = 10, 300


def with_bar(steps: Iterable[Progress], limit: int) -> Generator[Progress, None, None]:
    with tqdm(total=limit, unit="step", leave=False) as bar:
        for progress in steps:
            if progress.measurement:
                bar.set_postfix_str(f"gradient {progress.measurement.grad_norm:.1e}", False)
            bar.update(progress.snapshot.steps - bar.n)
            yield progress


def with_lines(steps: Iterable[Progress], limit: int) -> Generator[Progress, None, None]:
    began, due, seen = monotonic(), float(_SHORTEST_WAIT), None
    for progress in steps:
        seen, elapsed = progress.measurement or seen, monotonic() - began
        if seen and elapsed >= due and not progress.solution:
            due = elapsed + min(max(elapsed / 4, _SHORTEST_WAIT), _LONGEST_WAIT)
            print(
                f"step {progress.snapshot.steps:,} of at most {limit:,}, {elapsed:,.0f} s: "
                f"objective {seen.objective:.10g}, gradient norm {seen.grad_norm:.1e}",
                file=sys.stderr,
                flush=True,
            )
        yield progress
