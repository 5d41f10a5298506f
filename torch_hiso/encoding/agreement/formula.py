"""How sites agree on what a formula takes from the data: categories, centres, knots and scales."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.encoding.agreement.columns import Columns
from torch_hiso.encoding.agreement.roles import SiteTable
from torch_hiso.encoding.agreement.setup import Setup, pooled_moments
from torch_hiso.encoding.features.columns import Finder
from torch_hiso.encoding.features.layout import Scaling, TableLayout
from torch_hiso.encoding.features.moments import Moments, dense_moments
from torch_hiso.encoding.features.table_features import table_variables
from torch_hiso.encoding.formulas.design import Formula, coded_terms
from torch_hiso.encoding.formulas.expressions import Outline, compared_values, parse_expression
from torch_hiso.encoding.formulas.parsing import Factor, WrittenFormula
from torch_hiso.encoding.formulas.variables import TableVariables
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import CODINGS, FORMULA_MOMENTS, KNOT_COUNTS
from torch_hiso.exchange.steps import Steps, Total, total
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.spelling import find_value

# Between sites: the share of the rows beyond each bound of a B-spline, and the fewest rows between
# two quantiles and beyond the outer ones.
_SITES_BOUND, _MIN_TAIL = 0.05, 5
# Into how many parts each step cuts its interval. The first only halve, so that they tell little of
# the tails. Together they narrow it to 3e-11.
_PARTS = (2, 2, 2, *[16] * 8)


def agree_formula(
    written: WrittenFormula,
    sites: list[SiteTable],
    layout: TableLayout,
    columns: Columns,
    setup: Setup,
) -> Steps[tuple[TableLayout, Scaling]]:
    """The layout with its formula, and the scaling of the formula's columns."""
    if not setup.options.plain_rules:
        written = yield from _with_logicals(written, sites, layout, columns)
    factors = _with_categories(written, layout, columns, setup)
    held = [(table_variables(s.table, s.positions, layout), s.train) for s in sites]
    first, train = held[0]
    _review_comparisons(factors, [variables for variables, _ in held], setup)
    outlines = (Outline(parse_expression(factor.expression)) for factor in factors)
    centred, centres = list(dict.fromkeys(t for outline in outlines for t in outline.centred)), {}
    if centred:
        own = [[variables.finite(text, {}, rows) for text in centred] for variables, rows in held]
        yield from setup.screening.expressions(first, centred, {}, train)
        pooled = yield from _moments(centred, own, setup)
        deviations = np.sqrt(pooled.squares / pooled.count)
        centres = dict(zip(centred, np.c_[pooled.mean, deviations].tolist(), strict=True))
    values = [[variables.of_factor(f, centres, rows) for f in factors] for variables, rows in held]
    yield from setup.screening.expressions(first, [f.expression for f in factors], centres, train)
    if splines := [index for index, factor in enumerate(factors) if None in factor.knots]:
        own = [[site[index] for index in splines] for site in values]
        names = [factors[index].expression for index in splines]
        pooled = yield from _moments(names, own, setup)
        found = yield from _agree_knots([factors[index] for index in splines], own, pooled, setup)
        for index, factor in zip(splines, found, strict=True):
            factors[index] = factor

    terms = coded_terms(factors, written.terms)
    rounds = first.float32_thresholds
    formula = Formula(written.text, written.outcome, tuple(factors), terms, centres, rounds)
    if empty := [formula.name_of(term) for term in terms if not term.columns]:
        fault = f"{listed(empty)} has only one category in the rows that are used"
        if not formula.columns:
            raise InputError(f"{fault}. Add another term.")
        setup.remarks.notices.append(f"In the formula, {fault}, and is left out.")
    yield from setup.screening.formula(formula, first, values[0], train)
    pooled = yield from _moments(formula.names, (formula.matrix(site).T for site in values), setup)
    is_scaled = np.array([any(not factors[f].categories for f, _ in c) for c in formula.columns])
    scale = pooled.scale(int(pooled.count[0]))
    scaling = Scaling(pooled.mean * is_scaled, np.where(is_scaled, scale, 1.0))
    setup.remarks.facts.append(f"formula: {' '.join(written.text.split())}")
    return replace(layout, formula=formula), scaling


