"""The host of `train`: one process or torchrun's, with one folder, checkpoints and signals."""

import hashlib
import os
import shlex
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from types import FrameType
from typing import Any

import torch

from torch_hiso.base.remarks import Remark
from torch_hiso.base.settings.job import TrainSettings
from torch_hiso.encoding.row_choice import with_implied
from torch_hiso.errors import InputError
from torch_hiso.exchange.group import Group
from torch_hiso.exchange.processes import join
from torch_hiso.run.display.console import Console
from torch_hiso.run.host import Curves, Host
from torch_hiso.run.storage import folders, identity
from torch_hiso.run.storage.checkpoints import Checkpoints, Part, any_part, earlier_readings
from torch_hiso.run.storage.model_file import parse_model
from torch_hiso.run.warm_start import read_init, warmed
from torch_hiso.solvers.fit import Progress
from torch_hiso.solvers.solver import require_savable
from torch_hiso.statistics.job import Job, build_job
from torch_hiso.statistics.result import job_terms


@contextmanager
def deferred_signals(group: Group) -> Iterator[Callable[[], int]]:
    """Yield a function, for all processes to call, that gives the signal any has had, or 0."""
    received = [0]

    def note(number: int, _frame: FrameType | None) -> None:
        if number == signal.SIGINT == received[0]:
            raise KeyboardInterrupt
        received[0] = number

    def pending() -> int:
        return (
            received[0] if group.size == 1 else int(group.max(torch.tensor([float(received[0])])))
        )

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield pending
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


