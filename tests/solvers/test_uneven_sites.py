"""Sites that differ as real ones do must not cost our solvers many more rounds than even ones."""

import pytest
from commands import train_here
from oracles import careful_optimum, distance, setup
from random_jobs import UNEVEN, uneven_job

from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit


def rounds_of(solver, seed, kind, **options):
    X, y, options = uneven_job(seed, kind, **options)
    solution = fit(*setup(X, y, **options), make_solver(solver), max_steps=400)
    assert solution.status == "converged"
    assert distance(solution.x, careful_optimum(X, y, options["l2"])) < 1e-5
    return solution.rounds


@pytest.mark.parametrize("kind", UNEVEN)
@pytest.mark.parametrize(
    ("solver", "most"), [("dhiso_qn", 2.5), ("dhiso_adaptive", 5), ("lazy_newton", 1.5)]
)
def test_an_odd_site_costs_few_rounds(solver, most, kind):
    assert rounds_of(solver, 1, kind, l2=0) <= most * rounds_of(solver, 1, "even", l2=0)


def test_a_singular_site_among_few_columns_does_not_sink_the_adaptive_gains():
    assert rounds_of("dhiso_adaptive", 17, "own category") <= 150


@pytest.mark.parametrize("form", ["low_rank", "shared", "diagonal"])
@pytest.mark.parametrize("kind", ["constant", "multiple"])
def test_the_floor_is_in_every_form_of_curvature(form, kind):
    odd, even = (rounds_of("dhiso_qn", 2, each, l2=0, curvature=form) for each in (kind, "even"))
    assert odd <= 2.5 * even


def test_the_four_hospitals_one_of_which_never_measured_a_column(tmp_path, data_dir):
    paths = ",".join(f"'{path}'" for path in sorted((data_dir / "tables/heart").glob("*.data")))
    job = ["data=sites", f"data.paths=[{paths}]", "l2=0", "site_intercepts=true", "inference=true"]
    job += ["data.target=target", "data.negative=[0]", "data.text=[fbs,cp,sex]", "report=false"]
    job += ["data.use=[age,sex,cp,chol,thalach,exang,oldpeak,fbs]"]
    solvers = ("dhiso_qn", "dhiso_adaptive", "lazy_newton", "tree_newton")
    qn, adaptive, lazy, newton = (train_here(tmp_path, *job, f"solver={name}") for name in solvers)
    for result in (qn, adaptive, lazy):
        assert result["objective"] == pytest.approx(newton["objective"], rel=1e-9)
    assert qn["rounds"] <= 300
    assert adaptive["rounds"] <= 250
    assert lazy["rounds"] <= newton["rounds"]
    assert lazy["bytes_sent"] < newton["bytes_sent"]
