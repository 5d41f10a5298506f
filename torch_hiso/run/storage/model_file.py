"""model.npz: the weights and the whole encoding, with no pickle. docs/model.md has the format."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np

from torch_hiso.base.atomic import atomic_write
from torch_hiso.base.blocks import Features, row_blocks
from torch_hiso.base.own_code import is_own_code
from torch_hiso.base.remarks import listed, quoted
from torch_hiso.base.settings.data import Dialect, Edits, Site
from torch_hiso.base.settings.job import Architecture, architecture
from torch_hiso.encoding.features.layout import (
    Encoding,
    Field,
    IndexLayout,
    LabelCode,
    Role,
    Scaling,
    TableLayout,
)
from torch_hiso.encoding.formulas.design import stored_formula
from torch_hiso.errors import InputError
from torch_hiso.files.cells.spelling import MISSING_MARKS, PROGRAMS_MARKS
from torch_hiso.models.families import FAMILIES
from torch_hiso.models.families.cox import reference_intercept

if TYPE_CHECKING:
    from torch_hiso.models.modules.architectures import Predictor
    from torch_hiso.statistics.job import ModuleJob

# Format 4 adds modules alone, so a linear model stays in 3, where earlier releases can read it.
FORMAT_VERSION, _LINEAR_VERSION = 4, 3
_STATE = "state."
# A class or function that builds a module, or its name.
Target = str | Callable[..., Any]
# Only a run that did not converge writes this array, which readers of any format may ignore.
_STATUS = "status"
# What formats 2 and 3 added to the encoding and to its fields, with the values that add nothing.
_LATER_KEYS: dict[str, Any] = {
    "missing_by_column": {},
    "recode": {},
    "by_site": {},
    "formula": None,
    "family": "logistic",
    "roles": {},
    "arrays": (),
    "target": None,
}
_LATER_FIELD_KEYS = {"verbatim": False, "time": None, "date_order": None}


@dataclass(frozen=True)
class _Saved:
    """`sites` has any intercepts of their own. `is_unfinished` says its run had not converged."""

    encoding: Encoding
    sites: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    is_unfinished: bool = field(default=False, kw_only=True)

    @property
    def outputs(self) -> int:
        classes = len(self.encoding.classes)
        return classes if classes > 2 else 1

    def at_site(self, site: str | None) -> Self:
        """The model with the intercept that `site=` chooses."""
        coded = ("average", *self.encoding.by_site) if self.encoding.by_site else ()
        if not self.sites and site not in (None, *coded):
            remedy = f"Set site to one of {listed(coded, 30)}" if coded else "Leave site unset"
            raise InputError(f"This model has one intercept for all sites. {remedy}.")
        if self.sites and site != "average":
            raise InputError(
                f"This model has an intercept for each site. Set site to one of "
                f"{listed(self.sites, 30)}, or to average for rows from somewhere else."
            )
        return self


@dataclass(frozen=True)
class Model(_Saved):
    """Weights [1 or K, p] and [1 or K] for unstandardised features.

    Where `sites` have intercepts of their own, `intercept` is their mean over the training rows.
    """

    coef: np.ndarray
    intercept: np.ndarray

    def at_site(self, site: str | None) -> Self:
        if site is not None and site in self.sites:
            return replace(self, intercept=self.sites[site])
        return super().at_site(site)

    def predictor(self) -> "Predictor":
        from torch_hiso.models.modules.architectures import Predictor, linear

        return Predictor(linear(self.coef, self.intercept))

    def logits(self, features: Features) -> np.ndarray:
        """[R, 1 or K] for features [R, p]."""
        # NumPy would copy all of a float32 table into float64.
        if isinstance(features, np.ndarray):
            blocks = [features[block] @ self.coef.T for block in row_blocks(*features.shape)]
            return np.concatenate(blocks) + self.intercept
        return features @ self.coef.T + self.intercept


@dataclass(frozen=True)
class ModuleModel(_Saved):
    """A module's `state`. It takes standardised features, and logits are `origin` + `unit` × it.

    `target` is what the user named to build it with, in place of the name in the file.
    """

    architecture: Architecture
    state: Mapping[str, np.ndarray]
    origin: float = 0.0
    unit: float = 1.0
    target: Target | None = None

    def predictor(self) -> "Predictor":
        from torch_hiso.models.modules.architectures import Predictor, restored

        named = self.architecture.target
        if named and not self.target and not is_own_code(named, ("features", "outputs")):
            raise InputError(
                f"This model is built by {quoted(named)}. A name in a file is called only if a "
                "Python file of your own defines it, with the arguments features and outputs. Run "
                "from the folder that holds that file or, if you trust the name, give it as "
                "target=NAME."
            )
        shape, scaling = (self.encoding.layout.width, self.outputs), self.encoding.scaling
        network = restored(self.architecture, *shape, self.state, self.target)
        arrays = (scaling.shift, scaling.scale) if scaling else None
        return Predictor(network, arrays, self.origin, self.unit)

    def logits(self, features: Features) -> np.ndarray:
        """[R, 1 or K] for features [R, p]."""
        from torch_hiso.models.modules.architectures import in_blocks

        return in_blocks(self.predictor(), features, self.outputs)


def save_module(path: Path, job: "ModuleJob", status: str) -> None:
    encoding, state = job.dataset.encoding, job.module.state_dict()
    arrays = {
        "module": np.array(json.dumps(job.architecture.written())),
        "origin": np.float64(job.design.null_model.origin),
        "unit": np.float64(job.design.null_model.unit),
        **(asdict(encoding.scaling) if encoding.scaling else {}),
        **{_STATE + key: value.numpy(force=True) for key, value in state.items()},
    }
    _write(path, FORMAT_VERSION, arrays, encoding, status)


def save_model(
    path: Path,
    encoding: Encoding,
    coef: np.ndarray,
    intercept: np.ndarray,
    sites: Mapping[str, np.ndarray] | None = None,
    status: str = "converged",
) -> None:
    """Write weights trained on standardised features, with the standardising folded in."""
    coef, intercept = np.asarray(coef, np.float64), np.asarray(intercept, np.float64)
    _check(Model(encoding, coef, intercept))
    by_site: dict[str, Any] = {}
    if sites:
        by_site = {"sites": np.array(list(sites)), "site_intercepts": np.array([*sites.values()])}
        if encoding.scaling:
            by_site["site_intercepts"] = encoding.scaling.fold(coef, by_site["site_intercepts"])[1]
    if encoding.scaling:
        coef, intercept = encoding.scaling.fold(coef, intercept)
    if not encoding.family.has_intercept:
        intercept = np.array([reference_intercept(-intercept.item())])
    arrays = {"coef": np.ascontiguousarray(coef), "intercept": intercept, **by_site}
    _write(path, _LINEAR_VERSION, arrays, encoding, status)


def _write(
    path: Path, version: int, arrays: dict[str, Any], encoding: Encoding, status: str
) -> None:
    ending: dict[str, Any] = {} if status == "converged" else {_STATUS: np.array(status)}
    with atomic_write(path) as file:
        np.savez(
            file,
            format_version=np.int64(version),
            **arrays,
            classes=encoding.classes,
            encoding=np.array(json.dumps(_describe(encoding), allow_nan=False)),
            **ending,
        )


def _describe(encoding: Encoding) -> dict[str, Any]:
    return {
        "input": "libsvm" if isinstance(encoding.layout, IndexLayout) else "table",
        "family": encoding.family.name,
        "labels": asdict(encoding.labels),
        **asdict(encoding.layout),
        "missing_by_column": encoding.edits.missing,
        "recode": encoding.edits.recode,
        "by_site": {
            name: {
                "missing": site.dialect.missing,
                "missing_by_column": site.edits.missing,
                **{key: getattr(site.edits, key) for key in ("recode", "scale", "rename")},
            }
            for name, site in encoding.by_site.items()
        },
    }


def load_model(path: Path, target: Target | None = None) -> Model | ModuleModel:
    """Opening the file runs no code. `target` is for the `predictor` of a user's own module."""
    model = parse_model(read_model(path), path)
    if isinstance(model, ModuleModel) and model.architecture.target:
        return replace(model, target=target)
    if target:
        raise InputError(f"{path} is not of model=custom, so it needs no target. Remove that.")
    return model


