"""From a study's `settings`, and what a site says of its own file, to the settings of a job."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import OverrideType
from hydra.errors import HydraException
from omegaconf import OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from torch_hiso.base.remarks import quoted
from torch_hiso.base.settings.command_line import CONFIG_DIR, WrittenSettings, admit, escaped
from torch_hiso.base.settings.data import KEYS, Site
from torch_hiso.base.settings.job import Faults, ModelSettings, Stopping, TrainSettings
from torch_hiso.base.settings.keys import keys_of, no_such_key
from torch_hiso.base.settings.site import DISCLOSABLE, SiteSettings, disclosures
from torch_hiso.base.settings.study import Study
from torch_hiso.errors import InputError

_SHARED = {
    *(key for part in (ModelSettings, Stopping, Faults) for key in keys_of(part)),
    *("solver", "seed", "dtype", "mixed_precision", "curvature", "report", "disclose"),
    *(
        f"data.{key}"
        for key in set(KEYS) - {"name", "path", "paths", "test_path", "labels", "test_labels"}
    ),
}
# These are harmless, and a study that began as a command of `train` may still have them.
_IGNORED = ("device", "checkpoint_every")
_NOT_SHARED = {*keys_of(TrainSettings), *keys_of(SiteSettings), "hydra", "experiment"}
_ONLY_IN_TRAIN = {
    "model": "Its model is linear, since a network's weights can give away single rows. Remove it.",
    "init": (
        "It starts from nothing, since a start of someone's choosing could make the first "
        "gradient single out a row. Remove it."
    ),
}


@dataclass(frozen=True)
class StudyJob:
    """A site's job. `shared` has, as text, each setting that must be the same at all sites."""

    settings: TrainSettings
    record: WrittenSettings
    shared: Mapping[str, str]
    disclose: frozenset[str]
    by_site: Mapping[str, Site]  # as the study has it, without the site's own keys


def study_job(study: Study, site: SiteSettings) -> StudyJob:
    """Compose the job that `study` asks of `site`. Hydra must be initialised with our configs."""
    try:
        given = given_settings(study.settings)
        disclose = disclosures("disclose", given.pop("disclose", list(DISCLOSABLE)))
        solver = given.pop("solver", None)
        # Keys of a solver that is not named are those of `train`'s default.
        is_ours_to_choose = not (solver or any(key.startswith("solver.") for key in given))
        solver, fallback = ("lazy_newton", "dhiso_qn") if is_ours_to_choose else (solver, None)
        if given.get("l1"):
            if solver != "lazy_newton":
                raise InputError(
                    "A study fits l1 only with lazy_newton, since another solver's sums over a few "
                    "columns could give away one site's own. Leave `solver` unset."
                )
            fallback = None
        config = compose("train", ["data=sites", *([f"solver={solver}"] if solver else [])])
        for key, value in given.items():
            # Or a mapping would be merged into the default, and refused for its new keys.
            OmegaConf.update(config, key, None, merge=False)
            OmegaConf.update(config, key, value, merge=False)
        overrides = [f"{key}={value}" for key, value in given.items()]
        config.data.paths = list(study.sites)
        config.graph.name = "study"
        of_study, written = admit(TrainSettings, config, overrides)
    except (InputError, HydraException, OmegaConfBaseException) as error:
        raise InputError(f"In the settings of {site.study}: {error}") from None

    values: Any = OmegaConf.to_container(config)
    by_site = {str(name): entry for name, entry in (values["data"]["by_site"] or {}).items()}
    if site.data.written:
        by_site[site.name] = by_site.get(site.name, {}) | escaped(dict(site.data.written))
    with open_dict(config):
        config.data.by_site = None
        config.data.by_site = by_site or None
        config.device = site.device
    settings, record = admit(TrainSettings, config, overrides)
    data = replace(settings.job.data, files={site.name: site.data.path}, labels=site.data.labels)
    chosen = replace(settings.job.solver, fallback=fallback)
    return StudyJob(
        replace(settings, job=replace(settings.job, data=data, solver=chosen)),
        record,
        {key: _text(value) for key, value in written.by_key.items() if _is_term(key, value)}
        | {"disclose": _text(sorted(disclose)), "the fallback solver": _text(fallback)},
        disclose,
        of_study.job.data.by_site,
    )


def _is_term(key: str, value: object) -> bool:
    """A journal holds its study's terms, so a later key is one only if it changes the job."""
    return (key, value) not in (("l1", 0), ("init", None), ("model", "linear"))


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value, default=repr)


def given_settings(settings: tuple[str, ...] | Mapping[str, Any]) -> dict[str, Any]:
    """Each key as it would be typed, with its value. Only plain values of shared keys pass, since
    Hydra can run any code.
    """
    given = dict(_flat(settings) if isinstance(settings, Mapping) else map(_parsed, settings))
    if given.get("data") == "sites":
        del given["data"]
    if given.get("model") == "linear":
        del given["model"]
    given = {key: value for key, value in given.items() if key not in _IGNORED}
    for key, value in given.items():
        _require_shared(key)
        if any(mark in repr(value) for mark in ("${", "_target_")):
            raise InputError(f"The value of {key} could run code. Write a plain value.")
        if key == "solver" and (value == "custom" or not str(value).isidentifier()):
            raise InputError(f"{quoted(value)} could run code. Name a solver that ships with us.")
        if key == "solver":
            # By the files' own names, since some disks would open dsgd.yaml for DSGD.
            shipped = {path.stem for path in Path(CONFIG_DIR, "solver").glob("*.yaml")}
            if value not in shipped:
                raise InputError(f"There is no solver {quoted(value)}. Leave `solver` unset.")
        if key == "solver" and value in ("dsgd", "fedavg", "choco"):
            raise InputError(
                f"A study can't use solver={value}: a mini-batch's gradient is about a few people, "
                "and could give their rows away. Leave `solver` unset, or choose dhiso_qn."
            )
    return given


def _flat(settings: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if key in ("data", "solver") and isinstance(value, dict):
            for inner, each in value.items():
                yield key if inner == "name" else f"{key}.{inner}", each
        else:
            yield str(key), value


def _parsed(override: str) -> tuple[str, Any]:
    key = override.partition("=")[0]
    if key not in (*_IGNORED, "data", "model"):
        _require_shared(key)
    try:
        parsed = OverridesParser.create().parse_override(override)
    except HydraException:
        raise InputError(f"can't read {quoted(override)}. Write KEY=VALUE.") from None
    if parsed.type != OverrideType.CHANGE or parsed.is_sweep_override():
        raise InputError(f"{quoted(override)} must give one value, as in KEY=VALUE.")
    return key, parsed.value()


def _require_shared(key: str) -> None:
    group, _, option = key.partition(".")
    is_solver_option = group == "solver" and option.isidentifier() and option[0] != "_"
    if key in _SHARED or (is_solver_option and option != "name"):
        return
    if group in _ONLY_IN_TRAIN:
        raise InputError(f"a study can't set {quoted(key)}. {_ONLY_IN_TRAIN[group]}")
    exists = option in ("", *KEYS) if group == "data" else group in _NOT_SHARED
    if not exists and key.replace(".", "").isidentifier():
        raise no_such_key(key, sorted(_SHARED))
    raise InputError(
        f"a study can't set {quoted(key)}. It sets the model, the solver, and how columns and "
        "labels are read. Paths, policy, timeouts and Hydra's keys are each site's own."
    )
