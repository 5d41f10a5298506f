"""A run's TensorBoard log: curves, histograms, pictures, its settings, and its row in HParams."""

import os
import shlex
import socket
import sys
import textwrap
import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary as summaries

from torch_hiso.base.settings.command_line import key_of
from torch_hiso.run.storage.folders import EVENT_FILES, Launch, own_files
from torch_hiso.statistics.job import Job
from torch_hiso.statistics.result import connectivity

_MAIN_KEYS = (
    *("data", "model", "solver", "graph", "lambda2"),
    *("agents", "split", "l2", "l2_by_cv", "seed"),
)
_FINAL = (
    *("rounds", "bytes_sent", "converged", "objective"),
    *("grad_norm", "distance", "steps", "seconds"),
)
_ERRORS = ("grad_norm_log10", "distance_log10", "objective_gap_log10")
# Each axis: the key of a row that gives it, and its steps in one unit of that.
_COSTS = {
    "rounds": ("traffic/rounds", 1),
    "bytes": ("traffic/bytes_sent", 1),
    "milliseconds": ("seconds", 1000),
}
# The CUSTOM SCALARS tab: each chart's title, and the pattern of its tags.
_CHARTS = {
    "Training": {"Loss": "^loss/", "Scores": "^(accuracy|r2|deviance|concordance|agents)/"},
    "Error (log10)": {f"By {axis}": f"^against_{axis}/" for axis in _COSTS},
}
_HISTOGRAM_BINS = 40
# Of the keys under `data`, only these hold quantities. In others a number names a column or label.
_DATA_QUANTITIES = ("test_fraction", "rows_per_agent", "features", "separation")
_SIDE, _MARGIN, _LONGEST_LABEL = 640, 110, 10


def _event(step: float, *parts: Summary) -> Event:
    values = [value for part in parts for value in part.value]
    return Event(wall_time=time.time(), step=int(step), summary=Summary(value=values))


def _scalars(values: Mapping[str, float]) -> Summary:
    return Summary(value=[Summary.Value(tag=tag, simple_value=v) for tag, v in values.items()])


def _curve_events(row: Mapping[str, float]) -> list[Event]:
    events = [_event(row["step"], _scalars({tag: row[tag] for tag in row if "/" in tag}))]
    # TensorBoard's only axis is the step, so these curves give their cost as the step.
    errors = {name: row[tag] for name in _ERRORS if (tag := f"convergence/{name}") in row}
    for axis, (cost, unit) in _COSTS.items():
        # The rows of an early checkpoint have no seconds.
        if errors and cost in row:
            levels = {f"against_{axis}/{name}": level for name, level in errors.items()}
            events.append(_event(row[cost] * unit, _scalars(levels)))
    return events


def _histogram(tag: str, values: np.ndarray) -> Summary:
    values = values.ravel().astype(float)
    low, high = (values.min(), values.max()) if len(values) else (np.nan, np.nan)
    if not max(-low, high) < 1e30:
        return Summary()
    # NumPy refuses bins that are too narrow to tell apart.
    reach = (low, max(high, low + 1e-9 * (abs(low) or 1)))
    counts, edges = np.histogram(values, _HISTOGRAM_BINS, reach)
    sums = len(values), values.sum(), np.square(values).sum()
    return summaries.histogram_raw(tag, low, high, *sums, edges[1:].tolist(), counts.tolist())


def _pr_curve(tag: str, counts: np.ndarray) -> Summary:
    """From the negative and positive rows [thresholds, 2] between each threshold and the next."""
    false, true = counts[::-1].cumsum(0)[::-1].T
    precision, recall = true / (true + false).clip(1e-300), true / true[0]
    table = true, false, false[0] - false, true[0] - true, precision, recall
    return summaries.pr_curve_raw(tag, *table, num_thresholds=len(counts))


