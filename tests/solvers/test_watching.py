"""A history, a callback, logged curves and repeatable draws, for a user's own solver or cost."""

import pytest
import torch

from torch_hiso import CustomProblem, Solver, solve

CENTRES = torch.arange(8.0, dtype=torch.float64).view(4, 2)


def problem():
    return CustomProblem(lambda x, c: (x - c).square().sum() / 2, CENTRES, torch.zeros(2).double())


class Noisy(Solver):
    def __init__(self, logged=lambda network: network.agent_ids):
        self.logged = logged

    def init(self, problem, network):
        return {"x": problem.start()}

    def step(self, problem, network, state):
        (heard,) = network.exchange(state["x"])
        noise = torch.randn_like(state["x"]) + network.random((problem.dim,))
        x = heard.mixed() - 0.1 * problem.gradients(state["x"], batch_size=2) + 0.01 * noise
        return {"x": x, "log/id": self.logged(network), "log/constant": 7}


def test_the_history_and_the_callback_have_the_true_cost_of_each_step():
    records = []
    solution = solve(problem(), "ring", Noisy(), max_steps=5, callback=records.append)
    for record in records:
        cost = (record.pop("x") - CENTRES).square().sum().item() / 2
        assert record["objective"] == pytest.approx(cost)
    assert records == solution.history
    # Each of four agents sends two doubles to two neighbours.
    assert [(r["step"], r["rounds"], r["bytes"]) for r in records] == [
        (step, step, 128 * step) for step in range(6)
    ]
    assert (records[-1]["log/id"], records[-1]["log/constant"]) == (1.5, 7)


@pytest.mark.parametrize(
    ("answer", "steps"), [(True, 0), (torch.tensor(True), 0), (False, 3), (0.5, 3), ([None], 3)]
)
def test_only_a_true_answer_stops_a_run(answer, steps):
    solution = solve(problem(), "ring", Noisy(), max_steps=3, callback=lambda _: answer)
    assert (solution.steps, solution.status) == (steps, "max_steps" if steps else "stopped")


def test_draws_repeat_under_the_seed_and_leave_the_callers_generator():
    before = torch.get_rng_state()
    first, again, other = (
        solve(problem(), "ring", Noisy(), max_steps=3, seed=s).x for s in (1, 1, 2)
    )
    assert first.equal(again)
    assert not first.equal(other)
    assert torch.get_rng_state().equal(before)


def test_a_logged_value_that_is_no_number_is_named():
    with pytest.raises(ValueError, match=r'"log/id".*one number'):
        solve(problem(), "ring", Noisy(lambda network: "high"), max_steps=1)