class ProcessHost(Host):
    def __init__(self, settings: TrainSettings, launch: folders.Launch) -> None:
        self.settings, self.launch = settings, launch
        self.group = join(settings.waiting.timeout)
        self.console = Console(self.group.rank == 0, launch.sweep_log)
        # The run folder whose checkpoint this run goes on from, and that checkpoint's step.
        self._source: Path | None = None
        self._first = 0

    def build_job(self) -> Job:
        group, resume = self.group, self.settings.saving.resume
        identity.require_same(identity.shared_settings(self.launch.record), group)
        self._agree_on_folder()
        self._is_restarted = any(group.gather(int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0))))
        part = any_part(Path(resume)) if resume else None
        if resume:
            self._read_as_before(earlier_readings(part, group))
        self._init, path = self._find_init(part)
        saved = self._init and parse_model(self._init, path)
        del part
        self.settings = replace(self.settings, job=with_implied(self.settings.job))
        job = build_job(self.settings.job, group)
        if saved:
            job = warmed(job, job_terms(self.settings.job, job), saved, path)
        files = identity.input_files(self.settings.job, job.network.own)
        folders.require_free(self.folder, self._outputs(job), files)
        self._files = identity.file_checksums(files, group)
        self._identity = identity.job_identity(self.settings.job, job, self._init)
        identity.require_same(self._identity, group)
        if (metric := self.settings.reporting.metric).startswith("test") and not job.dataset.test:
            raise InputError(
                f"metric={metric} needs test rows. Set data.test_fraction or data.test_path, "
                "or choose another metric."
            )
        quoting = [remark for remark in job.dataset.remarks if remark.quotes_cells]
        if group.rank and self.settings.job.data.paths and quoting:
            print(*quoting, sep="\n", flush=True)
        return job

    def _find_init(self, resumed: Part | None) -> tuple[bytes | None, Path]:
        """The model file to start from, if any, and its place.

        A run that goes on has it in its checkpoint, and may have replaced the file since.
        """
        given, resume = self.settings.job.starting.init, self.settings.saving.resume
        own = any_part(self.folder) if given and self._is_restarted else None
        if own and identity.launch_mark() in own.launches:
            return own.init, self.folder / "checkpoints"
        if resumed and resumed.init:
            return resumed.init, Path(str(resume), "checkpoints")
        path = Path(given or "").expanduser()
        return read_init(path) if given else None, path

    def _agree_on_folder(self) -> None:
        self.folder = own = self.launch.folder
        first = Path(self.group.gather(folders.portable(own))[0]).absolute()
        if self.launch.is_time_stamped and self.settings.saving.resume is None:
            folders.move_to(own, first)
            self.folder = first
        place = os.fsencode(f"{socket.gethostname()}:{self.folder.resolve()}")
        places = self.group.gather(hashlib.sha256(place).hexdigest())
        self.keeps_files = places.index(places[self.group.rank]) == self.group.rank

    def _outputs(self, job: Job) -> list[str]:
        is_written = {
            "coefficients.csv": job.is_linear,
            "covariance.csv": self.settings.job.model.inference,
            "table1.csv": job.dataset.descriptives is not None,
            folders.REPORT: self.settings.reporting.report,
        }
        return [name for name in (*folders.RESULTS, folders.REPORT) if is_written.get(name, True)]

    def _read_as_before(self, readings: dict[str, Any]) -> None:
        job = self.settings.job
        if (job.data.path or job.data.paths) and readings["plain_types"]:
            text = (
                "The run was started by an earlier release, so it still ignores any order of "
                "classes, durations and weights that its files declare. A new run follows them."
            )
            if readings["plain_words"]:
                text += " Dates, True, False and limits such as <0.1 stay words."
            self.console.tell(Remark("notice", text))
        columns = job.data.columns
        if readings.pop("at_risk_from_entry"):
            if columns.entry is not None and columns.entry_rule != "from":
                self.console.tell(Remark("notice", "The run keeps its data.entry_rule=from."))
            columns = replace(columns, entry_rule="from")
        if readings.pop("fills_gaps") and columns.complete_rows is None:
            if job.model.inference and job.model.formula is None:
                self.console.tell(Remark("notice", "The run keeps its data.complete_rows=false."))
            columns = replace(columns, complete_rows=False)
        classes = job.data.classes
        if readings["plain_rules"]:  # shares beside their trials stay classes
            classes = replace(classes, many_classes=True)
        data = replace(job.data, columns=columns, classes=classes, is_resumed=True, **readings)
        self.settings = replace(self.settings, job=replace(job, data=data))

    def find_start(self, job: Job) -> Part | None:
        self._job, resume = job, self.settings.saving.resume
        whole = self._identity | job.problem.identity()
        any_form = self.settings.job.computing.curvature == "auto"
        overrides = self.launch.record.overrides
        self._checkpoints = Checkpoints(job, whole, self._files, overrides, any_form, self._init)
        sources = [(self.folder, True)] if self._is_restarted else []
        for source, only_own in sources + ([] if resume is None else [(Path(resume), False)]):
            part, skipped = self._checkpoints.load(source, only_own)
            if part and skipped:
                warning = Remark("warning", f"the checkpoint of step {skipped[0]} is not whole.")
                self.console.told.append(warning)
                self.console.say(str(warning), is_warning=True)
            if part:
                self._source, self._first = source, part.snapshot.steps
                self.console.say(f"Resuming from step {self._first}.")
                return part
        if resume is not None:
            raise InputError(
                f"{resume} holds no whole checkpoint. Give resume the folder of a run that saved "
                "one. If that run was divided among machines in another way, first copy all their "
                "checkpoints/ files together."
            )
        return None

    @contextmanager
    def training(self) -> Iterator[None]:
        with ExitStack() as stack:
            with self.group.together():
                if self._hold_folder(stack):
                    self._tidy_folder()
            if self.console.prints:
                folders.save_settings(self.folder, self.launch.record)
            self._pending_signal = stack.enter_context(deferred_signals(self.group))
            yield
            # A signal that came while the results were written still ends a sweep.
            if self.launch.sweep_job and (stop := self._pending_signal()):
                sys.exit(128 + stop)

    def _hold_folder(self, stack: ExitStack) -> bool:
        """Whether this process has the lock. Of machines that share a folder, only one gets it."""
        refusal = None
        try:
            if self.keeps_files:
                stack.enter_context(folders.locked(self.folder))
        except folders.FolderInUse as error:
            refusal = error
        has_lock, inode = self.keeps_files and not refusal, self.folder.stat().st_ino
        held = self.group.gather(inode if has_lock else None)
        if refusal and inode not in held:
            raise refusal
        return has_lock

    def _tidy_folder(self) -> None:
        folders.remove_unfinished(self.folder)
        is_continued = self._source and self._source.resolve() == self.folder.resolve()
        if not is_continued and (moved := folders.set_aside(self.folder)):
            self.console.say(f"Moved an earlier run's files to {folders.portable(moved)}.")
        # The page of a run that goes on would tell of its earlier steps.
        for page in folders.own_files(self.folder, [folders.REPORT]):
            page.unlink()

    def after_step(self, progress: Progress, curves: Curves) -> None:
        step, solution = progress.snapshot.steps, progress.solution
        if step == self._first:
            # Now, and not at the first checkpoint, which may be hours away.
            with self.group.together():
                require_savable(progress.snapshot.state, self._job.network, self._job.solver)
        stop = 0 if solution else self._pending_signal()
        every = self.settings.saving.checkpoint_every
        is_due = every and (solution or (step > self._first and step % every == 0))
        if stop or (is_due and not (solution and solution.status == "diverged")):
            self._checkpoints.save(self.folder, progress.snapshot, curves)
        if stop:
            place = self.launch.sweep_job.sweep_folder if self.launch.sweep_job else self.folder
            resume = shlex.quote(f"resume={folders.portable(place)}")
            self.console.say(f"\nSaved at step {step}. To go on, add {resume}", is_warning=True)
            sys.exit(128 + stop)

    def all_told(self) -> list[Remark]:
        by_process = self.group.gather(super().all_told())
        return [Remark(*fields) for own in by_process for fields in own]
