"""What the commands share: where the configs are, the arguments, and how a failure is shown."""

import argparse
import io
import os
import re
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import wraps
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.utils import get_args_parser
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torch_hiso.settings.commands import PredictSettings, TrainSettings
from torch_hiso.settings.keys import register
from torch_hiso.support.errors import HisoError

_PACKAGE = Path(__file__).resolve().parents[1]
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


def hydra_main(name: str, sweeps: bool = False) -> Callable[[Task], Callable[..., Any]]:
    """Make a Hydra `main` for conf/`name`.yaml from a function of the config and Hydra's context.

    A failure ends the process with one message, except in the sweep of a command that `sweeps`.
    """

    def decorate(task: Task) -> Callable[..., Any]:
        @hydra.main(config_path=CONFIG_DIR, config_name=name, version_base="1.3")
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
