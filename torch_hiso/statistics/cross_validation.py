"""Choosing the penalty by the loss of rows that each agent holds out in turn."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.hardware import full_precision
from torch_hiso.base.settings.job import ModelSettings, Stopping
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import FOLD_LOSSES
from torch_hiso.exchange.network import Network
from torch_hiso.models.design import Design
from torch_hiso.models.linear_model import LinearModel
from torch_hiso.models.penalties import penalty_of
from torch_hiso.models.profiled import Profiled
from torch_hiso.models.side_by_side import SideBySide
from torch_hiso.solvers.dhiso_qn import DhisoQn
from torch_hiso.solvers.fit import agree_form, fit
from torch_hiso.solvers.lazy.solver import LazyNewton
from torch_hiso.solvers.solver import Solver
from torch_hiso.solvers.stopping import ROUGH_TOL
from torch_hiso.statistics.inference import tensor_totals

# scikit-learn's default, as LogisticRegressionCV(Cs=10).
DEFAULT_GRID = tuple(np.logspace(4, -4, 10).tolist())
# Past the best value, fits get ever harder. Once a loss is this many times the best, the next fit
# is rough, and is finished only if its loss comes back under that.
_FAR_WORSE = 1.5
# The most unknowns, in all folds, for which one Hessian of them all is cheap to send.
_SMALL = 256


@dataclass(frozen=True)
class PenaltyPath:
    """`losses` [values, folds] are mean losses, for as many of `penalties` as could be fitted.

    `start` is the mean of the folds' models at the best value. A value `is_rough` if its loss is
    only near enough to rule it out.
    """

    penalties: list[float]
    losses: np.ndarray
    start: Tensor
    is_rough: list[bool]

    @property
    def best(self) -> float:
        return self.penalties[int(self.losses.mean(1).argmin())]

    def notices(self) -> list[str]:
        tried = self.penalties[: len(self.losses)]
        notices = []
        if len(tried) < len(self.penalties):
            notices.append(
                f"A fit at l2={self.penalties[len(tried)]:.3g} did not converge, so l2=cv chose "
                "among the larger values alone. Raise max_steps to try the rest."
            )
        if len(tried) > 1 and self.best in (tried[0], tried[-1]):
            notices.append(
                f"l2=cv chose {self.best:.3g}, which is at the end of what it tried. A wider "
                "grid may do better."
            )
        return notices


def assign_folds(labels: np.ndarray, owners: np.ndarray, folds: int) -> np.ndarray:
    """[R]. Agent i sorts its rows by class, and deals them to the folds in turn from fold i on."""
    order = np.lexsort((labels, owners))
    place = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    assigned = np.empty_like(order)
    assigned[order] = (place + owners[order]) % folds
    return assigned


def penalty_path(
    design: Design,
    network: Network,
    solver: Solver,
    stopping: Stopping,
    fold_of: np.ndarray,
    model: ModelSettings,
) -> PenaltyPath:
    """Fit from the largest penalty down, each fold starting from its last model."""
    penalties = sorted(set(model.cv_grid or DEFAULT_GRID), reverse=True)
    folds, weights = model.cv_folds, design.response.weights
    whole = design.problem(penalty_of(model, penalties[0]))
    agree_form(whole, network, solver)
    training = [whole.reweighted(weights * (fold_of != fold)) for fold in range(folds)]
    held_out = [whole.reweighted(weights * (fold_of == fold)) for fold in range(folds)]
    rough = replace(stopping, tol=max(ROUGH_TOL, stopping.tol or 0))

    def score(l2: float, starts: list[Tensor], until: Stopping) -> tuple[list[Tensor], np.ndarray]:
        penalty = penalty_of(model, l2)
        problems = [part.penalised(penalty, x) for part, x in zip(training, starts, strict=True)]
        models = _fit_all(problems, network, solver, until)
        fits = zip(held_out, problems, models, strict=True)
        with full_precision(whole.x0.device):
            parts = [s for part, own, x in fits for s in part.loss_and_weight(own.completed(x))]
            totals = network.pooling.run(tensor_totals(FOLD_LOSSES, *parts))
        sums = np.array(totals, float).reshape(folds, 2)
        return models, sums[:, 0] / sums[:, 1] * design.null_model.unit**2

    models, start, least = [whole.x0] * folds, whole.x0, np.inf
    losses: list[np.ndarray] = []
    roughs = []
    for l2 in penalties:
        is_rough = bool(losses and losses[-1].mean() > _FAR_WORSE * least)
        try:
            if is_rough:
                models, loss = score(l2, models, rough)
                is_rough = bool(loss.mean() > _FAR_WORSE * least)
            if not is_rough:
                models, loss = score(l2, models, stopping)
        except _NotConverged as cause:
            if losses:
                break
            message = f"l2=cv could not fit even its largest value, {l2:g}. {cause}"
            raise InputError(message) from None
        losses.append(loss)
        roughs.append(is_rough)
        if loss.mean() < least:
            least, start = loss.mean(), torch.stack(models).mean(0)
    return PenaltyPath(penalties, np.array(losses), start, roughs)


class _NotConverged(Exception):
    pass


def _fit_all(
    problems: list[LinearModel | Profiled], network: Network, solver: Solver, stopping: Stopping
) -> list[Tensor]:
    # Folds can share rounds where the messages grow only linearly with the unknowns, or stay small.
    is_lazy, is_small = isinstance(solver, LazyNewton), len(problems) * problems[0].dim <= _SMALL
    together = isinstance(solver, DhisoQn) or (is_lazy and is_small)
    models: list[Tensor] = []
    for problem in [SideBySide(problems)] if together else problems:
        solution = fit(problem, network, solver, stopping.tol, stopping.max_steps)
        if solution.status != "converged":
            raise _NotConverged(solution.message)
        if together:
            models += solution.x[0].chunk(len(problems))
        else:
            models += [solution.x[0]] if is_lazy else network.average(solution.x)
    return models
