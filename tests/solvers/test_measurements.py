"""What the observer reports of agents that still disagree, against the closed form."""

import numpy as np
import pytest
from quadratics import Quadratics


def test_the_cost_and_gradient_are_at_the_mean_and_the_spread_is_the_largest():
    costs = Quadratics()
    solution = costs.after(3, "nids")
    x, A, b = solution.x.numpy(), costs.A.sum(0), costs.b.sum(0)
    mean = x.mean(0)
    spreads = np.linalg.norm(x - mean, axis=1)
    assert spreads.max() > 1.1 * spreads.mean()
    assert solution.consensus_error == pytest.approx(spreads.max())
    assert solution.objective == pytest.approx(mean @ A @ mean / 2 - b @ mean)
    assert solution.grad_norm == pytest.approx(np.linalg.norm(A @ mean - b))


def test_a_growing_cost_is_called_diverged_long_before_it_overflows():
    solution = Quadratics().after(1000, "gradient_tracking", step_size=5)
    assert solution.status == "diverged"
    assert 1e12 < solution.objective < 1e18
