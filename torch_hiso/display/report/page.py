"""Filling the templates, and writing the page."""

import math
import re
from functools import cache
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from torch_hiso.display.report import charts
from torch_hiso.display.report.account import Account
from torch_hiso.display.report.forest import forest_of
from torch_hiso.display.report.graph_view import graph_view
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


def _ratio(value: float) -> str:
    """An odds ratio near 1 is told by its distance from 1."""
    distance = abs(value - 1)
    if 0 < distance < 0.1:
        return f"{value:.{min(8, max(3, -math.floor(math.log10(distance))))}f}"
    return _number(value)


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
    environment.filters |= {"number": _number, "ratio": _ratio, "size": _size}
    environment.filters["whole"] = lambda count: "–" if count is None else f"{count:,}"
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
        forest=findings and forest_of(findings.table, terms, job.design),
        view=graph_view(graph, with_tree=not job.solver.exchanges),
    )
    with atomic_write(path) as file:
        file.write(text.encode())
