"""Where Hydra's config becomes typed settings. No config goes further than this."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torch_hiso.settings.command_line import CONFIG_DIR
from torch_hiso.settings.keys import Settings, keys_of, near_name, no_such_key, read
from torch_hiso.support.errors import InputError


@dataclass(frozen=True)
class WrittenSettings:
    """The settings as they were written, only to be saved, shown and compared."""

    overrides: list[str]
    yaml: str
    by_key: Mapping[str, object]


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Keys as they are typed: {"graph": {"name": "ring", "path": p}} gives graph and graph.path."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping) and "name" in value and key != "class_weight":
            flat |= flatten(value, f"{key}.")
        else:
            flat[prefix[:-1] if key == "name" else f"{prefix}{key}"] = value
    return flat


def escaped(value: Any) -> Any:
    """Resolved values as a config must hold them, so that a ${ in their text stays text."""
    if isinstance(value, Mapping):
        return {key: escaped(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(escaped, value))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def admit(
    kind: type[Settings], config: DictConfig, overrides: Sequence[str] = ()
) -> tuple[Settings, WrittenSettings]:
    """Check every key and value of a config. Returns the settings, typed and as written."""
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    known = keys_of(kind)
    for override in overrides:
        if (key := key_of(override)) in known and key not in values:
            raise InputError(f"{override} removes a key that is needed. Write {key}=VALUE instead.")
    configs = [config, HydraConfig.get()] if HydraConfig.initialized() else [config]
    _refuse_unknown(values, list(known), "".join(map(OmegaConf.to_yaml, configs)), overrides)
    if "solver" in known and isinstance(values.get("solver"), dict):
        values["solver"] = _with_own_class(values["solver"], overrides)
    return read(kind, values), WrittenSettings(
        list(overrides), OmegaConf.to_yaml(escaped(values)), flatten(values)
    )


def _refuse_unknown(
    values: dict[str, Any], known: list[str], written: str, overrides: Sequence[str]
) -> None:
    """Refuse an unknown key, unless some value refers to it, or it is a label added with +."""
    groups = {key: values[key] for key in known if isinstance(values.get(key), dict)}
    names = [*known, *(f"{key}.{inner}" for key, group in groups.items() for inner in group)]
    referred_to = re.findall(r"\$\{(?:oc\.select:)?\s*\.*(\w+)", " ".join([written, *overrides]))
    added = {key_of(o).partition(".")[0] for o in overrides if o.startswith("+")}
    for key in values:
        is_label = key in added and not near_name(key, names)
        if not (key in known or key in referred_to or is_label or key == "hydra"):
            raise _unpackaged() if key == "experiment" else no_such_key(key, names)


def _unpackaged() -> InputError:
    return InputError(
        "An experiment's keys would be ignored. Start its YAML file with the line "
        "'# @package _global_', and choose it with experiment=NAME."
    )


def _with_own_class(solver: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Name a user's solver for the reports, and drop the keys of one of ours that it replaces."""
    if not solver.get("_target_"):
        return solver
    ours = {path.stem: path for path in Path(CONFIG_DIR, "solver").glob("*.yaml")}
    name, typed = str(solver.get("name") or "custom"), set(map(key_of, overrides))
    if name not in ours:
        return solver
    replaced: Any = OmegaConf.load(ours[name]) if "solver._target_" in typed else []
    kept = {k: v for k, v in solver.items() if k not in replaced or f"solver.{k}" in typed}
    return kept | {"name": str(solver["_target_"])}
