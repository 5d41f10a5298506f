"""Which jobs a sweep has, and which of its overrides each one gets.

Hydra gives every override to every job, and runs none if one can't be composed. It has no hook
for either, so `planned_sweeps` stands our loader in for its own.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import cache, partial
from itertools import islice, product
from pathlib import Path
from typing import Any
from uuid import uuid4

from hydra._internal import hydra as hydra_internals
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.plugins.sweeper import Sweeper
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from yaml import YAMLError, safe_load

from torch_hiso.base.settings.command_line import escaped, key_of
from torch_hiso.base.settings.keys import near_name, no_such_key
from torch_hiso.base.settings.needs import unmet_need
from torch_hiso.errors import InputError

_GROUPS = ("data", "graph", "model", "solver")
_SWEEPER = "hydra._internal.core_plugins.basic_sweeper.BasicSweeper"
_COMPOSING_ERRORS = (HydraException, YAMLError, ValueError)


@cache
def _value_of(override: str) -> Any:
    return OverridesParser.create().parse_override(override).value()


def _samples(override: Override) -> list[str]:
    """What jobs may get of one of the sweep's overrides. Two numbers will do for a range."""
    key = override.get_key_element()
    if override.is_interval_sweep():
        return [f"{key}={override.value().start}"]  # type: ignore[union-attr]
    if not override.is_sweep_override():
        return [str(override.input_line)]
    most = 2 if override.is_range_sweep() else None
    return [f"{key}={value}" for value in islice(override.sweep_string_iterator(), most)]


def _has_words(override: Override) -> bool:
    choices = override.sweep_iterator() if override.is_choice_sweep() else ()
    return any(type(choice) not in (int, float, type(None)) for choice in choices)


def _forced(override: str) -> str:
    group, dot, _ = key_of(override).partition(".")
    is_forced = dot and group in _GROUPS and not override.startswith("~")
    return "++" + override.lstrip("+") if is_forced else override


