"""A run's TensorBoard log: curves, the graph's picture, and a line in the hparams table."""

from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torch_hiso.settings.admission import key_of
from torch_hiso.storage.folders import EVENT_FILES, Launch

_HPARAMS = ("data", "solver", "graph", "agents", "split", "l2")
_METRICS = ("rounds", "bytes_sent", "steps", "seconds", "test_accuracy", "train_accuracy")
_ERRORS = ("grad_norm_log10", "distance_log10")
_COSTS = {"against_rounds": "traffic/rounds", "against_bytes": "traffic/bytes_sent"}


class Board:
    """A resumed run writes its `earlier` rows again, and only then drops the old event files.

    That restores what a killed process had not flushed, and leaves each step once for any reader.
    """

    def __init__(self, folder: Path, picture: np.ndarray, earlier: list[dict[str, float]]) -> None:
        outdated = list(folder.glob(EVENT_FILES))
        # `purge_step` tells a TensorBoard that is already open to forget what it has read.
        self._writer: Any = SummaryWriter(
            str(folder), flush_secs=5, purge_step=0 if outdated else None
        )
        self._writer.add_image("graph", picture, 0, dataformats="HWC")
        for row in earlier:
            self.add(row)
        self._writer.flush()
        for path in outdated:
            path.unlink(missing_ok=True)

    def add(self, row: dict[str, float]) -> None:
        for tag, value in row.items():
            if tag != "step":
                self._writer.add_scalar(tag, value, row["step"])
        # TensorBoard's only axis is the step, so these curves give their cost as the step.
        for (group, cost), error in product(_COSTS.items(), _ERRORS):
            if (level := row.get(f"convergence/{error}")) is not None:
                self._writer.add_scalar(f"{group}/{error}", level, int(row[cost]))

    def add_result(self, launch: Launch, result: Mapping[str, Any]) -> None:
        """A run records a few keys and the overridden ones. A sweep shows those that vary."""
        varied = launch.sweep_job.varied if launch.sweep_job else {}
        overridden = {key_of(override) for override in launch.record.overrides} - {"resume"}
        settings = {
            key: value if isinstance(value, int | float | str) else str(value)
            for key, value in {**launch.record.by_key, "agents": result["agents"]}.items()
            if key in _HPARAMS or key in overridden
        }
        # As typed, since two options of a group may share a name.
        settings |= {k: v for k, v in varied.items() if isinstance(settings.get(k, ""), str)}
        metrics = {f"final/{key}": result[key] for key in _METRICS if result[key] is not None}
        settings["status"] = result["status"]
        _, start, end = hparams(settings, metrics)
        # TensorBoard takes the columns from any one run, which may have diverged and lack some.
        shown = {key: settings[key] for key in [*(varied or settings), "status"]}
        columns, _, _ = hparams(shown, {f"final/{key}": 0 for key in _METRICS})
        # It shows five columns at first: those marked as differing, then by name.
        plugin = columns.value[0].metadata.plugin_data
        content = HParamsPluginData.FromString(plugin.content)
        for column in content.experiment.hparam_infos:
            column.differs = column.name in (*(varied or ["solver"]), "status")
        plugin.content = content.SerializeToString()
        for summary in (columns, start, end):
            self._writer.file_writer.add_summary(summary)
        self.add(metrics | {"step": result["steps"]})

    def close(self) -> None:
        self._writer.close()
