"""The table of solvers, and the building of one from its name or from a user's own class."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch_hiso.base.own_code import find_named
from torch_hiso.base.settings.keys import near_name
from torch_hiso.errors import InputError
from torch_hiso.solvers.adaptive.solver import DhisoAdaptive
from torch_hiso.solvers.baselines import BASELINES
from torch_hiso.solvers.dhiso import Dhiso
from torch_hiso.solvers.dhiso_qn import DhisoQn
from torch_hiso.solvers.lazy.solver import LazyNewton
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
    return build(solver, SOLVERS.get(solver) or find_named(solver, "solver", "MySolver"), settings)


def build(label: str, kind: Any, settings: Mapping[str, Any]) -> Solver:
    """`kind(**settings)`, with a message in place of each TypeError that a slip would raise."""
    if not (isinstance(kind, type) and issubclass(kind, Solver)):
        raise InputError(f"{label} is not a Solver. Give a subclass of torch_hiso.Solver.")
    if inspect.isabstract(kind):
        lacking = " and ".join(sorted(kind.__abstractmethods__))
        raise InputError(f"{label} does not define {lacking}. A Solver needs both init and step.")
    parameters = inspect.signature(kind).parameters.values()
    known = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    if not takes_any and (unknown := sorted(set(settings) - set(known))):
        takes = ", ".join(known) or "none, since it has no dataclass field or __init__ argument"
        guess = f" Did you mean {near}?" if (near := near_name(unknown[0], known)) else ""
        raise InputError(f"{label} has no setting {unknown[0]!r}.{guess} It takes: {takes}.")
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in settings:
            raise InputError(f"{label} needs the setting {name!r}. Give it a value, or a default.")
    return kind(**settings)
