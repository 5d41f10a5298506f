"""Advice names only changes that are still open to the user."""

import pytest
from commands import train_here
from quadratics import Quadratics

from torch_hiso import solve
from torch_hiso.errors import InputError


@pytest.mark.parametrize(
    ("typed", "said", "unsaid"),
    [
        ("l2=3", "raise l2 from 3", ["tandardi", "float64", "l2=0"]),
        ("solver=dhiso_adaptive", "Raise max_steps", ["tandardi", "float64"]),
        ("data.standardize=false", "set data.standardize=true", ["float64"]),
        ("data=digits data.standardize=false", "raise l2 from 1", ["tandardi"]),
        ("dtype=float32", "use float64", ["tandardi"]),
        ("l2=0", "With l2=0 there may be no optimum", ["tandardi"]),
        ("tol=0", "tol=0 never converges", ["Raise max_steps"]),
        ("tol=1e-30 max_steps=500", "Rounding may hide", ["tandardi", "float64", "l2=0"]),
    ],
)
def test_advice_uses_what_the_run_knows(tmp_path, capsys, typed, said, unsaid):
    train_here(tmp_path, "data=wine", "max_steps=2", *typed.split())
    warning = capsys.readouterr().err
    assert said in warning
    assert [word for word in unsaid if word in warning] == []


def test_a_users_own_cost_has_no_l2_or_features_to_change():
    message = solve(Quadratics().problem, "ring", "nids", max_steps=2).message
    assert "rescale the unknowns" in message
    assert "l2" not in message


def test_a_metric_that_the_run_will_lack_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="needs test rows"):
        train_here(tmp_path, "data=wine", "data.test_fraction=0", "metric=test_accuracy")
