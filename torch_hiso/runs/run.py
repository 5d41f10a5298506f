"""One run of `train`, from its settings to its files. Every process runs all of this."""

import hashlib
import os
import shlex
import socket
import sys
from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_hiso.display.progress import with_bar, with_lines
from torch_hiso.display.report.account import Account
from torch_hiso.display.report.page import write_report
from torch_hiso.display.terminal import board_command, describe_job, summary, table_lines
from torch_hiso.engine.job import build_job
from torch_hiso.engine.loop import Progress, Solution, iterate
from torch_hiso.engine.reference import central_optimum
from torch_hiso.network.processes import join
from torch_hiso.results.outcome import (
    KEPT_ALL_COLUMNS,
    Outcome,
    assess,
    job_terms,
    model_notices,
)
from torch_hiso.runs.curves import CurveRecorder
from torch_hiso.runs.interrupts import deferred_signals
from torch_hiso.settings.commands import TrainSettings
from torch_hiso.solvers.state_checks import require_savable
from torch_hiso.statistics.analysis import prepare
from torch_hiso.storage import folders
from torch_hiso.storage.checkpoint_file import Part
from torch_hiso.storage.checkpoints import Checkpoints, KeptAllColumns, has_plain_words
from torch_hiso.storage.identity import (
    job_identity,
    problem_identity,
    require_same,
    shared_settings,
)
from torch_hiso.storage.outputs import write_outputs
from torch_hiso.support.errors import HisoError, InputError


class Diverged(HisoError):
    """The run ended, and left a result but no model."""


def train(settings: TrainSettings, launch: folders.Launch) -> dict[str, Any]:
    """Returns what it wrote to result.json."""
    return Run(settings, launch).train()


