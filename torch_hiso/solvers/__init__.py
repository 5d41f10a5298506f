"""One method a file, and the table of them."""

from typing import Any

from torch_hiso.errors import InputError
from torch_hiso.solvers.adaptive.solver import DhisoAdaptive
from torch_hiso.solvers.baselines import BASELINES
from torch_hiso.solvers.dhiso import Dhiso
from torch_hiso.solvers.dhiso_qn import DhisoQn
from torch_hiso.solvers.lazy.solver import LazyNewton
from torch_hiso.solvers.own import build, find_class
from torch_hiso.solvers.solver import Solver

SOLVERS: dict[str, Any] = {
    "dhiso_qn": DhisoQn,
    "dhiso_adaptive": DhisoAdaptive,
    "dhiso": Dhiso,
    "lazy_newton": LazyNewton,
    **BASELINES,
}


def make_solver(solver: str | Solver | type[Solver], /, **settings: Any) -> Solver:
    """Build a solver from a name in SOLVERS, a name such as `my_file.MySolver`, or a class.

    An instance is returned as it is, and takes no `settings`.
    """
    if isinstance(solver, Solver):
        if settings:
            raise InputError(
                f"The solver is already built, so it can't take {', '.join(settings)}. Pass its "
                f"class with the settings, or give them to {type(solver).__name__}(...)."
            )
        return solver
    if not isinstance(solver, str):
        return build(getattr(solver, "__name__", repr(solver)), solver, settings)
    if solver not in SOLVERS and "." not in solver:
        raise InputError(
            f"solver is {solver!r}. Set it to one of: {', '.join(SOLVERS)}; or to a class of your "
            "own, as my_file.MySolver."
        )
    return build(solver, SOLVERS.get(solver) or find_class(solver), settings)
