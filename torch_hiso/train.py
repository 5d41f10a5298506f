"""`python -m torch_hiso.train`: train a classifier over a graph. conf/train.yaml lists the keys."""

import gc
import os
import signal
import sys
import traceback
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hydra.conf import HydraConf
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_hiso.base.settings.command_line import (
    admit,
    config_flags,
    escaped,
    hydra_main,
    key_of,
    loading_libraries,
    run_command,
)
from torch_hiso.base.settings.job import TrainSettings, Waiting
from torch_hiso.base.settings.keys import read
from torch_hiso.base.settings.sweep_plan import planned_sweeps
from torch_hiso.errors import HisoError, InputError
from torch_hiso.run.storage.folders import PARTS, Launch
from torch_hiso.run.storage.sweep import SweepJob, SweepLog, logged, named_lines

_sweep_log = SweepLog()


@hydra_main("train", sweeps=True)
def main(config: DictConfig, context: HydraConf) -> float:
    """Run one job, and return its `metric` for a sweeper."""
    if context.mode != RunMode.MULTIRUN:
        return _train(config, context, None)

    plan: Any = OmegaConf.to_container(context.job.plan, resolve=True)  # type: ignore[attr-defined]
    job = _sweep_job(context, plan)
    with ExitStack() as stack:
        if not context.launcher["_target_"].endswith(".BasicLauncher"):
            stack.enter_context(named_lines(job.number))
        if os.environ.get("RANK", "0") == "0":
            stack.enter_context(logged(Path(job.folder)))
            stack.callback(job.report, Path(plan["records"]))
        try:
            if plan["error"]:
                raise InputError(plan["error"])
            if plan["resume"]:
                earlier = Path(plan["resume"], os.path.relpath(job.folder, job.sweep_folder))
                config.resume = escaped(str(earlier)) if any(earlier.glob(PARTS)) else None
            return _train(config, context, job)
        except (HisoError, OSError, OmegaConfBaseException) as error:
            job.message = str(error)
            print(f"error: {error}", file=sys.stderr)
        except Exception as error:
            job.message = f"{type(error).__name__}: {error}"
            traceback.print_exc()
    # Hydra keeps each failure until all jobs have run, and then raises the first alone. So this
    # one is raised where it holds no frame of the job, and with that none of its tensors.
    gc.collect()
    raise HisoError(f"job {job.number} of the sweep failed: see above.")


def _sweep_job(context: HydraConf, plan: Mapping[str, Any]) -> SweepJob:
    words: Any = OmegaConf.to_container(context.overrides.task)
    overrides = {key_of(word): word.partition("=")[2] for word in words}
    return SweepJob(
        number=context.job.num,
        folder=context.runtime.output_dir,
        overrides=overrides,
        swept=plan["swept"],
        varied={key: value for key, value in overrides.items() if key not in plan["fixed"]},
        sweep_folder=Path(context.sweep.dir),
        worded=plan["worded"],
    )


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

    if job:
        job.tol, job.dtype = settings.stopping.tol, settings.job.computing.dtype
    is_time_stamped = OmegaConf.is_interpolation(context.sweep if job else context.run, "dir")
    folder = Path(context.runtime.output_dir)
    launch = Launch(folder, is_time_stamped, record, job, _sweep_log, config_flags())
    try:
        return settings.reporting.score(train(settings, launch))
    except Diverged as error:
        if direction is None:
            raise
        # A search is bound to try some bad values, and a failure would end it.
        assert job is not None
        job.message = str(error)
        print(f"warning: {error}", file=sys.stderr)
        return settings.reporting.score(None)


def _main_with_table() -> None:
    global _sweep_log
    _sweep_log = SweepLog()
    with planned_sweeps() as loaders:
        try:
            main()
        finally:
            for loader in loaders:
                if loader.records and loader.records.exists():
                    _close_sweep(loader.records)


def _close_sweep(records: Path) -> None:
    # After a failed job, torchrun sends SIGTERM as soon as another of its processes has exited.
    handler = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        from torch_hiso.run.display.sweep_summary import close_sweep

        close_sweep(records)
    finally:
        signal.signal(signal.SIGTERM, handler)


def command() -> None:
    run_command(_main_with_table)


if __name__ == "__main__":
    command()