class Run:
    def __init__(self, settings: TrainSettings, launch: folders.Launch) -> None:
        """Check everything that can be refused, before any earlier output is touched."""
        self._settings, self._launch = settings, launch
        self._group = group = join(settings.waiting.timeout)
        self._leads = group.rank == 0  # it prints, and writes the TensorBoard log
        self._board: Any = None
        self._said: list[str] = []  # for the report
        with group.together():
            require_same(shared_settings(launch.record), group)
            self._folder = self._agree_on_folder()
            # Of the processes that share a folder, the first writes the result and the model.
            place = os.fsencode(f"{socket.gethostname()}:{self._folder.resolve()}")
            places = group.gather(hashlib.sha256(place).hexdigest())
            self._keeps_files = places.index(places[group.rank]) == group.rank

            if (resume := settings.saving.resume) and has_plain_words(Path(resume), group):
                self._settings = settings = self._with_plain_words()
            self._job = job = build_job(settings.job, group)
            self._identity = job_identity(settings.job, job)
            require_same(self._identity, group)
            if (metric := settings.reporting.metric).startswith("test") and not job.dataset.test:
                raise InputError(
                    f"metric={metric} needs test rows. Set data.test_fraction or data.test_path, "
                    "or choose another metric."
                )
            self._terms = job_terms(settings.job, job)
            self._tell(*job.dataset.remarks)
            if group.rank and job.dataset.own_notices:
                print(*job.dataset.own_notices, sep="\n", flush=True)
        self._prepare()
        with group.together():
            try:
                self._open_checkpoints()
            except KeptAllColumns:
                self._job, self._terms = job, replace(self._terms, text=())
                self._said = [line for line in self._said if line not in self._notices]
                self._tell(f"notice: {KEPT_ALL_COLUMNS}")
                self._open_checkpoints()
            job = self._job
            self._say(describe_job(settings.job, job))
            start = self._start.snapshot if self._start else None
            limits = settings.stopping.tol, settings.stopping.max_steps
            self._steps = iterate(job.problem, job.network, job.solver, *limits, start)
            self._optimum = central_optimum(job) if settings.reporting.log_distance else None

    def _with_plain_words(self) -> TrainSettings:
        job = self._settings.job
        if job.data.path or job.data.paths:
            self._tell(
                "notice: The run was started by release 0.1, so any dates, True, False and limits "
                "such as <0.1 in a table stay words. A new run would read them as numbers."
            )
        return replace(self._settings, job=replace(job, data=replace(job.data, plain_words=True)))

    def _prepare(self) -> None:
        job, model = self._job, self._settings.job.model
        if model.l2 == "cv":
            self._say(f"Choosing l2 by {model.cv_folds}-fold cross-validation.")
        ready = prepare(
            job.design, job.network, job.solver, self._terms, model, self._settings.stopping
        )
        self._path, start = ready.path, ready.path.start if ready.path else None
        self._job = replace(job, design=ready.design, l2=ready.l2, start=start)
        self._terms = ready.terms
        self._notices = [f"notice: {n}" for n in ready.notices + model_notices(model, job)]
        self._tell(*self._notices)

    def _open_checkpoints(self) -> None:
        identity = self._identity | problem_identity(self._job)
        any_form = self._settings.job.computing.curvature == "auto"
        overrides = self._launch.record.overrides
        self._checkpoints = Checkpoints(self._job, identity, overrides, any_form)
        self._start, self._source = self._find_start()

    def _say(self, *lines: str, is_warning: bool = False) -> None:
        if self._leads:
            print(*lines, sep="\n", file=sys.stderr if is_warning else sys.stdout, flush=True)

    def _say_once(self, text: str) -> None:
        """The jobs of a sweep have much in common."""
        if self._launch.sweep_log.is_new(text):
            self._say(text)

    def _tell(self, *lines: str) -> None:
        """Say it, and keep it for the report."""
        self._said += lines
        if lines:
            self._say_once("\n".join(lines))

    def _agree_on_folder(self) -> Path:
        own = self._launch.folder
        first = Path(self._group.gather(folders.portable(own))[0]).absolute()
        if not self._launch.is_time_stamped or self._settings.saving.resume is not None:
            return own
        folders.move_to(own, first)
        return first

    def _find_start(self) -> tuple[Part | None, Path | None]:
        """The checkpoint to go on from, and its run folder."""
        restarts = self._group.gather(int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)))
        resume = self._settings.saving.resume
        sources = [self._folder] if any(restarts) else []
        for source in sources + ([] if resume is None else [Path(resume)]):
            part, skipped = self._checkpoints.load(source)
            if part and skipped:
                self._said.append(f"warning: the checkpoint of step {skipped[0]} is not whole.")
                self._say(self._said[-1], is_warning=True)
            if part:
                self._say(f"Resuming from step {part.snapshot.steps}.")
                return part, source
        if resume is not None:
            raise InputError(
                f"{resume} holds no whole checkpoint. Give resume the folder of a run that saved "
                "one. If that run spread over machines in another way, first copy all their "
                "checkpoints/ files together."
            )
        return None, None

    def _clear_folder(self) -> None:
        with self._group.together():
            is_continued = self._source and self._source.resolve() == self._folder.resolve()
            if (
                self._keeps_files
                and not is_continued
                and (moved := folders.set_aside(self._folder))
            ):
                self._say(f"Moved an earlier run's files to {folders.portable(moved)}.")
            if self._keeps_files:
                # The page of a run that goes on would tell of its earlier steps.
                (self._folder / folders.REPORT).unlink(missing_ok=True)
        if self._leads:
            folders.save_settings(self._folder, self._launch.record)

    def train(self) -> dict[str, Any]:
        self._clear_folder()
        first = self._start.snapshot.steps if self._start else 0
        curves = [row for row in self._start.curves if row["step"] < first] if self._start else []
        observer = CurveRecorder(self._job, self._optimum)
        every = self._settings.saving.checkpoint_every
        with ExitStack() as stack:
            pending_signal = stack.enter_context(deferred_signals(self._group))
            if self._leads:
                self._board = stack.enter_context(closing(self._open_board(curves)))
            for progress in stack.enter_context(closing(self._shown_steps())):
                step, solution = progress.snapshot.steps, progress.solution
                if step == first:
                    # Now, and not at the first checkpoint, which may be hours away.
                    with self._group.together():
                        require_savable(
                            progress.snapshot.state, self._job.network, self._job.solver
                        )
                if row := observer.row(progress):
                    curves.append(row)
                    if self._board:
                        self._board.add(row)
                stop = 0 if solution else pending_signal()
                is_due = every and (solution or (step > first and step % every == 0))
                if stop or (is_due and not (solution and solution.status == "diverged")):
                    self._checkpoints.save(self._folder, progress.snapshot, curves)
                if stop:
                    resume = shlex.quote(f"resume={folders.portable(self._folder)}")
                    self._say(f"\nSaved at step {step}. To go on, add {resume}", is_warning=True)
                    sys.exit(128 + stop)
            return self._finish(progress, curves)

    def _open_board(self, curves: list[dict[str, float]]) -> Any:
        # Only one process pays for importing TensorBoard and matplotlib.
        from torch_hiso.display.board import Board
        from torch_hiso.display.graph_picture import draw_graph

        sweep_job = self._launch.sweep_job
        log_folder = sweep_job.link(self._folder) if sweep_job else self._folder
        self._launch.sweep_log.board_command = board_command(log_folder)
        picture = draw_graph(self._job.network.graph, with_tree=not self._job.solver.exchanges)
        return Board(self._folder, picture, curves)

    def _shown_steps(self) -> Generator[Progress, None, None]:
        if not self._leads:
            yield from self._steps
            return
        show = with_bar if sys.stderr.isatty() else with_lines
        yield from show(
            self._steps, self._settings.stopping.max_steps or self._job.solver.max_steps
        )

    def _all_said(self) -> list[str]:
        return [line for lines in self._group.gather(self._said) for line in lines]

    def _assess(self, solution: Solution, x: Tensor) -> Outcome:
        return assess(self._settings.job, self._job, self._terms, self._path, solution, x)

    def _write_report(self, outcome: Outcome, curves: list[dict[str, float]]) -> None:
        said = self._all_said()
        with self._group.together():
            if self._keeps_files:
                account = Account(
                    self._settings.job, self._launch, self._job, outcome, curves, said
                )
                write_report(self._folder / folders.REPORT, account)

    def _finish(self, end: Progress, curves: list[dict[str, float]]) -> dict[str, Any]:
        solution, seen = end.solution, end.measurement
        assert solution is not None
        assert seen is not None
        outcome = self._assess(solution, seen.mean)
        result = outcome.result
        with self._group.together():
            if self._keeps_files:
                write_outputs(self._folder, self._job, outcome)
        if self._settings.reporting.report:
            self._write_report(outcome, curves)
        if self._board:
            self._board.add_result(self._launch, result)
        if job := self._launch.sweep_job:
            distance = curves[-1].get("convergence/distance")
            self._launch.sweep_log.jobs[job.number] = job, result | {"distance": distance}
        if solution.status == "diverged":
            raise Diverged(solution.message)
        if outcome.warning:
            self._say(f"warning: {outcome.warning}", is_warning=True)
        if outcome.findings and not job:
            self._say("", *table_lines(outcome.findings.table, self._terms), "")
        self._say(summary(result, self._folder, self._settings.reporting.report))
        self._say_once(self._launch.sweep_log.board_command)
        return result
