"""The facts of a run that its report shows."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch_hiso.engine.job import Job
from torch_hiso.results.outcome import Outcome
from torch_hiso.settings.admission import key_of
from torch_hiso.settings.job import JobSettings
from torch_hiso.storage.folders import Launch

_LEVELS = ("warning: ", "notice: ")


@dataclass(frozen=True)
class Account:
    """`said` are the lines that the processes printed before the first step."""

    settings: JobSettings
    launch: Launch
    job: Job
    outcome: Outcome
    curves: Sequence[Mapping[str, float]]
    said: Sequence[str]

    @property
    def facts(self) -> list[str]:
        facts = [line for line in dict.fromkeys(self.said) if not line.startswith(_LEVELS)]
        # Each process describes its own files, and those lines belong together.
        return sorted(facts, key=lambda line: not line.startswith("data: "))

    def remarks(self, level: str) -> list[str]:
        start = f"{level}: "
        return [s.removeprefix(start) for s in dict.fromkeys(self.said) if s.startswith(start)]

    @property
    def command(self) -> str:
        """From the start, and into a new folder."""
        overrides = [word for word in self.launch.record.overrides if key_of(word) != "resume"]
        module = f"torch_hiso.{self.launch.module}"
        return shlex.join(["python", "-m", module, *self.launch.flags, *overrides])
