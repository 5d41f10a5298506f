"""Filling the templates, and writing the page."""

import math
import re
from functools import cache
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from torch_hiso.data.table_one import Cell
from torch_hiso.display.estimates import p_value
from torch_hiso.display.report import charts
from torch_hiso.display.report.account import Account
from torch_hiso.display.report.forest import forest_of
from torch_hiso.display.report.graph_view import graph_view
from torch_hiso.display.terminal import counted_phases
from torch_hiso.support.atomic import atomic_write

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
        loader=PackageLoader("torch_hiso.display.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_printable,
    )
    environment.filters |= {"number": _number, "size": _size, "whole": _count, "p": p_value}
    environment.filters["mean_and_sd"] = _mean_and_sd
    environment.filters["minus"] = lambda text: re.sub(r"(?<!e)-", "−", text)
    environment.globals["charts"] = charts
    return environment


def write_report(path: Path, account: Account) -> None:
    job, outcome = account.job, account.outcome
    findings, terms, graph = outcome.findings, outcome.terms, job.network.graph
    page = environment().get_template("report.html")
    text = page.render(
        account=account,
        job=job,
        graph=graph,
        outcome=outcome,
        result=outcome.result,
        terms=terms,
        cards={part: card for part, card in (outcome.result["scores"] or {}).items() if card},
        forest=findings and forest_of(findings),
        phases=counted_phases(outcome.result),
        view=graph_view(graph, with_tree=not job.solver.exchanges),
    )
    with atomic_write(path) as file:
        file.write(text.encode())
