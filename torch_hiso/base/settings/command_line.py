"""From a command line to typed settings. No config of Hydra's goes further than this."""

import argparse
import gc
import io
import os
import re
import signal
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.utils import get_args_parser
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_hiso.base.settings.job import PredictSettings, TrainSettings
from torch_hiso.base.settings.keys import Settings, keys_of, near_name, no_such_key, read, register
from torch_hiso.errors import HisoError, InputError


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Keep the garbage collector off the objects that imports make, which live to the end."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries conf/ inside the package; a checkout has it beside the package.
CONFIG_DIR = str(_PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf")

Task = Callable[[DictConfig, HydraConf], object]

register("train", TrainSettings)
register("predict", PredictSettings)

# conf/data/base.yaml is no choice, but users' own data files name it, so it must stay in its group.
_BASE_ON_OFFER = re.compile(r"^(data:.*?) base,|(?<!\S)data=base(?: |$)", re.MULTILINE)


def config_flags() -> tuple[str, ...]:
    """Those of this process's arguments that choose config files."""
    parser = argparse.ArgumentParser(add_help=False)
    for part in ("dir", "path", "name"):
        parser.add_argument(f"--config-{part}", f"-c{part[0]}", dest=part)
    given = vars(parser.parse_known_args()[0])
    return tuple(f"--config-{part}={value}" for part, value in given.items() if value)


def hydra_main(
    name: str, sweeps: bool = False, folder: str = CONFIG_DIR
) -> Callable[[Task], Callable[..., Any]]:
    """Make a Hydra `main` for conf/`name`.yaml from a function of the config and Hydra's context.

    A failure ends the process with one message, except in the sweep of a command that `sweeps`.
    """

    def decorate(task: Task) -> Callable[..., Any]:
        @hydra.main(config_path=folder, config_name=name, version_base="1.3")
        @wraps(task)
        def main(config: DictConfig) -> object:
            context = HydraConfig.get()
            # Under hydra.job.chdir=true too, a relative path starts where the user typed it.
            os.chdir(context.runtime.cwd)
            if sweeps and context.mode == RunMode.MULTIRUN:
                return task(config, context)
            with one_message_on_failure():
                return task(config, context)

        return main

    return decorate


def _with_overrides_together(words: list[str]) -> list[str]:
    """Hydra refuses overrides on both sides of a flag, so the later ones join the first."""
    overrides = get_args_parser().parse_intermixed_args(words).overrides
    flags = [word for word in words if word not in overrides]
    first = words.index(overrides[0]) if overrides else 0
    return [*flags[:first], *overrides, *flags[first:]]


def run_command(main: Callable[[], object]) -> None:
    """Call a Hydra `main` with this process's arguments."""
    # Older launchers and DeepSpeed add this argument, which Hydra would refuse.
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--local_rank", "--local-rank", type=int, default=-1)
    launcher, words = parser.parse_known_args()
    sys.argv[1:] = _with_overrides_together(words)
    if launcher.local_rank >= 0:
        os.environ.setdefault("LOCAL_RANK", str(launcher.local_rank))
    with one_message_on_failure():
        if {"--help", "-h", "--shell-completion", "-sc"}.isdisjoint(sys.argv):
            main()
            return
        try:
            with redirect_stdout(shown := io.StringIO()):
                main()
        finally:
            print(_BASE_ON_OFFER.sub(r"\1", shown.getvalue()), end="")


@contextmanager
def one_message_on_failure() -> Iterator[None]:
    """Turn a failure that the user can mend into one message and exit status 1.

    A command needs this inside its job, or Hydra adds a line, and around Hydra, for Hydra's own.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name from a user's file may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Hydra then leaves errors to us, those of making the run folder among them.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    except OverrideParseException as error:
        sys.exit(
            f"error: can't read the override {error.override!r}. Write KEY=VALUE, and quote a "
            "value with spaces or signs twice: \"data.path='my rows (1).csv'\"."
        )
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"error: {error}\nAdd --help to see every key.")
    except (HisoError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)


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
