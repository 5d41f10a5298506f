"""Decentralized second-order training: agents on a graph reach the pooled model.

The names in `__all__` are the Python interface; the modules behind them are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_hiso.api.estimator import HISOClassifier
    from torch_hiso.api.loading import load
    from torch_hiso.api.modules import fit_module
    from torch_hiso.api.regressor import HISORegressor
    from torch_hiso.api.solving import solve
    from torch_hiso.models.custom import CustomProblem
    from torch_hiso.solvers.fit import Solution
    from torch_hiso.solvers.solver import Solver

__all__ = [
    "CustomProblem",
    "HISOClassifier",
    "HISORegressor",
    "Solution",
    "Solver",
    "fit_module",
    "load",
    "solve",
]

_HOMES = {
    "CustomProblem": "models.custom",
    "HISOClassifier": "api.estimator",
    "HISORegressor": "api.regressor",
    "Solution": "solvers.fit",
    "Solver": "solvers.solver",
    "fit_module": "api.modules",
    "load": "api.loading",
    "solve": "api.solving",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `--help` and `predict` don't wait for PyTorch.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