def draw_confusion(table: Sequence[Sequence[float | None]], names: Sequence[str], of: str) -> Any:
    """[height, width, 3] bytes. A cell's shade is its share of the true class. None is hidden."""
    counts = np.array(table, dtype=float)
    shares = np.nan_to_num(counts / np.nansum(counts, 1, keepdims=True).clip(1e-300))
    cell = (_SIDE - _MARGIN - 10) / len(counts)
    image = Image.new("RGB", (_SIDE, _SIDE), "white")
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(min(22, int(cell / 2.2)))
    for (row, column), share in np.ndenumerate(shares):
        left, top, count = _MARGIN + column * cell, _MARGIN + row * cell, counts[row, column]
        shade = tuple(round(255 - share**0.5 * (255 - dark)) for dark in (31, 78, 121))
        pen.rectangle([left, top, left + cell, top + cell], shade, "#dddddd")
        if count:
            text = "hidden" if np.isnan(count) else f"{count:.0f}"
            ink = "white" if share > 0.3 else "black"
            pen.text((left + cell / 2, top + cell / 2), text, ink, font, "mm")
    font, room = ImageFont.load_default(min(18, int(cell))), int(np.clip(cell / 11, 2, 20))
    for index, name in enumerate(names):
        middle = _MARGIN + (index + 0.5) * cell
        pen.text((_MARGIN - 6, middle), " ".join(name.split())[:_LONGEST_LABEL], 0, font, "rm")
        pen.text((middle, _MARGIN - 14), " ".join(name.split())[:room], 0, font, "mm")
    title = f"{of} rows. Down: true class. Across: predicted."
    pen.text((_SIDE / 2, 40), title, "black", ImageFont.load_default(24), "mm")
    return np.asarray(image)


def _settings(launch: Launch, job: Job) -> dict[str, float | str]:
    """The run's row in HParams, where a column can't hold both numbers and words."""
    written, sweep_job = launch.record.by_key, launch.sweep_job
    graph = job.network.graph
    values: dict[str, Any] = {**written, "agents": graph.agents, "lambda2": connectivity(graph)}
    row: dict[str, float | str] = {}
    for key, value in values.items():
        is_name = key.startswith("data.") and key[5:] not in _DATA_QUANTITIES
        if value not in (None, [], {}) and key != "resume":
            row[key] = value if type(value) in (int, float) and not is_name else str(value)
    if sweep_job:
        # The default of a key that does not apply would look like one of the sweep's values.
        row = {k: v for k, v in row.items() if k in sweep_job.varied or k not in sweep_job.swept}
        for key, typed in sweep_job.varied.items():
            # As typed, since two options of a group may share a name.
            if isinstance(row.get(key), str) or key in sweep_job.worded:
                row[key] = typed
    return row | {"l2": job.l2 or 0.0, "l2_by_cv": str(written.get("l2") == "cv")}


def _columns(settings: Mapping[str, object], launch: Launch, tags: Iterable[str]) -> Summary:
    """A sweep's table. Without one, TensorBoard lists the keys and tags of all runs by name."""
    experiment, job = api_pb2.Experiment(), launch.sweep_job
    assert job is not None
    varied = [*job.swept, *job.varied]
    chosen = {*_MAIN_KEYS, *map(key_of, launch.record.overrides)} & set(settings)
    # It shows five of them at first, and those marked as differing come first.
    for key in {*chosen, *varied, "status"}:
        is_text = key in ("status", *job.worded) or isinstance(settings.get(key), str)
        kind = api_pb2.DATA_TYPE_STRING if is_text else api_pb2.DATA_TYPE_FLOAT64
        experiment.hparam_infos.add(name=key, type=kind, differs=key in (*varied, "status"))
    for tag in tags:
        experiment.metric_infos.add(name=api_pb2.MetricName(tag=tag))
    return _hparams(metadata.EXPERIMENT_TAG, experiment=experiment)


def _hparams(tag: str, **content: Any) -> Summary:
    about = metadata.create_summary_metadata(HParamsPluginData(**content))
    return Summary(value=[Summary.Value(tag=tag, metadata=about)])


