"""What a comparison leaves: its table, its curves, its trials and its figure."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from comparing.curves import Course, Curve
from comparing.entries import Entry
from comparing.method_groups import FAMILIES, family_of, worth_drawing
from comparing.tables import as_code, as_text, markdown_table
from torch_hiso.run.display import drawing
from torch_hiso.run.storage.csv_text import write_csv

_POINTS = 400
_HIGHEST_SHOWN = 30
_COUNTS = ("steps", "rounds", "bytes_sent", "seconds", "error")
_TUNING = ("lowest_tried", "highest_tried", "note")
_OURS = ("dhiso_qn", "dhiso_adaptive", "dhiso", "lazy_newton")


def write_report(
    folder: Path, entries: Sequence[Entry], course: Course, title: str, command: str
) -> None:
    """Write table.md, table.csv, trials.csv, curves.csv and comparison.png."""
    text = [
        f"# {as_text(title)}\n",
        as_code(command),
        f"The error is the farthest agent's ‖xᵢ − x\\*‖ / ‖x\\*‖. A run arrives at "
        f"{course.target:g}, and has {course.max_steps:,} steps to do so.\n",
        summary_table(entries),
        *dict.fromkeys(
            f"{as_text(e.label)} was refused: {as_text(e.refusal)}\n" for e in entries if e.refusal
        ),
        *dict.fromkeys(f"`{e.label}`: {as_text(e.caveat)}\n" for e in entries if e.caveat),
        "![Error against steps, rounds, bytes and seconds](comparison.png)\n",
    ]
    (folder / "table.md").write_text("\n".join(text), encoding="utf-8")
    write_csv(
        folder / "table.csv",
        ["solver", "outcome", "step_size", *_COUNTS, *_TUNING, "setting", "seed"],
        ([*_csv_row(entry), _setting(entry), entry.seed] for entry in entries),
    )
    write_csv(
        folder / "trials.csv",
        ["solver", "outcome", "step_size", *_COUNTS, "setting", "seed"],
        (
            [e.label, *_ending(t), _setting(e), e.seed]
            for e in entries
            if e.tuning
            for t in e.tuning.trials
        ),
    )
    write_csv(
        folder / "curves.csv",
        ["solver", *_COUNTS, "seed"],
        (
            [e.label, *_at(e.curve, k), e.seed]
            for e in entries
            if e.curve
            for k in _thinned(e.curve)
        ),
    )
    _draw(folder / "comparison.png", entries, course.target, title)


def _by_label(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    """Each solver's entries, one for each seed."""
    return {entry.label: [e for e in entries if e.label == entry.label] for entry in entries}


def summary_table(entries: Sequence[Entry]) -> str:
    header = ["solver", "outcome", "error", "steps", "rounds", "MB", "seconds", "step", "tried"]
    table = markdown_table(header, map(_markdown_row, _by_label(entries).values()))
    if (seeds := len({entry.seed for entry in entries})) > 1:
        table += f"\nEach figure is the median of {seeds} seeds, with their range.\n"
    return table


def _markdown_row(entries: Sequence[Entry]) -> list[str]:
    # A label has passed as a solver's name and settings, so it holds no Markdown.
    label, curves = f"`{entries[0].label}`", [entry.curve for entry in entries if entry.curve]
    counts = Counter(entry.curve.outcome if entry.curve else "refused" for entry in entries)
    outcome = ", ".join(f"{n} {word}" if len(entries) > 1 else word for word, n in counts.items())
    if not curves:
        return [label, outcome, *[""] * 7]
    tried = "not tuned"
    if tunings := [entry.tuning for entry in entries if entry.tuning]:
        values = [trial.step_size for tuning in tunings for trial in tuning.trials]
        tried = f"{_short(min(values), 2)} to {_short(max(values), 2)}"
        tried += ", best at the edge" * any(tuning.at_edge for tuning in tunings)
    name, whole = max(map(_setting, entries)), "{:,.0f}".format
    step = _spread([curve.step_size for curve in curves], partial(_short, digits=3))
    return [
        label,
        outcome,
        _spread([curve.error for curve in curves], "{:.1e}".format),
        _spread([curve.steps for curve in curves], whole),
        _spread([curve.rounds[-1] for curve in curves], whole),
        _spread([curve.bytes_sent[-1] / 1e6 for curve in curves], partial(_short, digits=3)),
        _spread([curve.seconds[-1] for curve in curves], "{:.2f}".format),
        f"{name} {step}".removeprefix("step_size ") if name else "",
        tried,
    ]