def _with_logicals(
    written: WrittenFormula, sites: list[SiteTable], layout: TableLayout, columns: Columns
) -> Steps[WrittenFormula]:
    """Make True and False categories, as in R, where 1 and 0 would give another model.

    That is so in an interaction that lacks the term without them, as smoker:age lacks age.
    """
    finder, factors = Finder(columns.names, columns.named, Remarks()), list(written.factors)
    terms = set(map(frozenset, [(), *written.terms]))
    places = {
        f: finder.by_name(factor.column)
        for f, factor in enumerate(factors)
        if factor.kind == "number" and factor.column is not None
        if any(f in term and term - {f} not in terms for term in terms)
    }
    places = {f: at for f, at in places.items() if layout.fields[at].role == "number"}
    if places:
        flags = ([_coding(site, at) for at in places.values()] for site in sites)
        codings = yield from total(CODINGS, flags, detail=listed(factors[f].name for f in places))
        for f, (words, others) in zip(places, codings.sum, strict=True):
            if words and not others:
                condition = f"{factors[f].expression} == 1"
                factors[f] = Factor(factors[f].name, condition, "condition", ("False", "True"))
    return replace(written, factors=tuple(factors))


def _coding(site: SiteTable, index: int) -> list[int]:
    """Whether a column has the words True and False, and whether it has other values than those."""
    has_others = not np.isin(site.numbers(index), (0, 1)).all()
    return [int(bool(site.column(index).flags)), int(has_others)]


def _review_comparisons(factors: list[Factor], sites: list[TableVariables], setup: Setup) -> None:
    for factor in factors:
        for variables in sites:
            variables.check_comparisons(factor.expression)
        for name, value in compared_values(parse_expression(factor.expression)):
            # Categories are those of all sites.
            if isinstance(sites[0].read(name)[1], tuple) and not sites[0].may_have(name, value):
                text = f"The formula compares the column {quoted(name)} with {quoted(value)}"
                setup.remarks.doubt(name, f"{text}, which is none of its categories. Correct it.")


def _with_categories(
    written: WrittenFormula, layout: TableLayout, columns: Columns, setup: Setup
) -> list[Factor]:
    """The factors, with the categories and the reference of each that is categorical."""
    finder = Finder(columns.names, columns.named, setup.remarks)
    for name in written.columns:
        if not layout.fields[finder.by_name(name)].width:
            raise InputError(
                f"the column {quoted(name)} is the outcome, is empty, or looks like an id or free "
                "text. Take it out, or list it in data.text or data.numeric."
            )
    references = setup.options.columns.reference.items()
    chosen = {finder.find(name, "reference"): str(value) for name, value in references}
    factors, unused = [], set(chosen)
    for factor in written.factors:
        if factor.column is not None:
            field = layout.fields[index := finder.by_name(factor.column)]
            # Beside C(x), a bare x is still a number.
            is_code = columns.chosen.get(index) == "category" and all(
                map(is_number, field.categories)
            )
            if factor.kind == "category" or (
                factor.kind == "number" and field.categories and not is_code
            ):
                reference = chosen.get(index) if factor.reference is None else factor.reference
                factor = Factor(
                    field.name, factor.expression, "category", field.categories, reference
                )
                unused.discard(index)
        factors.append(_with_reference(factor, setup) if factor.categories else factor)
    if unused:
        raise InputError(
            f"data.reference names {listed(columns.names[index] for index in unused)}, which is no "
            "categorical term. Correct the name, or write the column in C()."
        )
    return factors


def _with_reference(factor: Factor, setup: Setup) -> Factor:
    place = 0 if factor.reference is None else find_value(factor.categories, factor.reference)
    if place < 0:
        text = (
            f"the reference of {quoted(factor.name)} is {quoted(factor.reference)}, but it has no "
            f"such category. Use one of {listed(factor.categories)}."
        )
        setup.exchange.refuse(InputError(text))
    return replace(factor, reference=factor.categories[max(place, 0)])


def _moments(
    names: Sequence[str], by_site: Iterable[Iterable[np.ndarray]], setup: Setup
) -> Steps[Moments]:
    own = list(map(dense_moments, by_site))
    return (yield from pooled_moments(own, names, setup, (FORMULA_MOMENTS, FORMULA_MOMENTS)))[0]


def _agree_knots(
    splines: list[Factor], by_site: list[list[np.ndarray]], pooled: Moments, setup: Setup
) -> Steps[list[Factor]]:
    """Place knots at quantiles of all rows.

    `by_site` has each spline's values at each site here, and `pooled` their moments.
    """
    rows, deviations = int(pooled.count[0]), np.sqrt(pooled.squares / pooled.count)
    wanted = [_quantiles(spline, rows, setup) for spline in splines]
    # As in NumPy and R, a quantile lies between the values at two ranks.
    places = np.concatenate(wanted) * (rows - 1)
    ranks = np.r_[np.floor(places), np.ceil(places)]
    owners = np.tile(np.repeat(np.arange(len(splines)), list(map(len, wanted))), 2)
    ordered = [list(map(np.sort, site)) for site in by_site]

    def count_up_to(limits: np.ndarray) -> Steps[Total]:
        pairs = list(zip(owners, limits, strict=True))
        terms = (
            [site[owner].searchsorted(own, "right") for owner, own in pairs] for site in ordered
        )
        return total(KNOT_COUNTS, terms, detail=listed(spline.name for spline in splines))

    moments = np.c_[pooled.count, pooled.mean, deviations][owners]
    below, above = np.split(np.array((yield from order_statistics(ranks, moments, count_up_to))), 2)
    found = iter((below + places % 1 * (above - below)).tolist())
    return [
        _placed(spline, [next(found) if k is None else k for k in spline.knots], sd, setup)
        for spline, sd in zip(splines, deviations.tolist(), strict=True)
    ]


