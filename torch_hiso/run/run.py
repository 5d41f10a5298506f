"""One run, from its settings to its files. Every process, and every site, runs all of this."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

from torch_hiso.base.hardware import full_precision, naming_full_gpu
from torch_hiso.base.remarks import Remark
from torch_hiso.base.settings.job import TrainSettings
from torch_hiso.errors import HisoError
from torch_hiso.run.curves import CurveRecorder, Point, central_optimum
from torch_hiso.run.display.console import with_bar, with_lines
from torch_hiso.run.display.report.page import ReportData, dealt_rows, write_report
from torch_hiso.run.display.terminal import board_command, describe_job, summary, table_lines
from torch_hiso.run.host import Curves, Host
from torch_hiso.run.process_host import ProcessHost
from torch_hiso.run.storage import folders
from torch_hiso.run.storage.checkpoints import KeptAllColumns
from torch_hiso.run.storage.identity import cost_mark
from torch_hiso.run.storage.outputs import write_curves, write_outputs
from torch_hiso.solvers.fit import Progress, iterate
from torch_hiso.statistics.result import KEPT_ALL_COLUMNS, Results, assess, job_terms, model_notices


class Diverged(HisoError):
    """The run ended, and left a result but no model."""


def train(settings: TrainSettings, launch: folders.Launch) -> dict[str, Any]:
    """Returns what it wrote to result.json."""
    return Run(ProcessHost(settings, launch)).train()


class Run:
    @naming_full_gpu()
    def __init__(self, host: Host) -> None:
        """Check everything that can be refused, before any earlier output is touched."""
        self._host, self._console = host, host.console
        self._board: Any = None
        self._board_command = ""
        self._result: dict[str, Any] | None = None
        with host.group.together():
            self._job = as_read = host.build_job()
            self._settings = settings = host.settings
            self._terms = job_terms(settings.job, as_read)
            self._console.tell(*as_read.dataset.remarks)
        notices = self._prepare()
        with host.group.together():
            try:
                self._start = host.find_start(self._job)
            except KeptAllColumns:
                self._job, self._terms = as_read, replace(self._terms, text=())
                self._console.told = [line for line in self._console.told if line not in notices]
                self._console.tell(Remark("notice", KEPT_ALL_COLUMNS))
                self._start = host.find_start(as_read)
            job, start = self._job, self._start.snapshot if self._start else None
            self._console.say(describe_job(settings.job, job))
            limits = settings.stopping.tol, settings.stopping.max_steps
            self._steps = iterate(job.problem, job.network, job.solver, *limits, start)
            self._optimum = central_optimum(job) if settings.reporting.log_distance else None

    def _prepare(self) -> list[Remark]:
        """Choose the penalty and the columns. Returns the notices of that."""
        job, model = self._job, self._settings.job.model
        if model.l2 == "cv":
            self._console.say(f"Choosing l2 by {model.cv_folds}-fold cross-validation.")
        self._job, self._terms, texts = job.prepared(self._terms, self._settings.stopping)
        notices = [Remark("notice", text) for text in texts + model_notices(model, job)]
        self._console.tell(*notices)
        return notices

    @naming_full_gpu()
    def train(self) -> dict[str, Any]:
        start, steps = self._start, self._steps
        curves = [r for r in start.curves if r["step"] < start.snapshot.steps] if start else []
        recorder = CurveRecorder(self._job, self._optimum, self._host.scores_each_step)
        with self._host.training(), ExitStack() as stack:
            stack.enter_context(full_precision(self._job.problem.x0.device))
            if self._console.prints:
                stack.enter_context(self._watched(curves))
                limit = self._settings.stopping.max_steps or self._job.solver.max_steps
                show = with_bar if sys.stderr.isatty() else with_lines
                steps = stack.enter_context(closing(show(steps, limit)))
            for progress in steps:
                if point := recorder.point(progress):
                    curves.append(point.row)
                    # The last point waits for the final scores.
                    if self._board and not progress.solution:
                        self._board.add(*point)
                self._host.after_step(progress, curves)
            assert point is not None
            outcome = self._finish(progress, curves, recorder, point)
        if outcome.findings is None:
            raise Diverged(outcome.warning)
        return outcome.result

    @contextmanager
    def _watched(self, curves: Curves) -> Iterator[None]:
        """Open the board. However the run ends, complete its row there and in a sweep's table."""
        # Only one process pays for importing TensorBoard and Pillow.
        from torch_hiso.run.display.board import Board
        from torch_hiso.run.display.graph_picture import draw_graph

        launch, folder, job = self._host.launch, self._host.folder, self._job
        sweep_job, metric = launch.sweep_job, self._settings.reporting.metric
        self._board_command = board_command(sweep_job.link(folder) if sweep_job else folder)
        self._board = Board(folder, launch, job, metric)
        self._board.start(draw_graph(job.network.graph, with_tree=not job.solver.exchanges), curves)
        self._console.say_once(f"Watching: {self._board_command}")
        status = "failed"
        try:
            yield
        except (SystemExit, KeyboardInterrupt):
            status = "interrupted"
            raise
        finally:
            row = (curves or [{}])[-1]
            last = {tag.rpartition("/")[2]: row[tag] for tag in row if not tag.startswith("log/")}
            so_far = last | {"status": status, "steps": last.get("step", 0)}
            result = self._result or so_far
            self._board.end(result)
            write_curves(folder, curves)
            if sweep_job:
                sweep_job.record(result, metric, self._board_command, cost_mark(job))

    def _finish(
        self, end: Progress, curves: Curves, recorder: CurveRecorder, last: Point
    ) -> Results:
        host, launch, console, job = self._host, self._host.launch, self._console, self._job
        solution, seen, has_report = end.solution, end.measurement, self._settings.reporting.report
        assert solution is not None
        assert seen is not None
        outcome = assess(
            self._settings.job, job, self._terms, job.path, solution, seen.mean, host.closing(job)
        )
        result = host.completed(outcome.result | {"distance": last.row.get("convergence/distance")})
        outcome = replace(outcome, result=result)
        with host.group.together():
            if host.keeps_files:
                write_outputs(host.folder, job, outcome)
        if has_report:
            told, dealt = host.all_told(), dealt_rows(job)
            report = ReportData(self._settings.job, launch, job, outcome, curves, told, dealt)
            with host.group.together():
                if host.keeps_files:
                    write_report(host.folder / folders.REPORT, report)
        self._result = result
        curves[-1] = recorder.last_row(last.row, result)
        if self._board:
            self._board.add(curves[-1], last.histograms)
        if outcome.findings is None:
            return outcome
        counts = recorder.counts_by_probability(seen.mean)
        if self._board and job.design.classes and result["scores"]:
            self._board.add_classes(result, counts)
        if outcome.warning:
            console.say(f"warning: {outcome.warning}", is_warning=True)
        if job.is_linear and not launch.sweep_job:
            is_chosen = bool(self._settings.job.data.columns.use)
            console.say("", *table_lines(outcome.findings, job.is_unpenalised or is_chosen), "")
        console.say(summary(result, outcome.terms.sites, host.folder, has_report))
        if not launch.sweep_job:
            console.say(self._board_command)
        return outcome