class SweepLoader(ConfigLoaderImpl):
    """Once a sweep has begun, `records` is a new folder in its own, for what its jobs report.

    Each job finds the path of that folder, and the rest of the plan, in `hydra.job.plan`.
    """

    records: Path | None = None

    def load_configuration(  # type: ignore[override]
        self, config_name: str | None, overrides: list[str], run_mode: RunMode, **options: bool
    ) -> DictConfig:
        load: Callable[..., DictConfig] = super().load_configuration
        compose = partial(load, config_name, run_mode=run_mode, **options)
        if run_mode != RunMode.MULTIRUN:
            return compose(overrides)
        # Hydra composes the sweep itself with the default solver, which may lack a key.
        config = compose(list(map(_forced, overrides)))
        as_typed = {_forced(override): override for override in overrides}
        forced: Any = OmegaConf.to_container(config.hydra.overrides.task)
        config.hydra.overrides.task = [as_typed[override] for override in forced]
        # Without this flag, Hydra only wants to know whether the command is a sweep.
        if options.get("validate_sweep_overrides", True):
            self._begin(config)
        return config

    def _begin(self, config: DictConfig) -> None:
        hydra: Any = OmegaConf.to_container(config.hydra)
        self._name, self._of_hydra = hydra["job"]["config_name"], hydra["overrides"]["hydra"]
        self._solvers = self.get_group_options("solver")
        self._bases: dict[tuple[str, ...], dict[str, Any]] = {}
        ranges = [f"{k}={v}" for k, v in (config.hydra.sweeper.get("params") or {}).items()]
        words = {key_of(word): word for word in ranges + hydra["overrides"]["task"]}
        parsed = OverridesParser.create(self).parse_overrides(list(words.values()))
        typed = dict(zip(words, parsed, strict=True))
        self._dropped = self._check(typed)

        resume = str(config.get("resume"))
        self._resumes = resume if Path(resume, "multirun.yaml").is_file() else None
        self._stays = self._resumes and "hydra.sweep.dir" not in map(key_of, self._of_hydra)
        if self._stays:
            config.hydra.sweep.dir = escaped(resume)
        self.records = Path(config.hydra.sweep.dir, f".jobs-{uuid4().hex}").absolute()
        varied = [key for key, o in typed.items() if o.is_sweep_override() or self._owner(key)]
        swept = list(dict.fromkeys(map(self._plain, varied)))
        self._plan: dict[str, Any] = {
            "records": str(self.records),
            "resume": self._resumes,
            "swept": swept,
            "fixed": [key for key in typed if key not in swept],
            "worded": [self._plain(key) for key in varied if _has_words(typed[key])],
        }

    def _check(self, typed: dict[str, Override]) -> set[str]:
        """Refuse what does nothing in any job. Returns the keys that only some jobs get."""
        needs: dict[str, str] = {}
        live: set[str] = set()
        errors = []
        for job in product(*map(_samples, typed.values())):
            try:
                idle = self._idle(job)
            except _COMPOSING_ERRORS as error:
                errors.append(error)
                continue
            needs, live = idle | needs, live | (typed.keys() - idle.keys())
        if errors and not (live or needs):
            raise errors[0]
        known = list(dict.fromkeys(key for base in self._bases.values() for key in base))
        for key, need in needs.items():
            override = typed[key]
            if key in live:
                if not self._owner(key) and os.environ.get("RANK", "0") == "0":
                    print(f"notice: Some jobs run without {key}, which needs {need}.")
            elif self._plain(key) not in known and near_name(self._plain(key), known):
                raise no_such_key(self._plain(key), known)
            elif override.is_sweep_override() or self._owner(key) or key not in known:
                raise InputError(
                    f"{key} does nothing in any job of this sweep, because it needs {need}. Add "
                    f"that, or remove {key}."
                    + " If an experiment sweeps over it, give it one value."
                    * (key in known)
                )
        return needs.keys() & live

    def _owner(self, key: str) -> str | None:
        """The one solver that a key such as solver.nids.step_size is for."""
        found = re.match(r"solver\.(\w+)\.", key)
        return found[1] if found and found[1] in self._solvers else None

    def _plain(self, override: str) -> str:
        owner = self._owner(key_of(override))
        return override.replace(f"solver.{owner}.", "solver.", 1) if owner else override

    def _base(self, job: Sequence[str]) -> dict[str, Any]:
        """By key, the values that the job's choices in the groups give."""
        choices = tuple(word for word in job if self.repository.group_exists(key_of(word)))
        if choices not in self._bases:
            config = self.load_configuration(self._name, [*self._of_hydra, *choices], RunMode.RUN)
            values: Any = OmegaConf.to_container(config)
            values |= values.pop("hydra")["runtime"]["choices"]
            for group in filter(config.__contains__, _GROUPS):
                inner: Any = OmegaConf.to_container(config[group])
                values |= {f"{group}.{key}": value for key, value in inner.items()}
            self._bases[choices] = values | {"processes": int(os.environ.get("WORLD_SIZE", 1))}
        return self._bases[choices]

    def _idle(self, job: Sequence[str]) -> dict[str, str]:
        """The keys that would do nothing in the job, each with what it needs."""
        base = self._base(job)
        owners = {key: self._owner(key) for key in map(key_of, job)}
        idle = {k: f"solver={o}" for k, o in owners.items() if o not in (None, base["solver"])}
        own = {key_of(word): self._plain(word) for word in job if key_of(word) not in idle}
        values = base | {key_of(word): _value_of(word) for word in own.values()}
        for typed, word in own.items():
            group, *inner = key_of(word).split(".")
            key = ".".join([group, *inner[:1]]) if group in _GROUPS else group
            takes_more = key == group or values.get(f"{group}._target_")
            if key in base or (word.startswith("+") and takes_more):
                if need := unmet_need(key, values):
                    idle[typed] = need
            elif key == group:
                raise no_such_key(key, base)
            else:
                idle[typed] = f"a kind of {group} that has it"
        return idle

    def own_overrides(self, job: Sequence[str]) -> list[str]:
        """Those that apply to the job. A solver's own setting takes the place of the common one."""
        left_out = {key for key in map(key_of, job) if self._owner(key)}
        with suppress(*_COMPOSING_ERRORS):
            left_out = self._idle(job).keys() & self._dropped
        if self._resumes:
            left_out.add("resume")
        kept = [word for word in job if key_of(word) not in left_out]
        replaced = {self._plain(key) for key in map(key_of, kept) if self._owner(key)}
        return [self._plain(word) for word in kept if key_of(word) not in replaced]

    def distinct(self, jobs: Sequence[Sequence[str]]) -> list[list[str]]:
        """Each job's own overrides, less the jobs that differ only in what they leave out."""
        first: dict[tuple[str, ...], Sequence[str]] = {}
        pairs = ((self.own_overrides(job), job) for job in jobs)
        kept = [own for own, job in pairs if first.setdefault(tuple(own), job) == job]
        return self._in_earlier_places(kept) if self._resumes else kept

    def _in_earlier_places(self, jobs: list[list[str]]) -> list[list[str]]:
        """Each job of the resumed sweep keeps its number, and new jobs take the free ones."""
        places, new = {}, list(jobs)
        for number in range(len(jobs)):
            if (saved := Path(f"{self._resumes}/{number}/.hydra/overrides.yaml")).is_file():
                words = safe_load(saved.read_bytes())
                swept = {word for word in words if key_of(word) in self._plan["swept"]}
                if same := next(filter(swept.issubset, new), None):
                    places[number] = new.pop(new.index(same))
        return [places.get(number) or new.pop(0) for number in range(len(jobs))]

    def load_sweep_config(
        self, master_config: DictConfig, sweep_overrides: list[str]
    ) -> DictConfig:
        """A job that can't be composed gets the sweep's config, with an error to report."""
        overrides, message = self.own_overrides(sweep_overrides), None
        try:
            config = super().load_sweep_config(master_config, overrides)
        except _COMPOSING_ERRORS as error:
            config, message = deepcopy(master_config), str(error) or str(error.__cause__)
            config.hydra.overrides.task = overrides
            config.hydra.sweep.subdir = "${hydra.job.num}"
        if self._stays:
            config.hydra.sweep.dir = escaped(self._resumes)
        with open_dict(config.hydra.job):
            config.hydra.job.plan = escaped(self._plan | {"error": message})
        return config


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    original = vars(owner)[name]
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextmanager
def planned_sweeps() -> Iterator[list[SweepLoader]]:
    """Inside, Hydra composes with a `SweepLoader`. The list gets it once Hydra has started."""
    loaders: list[SweepLoader] = []
    sweeper: Any = Plugins.instance().class_name_to_class[_SWEEPER]
    all_jobs = sweeper.split_arguments

    def make_loader(**arguments: Any) -> SweepLoader:
        loaders.append(SweepLoader(**arguments))
        return loaders[-1]

    def batches(_: object, overrides: list[Override], size: int | None) -> list[Any]:
        jobs = loaders[-1].distinct(all_jobs(overrides, None)[0])
        return list(sweeper.split_overrides_to_chunks(jobs, size))

    with (
        _replaced(hydra_internals, "ConfigLoaderImpl", make_loader),
        _replaced(sweeper, "split_arguments", batches),
        # It would compose every job once more, and can find no error now.
        _replaced(Sweeper, "validate_batch_is_legal", lambda *_: None),
    ):
        yield loaders