class Board:
    """It writes without TensorBoard's thread, so that a full disk is one warning and no more.

    A resumed run writes its `earlier` rows again, and only then drops the old event files. That
    leaves each step once for any reader.

    TensorBoard keeps the first row in HParams that it reads of a run. So the row without a status
    has a file of its own, which goes when the row with the status is written.
    """

    def __init__(self, folder: Path, launch: Launch, job: Job, metric: str) -> None:
        self._launch, self._job, self._settings = launch, job, _settings(launch, job)
        scores = product(job.design.family.headlines, ("test", "train"))
        self._final = dict.fromkeys([metric, *_FINAL, *(f"{p}_{n}" for (n, _), p in scores)])
        self._outdated = own_files(folder, [EVENT_FILES])
        name = f"events.out.tfevents.{time.time():.6f}.{socket.gethostname()}.{os.getpid()}"
        self._opening, self._log = folder / f"{name}.0", folder / f"{name}.1"
        self._has_failed = False

    def _write(self, events: Iterable[Event], path: Path | None = None) -> None:
        if self._has_failed:
            return
        try:
            with (path or self._log).open("ab") as file:
                records = RecordWriter(file)
                for event in events:
                    records.write(event.SerializeToString())
        except OSError as error:
            self._has_failed = True
            print(
                f"warning: TensorBoard's log in {self._log.parent} ends here: {error.strerror}. "
                "Make room there before the run ends, since its model goes there too.",
                file=sys.stderr,
            )

    def start(self, picture: np.ndarray, earlier: Sequence[Mapping[str, float]]) -> None:
        version = Event(wall_time=time.time(), file_version="brain.Event:2")
        self._write([version, _event(0, summaries.hparams(self._settings, {})[1])], self._opening)
        # Indented, the settings are code to Markdown, and stay text.
        record = self._launch.record
        written = f"# Overrides: {shlex.join(record.overrides) or 'none'}\n{record.yaml}"
        config = summaries.text("config", textwrap.indent(written, "    "))
        config.value[0].tag = "config"
        parts = [config, summaries.image("graph", picture, dataformats="HWC")]
        layout = {
            group: {title: ["Multiline", [pattern]] for title, pattern in charts.items()}
            for group, charts in _CHARTS.items()
        }
        parts.append(summaries.custom_scalars(layout))
        if self._launch.sweep_job:
            tags = [*(f"final/{key}" for key in self._final), "loss/train", "loss/test"]
            parts.append(_columns(self._settings, self._launch, tags))
        events = [version]
        if self._outdated:
            # This tells a TensorBoard that is already open to forget what it has read.
            restart = SessionLog(status=SessionLog.START)
            events.append(Event(wall_time=time.time(), step=0, session_log=restart))
        events.append(_event(0, *parts))
        histograms = self._earlier_histograms()
        for row in earlier:
            events += _curve_events(row) + histograms.get(row["step"], [])
        self._write(events)
        for path in [] if self._has_failed else self._outdated:
            path.unlink(missing_ok=True)

    def _earlier_histograms(self) -> dict[float, list[Event]]:
        """By step. No checkpoint holds them."""
        events = (e for path in self._outdated for e in LegacyEventFileLoader(str(path)).Load())
        return {e.step: [e] for e in events if any(v.HasField("histo") for v in e.summary.value)}

    def add(self, row: Mapping[str, float], histograms: Mapping[str, np.ndarray]) -> None:
        events = _curve_events(row)
        if histograms:
            events.append(_event(row["step"], *map(_histogram, histograms, histograms.values())))
        self._write(events)

    def add_classes(self, result: Mapping[str, Any], counts: np.ndarray | None) -> None:
        """The result's confusion matrix, and PR curves from `counts` [classes, thresholds, 2]."""
        names, cards, parts = self._job.dataset.encoding.labels.class_names, result["scores"], []
        rows, card = ("Held-out", cards["test"]) if cards["test"] else ("Training", cards["train"])
        if card and card["confusion"]:
            picture = draw_confusion(card["confusion"], names, rows)
            parts.append(summaries.image("confusion", picture, dataformats="HWC"))
        if counts is not None:
            # Of two classes, only the second has a curve.
            pairs = zip(names[-len(counts) :], counts, strict=True)
            parts += [_pr_curve(f"pr/{name}", own) for name, own in pairs if own[:, 1].any()]
        self._write([_event(result["steps"], *parts)])

    def end(self, result: Mapping[str, Any]) -> None:
        """Complete the row in HParams. Of a run that was cut short, `result` has what is known."""
        status = result["status"]
        values = {**result, "converged": float(status == "converged")}
        final = {f"final/{key}": values[key] for key in self._final if values.get(key) is not None}
        _, row, _ = summaries.hparams(self._settings | {"status": status}, {})
        has_model = status in ("converged", "max_steps")
        ending = {"status": api_pb2.STATUS_SUCCESS if has_model else api_pb2.STATUS_FAILURE}
        last = _hparams(metadata.SESSION_END_INFO_TAG, session_end_info=ending)
        self._write([_event(result.get("steps", 0), row, last, _scalars(final))])
        if not self._has_failed:
            self._opening.unlink(missing_ok=True)
