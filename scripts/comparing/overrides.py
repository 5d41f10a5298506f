"""The settings of `train` from its Hydra overrides, for a command that is not a Hydra app."""

from collections.abc import Sequence
from contextlib import suppress

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from torch_hiso.base.settings.command_line import CONFIG_DIR, admit, key_of
from torch_hiso.base.settings.job import JobSettings, TrainSettings
from torch_hiso.errors import InputError

# Keys of `train` that a comparison would ignore, and what does their job.
_REPLACED = {
    "solver": "Use --solvers, as in --solvers nrc network_newton:hops=2.",
    "tol": "Use --target.",
    "max_steps": "Use --max-steps.",
    "hydra": "Use --output.",
    "experiment": "Run it with python -m torch_hiso.train, or give its overrides one by one.",
    **dict.fromkeys(
        ("resume", "checkpoint_every", "log_distance", "timeout", "metric", "inference", "report"),
        "Leave it out.",
    ),
}


def settings_by_seed(overrides: Sequence[str]) -> list[JobSettings]:
    """One job, or one for each seed of an override such as seed=0,1,2 or seed=range(5)."""
    others = [word for word in overrides if key_of(word) != "seed"]
    for word in [word for word in overrides if word not in others][-1:]:
        # `train_settings` has the message for what can't be read.
        with suppress(HydraException):
            if (seeds := OverridesParser.create().parse_override(word)).is_discrete_sweep():
                if not (values := dict.fromkeys(seeds.sweep_string_iterator())):
                    raise InputError(f"{word} has no seed in it. Write seed=0,1,2.")
                return [train_settings([*others, f"seed={value}"]) for value in values]
    return [train_settings(overrides)]


def train_settings(overrides: Sequence[str]) -> JobSettings:
    for override in overrides:
        key = key_of(override).replace("/", ".").split(".")[0]
        if key in _REPLACED:
            raise InputError(f"A comparison takes no {key} setting. {_REPLACED[key]}")
    try:
        with initialize_config_dir(CONFIG_DIR, version_base="1.3"):
            config = compose("train", list(overrides))
        job = admit(TrainSettings, config, overrides)[0].job
    except (HydraException, OmegaConfBaseException) as error:
        cause = (str(error) or str(error.__cause__)).strip().splitlines()[0].rstrip(".")
        raise InputError(
            f"{cause}. Give each override as KEY=VALUE with one value; "
            "python -m torch_hiso.train --help lists the keys."
        ) from None
    if job.model.l2 == "cv":
        raise InputError("A comparison needs one penalty. Set l2 to a number.")
    return job