def _hides_extremes(setup: Setup) -> bool:
    """Whether the rows are in several files, so that no one person's value may reach the model."""
    options = setup.options
    return len(options.paths) > 1 and options.site is None and not options.plain_rules


def _quantiles(spline: Factor, rows: int, setup: Setup) -> np.ndarray:
    """The least and the greatest value, which bound a B-spline, are each one person's, so sites
    take bounds from further in. The outer polynomials go on beyond them, so the curve stays.
    """
    shares = np.array(spline.quantiles)
    is_open = [knot is None for knot in spline.knots]
    if _hides_extremes(setup):
        least = max(_MIN_TAIL, setup.exchange.min_count) / (rows - 1)
        if spline.kind == "bs":
            outer = max(least, min(_SITES_BOUND, shares[1] / 2))
            shares[[0, -1]] = outer, 1 - outer
        if (np.diff([0, *shares[is_open], 1]) < least * 0.999).any():
            raise InputError(
                f"with so few rows, the knots of {quoted(spline.name)} would give away the values "
                "of too many. Ask for fewer knots, or give them and any bounds yourself."
            )
    return shares[is_open]


def _placed(spline: Factor, knots: list[float], deviation: float, setup: Setup) -> Factor:
    has_open_bound = spline.kind == "bs" and None in (spline.knots[0], spline.knots[-1])
    if has_open_bound and _hides_extremes(setup):
        setup.remarks.notices.append(
            f"The least and the greatest value are each one person's, so {spline.name} has bounds "
            "from further in. Its coefficients then differ from those of one file, though with "
            "l2=0 its curve does not. lower_bound and upper_bound make them the same."
        )
        # A bound from further in may have reached a knot.
        if spline.knots[0] is None and knots[0] >= knots[1]:
            knots[0] = knots[1] - deviation / 2
        if spline.knots[-1] is None and knots[-1] <= knots[-2]:
            knots[-1] = knots[-2] + deviation / 2
    shown, gaps = listed(knots, 32, "{:.6g}".format), np.diff(knots)
    # A B-spline stays continuous where as many inner knots coincide as its degree.
    repeats = spline.degree if spline.kind == "bs" else 1
    spans = np.subtract(knots[repeats:], knots[:-repeats])
    if min(gaps[0], gaps[-1], *spans) <= 0 or gaps.min() < 0:
        raise InputError(
            f"the knots of {quoted(spline.name)} would be {shown}, which don't rise, as when many "
            "rows share a value. Ask for fewer knots, or give them yourself."
        )
    what = "bounds and knots" if spline.kind == "bs" else "knots"
    setup.remarks.facts.append(f"{what} of {spline.name}: {shown}")
    return replace(spline, knots=tuple(knots))


def order_statistics(
    ranks: np.ndarray, moments: np.ndarray, count_up_to: Callable[[np.ndarray], Steps[Total]]
) -> Steps[list[float]]:
    """The values at `ranks` [Q], from 0, among values with `moments` [Q, 3]: count, mean and SD.

    `count_up_to` takes limits [Q, T], and says how many values of all sites are at most each.
    """
    count, mean, deviation = moments.T
    # Cantelli's inequality confines each value.
    low = mean - deviation * (np.sqrt((count - 1 - ranks) / (ranks + 1)) + 0.01)
    high = mean + deviation * (np.sqrt(ranks / (count - ranks)) + 0.01)
    each = np.arange(len(ranks))
    for parts in _PARTS:
        edges = np.linspace(low, high, parts + 1, axis=1)
        counts = yield from count_up_to(edges[:, 1:-1])
        part = (counts.sum <= ranks[:, None]).sum(1)
        low, high = edges[each, part], edges[each, part + 1]
    return list(map(_shortest, low.tolist(), high.tolist()))


def _shortest(low: float, high: float) -> float:
    """The number with the fewest digits in (low, high], which is how a file would have it."""
    rounded = (float(f"{(low + high) / 2:.{digits}e}") for digits in range(16))
    return next((value for value in (0.0, *rounded) if low < value <= high), high)
