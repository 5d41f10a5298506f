"""The L-BFGS memory of `dhiso_qn`, against the textbook's update of a whole matrix."""

import numpy as np
import pytest
import torch

from torch_hiso.exchange.arithmetic import Arithmetic
from torch_hiso.solvers import secants

ARITHMETIC = Arithmetic()


def inverse_from(pairs, capacity):
    """The matrix that the memory stands for after these pairs (s, y), when M is the identity."""
    units = torch.eye(len(pairs[0][0]), dtype=torch.float64)
    state = secants.empty(units[0], capacity)
    for s, y in torch.from_numpy(np.array(pairs)):
        products = [(u @ v).item() for u, v in secants.needed_products(state, s, y)]
        secants.remember(state, s, y, products, ARITHMETIC)

    def identity(q, y):
        return [q.clone(), y @ y]

    columns = [secants.inverse_times(state, unit, identity, ARITHMETIC) for unit in units]
    return torch.column_stack(columns).numpy()


def bfgs(pairs):
    """The BFGS update of the inverse for each pair in turn, from the usual scaled identity."""
    s, y = pairs[-1]
    identity = np.eye(len(s))
    inverse = identity * (s @ y) / (y @ y)
    for s, y in pairs:
        V = identity - np.outer(y, s) / (s @ y)
        inverse = V.T @ inverse @ V + np.outer(s, s) / (s @ y)
    return inverse


def pairs_of_no_quadratic():
    """Each has sᵀy > 0, but no two in a row could come from one symmetric Hessian."""
    steps = np.eye(5) + np.random.default_rng(0).normal(0, 0.05, (5, 5))
    return [(s, 2 * s + np.roll(s, 1)) for s in steps]


@pytest.mark.parametrize("capacity", [1, 3, 8])
def test_it_is_bfgs_on_the_newest_pairs(capacity):
    pairs = pairs_of_no_quadratic()
    np.testing.assert_allclose(inverse_from(pairs, capacity), bfgs(pairs[-capacity:]), atol=1e-12)


def test_a_pair_that_curves_downward_is_left_out():
    *pairs, (s, y) = pairs_of_no_quadratic()
    np.testing.assert_allclose(inverse_from([*pairs, (s, -y)], 8), bfgs(pairs), atol=1e-12)


def test_two_steps_learn_a_quadratic_in_two_unknowns():
    """Plain BFGS does so only with exact line searches."""
    hessian, steps = np.array([[3.0, 1], [1, 2]]), np.array([[1.0, 0.2], [0.5, 1]])
    found = inverse_from([(s, hessian @ s) for s in steps], 8)
    np.testing.assert_allclose(found, np.linalg.inv(hessian), atol=1e-12)
