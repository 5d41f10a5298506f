"""Showing that a run is alive: a bar on a terminal, and elsewhere a line now and then."""

import sys
from collections.abc import Generator, Iterable
from time import monotonic

from tqdm import tqdm

from torch_hiso.engine.loop import Progress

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
