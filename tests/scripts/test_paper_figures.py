"""The central flows, and the two figures of the paper."""

import csv
import math

import numpy as np
import pytest
import reproduce_paper
import torch
from matplotlib.image import imread
from paper_figures import central, figure2, figure3
from paper_figures.claims import Claim, claim_rows
from torch.func import grad, hessian

from torch_hiso.errors import InputError


class Bowls:
    """Two agents with ½xᵀHᵢx, for H₁ = diag(1, 2) and H₂ = diag(3, 2)."""

    H = torch.diag_embed(torch.tensor([[1.0, 2.0], [3.0, 2.0]], dtype=torch.float64))

    def gradient(self, x):
        return x @ self.H.sum(0)

    def hessians(self, x):
        return self.H.expand(len(x), -1, -1, -1)


def test_the_flows_and_their_gains_by_hand():
    x = torch.tensor([[3.0, 1.0]], dtype=torch.float64)
    # ΣHᵢ = diag(4, 4), and M = diag(2/3, 1/2).
    assert central.gradient_descent(Bowls(), x)[0].tolist() == [12, 4]
    assert central.newton_raphson(Bowls(), x)[0].tolist() == pytest.approx([3, 1])
    assert central.hiso(Bowls(), x)[0].tolist() == pytest.approx([8, 2])
    assert central.effort_gains(Bowls(), x[0]) == pytest.approx((2 / 3, 8 / 3))


@pytest.mark.parametrize("gain", [1, 5])
def test_the_race_finds_the_known_best_step(gain):
    # HISO is linear here, with rates 8/3 and 2: the best step is 3/7, and leaves 1/7 of the error.
    race = {
        "starts": torch.eye(2, dtype=torch.float64),
        "optimum": torch.zeros(2, dtype=torch.float64),
        "step_sizes": torch.arange(1, 141, dtype=torch.float64) / 70,
        "target": 1e-6,
    }
    best = central.fastest_descent(Bowls(), central.hiso, gain, max_steps=50, **race)
    assert best.step_size == pytest.approx(3 / 7 / gain)
    assert best.errors == pytest.approx([7.0**-k for k in range(9)])
    assert central.fastest_descent(Bowls(), central.hiso, gain, max_steps=7, **race) is None


def test_the_quartics_derivatives():
    costs, x = figure2.Quartic(3), torch.tensor([1.7], dtype=torch.float64)

    def values(x):
        return costs.a * x**2 + costs.b * x**4

    torch.testing.assert_close(costs.gradient(x[None])[0], grad(lambda x: values(x).sum())(x))
    torch.testing.assert_close(costs.hessians(x[None])[0], hessian(values)(x))


def test_claims_are_counted_by_their_stated_meaning():
    draws = [{"A": a, "B": b} for a, b in [(1, 2), (3, 1), (2, 2), (1, math.inf), (math.inf,) * 2]]
    claims = [Claim("A", "beats", "B"), Claim("A", "is comparable to", "B")]
    assert claim_rows(claims, [draws]) == [
        ["A beats B", "2 of 5"],
        ["A is comparable to B", "2 of 5"],
    ]


def test_a_dip_below_the_target_is_not_an_arrival():
    values = np.array([1, 0.01, 0.5, 0.01, 0.001])
    run = figure3.Trajectory(np.arange(5.0), values, values)
    assert [run.settles(values, target) for target in (0.1, 1e-4)] == [3, math.inf]


def test_figure_3_is_of_the_flows_and_not_of_their_step():
    job = figure3.paper_job(0, 2.0)
    coarse, fine = (figure3.trajectories(job, step, "clipped") for step in (0.05, 0.025))
    for name, run in fine.items():
        times = [r.settles(r.distances, 1e-3) for r in (run, coarse[name])]
        assert math.isfinite(times[0])
        assert times[0] == pytest.approx(times[1], rel=0.15)
    # In the end Newton's flow decays as e⁻ᵗ, and a gradient flow at its least curvature.
    for name, rate in (("DNR", 1), ("DGD2", figure3.least_curvature(job))):
        slope, _ = np.polyfit(fine[name].times[-20:], np.log(fine[name].distances[-20:]), 1)
        assert -slope == pytest.approx(rate, rel=0.1)


def test_the_script_writes_both_figures_and_counts_what_it_measured(tmp_path, capsys):
    quick = ["--seeds", "1", "--step", "0.05", "--separations", "2"]
    reproduce_paper.main([*quick, "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    for figure in ("figure2", "figure3"):
        assert imread(tmp_path / f"{figure}.png").std() > 0.05
        assert (tmp_path / f"{figure}.md").read_text(encoding="utf-8") in printed
    with (tmp_path / "figure2.csv").open(encoding="utf-8") as file:
        steps = {r["method"]: int(r["steps"]) for r in csv.DictReader(file) if r["start"] == "5.0"}
    assert max(steps["HISO"], steps["NR"]) < min(steps["GD"], steps["GD with α = 5"])
    with (tmp_path / "figure3.csv").open(encoding="utf-8") as file:
        times = {row["method"]: float(row["time_to_gap"]) for row in csv.DictReader(file)}
    assert f"| DHISO beats DGD1 | {int(times['DHISO'] < times['DGD1'])} of 1 |" in printed


@pytest.mark.parametrize("option", ["--seeds", "--step", "--separations"])
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=f"{option} is 0"):
        reproduce_paper.main([option, "0"])
