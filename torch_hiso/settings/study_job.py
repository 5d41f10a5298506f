"""From a study's `settings`, and what a site says of its own file, to the settings of a job."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hydra import compose
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import OverrideType
from hydra.errors import HydraException
from omegaconf import OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from torch_hiso.settings.admission import WrittenSettings, admit
from torch_hiso.settings.commands import Stopping, TrainSettings
from torch_hiso.settings.data_keys import KEYS
from torch_hiso.settings.job import Faults, ModelSettings
from torch_hiso.settings.keys import keys_of
from torch_hiso.settings.site import SiteSettings
from torch_hiso.settings.study import Study
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import quoted

_SHARED = {
    *(key for part in (ModelSettings, Stopping, Faults) for key in keys_of(part)),
    *("solver", "seed", "dtype", "curvature", "report"),
    *(f"data.{key}" for key in KEYS.keys() - {"name", "path", "paths", "test_path"}),
}
# These are harmless, and a study that began as a command of `train` may still have them.
_IGNORED = ("data=sites", "device=", "checkpoint_every=")


@dataclass(frozen=True)
class StudyJob:
    """A site's job. `shared` has, as text, each setting that must be the same at all sites."""

    settings: TrainSettings
    record: WrittenSettings
    shared: Mapping[str, str]


def study_job(study: Study, site: SiteSettings) -> StudyJob:
    """Compose the job that `study` asks of `site`. Hydra must be initialised with our configs."""
    overrides = [each for each in study.settings if not each.startswith(_IGNORED)]
    try:
        for override in overrides:
            _require_harmless(override)
        config = compose("train", ["data=sites", *overrides])
        config.data.paths = list(study.sites)
        config.graph.name = "study"
        shared = admit(TrainSettings, config, overrides)[1].by_key
    except (InputError, HydraException, OmegaConfBaseException) as error:
        raise InputError(f"In the settings of {site.study}: {error}") from None

    values: Any = OmegaConf.to_container(config)
    by_site = {str(name): entry for name, entry in (values["data"]["by_site"] or {}).items()}
    if site.data.written:
        by_site[site.name] = by_site.get(site.name, {}) | dict(site.data.written)
    with open_dict(config):
        config.data.by_site = None
        config.data.by_site = by_site or None
        config.device = site.device
    settings, record = admit(TrainSettings, config, overrides)
    data = replace(settings.job.data, files={site.name: site.data.path})
    return StudyJob(
        replace(settings, job=replace(settings.job, data=data)),
        record,
        {key: _text(value) for key, value in shared.items()},
    )


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value, default=repr)


def _require_harmless(override: str) -> None:
    """Refuse any override but a plain value of a shared key, since Hydra can run any code."""
    key = override.partition("=")[0]
    group, _, option = key.partition(".")
    is_solver_option = group == "solver" and option.isidentifier() and option[0] != "_"
    if not (key in _SHARED or (is_solver_option and option != "name")):
        raise InputError(
            f"a study can't set {quoted(key)}. It sets the model, the solver, and how columns and "
            "labels are read. Paths, policy, timeouts and Hydra's keys are each site's own."
        )
    try:
        parsed = OverridesParser.create().parse_override(override)
    except HydraException:
        raise InputError(f"can't read {quoted(override)}. Write KEY=VALUE.") from None
    if parsed.type != OverrideType.CHANGE or parsed.is_sweep_override():
        raise InputError(f"{quoted(override)} must give one value, as in KEY=VALUE.")
    if any(mark in override + repr(parsed.value()) for mark in ("${", "_target_")):
        raise InputError(f"{quoted(override)} could run code. Write a plain value.")
    if key == "solver" and (parsed.value() == "custom" or not str(parsed.value()).isidentifier()):
        raise InputError(f"{quoted(override)} could run code. Name a solver that ships with us.")
