#!/usr/bin/env python
"""Compare the solvers on one job, each tuned, by steps, rounds, bytes and seconds.

  python scripts/compare.py data=breast_cancer graph=grid split=sorted
  python scripts/compare.py data=wine seed=0,1,2 --solvers dhiso_adaptive nids
  python scripts/compare.py data=file data.path=a9a --solvers dhiso_qn nrc network_newton:hops=2
  python scripts/compare.py data=wine --solvers dhiso_adaptive my_file.MySolver:step_size=0.1

docs/comparison.md says how the solvers are tuned.
"""

import argparse
import shlex
import sys
from dataclasses import asdict, replace
from pathlib import Path

from torch_hiso.base.checks import number, whole_number
from torch_hiso.base.settings.command_line import one_message_on_failure
from torch_hiso.base.settings.job import JobSettings


def parse_arguments(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add(
        "overrides",
        nargs="*",
        metavar="KEY=VALUE",
        help="as for train: data, graph, agents, split, l2, link_loss, ...; seed may be 0,1,2",
    )
    add("--solvers", nargs="+", metavar="NAME[:KEY=VALUE]", help="which to run (all of them)")
    add("--target", type=float, default=1e-6, help="the relative error to reach (%(default)g)")
    add("--max-steps", type=int, default=5000, help="the steps that a run may take (%(default)d)")
    add("--untuned", action="store_true", help="run every solver at its defaults")
    add("--output", type=Path, default="outputs/compare", help="the folder to fill (%(default)s)")
    options = parser.parse_intermixed_args(arguments)
    # --solvers takes every word after it, overrides too.
    words = options.solvers or []
    options.solvers = [word for word in words if "=" not in word.split(":")[0]]
    options.overrides += [word for word in words if word not in options.solvers]
    return options


def describe(settings: JobSettings, agents: int) -> str:
    data, graph = settings.data, settings.graph
    parts = [
        Path(data.path or data.name).name,
        f"{agents:,} agents" if agents > 1 else "1 agent",
        f"{Path(str(graph.path or graph.name)).name} graph",
    ]
    if data.name != "sites":
        parts.append(f"{settings.dealing.split} split")
    for key, chance in asdict(settings.faults).items():
        if chance:
            parts.append(f"{key.replace('_', ' ')} {chance:g}")
    return ", ".join(parts)


def main(arguments: list[str]) -> None:
    options = parse_arguments(arguments)
    number("--target", options.target, below=1)
    whole_number("--max-steps", options.max_steps, 1)

    # PyTorch takes seconds to import, which --help should not wait for.
    from comparing.entries import compare, make_course, parse_solvers
    from comparing.outputs import summary_table, write_report
    from comparing.overrides import settings_by_seed

    from torch_hiso.solvers import SOLVERS
    from torch_hiso.statistics.job import build_job

    solvers = parse_solvers(options.solvers or list(SOLVERS))
    jobs = settings_by_seed(options.overrides)
    command = shlex.join(["python", "scripts/compare.py", *arguments])

    entries = []
    for settings in jobs:
        job, seed = build_job(settings), settings.seed
        course = make_course(job, seed, options.target, options.max_steps)
        options.output.mkdir(parents=True, exist_ok=True)
        title = describe(settings, job.network.graph.agents)
        for entry in compare(course, solvers, tuned=not options.untuned):
            entries.append(replace(entry, seed=seed))
            # After each solver, so that an interrupted comparison keeps what it has.
            write_report(options.output, entries, course, title, command)
            outcome = entry.curve.outcome if entry.curve else f"refused. {entry.refusal}"
            name = entry.label + f", seed {seed}" * (len(jobs) > 1)
            print(f"[{len(entries)}/{len(solvers) * len(jobs)}] {name}: {outcome}", file=sys.stderr)
    print(f"{title}\n\n{summary_table(entries)}\nThe tables and the figure are in {options.output}")


if __name__ == "__main__":
    with one_message_on_failure():
        main(sys.argv[1:])
