"""The facts of a run that its report shows, and writing the page from them."""

import math
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache
from itertools import chain
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from torch_hiso.base.atomic import atomic_write
from torch_hiso.base.remarks import Remark
from torch_hiso.base.settings.command_line import key_of
from torch_hiso.base.settings.job import JobSettings
from torch_hiso.encoding.table_one import Cell
from torch_hiso.run.display.estimates import p_value
from torch_hiso.run.display.report import figures as charts
from torch_hiso.run.display.report.figures import forest_of, graph_view
from torch_hiso.run.display.terminal import counted_phases
from torch_hiso.run.storage.folders import Launch
from torch_hiso.run.storage.identity import version
from torch_hiso.statistics.job import Job
from torch_hiso.statistics.result import Results

_MOST_AGENTS = 40


def dealt_rows(job: Job) -> dict[int, list[int]]:
    """The training rows in each class, of evenly spaced agents. Every process must call this.

    It is empty where the agents are sites, whose counts may be theirs to hide.
    """
    if job.dataset.train.sites is not None:
        return {}
    agents, rows, classes = job.network.graph.agents, job.train, job.design.classes
    labels = rows.labels if classes else np.zeros(len(rows.labels), int)
    chosen = np.linspace(0, agents - 1, min(agents, _MOST_AGENTS)).round().astype(int).tolist()
    own = [
        np.bincount(labels[rows.sites == agent], minlength=classes or 1).tolist()
        for agent in chosen
        if agent in job.network.own
    ]
    return dict(zip(chosen, chain(*job.network.group.gather(own)), strict=True))


@dataclass(frozen=True)
class ReportData:
    """`said` are the lines that the processes printed before the first step."""

    settings: JobSettings
    launch: Launch
    job: Job
    outcome: Results
    curves: Sequence[Mapping[str, float]]
    said: Sequence[Remark]
    dealt: Mapping[int, list[int]] = field(default_factory=dict)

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


# Control characters, those that turn the direction of the text, and bytes that were no text.
_UNPRINTABLE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def _printable(value: object) -> object:
    if not isinstance(value, str) or isinstance(value, Markup):
        return value
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], value)


def _number(value: float | None, style: str = "#.3g") -> str:
    if value is None:
        return "–"
    text = "∞" if value == math.inf else format(value, style).rstrip(".")
    return re.sub("^-", "−", text)


def _count(value: float | None) -> str:
    """Weights can make a count fractional."""
    return "–" if value is None else f"{value:,.1f}".removesuffix(".0")


def _mean_and_sd(cell: Cell, overall: Cell) -> str:
    if cell.mean is None:
        return "–"
    size = overall.sd or abs(cell.mean) or 1
    style = f",.{max(0, 2 - math.floor(math.log10(size)))}f" if 1e-5 < size < 1e9 else ".3g"
    return f"{_number(cell.mean, style)} ({_number(cell.sd, style)})"


def _size(count: int) -> str:
    power = min(4, (len(str(count)) - 1) // 3)
    return f"{count / 1000**power:.{1 if power else 0}f} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


@cache
def environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("torch_hiso.run.display.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_printable,
    )
    environment.filters |= {"number": _number, "size": _size, "whole": _count, "p": p_value}
    environment.filters["mean_and_sd"] = _mean_and_sd
    environment.filters["minus"] = lambda text: re.sub(r"(?<!e)-", "−", text)
    environment.globals["charts"] = charts
    return environment


def write_report(path: Path, report: ReportData) -> None:
    job, outcome = report.job, report.outcome
    findings, terms, graph = outcome.findings, outcome.terms, job.network.graph
    page = environment().get_template("report.html")
    text = page.render(
        report=report,
        job=job,
        graph=graph,
        outcome=outcome,
        result=outcome.result,
        terms=terms,
        cards={part: card for part, card in (outcome.result["scores"] or {}).items() if card},
        forest=forest_of(findings) if findings and job.is_linear else None,
        phases=counted_phases(outcome.result),
        view=graph_view(graph, with_tree=not job.solver.exchanges),
    )
    with atomic_write(path) as file:
        file.write(text.encode())