def _spread(values: Sequence[float], written: Callable[[float], str]) -> str:
    """The median, and the range if there is one. NaN counts as the largest."""
    ranked = np.sort(values)
    middle = (ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]) / 2
    low, high = written(ranked[0]), written(ranked[-1])
    return written(middle) + f" ({low} to {high})" * (low != high)


def _short(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= value < 1e9 else f"{value:.{digits}g}"


def _setting(entry: Entry) -> str:
    """The name of the setting whose value stands in the column `step_size`, if there is one."""
    if entry.curve is None or math.isnan(entry.curve.step_size):
        return ""
    return entry.solver.main_setting or "step_size"


def _csv_row(entry: Entry) -> list[object]:
    if entry.curve is None:
        return [entry.label, "refused", *[""] * 8, entry.refusal]
    tuning, note = entry.tuning, "not tuned"
    tried = [tuning.trials[k].step_size if tuning else "" for k in (0, -1)]
    if tuning:
        note = "best at the edge" * tuning.at_edge
    return [
        entry.label,
        *_ending(entry.curve),
        *tried,
        ". ".join(filter(None, [note, entry.caveat])),
    ]


def _ending(curve: Curve) -> list[object]:
    return [curve.outcome, curve.step_size, *_at(curve, curve.steps)]


def _at(curve: Curve, step: int) -> list[float]:
    return [
        step,
        curve.rounds[step],
        curve.bytes_sent[step],
        curve.seconds[step],
        curve.errors[step],
    ]


def _thinned(curve: Curve) -> list[int]:
    """Steps from 0 to the last, evenly spaced on a logarithmic axis."""
    return (np.unique(np.geomspace(1, curve.steps + 1, _POINTS).round().astype(int)) - 1).tolist()


def _draw(path: Path, entries: Sequence[Entry], target: float, title: str) -> None:
    figure, axes = drawing.panels(2, 2, height=7.6)
    groups = _by_label([entry for entry in entries if entry.curve and entry.curve.steps])
    curves = {label: [e.curve for e in own if e.curve] for label, own in groups.items()}
    shown, highest = worth_drawing({label: own[0] for label, own in curves.items()}), 1.0
    for label in shown:
        runs = [np.array([_at(c, k) for k in _thinned(c)]).T for c in curves[label]]
        highest = max(highest, *(run[-1][np.isfinite(run[-1])].max(initial=0) for run in runs))
        legend = f"{label} ({family})" if (family := family_of(label)) else label
        for cost, panel in enumerate(axes):
            drawing.band(panel, [(run[cost], run[-1]) for run in runs], legend, _look(label, shown))
    if (seeds := len({entry.seed for entry in entries})) > 1:
        title += f", the median and the range of {seeds} seeds"
    if len(shown) < len(curves):
        title += ": the best rivals of each family"
    names = ["steps", "rounds of messages", "bytes sent, over all links", "seconds"]
    for panel, name in zip(axes, names, strict=True):
        panel.set(xscale="log", xlabel=name, ylim=(target / 3, min(2 * highest, _HIGHEST_SHOWN)))
        drawing.mark_target(panel, target)
    for panel in axes[::2]:
        panel.set_ylabel("relative distance to the optimum")
    drawing.save(figure, path, title, legend_columns=3)


def _look(label: str, shown: Sequence[str]) -> dict[str, Any]:
    """Each of our solvers, and each family of rivals, keeps its colour from figure to figure."""
    groups = [*_OURS, *FAMILIES]
    homes = [family_of(other) or other.split(":")[0] for other in shown]
    groups += [home for home in dict.fromkeys(homes) if home not in groups]
    place = shown.index(label)
    return drawing.look(groups.index(homes[place]), variant=homes[:place].count(homes[place]))
