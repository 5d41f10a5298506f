"""The paper's Fig. 2: the central flows on Σ aᵢx² + bᵢx⁴, each at its best step."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from comparing.tables import markdown_table
from torch import Tensor

from paper_figures import central
from paper_figures.central import Descent
from paper_figures.claims import Claim, claim_rows, median_rows
from torch_hiso.run.display import drawing
from torch_hiso.run.storage.csv_text import write_csv

TARGET = 1e-6
# The paper does not give its start, and its claims depend on it.
STARTS = (0.5, 1.0, 2.0, 5.0, 10.0)
SHOWN_START = 5.0
_MAX_STEPS = 20_000
_STEP_SIZES = torch.logspace(-5, 3, 8 * 50 + 1, dtype=torch.float64)

CLAIMS = (
    Claim("HISO", "is comparable to", "NR"),
    Claim("HISO", "beats", "GD"),
    Claim("NR", "beats", "GD"),
    Claim("HISO", "beats", "GD at HISO's effort"),
    Claim("HISO", "beats", "GD with α = 5"),
)


class Quartic:
    """fᵢ = aᵢx² + bᵢx⁴ for ten agents, with aᵢ and bᵢ uniform in [0, 0.1]. The optimum is 0."""

    def __init__(self, seed: int) -> None:
        self.a, self.b = torch.from_numpy(np.random.default_rng(seed).uniform(0, 0.1, (2, 10)))

    def gradient(self, x: Tensor) -> Tensor:
        return 2 * self.a.sum() * x + 4 * self.b.sum() * x**3

    def hessians(self, x: Tensor) -> Tensor:
        return (2 * self.a + 12 * self.b * x**2)[..., None, None]


def descents(seed: int, start: float) -> dict[str, Descent | None]:
    costs = Quartic(seed)
    # In one dimension some step lands any method on the optimum at once. A step that must serve
    # a range of starts can't win by that luck.
    starts = torch.linspace(start / 2, start, 8, dtype=torch.float64)[:, None]
    gd_gain, nr_gain = central.effort_gains(costs, starts[-1])
    methods: dict[str, tuple[central.Flow, float]] = {
        "HISO": (central.hiso, 1),
        "NR": (central.newton_raphson, 1),
        "GD": (central.gradient_descent, 1),
        "NR at HISO's effort": (central.newton_raphson, nr_gain),
        "GD at HISO's effort": (central.gradient_descent, gd_gain),
        "GD with α = 5": (central.gradient_descent, 5),
    }
    return {
        name: central.fastest_descent(
            costs,
            flow,
            gain,
            starts=starts,
            optimum=starts.new_zeros(1),
            step_sizes=_STEP_SIZES,
            target=TARGET,
            max_steps=_MAX_STEPS,
        )
        for name, (flow, gain) in methods.items()
    }


def reproduce(folder: Path, seeds: int) -> str:
    """Write figure2.png for seed 0 and figure2.csv for all, and return the claims as Markdown."""
    runs = {start: [descents(seed, start) for seed in range(seeds)] for start in STARTS}
    _draw(folder / "figure2.png", runs[SHOWN_START][0])
    write_csv(
        folder / "figure2.csv",
        ["start", "seed", "method", "step_size", "steps"],
        (
            [start, seed, name, *((run.step_size, run.steps) if run else ("", math.inf))]
            for start, draws in runs.items()
            for seed, draw in enumerate(draws)
            for name, run in draw.items()
        ),
    )
    columns = [
        [{name: run.steps if run else math.inf for name, run in draw.items()} for draw in draws]
        for draws in runs.values()
    ]
    efforts = [sum(_efforts_are_in_order(seed, x0) for seed in range(seeds)) for x0 in STARTS]
    rows = [
        *claim_rows(CLAIMS, columns),
        ["first effort: GD > HISO > NR", *(f"{count} of {seeds}" for count in efforts)],
        *median_rows("steps", columns),
    ]
    return markdown_table(["", *(f"x₀ = {start:g}" for start in STARTS)], rows)


def _efforts_are_in_order(seed: int, start: float) -> bool:
    costs, x = Quartic(seed), torch.tensor([[start]], dtype=torch.float64)
    flows = (central.gradient_descent, central.hiso, central.newton_raphson)
    gd, hiso, nr = (flow(costs, x).norm().item() for flow in flows)
    return gd > hiso > nr


def _draw(path: Path, runs: Mapping[str, Descent | None]) -> None:
    figure, (by_steps, by_time) = drawing.panels(1, 2, height=4.6)
    for index, (name, run) in enumerate(runs.items()):
        if run:
            steps = np.arange(1, run.steps + 1)
            label = f"{name}, h = {run.step_size:.2g}"
            by_steps.plot(steps, run.errors[1:], label=label, **drawing.look(index))
            by_time.plot(steps * run.step_size, run.errors[1:], **drawing.look(index))
    for panel, name in ((by_steps, "steps"), (by_time, "the flow's time, steps × h")):
        panel.set(xscale="log", xlabel=name, ylim=(TARGET / 3, 2))
    by_steps.set_ylabel("|x| / |x₀|")
    title = f"Central flows on the quartic cost from x₀ = {SHOWN_START:g}, each at its best step h"
    drawing.save(figure, path, title, legend_columns=3)
