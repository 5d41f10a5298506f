"""Running `train` as users do: in this process, as a command, or as several processes."""

import json
import logging
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
from hydra import compose, initialize_config_dir
from oracles import model_distance
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_hiso.base.settings.command_line import CONFIG_DIR, admit
from torch_hiso.base.settings.job import TrainSettings
from torch_hiso.run.run import train
from torch_hiso.run.storage.folders import Launch

TRAIN = ["-m", "torch_hiso.train"]
ENVIRONMENT = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
SMALL = ["data=gaussians", "agents=7", "device=cpu"]


def admitted(*overrides):
    """The settings that `train` makes of these overrides, and their record."""
    with initialize_config_dir(CONFIG_DIR, version_base="1.3"):
        return admit(TrainSettings, compose("train", list(overrides)), overrides)


def train_here(folder, *overrides):
    """It writes no report, unless `report=true` asks for one."""
    folder.mkdir(parents=True, exist_ok=True)
    is_chosen = any(override.startswith("report=") for override in overrides)
    settings, record = admitted(*overrides)
    if not is_chosen:
        settings = replace(settings, reporting=replace(settings.reporting, report=False))
    train(settings, Launch(folder, False, record))
    return result_of(folder)


def command_here(module, *arguments):
    """`python -m MODULE ARGUMENTS` in this process. Returns its exit status, or its message."""
    # Hydra and the command change all of these for good.
    root = logging.getLogger()
    with (
        patch.object(sys, "argv", [module, *map(str, arguments)]),
        patch.dict(os.environ),
        patch.object(root, "handlers", []),
        patch.object(root, "level", root.level),
        patch("logging.config._handle_existing_loggers"),
    ):
        try:
            import_module(module).command()
        except SystemExit as end:
            return end.code
    return 0


def result_of(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((folder / "result.json").read_text(), parse_constant=refuse)


def weights_of(folder):
    with np.load(folder / "model.npz") as model:
        return model["coef"], model["intercept"]


def gap(folder, other):
    return model_distance(*weights_of(folder), *weights_of(other))


def curves_of(folder):
    """Every point as written, with nothing purged, but for those that depend on the clock."""
    events = EventAccumulator(str(folder), {"scalars": 0}, purge_orphaned_data=False).Reload()
    timed = ("final/", "against_milliseconds/")
    tags = [tag for tag in events.Tags()["scalars"] if not tag.startswith(timed)]
    return {tag: [(point.step, point.value) for point in events.Scalars(tag)] for tag in tags}


@contextmanager
def started(arguments, cwd, **environment):
    """A Python process whose output goes to a file. It and its children end with the block."""
    Path(cwd).mkdir(parents=True, exist_ok=True)
    log = Path(cwd) / f"log-{time.monotonic_ns()}.txt"
    with log.open("w") as file:
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=cwd,
            stdout=file,
            stderr=subprocess.STDOUT,
            env=os.environ | ENVIRONMENT | environment,
        )
    process.output = log.read_text
    try:
        yield process
    finally:
        if process.poll() is None:
            for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                each.kill()
        process.wait()


def command(arguments, cwd, succeeds=True):
    with started(arguments, cwd) as process:
        assert (process.wait(400) == 0) == succeeds, process.output()
    return process.output()


def torchrun(processes, *options):
    local = ["--standalone", "--local-addr", "127.0.0.1"]
    return ["-m", "torch.distributed.run", *local, "--nproc-per-node", processes, *options]


def rank_environments(processes):
    """What torchrun would set, for tests that need each process's own exit and output."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": str(processes)}
    return [shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)} for rank in range(processes)]


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.output()
        assert time.monotonic() < deadline, process.output()
        time.sleep(0.02)


def saved_steps(folder, part="*"):
    return sorted({int(p.name[5:13]) for p in folder.glob(f"checkpoints/step-*.part-{part}-*.npz")})
