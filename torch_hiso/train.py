"""`python -m torch_hiso.train`: train a classifier over a graph. conf/train.yaml lists the keys."""

import gc
import os
import sys
import traceback
from contextlib import nullcontext
from pathlib import Path

from hydra.conf import HydraConf
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torch_hiso.base.settings.command_line import (
    admit,
    config_flags,
    hydra_main,
    loading_libraries,
    run_command,
)
from torch_hiso.base.settings.job import TrainSettings, Waiting
from torch_hiso.base.settings.keys import read
from torch_hiso.errors import HisoError, InputError
from torch_hiso.run.storage.folders import Launch
from torch_hiso.run.storage.sweep import (
    SweepJob,
    SweepLog,
    closing_table,
    named_lines,
    varied,
    worded,
)

_sweep_log = SweepLog()


@hydra_main("train", sweeps=True)
def main(config: DictConfig, context: HydraConf) -> float:
    """Run one job, and return its `metric` for a sweeper."""
    if context.mode != RunMode.MULTIRUN:
        return _train(config, context, None)

    ranges = [f"{key}={value}" for key, value in (context.sweeper.get("params") or {}).items()]
    typed = ranges + sys.argv[1:]
    changes = varied(context.overrides.task, typed)
    job = SweepJob(Path(context.sweep.dir), context.job.num, changes, worded(typed))
    runs_in_turn = context.launcher["_target_"].endswith(".BasicLauncher")
    with nullcontext() if runs_in_turn else named_lines(job.number):
        try:
            return _train(config, context, job)
        except (SystemExit, KeyboardInterrupt):
            job.record({"status": "interrupted"})
            raise
        except (HisoError, OSError) as error:
            job.record({"status": "failed"})
            print(f"error: {error}", file=sys.stderr)
        except Exception as error:
            job.record({"status": "failed"})
            traceback.clear_frames(error.__traceback__)
            raise
    # Hydra keeps each failure until all jobs have run, and then raises the first alone. So this
    # one is raised where it holds no frame of the job, and with that none of its tensors.
    gc.collect()
    raise HisoError(f"job {job.number} of the sweep failed: see above.")


def _train(config: DictConfig, context: HydraConf, job: SweepJob | None) -> float:
    direction = context.sweeper.get("direction") if job else None
    try:
        settings, record = admit(TrainSettings, config, context.overrides.task)
        settings.reporting.check_direction(direction)
    except InputError:
        if int(os.environ.get("WORLD_SIZE", 1)) == 1:
            raise
        from torch_hiso.exchange.processes import join

        # The other processes may have sound settings, and would wait for this one.
        with join(read(Waiting, config).timeout).together():
            raise

    # Imported here so that --help and a refusal do not wait for PyTorch.
    with loading_libraries():
        from torch_hiso.run.run import Diverged, train
        from torch_hiso.solvers.fit import load_libraries

        load_libraries(message_passing=False)

    is_time_stamped = OmegaConf.is_interpolation(context.sweep if job else context.run, "dir")
    folder = Path(context.runtime.output_dir)
    launch = Launch(folder, is_time_stamped, record, job, _sweep_log, config_flags())
    try:
        return settings.reporting.score(train(settings, launch))
    except Diverged as error:
        if direction is None:
            raise
        # A search is bound to try some bad values, and a failure would end it.
        print(f"warning: {error}", file=sys.stderr)
        return settings.reporting.score(None)


def _main_with_table() -> None:
    global _sweep_log
    _sweep_log = SweepLog()
    with closing_table():
        main()


def command() -> None:
    run_command(_main_with_table)


if __name__ == "__main__":
    command()
