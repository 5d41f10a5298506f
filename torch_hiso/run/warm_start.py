"""`init`: carrying a saved model's weights over to a job, by the names of features and classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torch_hiso.base.remarks import Remark, listed
from torch_hiso.encoding.features.layout import Encoding, IndexLayout
from torch_hiso.errors import InputError
from torch_hiso.models.modules.architectures import misfit, outer_layers, take_arrays
from torch_hiso.run.storage.model_file import Model, ModuleModel, read_model
from torch_hiso.statistics.job import Job, ModuleJob
from torch_hiso.statistics.terms import Terms, terms_of


def read_init(path: Path) -> bytes:
    moved = sorted(path.parent.glob("earlier-*/model.npz"), key=lambda each: each.stat().st_mtime)
    if moved and path.name == "model.npz" and not path.exists():
        raise InputError(
            f"init={path} does not exist, since a later run in that folder has left no model. "
            f"The last one is now {moved[-1]}, so give that."
        )
    return read_model(path)


@dataclass(frozen=True)
class _Carrying:
    """From an `old` encoding to a `new` one.

    `places` [p] has each new feature's index among the old, or −1. `classes` [K, old K] turns the
    old logits into the new.
    """

    old: Encoding
    new: Encoding
    places: np.ndarray
    classes: np.ndarray

    def inputs(self, weight: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the new features, the layer that was [u, old p] and [u] for the old."""
        if self.old.scaling:
            weight, bias = self.old.scaling.fold(weight, bias)
        is_known = self.places >= 0
        # A column that is gone stays at its mean, as if all its cells were missing.
        means = _means(self.old)
        means[self.places[is_known]] = 0
        bias, weight = bias + weight @ means, weight[:, self.places] * is_known
        if scaling := self.new.scaling:
            return weight * scaling.scale, bias + weight @ scaling.shift
        return weight, bias


def _means(encoding: Encoding) -> np.ndarray:
    """[p]: those of the features in training, where the file has them, and else 0."""
    layout = encoding.layout
    if encoding.scaling:
        return encoding.scaling.shift.copy()
    if isinstance(layout, IndexLayout) or layout.formula:
        return np.zeros(layout.width)
    fills = [field.fill if field.role == "number" else 0.0 for field in layout.fields]
    return np.repeat(fills, [field.width for field in layout.fields])


def _places(old: Sequence[str], new: Sequence[str]) -> np.ndarray:
    index = {name: at for at, name in enumerate(old)}
    return np.array([index.get(name, -1) for name in new], dtype=int)


def _class_map(places: np.ndarray, old: int) -> np.ndarray:
    """Two classes have one logit, which is the difference of theirs."""
    if not old:
        return np.ones((1, 1))
    each = np.array([[-0.5], [0.5]]) if old == 2 else np.eye(old)
    each = each[places] * (places >= 0)[:, None]
    return each[1:] - each[:1] if len(places) == 2 else each


def warmed(job: Job, terms: Terms, saved: Model | ModuleModel, path: Path) -> Job:
    """The job, to be solved from the model of `path`. Its dataset gets a line that says so."""
    old, new = saved.encoding, job.dataset.encoding
    if old.family.name != new.family.name:
        raise _refusal(path, f"has family={old.family.name}, and this run {new.family.name}")
    theirs = saved.architecture if isinstance(saved, ModuleModel) else None
    ours = job.architecture if isinstance(job, ModuleJob) else None
    # A user's module may be renamed, or change an argument, and still take the same weights.
    kinds = [
        "model=linear" if not each else "model=custom" if each.target else _typed(each.written())
        for each in (theirs, ours)
    ]
    if kinds[0] != kinds[1]:
        raise _refusal(path, f"is of {kinds[0]}, and this run of {kinds[1]}")

    known = terms_of(old, (), {})
    places = _places(known.features, terms.features)
    are_indexed = isinstance(old.layout, IndexLayout) and isinstance(new.layout, IndexLayout)
    if are_indexed and old.layout.width == new.layout.width:  # they may count from 0 and from 1
        places = np.arange(len(places))
    classes = _places(known.classes, terms.classes)
    features, shared = int((places >= 0).sum()), int((classes >= 0).sum())
    if not features:
        raise _refusal(path, f"has none of these features, but {listed(known.features)}")
    if terms.classes and shared < 2:
        fault = f"has the classes {listed(known.classes)}, and this run {listed(terms.classes)}"
        raise _refusal(path, fault)

    carrying = _Carrying(old, new, places, _class_map(classes, len(known.classes)))
    text = f"init: {path} has {features:,} of the {len(places):,} features"
    text += f" and {shared:,} of the {len(classes):,} classes" * bool(terms.classes)
    job.dataset.remarks.append(Remark("fact", text))
    if isinstance(saved, Model):
        return replace(job, start=_linear_start(saved, carrying, terms.sites[: job.design.sites]))
    assert isinstance(job, ModuleJob)
    _fill_module(job, saved, carrying, path)
    return job


def _typed(mlp: dict[str, object]) -> str:
    return "model=mlp model.hidden={hidden} model.activation={activation}".format_map(mlp)


def _refusal(path: Path, fault: str) -> InputError:
    return InputError(f"init={path} {fault}. Give a model of a job like this one, or remove init.")


def _linear_start(
    saved: Model, carrying: _Carrying, sites: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    by_site = [saved.sites.get(site, saved.intercept) for site in sites] or [saved.intercept]
    weights, intercepts = carrying.inputs(saved.coef, np.array(by_site))
    return (carrying.classes @ weights).T, intercepts @ carrying.classes.T


def _fill_module(job: ModuleJob, saved: ModuleModel, carrying: _Carrying, path: Path) -> None:
    """Names and scalings can be followed through `nn.Linear` layers at the module's two ends."""
    state, null = dict(saved.state), job.design.null_model
    first, last = outer_layers(job.module, job.design.width)
    has_same_features = np.array_equal(carrying.places, np.arange(carrying.old.layout.width))
    has_same_classes = np.array_equal(carrying.classes, np.eye(saved.outputs))
    if not (first or has_same_features) or not (last or has_same_classes):
        raise _refusal(
            path,
            "has other features or classes, or another order of them, and only a module that "
            "begins and ends with nn.Linear can follow that",
        )
    for prefix in first | last:
        weight = state.get(f"{prefix}weight", np.empty((0, 0)))
        bias = state.get(f"{prefix}bias", np.zeros(len(weight)))
        if prefix in first and weight.shape[1:] == (carrying.old.layout.width,):
            weight, bias = carrying.inputs(weight, bias)
        if prefix in last and len(weight) == saved.outputs:
            weight = carrying.classes @ weight * (saved.unit / null.unit)
            bias = (carrying.classes @ bias * saved.unit + (saved.origin - null.origin)) / null.unit
        carried = {f"{prefix}weight": weight, f"{prefix}bias": bias}
        state |= {key: value for key, value in carried.items() if key in state}
    if found := misfit(job.module, state):
        raise _refusal(path, f"is of another module: {found}")
    take_arrays(job.module, state)
