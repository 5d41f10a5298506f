"""What a run needs of the place where it runs."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from torch_hiso.base.remarks import Remark
from torch_hiso.base.settings.job import TrainSettings
from torch_hiso.exchange.group import Group
from torch_hiso.exchange.steps import Steps, known
from torch_hiso.run.display.console import Console
from torch_hiso.run.storage.checkpoints import Part
from torch_hiso.run.storage.folders import Launch
from torch_hiso.solvers.fit import Progress
from torch_hiso.statistics.job import Job

Curves = list[dict[str, float]]
_QUOTES_CELLS = Remark(
    "notice",
    "Some notices quote cells of a file, so only the terminal showed them. Read them there before "
    "you rely on this page.",
)


class Host(ABC):
    """The processes of `train`, or one site of a study. A run calls the methods in this order."""

    settings: TrainSettings
    launch: Launch
    group: Group
    console: Console
    folder: Path
    # Of the processes that share a folder, one writes the result and the model.
    keeps_files = True
    # Whether the curves may score all processes' rows while the run goes on.
    scores_each_step = True

    @abstractmethod
    def build_job(self) -> Job:
        """The job with its network, once all have shown that they have the same one."""

    def find_start(self, job: Job) -> Part | None:
        """The checkpoint to go on from."""
        return None

    def training(self) -> AbstractContextManager[object]:
        """Entered before anything is written, and left when all is."""
        return nullcontext()

    def after_step(self, progress: Progress, curves: Curves) -> None:
        return

    def closing(self, job: Job) -> Steps[None]:
        """Anything of the host's own that travels with the scores."""
        return known(None)

    def completed(self, result: dict[str, Any]) -> dict[str, Any]:
        """The fields of result.json, with any that only this host has."""
        return result

    def all_told(self) -> list[Remark]:
        """The facts, notices and warnings for the report, which is passed around."""
        return [_QUOTES_CELLS if remark.quotes_cells else remark for remark in self.console.told]
