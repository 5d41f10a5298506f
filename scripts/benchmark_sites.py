"""Time a9a on a ring of ten sites, each a process of its own, with and without delay on the links.

python scripts/benchmark_sites.py --data FOLDER
"""

import argparse
import os
import tempfile
from datetime import datetime
from pathlib import Path
from typing import Any

from benchmarking.local_study import SHOWS_POINTS, LocalStudy, ring

_SITES = 10
_SOLVERS = ["lazy_newton", "dhiso_qn", "dhiso_adaptive", "tree_newton"]


def measure(rows: list[str], solver: str, delay: float) -> tuple[float, dict[str, Any], int]:
    """The seconds from the last site's first summary to the last message, the result, and the bytes
    that the links carried, with TLS and all.
    """
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        files = {f"site{index}": folder / f"{index}.libsvm" for index in range(_SITES)}
        for index, path in enumerate(files.values()):
            path.write_text("".join(rows[index::_SITES]))
        with LocalStudy(folder, files, ring(list(files)), [f"solver={solver}"], delay) as study:
            for name in files:
                study.start(name, SHOWS_POINTS)
            if any(study.ends(seconds=3600)):
                raise SystemExit(study.outputs())
            times = [
                [datetime.fromisoformat(m["time"]) for m in study.audit(n) if m["kind"] == "data"]
                for n in files
            ]
            seconds = max(each[-1] for each in times) - max(each[0] for each in times)
            carried = sum(relay.carried for relay in study.relays.values())
            return seconds.total_seconds(), study.result("site0"), carried


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that has libsvm/a9a")
    parser.add_argument("--delay", type=float, default=0.05, help="seconds, each way")
    parser.add_argument("solvers", nargs="*", default=_SOLVERS)
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    rows = (arguments.data / "libsvm/a9a").read_text().splitlines(keepends=True)
    for solver in arguments.solvers:
        computing = measure(rows, solver, 0)[0]
        seconds, result, carried = measure(rows, solver, arguments.delay)
        print(f"{solver}: {result['status']} after {result['steps']} steps")
        for name, part in result["traffic"].items():
            print(f"  {name:<10}{part['rounds']:>5} rounds {part['bytes_sent'] / 1e6:7.2f} MB")
        rounds = sum(part["rounds"] for part in result["traffic"].values())
        waiting = rounds * arguments.delay
        print(
            f"  {seconds:.1f} s, and {computing:.1f} s with no delay; {rounds} rounds × the delay "
            f"is {waiting:.1f} s; the delay cost {(seconds - computing) / waiting:.2f} of that; "
            f"{carried / 1e6:.2f} MB on the wire",
            flush=True,
        )


if __name__ == "__main__":
    main()
