#!/usr/bin/env python
"""Redraw Figs. 2 and 3 of Moradian and Kia, and count the random draws on which each claim holds.

docs/comparison.md has the results, and the choices that the paper leaves open.
"""

import argparse
import sys
from pathlib import Path

from torch_hiso.base.checks import number, whole_number
from torch_hiso.base.settings.command_line import one_message_on_failure


def parse_arguments(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--figure", type=int, choices=(2, 3), help="only this figure (both)")
    add("--seeds", type=int, default=20, help="how many draws (%(default)d)")
    add(
        "--separations",
        type=float,
        nargs="+",
        default=[2.0, 4.0],
        help="Fig. 3: distances between the two classes' means (2 4)",
    )
    add("--step", type=float, default=0.02, help="Fig. 3: Euler's step (%(default)g)")
    add(
        "--form",
        choices=("clipped", "euler"),
        default="clipped",
        help="Fig. 3: the sign is clipped, or exact and chattering (%(default)s)",
    )
    add("--output", type=Path, default="outputs/paper", help="the folder to fill (%(default)s)")
    return parser.parse_args(arguments)


def main(arguments: list[str]) -> None:
    options = parse_arguments(arguments)
    seeds = whole_number("--seeds", options.seeds, 1)
    step = number("--step", options.step, below=1)
    separations = [number("--separations", value) for value in options.separations]
    folder = options.output
    folder.mkdir(parents=True, exist_ok=True)

    # PyTorch takes seconds to import, which --help should not wait for.
    from paper_figures import figure2, figure3
    from paper_figures.claims import COMPARABLE_WITHIN

    def report(figure: int, measure: str, table: str) -> None:
        text = (
            f"## Fig. {figure}\n\nThe measure is {measure}. Comparable is within a factor of "
            f"{COMPARABLE_WITHIN:g}, and to beat is to need less.\n\n{table}"
        )
        (folder / f"figure{figure}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)

    if options.figure != 3:
        report(2, f"steps to |x| ≤ {figure2.TARGET:g} |x₀|", figure2.reproduce(folder, seeds))
    if options.figure != 2:
        table = figure3.reproduce(folder, seeds, separations, step, options.form)
        bounds = f"{figure3.GAP_TARGET:g}, or the distance within {figure3.DISTANCE_TARGET:g}"
        report(3, f"the time from which the cost gap stays within {bounds}", table)
    print(f"The figures and every draw's numbers are in {folder}")


if __name__ == "__main__":
    with one_message_on_failure():
        main(sys.argv[1:])
