"""The facts of a run that its report shows."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date

from torch_hiso.data.table_one import Cell
from torch_hiso.engine.job import Job
from torch_hiso.results.outcome import Outcome
from torch_hiso.settings.admission import key_of
from torch_hiso.settings.job import JobSettings
from torch_hiso.storage.folders import Launch
from torch_hiso.storage.identity import version
from torch_hiso.support.remarks import Remark


@dataclass(frozen=True)
class Account:
    """`said` are the lines that the processes printed before the first step."""

    settings: JobSettings
    launch: Launch
    job: Job
    outcome: Outcome
    curves: Sequence[Mapping[str, float]]
    said: Sequence[Remark]

    @property
    def made(self) -> str:
        return f"Fitted on {date.today()} with torch-hiso {version() or '(of an unknown version)'}."

    @property
    def scaled(self) -> list[str]:
        """The columns whose numbers are not those in their files."""
        return [
            f"{column} times {factor:g} at {name}"
            for name, site in self.job.dataset.encoding.by_site.items()
            for column, factor in site.edits.scale.items()
        ]

    @property
    def categories(self) -> dict[str, Cell]:
        """Table 1's overall figures, by the name of each category's term."""
        cells = [line[0] for line in self.outcome.table_one]
        gaps = {
            f"{cell.variable}=(missing)": cell._replace(rows=cell.missing)
            for cell in cells
            if cell.category is None
        }
        return gaps | {f"{c.variable}={c.category}": c for c in cells if c.category is not None}

    @property
    def facts(self) -> list[str]:
        facts = [remark for remark in dict.fromkeys(self.said) if remark.level == "fact"]
        # Each process describes its own files, and those lines belong together.
        facts.sort(key=lambda fact: fact.without_rows is None)
        data = self.settings.data
        if data.paths and data.columns.complete_rows:
            # A file's rows, less its site's training rows, would tell a count that is hidden.
            return [fact.without_rows or fact.text for fact in facts]
        return [fact.text for fact in facts]

    def remarks(self, level: str) -> list[str]:
        return [remark.text for remark in dict.fromkeys(self.said) if remark.level == level]

    @property
    def command(self) -> str:
        """From the start, and into a new folder."""
        overrides = [word for word in self.launch.record.overrides if key_of(word) != "resume"]
        module = f"torch_hiso.{self.launch.module}"
        return shlex.join(["python", "-m", module, *self.launch.flags, *overrides])
