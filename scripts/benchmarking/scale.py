"""How a step grows with rows and agents, and whole commands on large jobs."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarking.apart import apart, peak_bytes
from benchmarking.race import optimum
from benchmarking.sets import gaussians

_STEPS = 8
_FEATURES = 50
_STARTS = 5
TRAIN = ("-m", "torch_hiso.train")


def _time_step(agents: int, rows_per_agent: int, device: str) -> Iterator[tuple[float, int]]:
    """Seconds a step over the first steps, refreshes included, and the bytes that the job adds."""
    from torch_hiso.base.hardware import choose_device
    from torch_hiso.exchange.network import Network
    from torch_hiso.exchange.topologies import make_graph
    from torch_hiso.models.design import Design
    from torch_hiso.models.families.family import Response
    from torch_hiso.models.penalties.penalty import Penalty
    from torch_hiso.models.rows.store import Resources
    from torch_hiso.solvers import make_solver
    from torch_hiso.solvers.fit import fit

    def seconds(agents: int, rows: int) -> float:
        X, y, place = *gaussians(rows, _FEATURES), choose_device(device)
        response = Response(y, np.ones(rows), np.arange(rows) % agents)
        problem = Design(X, response, agents, 2, resources=Resources(place)).problem(Penalty())
        network = Network(make_graph("ring", agents), device=place)
        return min(
            fit(problem, network, make_solver("dhiso_qn"), 0, _STEPS).seconds for _ in range(5)
        )

    seconds(2, 200)
    before = peak_bytes()
    yield seconds(agents, agents * rows_per_agent) / _STEPS, peak_bytes() - before


def steps(device: str) -> Iterator[str]:
    series = {
        "agents": [(10, 500), (100, 500), (1000, 500)],
        "rows": [(10, 500), (10, 5000), (10, 50_000)],
    }
    for growing, shapes in series.items():
        previous = None
        for agents, rows in shapes:
            seconds, added = apart(_time_step, agents, rows, device)
            line = f"step {agents:5} × {rows:6} rows {1e3 * seconds:8.2f} ms {added / 1e6:6.0f} MB"
            if previous:
                ratios = seconds / previous[0], added / max(1, previous[1])
                line += (
                    f"  10× the {growing}: {ratios[0]:.1f}× the time, {ratios[1]:.1f}× the memory"
                )
            previous = seconds, added
            yield line


def command_cost(arguments: list[str]) -> tuple[float, int]:
    """The seconds and the peak memory of a whole Python process."""
    began, peak = time.perf_counter(), 0
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, peak_bytes(process.pid))
            time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} failed: see above.")
    return time.perf_counter() - began, peak


def command_jobs(folder: Path) -> dict[str, list[str]]:
    a9a = ["data=file", f"data.path='{folder / 'libsvm/a9a'}'"]
    return {
        "help": ["--help"],
        "default": [],
        "a9a_ring": a9a,
        "power_grid": [
            *a9a,
            "graph=file",
            f"graph.path='{folder / 'graphs/out.opsahl-powergrid'}'",
        ],
        "large_grid": ["data=gaussians", "data.features=19", "agents=100000", "graph=grid"],
        "million": ["data=gaussians", "data.features=19", "agents=1000000", "graph=grid"],
        "news20_defaults": ["data=file", f"data.path='{folder / 'libsvm/news20.bz2'}'"],
    }


def start_up(device: str) -> Iterator[str]:
    """The default command beside loading PyTorch alone, in turns."""
    with tempfile.TemporaryDirectory() as run:
        commands = ["-c", "import torch"], [*TRAIN, f"hydra.run.dir='{run}'", f"device={device}"]
        times = [[command_cost(command)[0] for command in commands] for _ in range(_STARTS)]
    alone, ours = np.median(times, 0)
    yield f"start: {ours:.2f} s, {ours / alone:.2f} times the {alone:.2f} s of `import torch`"


def whole_command(name: str, folder: Path, device: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as run:
        seconds, peak = command_cost(
            [*TRAIN, f"hydra.run.dir='{run}'", f"device={device}", *command_jobs(folder)[name]]
        )
        line = f"{name:16} {seconds:6.1f} s {peak / 1e9:5.2f} GB"
        if name == "help":
            yield line
            return
        result = json.loads(Path(run, "result.json").read_text())
        with np.load(Path(run, "model.npz")) as model:
            weights = np.c_[model["coef"], model["intercept"]]
    line += f"  {result['status']} in {result['steps']} steps, {result['seconds']:.2f} s"
    if name == "power_grid":
        best = apart(optimum, "a9a", folder)
        line += f", error {np.linalg.norm(weights - best) / np.linalg.norm(best):.0e}"
    yield line
    yield f"{'':16} {result['rounds']:,} rounds, {result['bytes_sent'] / 1e6:,.2f} MB"
