"""How sites agree on what a formula takes from the data: categories, centres, knots and scales."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from torch_hiso.agreement.columns import Columns
from torch_hiso.agreement.cross_tables import Categorical, has_other_values, post_cross_tables
from torch_hiso.agreement.knots import agree_knots
from torch_hiso.agreement.pooled_moments import MomentAgreement
from torch_hiso.agreement.roles import SiteTable
from torch_hiso.agreement.sharing import Meeting
from torch_hiso.features.column_names import Finder
from torch_hiso.features.encoding import Scaling, TableLayout
from torch_hiso.features.moments import Moments, dense_moments
from torch_hiso.features.table_features import table_variables
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.spelling import find_value
from torch_hiso.formulas.design import Formula, coded_terms
from torch_hiso.formulas.expressions import Outline, parse_expression
from torch_hiso.formulas.factors import Factor
from torch_hiso.formulas.parsing import WrittenFormula
from torch_hiso.messages.catalogue import CODINGS, FORMULA_COUNTS, FORMULA_MOMENTS
from torch_hiso.settings.data import ColumnRoles
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import listed, quoted


def agree_formula(
    written: WrittenFormula,
    sites: list[SiteTable],
    layout: TableLayout,
    columns: Columns,
    roles: ColumnRoles,
    meeting: Meeting,
) -> tuple[TableLayout, Scaling]:
    """The layout with its formula, and the scaling of the formula's columns."""
    factors = _with_categories(written, layout, columns, roles, meeting)
    held = [(table_variables(s.table, s.positions, layout), s.train) for s in sites]
    outlines = (Outline(parse_expression(factor.expression)) for factor in factors)
    centred, centres = list(dict.fromkeys(t for outline in outlines for t in outline.centred)), {}
    if centred:
        own = [[variables.finite(text, {}, rows) for text in centred] for variables, rows in held]
        pooled = _moments(centred, own, meeting)
        deviations = np.sqrt(pooled.squares / pooled.count)
        centres = dict(zip(centred, np.c_[pooled.mean, deviations].tolist(), strict=True))
    values = [[variables.of_factor(f, centres, rows) for f in factors] for variables, rows in held]
    if splines := [index for index, factor in enumerate(factors) if None in factor.knots]:
        own = [[site[index] for index in splines] for site in values]
        pooled = _moments([factors[index].expression for index in splines], own, meeting)
        found = agree_knots([factors[index] for index in splines], own, pooled, meeting)
        for index, factor in zip(splines, found, strict=True):
            factors[index] = factor

    terms = coded_terms(factors, written.terms)
    formula = Formula(written.text, written.outcome, tuple(factors), terms, centres)
    if empty := [formula.name_of(term) for term in terms if not term.columns]:
        fault = f"{listed(empty)} has only one category in the rows that are used"
        if not formula.columns:
            raise InputError(f"{fault}. Add another term.")
        meeting.remarks.notices.append(f"In the formula, {fault}, and is left out.")
    cells = _screen_cells(formula, values[0], meeting) if meeting.outbox.is_private else []
    pooled = _moments(formula.names, (formula.matrix(site).T for site in values), meeting, cells)
    is_scaled = np.array([any(not factors[f].categories for f, _ in c) for c in formula.columns])
    scale = pooled.scale(int(pooled.count[0]))
    scaling = Scaling(pooled.mean * is_scaled, np.where(is_scaled, scale, 1.0))
    meeting.remarks.facts.append(f"formula: {' '.join(written.text.split())}")
    return replace(layout, formula=formula), scaling


def _with_categories(
    written: WrittenFormula,
    layout: TableLayout,
    columns: Columns,
    roles: ColumnRoles,
    meeting: Meeting,
) -> list[Factor]:
    """The factors, with the categories and the reference of each that is categorical."""
    finder = Finder(columns.names, columns.named, meeting.remarks)
    for name in written.columns:
        if not layout.fields[finder.by_name(name)].width:
            raise InputError(
                f"the column {quoted(name)} is the outcome, is empty, or looks like an id or free "
                "text. Take it out, or list it in data.text or data.numeric."
            )
    chosen = {finder.find(name, "reference"): str(value) for name, value in roles.reference.items()}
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
        factors.append(_with_reference(factor, meeting) if factor.categories else factor)
    if unused:
        raise InputError(
            f"data.reference names {listed(columns.names[index] for index in unused)}, which is no "
            "categorical term. Correct the name, or write the column in C()."
        )
    return factors


def _with_reference(factor: Factor, meeting: Meeting) -> Factor:
    place = 0 if factor.reference is None else find_value(factor.categories, factor.reference)
    if place < 0 and not meeting.outbox.is_rehearsal:
        raise InputError(
            f"the reference of {quoted(factor.name)} is {quoted(factor.reference)}, but it has no "
            f"such category. Use one of {listed(factor.categories)}."
        )
    return replace(factor, reference=factor.categories[max(place, 0)])


def _moments(
    names: Sequence[str],
    by_site: Iterable[Sequence[np.ndarray] | np.ndarray],
    meeting: Meeting,
    cells: Sequence[tuple[str, int]] = (),
) -> Moments:
    """The pooled moments of some columns, once every policy has seen how many rows they rest on.

    An expression can single out a person, as `I(chol * (age == 77))` does. `cells` are further
    groups of rows, with this site's count of each.
    """
    supports: list[tuple[str, int]] = []
    if meeting.outbox.is_private:
        by_site = (own,) = list(by_site)
        groups = [
            *cells,
            *(
                (f"the term {quoted(n)}", np.count_nonzero(x))
                for n, x in zip(names, own, strict=True)
            ),
        ]
        counts = meeting.total(FORMULA_COUNTS, [[rows for _, rows in groups]], listed(names))().sum
        if not meeting.outbox.is_rehearsal:
            supports = [
                (f"{what}, over all sites,", int(n))
                for (what, _), n in zip(groups, counts, strict=True)
            ]
    moments = MomentAgreement(
        list(map(dense_moments, by_site)), names, meeting, FORMULA_MOMENTS, supports
    )
    moments.centre()
    return moments.finish()[0]


def _screen_cells(
    formula: Formula, values: list[np.ndarray], meeting: Meeting
) -> list[tuple[str, int]]:
    """Check the cross-tables of the terms, and return this site's rows in each cell of a term.

    A number with two values counts as categorical.
    """
    sizes, codes = [len(factor.categories) for factor in formula.factors], list(values)
    varied = meeting.total(CODINGS, [[int(has_other_values(x)) for x in values]])().sum
    for index in np.flatnonzero((varied == 0) & (np.array(sizes) == 0)):
        sizes[index], codes[index] = 2, values[index] == 1
    groups = [tuple(f for f in term.factors if sizes[f]) for term in formula.terms]
    crossed, cells, rows = [], [], np.arange(len(values[0]))
    singles = [(f,) for group in groups for f in group]
    for group in dict.fromkeys(filter(None, singles + groups)):
        shape = [sizes[f] for f in group]
        name = ":".join(formula.factors[f].name for f in group)
        levels = np.ravel_multi_index([codes[f].astype(int) for f in group], shape)
        crossed.append(Categorical(name, math.prod(shape), rows, levels))
        counts = np.bincount(levels, minlength=math.prod(shape)).tolist()
        cells += [(f"a cell of {quoted(name)}", count) for count in counts]
    post_cross_tables(crossed, len(rows), meeting)()
    return cells