def parse_model(content: bytes, path: Path) -> Model | ModuleModel:
    try:
        with np.load(BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive) if "format_version" in archive else None
    except Exception as error:  # zipfile, zlib and numpy each have their own
        raise _damaged(path, error) from None
    if arrays is None:
        raise _no_model(path)
    try:
        version = int(arrays["format_version"].item())
        if version <= FORMAT_VERSION:
            return _build(arrays, version)
    except KeyError as error:
        raise _damaged(path, f"it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, IndexError) as error:
        raise _damaged(path, error) from None
    raise InputError(
        f"{path} has format version {version}, which is newer than this torch-hiso reads "
        f"({FORMAT_VERSION}). Upgrade torch-hiso."
    )


def read_model(path: Path) -> bytes:
    if not path.is_file():
        raise _no_model(path, "is a folder" if path.is_dir() else "does not exist")
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise _no_model(path)
        return b"PK" + file.read()


def _no_model(path: Path, fault: str = "is not a torch-hiso model, or is damaged") -> InputError:
    return InputError(f"{path} {fault}. Give the model.npz of a run folder.")


def _damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is damaged ({cause}). Copy it again from its run, or train again.")


def _build(arrays: dict[str, np.ndarray], version: int) -> Model | ModuleModel:
    if version < 1:
        raise ValueError(f"its format version is {version}")
    description = _in_newest_format(json.loads(arrays["encoding"].item()))
    labels = LabelCode(*(_strings(description["labels"][key]) for key in ("seen", "negative")))
    if not np.array_equal(labels.classes, arrays["classes"]):
        raise ValueError("its classes and its labels differ")
    by_site = {
        name: Site(Dialect(missing=_marks(site["missing"])), _edits(site))
        for name, site in description["by_site"].items()
    }
    family = FAMILIES[description["family"]]
    encoding = Encoding(labels, _layout(description), None, _edits(description), by_site, family)
    if "module" in arrays:
        return _module(arrays, encoding)
    coef, intercept, sites = _floats(arrays["coef"]), _floats(arrays["intercept"]), {}
    if "sites" in arrays:
        own = _floats(arrays["site_intercepts"])
        sites = dict(zip(_strings(arrays["sites"].tolist()), own, strict=True))
    model = Model(encoding, coef, intercept, sites=sites, is_unfinished=_STATUS in arrays)
    _check(model)
    return model


def _floats(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float64, casting="safe")


def _module(arrays: dict[str, np.ndarray], encoding: Encoding) -> ModuleModel:
    chosen = architecture("model", json.loads(arrays["module"].item()))
    state = {key.removeprefix(_STATE): arrays[key] for key in arrays if key.startswith(_STATE)}
    # A buffer may be infinite by design, as a mask is.
    if not (chosen and state) or any(np.isnan(value).any() for value in state.values()):
        raise ValueError("its module is not described properly")
    if "scale" in arrays:
        both = np.stack([_floats(arrays["shift"]), _floats(arrays["scale"])])
        if both.shape != (2, encoding.layout.width) or not (
            np.isfinite(both).all() and both[1].all()
        ):
            raise ValueError("its scaling does not fit its features")
        encoding = replace(encoding, scaling=Scaling(*both))
    units = (_floats(arrays[key]).item() for key in ("origin", "unit"))
    return ModuleModel(encoding, chosen, state, *units, is_unfinished=_STATUS in arrays)


def _in_newest_format(description: dict[str, Any]) -> dict[str, Any]:
    description = _LATER_KEYS | description
    if description["input"] == "table":
        fields = description["fields"] = [_LATER_FIELD_KEYS | f for f in description["fields"]]
        values = {*description["labels"]["seen"], *(c for f in fields for c in f["categories"])}
        # The first release could learn marks such as a full stop, and they keep their weight.
        if description["missing"] is None and not values.isdisjoint(PROGRAMS_MARKS):
            description["missing"] = [mark for mark in MISSING_MARKS if mark not in values]
    return description


def _edits(entry: dict[str, Any]) -> Edits:
    def texts(pairs: dict[str, Any]) -> dict[str, str]:
        return {old: str(new) for old, new in pairs.items()}

    return Edits(
        {name: _strings(marks) for name, marks in entry["missing_by_column"].items()},
        {name: texts(recode) for name, recode in entry["recode"].items()},
        {name: float(factor) for name, factor in entry.get("scale", {}).items()},
        texts(entry.get("rename", {})),
    )


def _marks(marks: list[Any] | None) -> tuple[str, ...] | None:
    return None if marks is None else _strings(marks)


def _layout(description: dict[str, Any]) -> IndexLayout | TableLayout:
    if description["input"] == "libsvm":
        if description["index_base"] not in (0, 1):
            raise ValueError("its index base is neither 0 nor 1")
        arrays, target = _strings(description["arrays"]), description["target"]
        width, base = int(description["width"]), int(description["index_base"])
        return IndexLayout(width, base, arrays, None if target is None else str(target))
    fields = tuple(
        Field(
            str(field["name"]),
            field["role"],
            float(field["fill"]),
            _strings(field["categories"]),
            **{key: field[key] for key in _LATER_FIELD_KEYS},
        )
        for field in description["fields"]
    )
    roles = [field.role for field in fields]
    sound = all(np.isfinite(f.fill) and bool(f.categories) == (f.role == "text") for f in fields)
    sound = sound and all(field.time in (None, "date", "time", "duration") for field in fields)
    if not sound or roles.count("label") != 1 or not set(roles) <= set(get_args(Role)):
        raise ValueError("its columns are not described properly")
    missing = _marks(description["missing"])
    formula = description["formula"] and stored_formula(description["formula"])
    places = {str(key): range(len(fields))[at] for key, at in description["roles"].items()}
    named, decimal_comma = description["named"], description["decimal_comma"]
    gaps = {str(name): float(share) for name, share in description.get("gaps", {}).items()}
    return TableLayout(fields, named, missing, decimal_comma, formula, places, gaps)


def _strings(values: list[Any]) -> tuple[str, ...]:
    return tuple(str(value) for value in values)


def _check(model: Model) -> None:
    classes, width = len(model.encoding.classes), model.encoding.layout.width
    rows, intercepts = model.outputs, [model.intercept, *model.sites.values()]
    if model.coef.shape != (rows, width) or any(each.shape != (rows,) for each in intercepts):
        raise ValueError(
            f"weights of shapes {model.coef.shape} and {model.intercept.shape} don't fit "
            f"{classes} classes and {width} features"
        )
    if not (np.isfinite(model.coef).all() and np.isfinite(intercepts).all()):
        raise ValueError("the weights are not finite")
