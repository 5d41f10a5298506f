"""What a site of a study checks during the set-up, before the figures that rest on it leave.

What the study makes of the rows, each site checks alone: every part of an expression, each
recoding, the filter, weights and offsets. What the data make, such as the cells of an interaction,
is counted over the sites under masks.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import chain, combinations, compress

import numpy as np

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.base.small_counts import is_small
from torch_hiso.encoding.agreement.columns import Columns
from torch_hiso.encoding.agreement.outcomes import FEW_CLASSES, OTHER_FAMILIES, check_discrete
from torch_hiso.encoding.agreement.roles import FEW_VALUES, SiteTable
from torch_hiso.encoding.agreement.setup import Screening, Setup
from torch_hiso.encoding.features.columns import Finder, cell_rules, resolve
from torch_hiso.encoding.features.layout import Field
from torch_hiso.encoding.features.moments import Moments
from torch_hiso.encoding.features.row_roles import Roles, label_values, offset_of
from torch_hiso.encoding.formulas.design import Formula
from torch_hiso.encoding.formulas.expressions import (
    Centres,
    Outline,
    column_name,
    evaluate,
    parse_expression,
)
from torch_hiso.encoding.formulas.parsing import Factor, parse_formula
from torch_hiso.encoding.formulas.variables import TableVariables, own_cells
from torch_hiso.encoding.row_choice import take_rows, where_columns
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import CELL_COUNTS, CODINGS, LABELS, SANDWICH, SPREADS
from torch_hiso.exchange.steps import Steps, together, total
from torch_hiso.files.cells.column import CellRules, Column
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.raw_table import RawColumn, RawLabels, RawTable
from torch_hiso.files.cells.spelling import column_key, find_value
from torch_hiso.files.cells.table import read_cells
from torch_hiso.files.formats import DataFile
from torch_hiso.files.readers.arrays import ArrayFile
from torch_hiso.models.design import Design
from torch_hiso.models.families.family import Response
from torch_hiso.study import disclosure
from torch_hiso.study.disclosure import RowSet
from torch_hiso.study.policy import Refusal, SiteGuard

# The squares of such values keep all their digits in the fixed point of a masked sum.
_SMALLEST, _LARGEST = 1e-20, 1e22
# Sizes are told in half powers of ten. A site's term hides among those up to so many steps lower.
_SIZES, _NEAR_SIZES = 85, 3
# So many of a column's categories are entered in the ledger.
_MOST_SETS = 100
_CHANGE_IT = "Ask for a study without it, or with one that takes in more people."
_ALLOW_IT = "Ask for a study that names only allowed columns, or add it to that key."


class SiteScreening(Screening):
    """Applies the policy of a `guard` to the one site of this process."""

    def __init__(self, guard: SiteGuard) -> None:
        self._guard, self._policy = guard, guard.policy
        self._few = max(0, guard.policy.min_count - 1)
        # The file as it was read, and the rules for its cells, until its columns have been checked.
        self._raw: RawTable | None = None
        self._rules: Mapping[int, CellRules] = {}
        self._lines = self._train = np.arange(0)
        # [R]: the person of each training row, if `data.cluster` names people.
        self._people: np.ndarray | None = None
        self._sets: list[RowSet] = []
        self._negative: Collection[object] = ()
        # [R]: the weights of the training rows, if they have any.
        self._weights: np.ndarray | None = None
        # For each text column, the categories that this site leaves to others to name.
        self._unnamed: dict[str, dict[str, int]] = {}
        # The values of each part of the study's expressions.
        self._parts: dict[str, np.ndarray] = {}
        # The numeric columns that they read, and the parts that must not combine to isolate anyone.
        self._read: list[np.ndarray] = []
        self._made: dict[str, np.ndarray] = {}
        # For each interaction with categories, its number of cells and each training row's.
        self._cells: dict[str, tuple[int, np.ndarray]] = {}

    def opened(self, setup: Setup, file: DataFile) -> DataFile:
        if self._guard.ledger:
            self._guard.ledger.read(file)
        self._lines = file.lines
        if not isinstance(file, RawTable):
            self._check_arrays(file)
            return file
        self._raw = self._allowed_columns(file, setup)
        return self._raw

    def _check_arrays(self, file: DataFile) -> None:
        if self._policy.columns is None:
            return
        if not isinstance(file, ArrayFile):
            cause = "a LIBSVM file has no names by which its features could be held back"
            return self._refuse("columns", cause, "Give a table, or set that key to all.")
        allowed = set(map(column_key, self._policy.columns))
        for name in filter(None, [*file.used, file.target]):
            if column_key(name) not in allowed:
                self._refuse("columns", f"the study would read {quoted(name)}", _ALLOW_IT)

    def _allowed_columns(self, file: RawTable, setup: Setup) -> RawTable:
        if self._policy.columns is None:
            return file
        allowed, roles = {column_key(str(c)) for c in self._policy.columns}, setup.options.columns
        own = self._guard.own_edits.rename.items()
        allowed |= {column_key(old) for old, new in own if column_key(new) in allowed}
        names = file.names[: file.used_width]
        hidden = [
            at for at, name in enumerate(names) if allowed.isdisjoint({column_key(name), str(at)})
        ]
        asked = [-1 if roles.target is None else roles.target, *roles.use, *roles.by_role.values()]
        asked += [*roles.text, *roles.numeric, *roles.reference]
        asked += where_columns(setup.options.where)
        for edits in (setup.options.edits, *(s.edits for s in self._guard.by_site.values())):
            asked += [*edits.recode, *edits.missing, *edits.scale]
        finder = Finder(names, file.named, Remarks())
        for key in [*asked, *roles.drop]:
            at = key % len(names) if isinstance(key, int) else finder.by_name(key)
            # Without the hidden columns, an index would mean another one.
            is_index = isinstance(key, int) and file.named and key != -1 and hidden
            if (at in hidden and key in asked) or is_index:
                self._refuse(
                    "columns",
                    f"the study names the column {quoted(names[at])} by its place"
                    if is_index
                    else f"the study would read the column {quoted(names[at])}",
                    _ALLOW_IT,
                )
                return file
        # A column keeps its place, with no cells, if the study knows of it anyway.
        dropped = set(map(finder.by_name, roles.drop))
        kept = [
            at for at in range(len(names)) if at not in hidden or at in dropped or not file.named
        ]
        blank = RawColumn(numbers=np.full(len(file.lines), np.nan))
        return replace(
            file,
            names=[names[at] for at in kept],
            columns=[blank if at in hidden else file.columns[at] for at in kept],
            weight=kept.index(file.weight) if file.weight in kept else None,
            has_row_names=file.has_row_names and 0 in kept,
        )

    def labels(self, setup: Setup, counts: Mapping[str, int], what: str) -> None:
        # A column that was chosen by mistake must stay at its site.
        if len(counts) > FEW_CLASSES:
            check_discrete(counts, what, setup.options.classes, whole=False)
        if self._raw and not setup.options.classes.negative:
            advice = f" {OTHER_FAMILIES}" if all(map(is_number, counts)) else ""
            self._require_few_names(what, len(counts), advice)

    def _require_few_names(self, what: str, count: int, advice: str = "") -> None:
        if 0 < self._policy.max_categories < count:
            self._refuse(
                "max_categories",
                f"the {what} has {count:,} different values, which would all be named, and the "
                f"limit is {self._policy.max_categories}",
                "Ask for a study that drops it or merges its values. If they name no people, "
                f"raise that key.{advice}",
            )

    def holders(self, setup: Setup, sites: int) -> None:
        self._guard.check_holders(sites, setup.remarks)

    def may_sketch(self, counts: np.ndarray) -> bool:
        is_many = 0 < self._policy.max_categories < len(counts)
        return not (is_many or is_small(counts, self._policy.min_count).any())

    def moments(self, names: Sequence[str], moments: Moments) -> None:
        sizes = np.hypot(moments.mean, np.sqrt(moments.squares / moments.count.clip(1)))
        unfit = np.flatnonzero((sizes > 0) & (sizes < _SMALLEST) | (sizes > _LARGEST))
        if len(unfit):
            what = f"The column {quoted(names[unfit[0]])}" if names else "A feature"
            raise InputError(
                f"{what} has values of about {sizes[unfit[0]]:.0e}, and masked sums take "
                f"{_SMALLEST:g} to {_LARGEST:g}. Change its unit at every site, with data.scale."
            )

    def matrix(self, train: np.ndarray) -> None:
        self._train = train
        self._guard.check_rows(len(train))
        self._add([RowSet.of("the training rows", "all", np.ones(len(train), bool))])

    def table(
        self,
        setup: Setup,
        site: SiteTable,
        columns: Columns,
        rules: Mapping[int, CellRules],
        roles: Roles,
    ) -> Steps[None]:
        assert self._raw is not None
        raw = replace(self._raw, source=replace(self._raw.source, remarks=Remarks()))
        self._raw, self._rules = raw, rules
        self._train = np.searchsorted(self._lines, site.table.lines[site.train])
        roles = {key: values[site.train] for key, values in roles.items()}
        self._negative, self._weights = setup.options.classes.negative, roles.get("weights")
        ledger = self._guard.ledger
        if "cluster" in roles:
            self._people = roles["cluster"].astype(int)
            if ledger:
                at = site.positions[columns.roles["cluster"]]
                ledger.people = read_cells(raw, {at: rules[at]}).columns[at].as_names()[1]
        raw = take_rows(raw, self._train)
        finder = Finder(columns.names, columns.named, Remarks())
        if ledger:
            # The study can give a column another name, but not change the one in the file.
            edits = self._site_edits(columns, finder).items()
            ledger.site_edits = {column_key(raw.names[site.positions[i]]): e for i, e in edits}
        self.matrix(self._train)
        self._check_edits(
            raw, {at: rules[at] for at in site.positions if at in rules}, finder, site
        )
        self._check_roles(roles)
        sizes = self._sizes_of_edited(site, columns, finder)
        sizes |= {
            f"data.{key}": _mean(np.abs(roles[key]))
            for key in ("weights", "exposure", "offset")
            if key in roles
        }
        outcome = parse_formula(setup.options.formula).outcome if setup.options.formula else None
        if outcome:
            at = site.positions[columns.target]
            table = read_cells(raw, {at: rules[at]})
            variables = TableVariables(table, lambda _: (at, own_cells(table, at, None)))
            sizes |= self._check_parts(variables, [outcome], {}, np.arange(len(raw.lines)))
        return self._require_company(sizes)

    def _site_edits(self, columns: Columns, finder: Finder) -> dict[int, str]:
        """What the study's settings for single sites do to each column that it reads."""
        used = (index for index in range(len(columns.names)) if columns.chosen.get(index) != "drop")
        found = dict.fromkeys(used, "")
        for site, entry in sorted(self._guard.by_site.items()):
            edits = resolve(entry.edits, finder.name_of)
            sources = {finder.by_name(new): old for old, new in edits.rename.items()}
            for index in found:
                by_column = edits.scale, edits.recode, edits.missing
                done: list[object] = [each.get(columns.names[index]) for each in by_column]
                done += [sources.get(index), entry.dialect.missing]
                if any(each is not None for each in done):
                    found[index] += repr([site, *done])
        return found

    def _check_edits(
        self, raw: RawTable, rules: Mapping[int, CellRules], finder: Finder, site: SiteTable
    ) -> None:
        """Each value that the study's recodings and missing marks bring about needs enough rows."""
        own, dialect = resolve(self._guard.own_edits, finder.name_of), raw.source.dialect
        trusted = replace(dialect, missing=self._guard.own_marks)
        unedited = replace(raw, source=replace(raw.source, dialect=trusted))
        sets, changed = [], {}
        for index, at in enumerate(site.positions):
            name, rule = finder.names[index], rules.get(at)
            alone = cell_rules(name, [own])
            before = rule and replace(rule, missing=alone.missing, recodes=alone.recodes)
            if not (rule and before):
                continue
            changed[at] = np.zeros(len(raw.lines), bool)
            if before == rule and trusted == dialect:
                continue
            old_names, old = read_cells(unedited, {at: before}).columns[at].as_names()
            column = read_cells(raw, {at: rule}).columns[at]
            names, new = column.as_names()
            if self._guard.has_own_settings and len(old_names) > 1 and not names:
                cause = f"the study's data.by_site would blank the column {quoted(name)} here"
                self._refuse("min_sites", f"{cause}, which leaves it to other sites", _CHANGE_IT)
            changed[at] = np.array([*old_names, ""])[old] != np.array([*names, ""])[new]
            are_words = not any(map(is_number, names))
            made = np.unique(new[changed[at]])
            # Beside great round numbers, the values that stay would show in a sum's last digits.
            if any(is_number(names[code]) for code in made if code >= 0):
                what = f"the values that the study leaves in the column {quoted(name)}"
                self._require_people(what, ~np.isin(new, [*made, -1]))
            for code in made:
                members = new == code
                value = quoted(names[code]) if code >= 0 else "missing"
                what = f"the rows in which the study makes the column {quoted(name)} {value}"
                # A value that only gets another name picks no rows of its own.
                is_renamed = np.array_equal(members, old == old[members][0])
                # Categories have their own rule.
                if not (is_renamed and are_words and code >= 0):
                    self._require_people(what, members)
                    self._require_weight(what, members)
                if is_renamed:
                    sets.append(RowSet.of(what, "data", members))
                else:
                    self._add_condition(what, members, new >= 0)
        # Beside a study that left them as they were, the changed cells stand alone.
        for at, members in changed.items():
            what = f"the rows in which the study changes the column {quoted(raw.names[at])}"
            sets.append(RowSet.of(what, f"changes of {column_key(raw.names[at])}", members))
        self._add(sets)

    def _check_roles(self, roles: Roles) -> None:
        offset = offset_of(roles)
        if not len(self._train):
            return
        family = self._guard.plan.job.model.family
        if offset is not None and family == "gaussian":
            self._require_spread("the offset", offset, [])
        elif offset is not None and family != "poisson":
            # A Hessian may sum only the rows whose offset is near some level in the middle.
            bands = disclosure.bands(offset)
            if is_small(np.array(self._people_by_cell(bands, 0)[1:-1]), self._few + 1).any():
                self._refuse_few("an offset that is far from all others would be that of")
        for what, values in self._amounts(self._weights, offset).items():
            if disclosure.is_dominated(values, self._people, self._few):
                self._refuse_few(f"nearly all {what} would be that of")

    def _amounts(
        self, weights: np.ndarray | None, offset: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """How much each row counts in the sums."""
        amounts = {} if weights is None else {"the weight": weights}
        if offset is not None and self._guard.plan.job.model.family != "gaussian":
            effects = np.exp(offset - offset.max()) * amounts.get("the weight", 1)
            amounts["the offset's or the exposure's effect"] = effects
        return amounts

    def _sizes_of_edited(
        self, site: SiteTable, columns: Columns, finder: Finder
    ) -> dict[str, float]:
        """This site's part in each total that the study's settings for single sites bear on."""
        sizes = {}
        for entry in self._guard.by_site.values():
            edits = resolve(entry.edits, finder.name_of)
            names = [*edits.scale, *edits.recode, *edits.missing, *edits.rename.values()]
            for index in map(finder.by_name, names):
                if index < 0 or columns.chosen.get(index) == "drop":
                    continue
                name, column = quoted(columns.names[index]), site.column(index)
                sizes[f"the column {name}, which data.by_site changes"] = _variety(column, site)
                found, codes = column.as_names(site.rows)
                for value in filter(None, edits.recode.get(columns.names[index], {}).values()):
                    has_it = (code := find_value(found, value)) >= 0 and (codes == code).any()
                    sizes[f"the value {quoted(value)} that data.by_site gives {name}"] = has_it
        return sizes

    def fields(self, site: SiteTable, fields: Sequence[Field]) -> None:
        has_classes, groups = LABELS.applies(self._guard.plan), {}
        for index, field in enumerate(fields):
            what, column = f"column {quoted(field.name)}", site.column(index)
            if field.role == "label" and self._negative:
                self._check_merged(*column.as_names(site.rows))
            elif field.role == "text" or (field.role == "label" and has_classes):
                names, codes = column.as_names(site.rows)
                if field.role == "text":
                    self._require_few_names(what, len(names))
                    counts = RawLabels(names, codes).counts()
                    self._unnamed[field.name] = self._thinned(site.positions[index], counts)
                for code, name in enumerate(names[:_MOST_SETS]):
                    groups[f"{quoted(name)} in the {what}"] = members = codes == code
                    self._require_clusters(f"{quoted(name)} in the {what}", members)
            elif field.role != "ignored":
                values = column.numbers[site.rows]
                if field.role == "number":
                    self._require_clusters(f"the mean of the {what}", ~np.isnan(values))
                if len(found := np.unique(values[~np.isnan(values)])) == 2:
                    groups |= {f"{value:g} in the {what}": values == value for value in found}
        self._add([RowSet.of(name, "data", members) for name, members in groups.items()])
        self._raw = None

    def _check_merged(self, names: list[str], codes: np.ndarray) -> None:
        """From a column of many values, such as ids, `data.negative` can pick any rows at all."""
        what = "the outcome that data.negative makes"
        is_case = label_values(names, self._negative)[codes] == 1
        if len(names) > FEW_VALUES:
            return self._add_condition(what, is_case)
        for side in (is_case, ~is_case):
            self._require_clusters(f"one side of {what}", side)
            self._add([RowSet.of(what, origin, side) for origin in ("data", "outcome")])

    def _thinned(self, at: int, counts: Mapping[str, int]) -> dict[str, int]:
        """The categories of a column that are rare in the training rows, but not in the file."""
        assert self._raw is not None
        rare = {name: rows for name, rows in counts.items() if 0 < rows <= self._few}
        if not rare:
            return {}
        column = read_cells(self._raw, {at: self._rules[at]}).columns[at]
        in_file = RawLabels(*column.as_names()).counts()
        return {name: rows for name, rows in rare.items() if in_file.get(name, 0) > self._few}

    def nameable(self, column: str, counts: Mapping[str, int]) -> Mapping[str, int]:
        return {name: rows for name, rows in counts.items() if name not in self._unnamed[column]}

    def named(self, column: str, by_site: Sequence[Sequence[str]]) -> None:
        for name, rows in self._unnamed[column].items():
            what = f"the category {quoted(name)} of the column {quoted(column)}"
            self._guard.check_unnamed(what, rows, sum(name in names for names in by_site))

    def _require_clusters(self, what: str, members: np.ndarray) -> None:
        """Each message is checked for its rows, but those may be fewer people."""
        if self._people is not None:
            self._require_people(what, members)

    def expressions(
        self, variables: TableVariables, texts: Sequence[str], centres: Centres, rows: np.ndarray
    ) -> Steps[None]:
        return self._require_company(self._check_parts(variables, texts, centres, rows))

    def _check_parts(
        self, variables: TableVariables, texts: Sequence[str], centres: Centres, rows: np.ndarray
    ) -> dict[str, float]:
        """Check every part of these expressions. Returns how much each varies at this site."""
        sizes = {}
        for text in texts:
            if column_name(parse_expression(text)):
                continue
            parts: dict[str, np.ndarray] = {}
            values = evaluate(text, variables, centres, parts.__setitem__)[rows]
            sizes[f"the term {quoted(text)}"] = _deviation(values)
            self._made[text] = values
            self._parts |= {part: values[rows] for part, values in parts.items()}
            for part in parts if len(rows) else ():
                values, what = self._parts[part], f"the expression {quoted(part)}"
                if len(np.unique(values)) == 2:
                    self._add_condition(what, values == values[0])
                else:
                    self._made[part] = values
                self._require_spread(what, values, _inputs(part, variables, rows))
            self._read += _inputs(text, variables, rows)
        if sizes and len(rows):
            self._require_no_difference([t for t in texts if t in self._made], [], [])
        return sizes

    def _require_no_difference(
        self, texts: Sequence[str], made: list[np.ndarray], given: list[np.ndarray]
    ) -> None:
        """Parts count too, since a sum of whole numbers keeps a small part in its decimals."""
        made, given = [*self._made.values(), *made], [*self._read, *given]
        if made and self._few and disclosure.isolates(made, given, self._few):
            self._refuse_few(f"some difference of {listed(texts)} and their parts would be about")

    def formula(
        self,
        formula: Formula,
        variables: TableVariables,
        values: list[np.ndarray],
        rows: np.ndarray,
    ) -> Steps[None]:
        if len(rows):
            self._check_combinations(formula, variables, values, rows)
        sizes, codes = [len(factor.categories) for factor in formula.factors], list(values)
        # A number with two values makes cells too.
        flags = [int(_has_other_values(x)) for x in (*values, *self._parts.values())]
        has_two, are_conditions = np.split(
            (yield from total(CODINGS, [flags])).sum == 0, [len(values)]
        )
        conditions = {
            part: self._parts[part] == 1 for part in compress(self._parts, are_conditions)
        }
        self._parts, self._made, self._read = {}, {}, []
        for index in np.flatnonzero(has_two & (np.array(sizes) == 0)):
            sizes[index], codes[index] = 2, values[index] == 1
        columns = dict(zip(formula.columns, formula.matrix(values).T, strict=True))
        alone, crossed = {}, {}
        for term in formula.terms:
            name = quoted(formula.name_of(term))
            filled = [int(np.count_nonzero(columns[column])) for column in term.columns]
            if categorical := [f for f in term.factors if sizes[f]]:
                shape = [sizes[f] for f in categorical]
                cells = np.ravel_multi_index([codes[f].astype(int) for f in categorical], shape)
                filled += self._people_by_cell(cells, math.prod(shape))
            if len(term.factors) == 1:
                alone[f"a part of the term {name}"] = filled
                continue
            crossed[f"a cell of the interaction {name}"] = filled
            if categorical:
                self._cells[f"the interaction {name}"] = math.prod(shape), cells
                self._guard.blurs_hessians = self._guard.strictest_cell[0] > 0
        yield from together(
            self._require_counts(alone),
            self._require_cells(crossed),
            self._require_overlaps(conditions),
        )

    def _require_overlaps(self, conditions: Mapping[str, np.ndarray]) -> Steps[None]:
        """A Hessian has the product of any two terms, and so sums the rows that meet both of two
        conditions. If those are few here, other sites must have enough of them.
        """
        counts = {
            f"{quoted(a)} together with {quoted(b)}": self._people_by_cell(
                2 * conditions[a] + conditions[b], 4
            )
            for a, b in combinations(conditions, 2)
        }
        if needed := self._guard.strictest_count:
            for what, pooled in (yield from _capped_totals(counts, needed)).items():
                is_thin = is_small(np.array(counts[what]), self._policy.min_count)
                if (is_thin & (pooled < 2 * needed)).any():
                    self._guard.check_overlap(what)

    def _require_counts(self, counts: Mapping[str, list[int]]) -> Steps[None]:
        """The pooled counts of a term by itself, such as of a flag that one person has."""
        if needed := self._guard.strictest_count:
            for what, pooled in (yield from _capped_totals(counts, needed)).items():
                if is_small(pooled, self._policy.min_count).any():
                    self._guard.check_count(what)

    def _check_combinations(
        self,
        formula: Formula,
        variables: TableVariables,
        values: list[np.ndarray],
        rows: np.ndarray,
    ) -> None:
        """Terms that are harmless alone may single someone out in a product or a difference."""
        made, given, bases = [], {}, []
        # Knots that the study places itself may cut off a few rows.
        placed = [f.name for f in parse_formula(formula.text).factors if _has_given_knots(f)]
        for index, (factor, x) in enumerate(zip(formula.factors, values, strict=True)):
            if factor.kind != "category":
                given[index] = _inputs(factor.expression, variables, rows)
            if factor.kind != "category" and factor.column is None:
                made.append(factor.name)
            if factor.name in placed:
                made.append(factor.name)
                bases += list(factor.basis(x))
        for term in formula.terms:
            numbers = [f for f in term.factors if formula.factors[f].kind == "number"]
            if len(numbers) > 1 and any(formula.factors[f].name in made for f in numbers):
                product = np.prod([values[f] for f in numbers], 0)
                inputs = [x for f in numbers for x in given[f]]
                self._require_spread(f"the term {quoted(formula.name_of(term))}", product, inputs)
        self._require_no_difference(made, bases, [x for each in given.values() for x in each])

    def design(self, design: Design, fold_of: np.ndarray | None) -> Steps[None]:
        """The rows as the solver gets them, with their classes' weights, and any folds."""
        job, kinds = self._guard.plan.job, design.family.kinds(design.labels)
        cells = {f"a cell of {name}": cells for name, (_, cells) in self._cells.items()}
        cells["the rows of one outcome"] = kinds
        steps = []
        if fold_of is not None:
            steps.append(self._folds(fold_of, job.model.cv_folds))
            folded = {name: of * job.model.cv_folds + fold_of for name, of in cells.items()}
            cells |= {f"{name} in a fold of l2=cv": of for name, of in folded.items()}
        self._require_shared_weight(design.response, cells)
        # Cox's model learns nothing at a site with no event, and Table 1 sums each outcome apart.
        holds: dict[str, float] = {}
        if not design.family.has_independent_rows:
            holds["the rows with an event"] = bool(kinds.any())
        elif job.data.where is not None:
            holds["the cases that data.where leaves"] = bool(kinds.any())
            holds["the first class that data.where leaves"] = bool(design.classes) and 0 in kinds
        yield from together(*steps, self._require_company(holds))

    def _require_shared_weight(self, response: Response, cells: Mapping[str, np.ndarray]) -> None:
        """Three people may have a great weight, and yet only one of them be ill, or a woman."""
        rows = len(response.weights)
        amounts = self._amounts(response.weights, response.offset) if rows else {}
        for what, values in amounts.items():
            sets = ((each.name, np.unpackbits(each.bits, count=rows) > 0) for each in self._sets)
            parts = ((name, of == cell) for name, of in cells.items() for cell in np.unique(of))
            for name, members in chain(sets, parts) if np.ptp(values) else ():
                if disclosure.is_dwarfed_among(values, members, self._people, self._few):
                    self._refuse_few(f"nearly all {what} in {name} would be that of")

    def _folds(self, fold_of: np.ndarray, folds: int) -> Steps[None]:
        """The difference of two folds' sums is about the rows of those folds."""
        counts = {"a fold of l2=cv": self._people_by_cell(fold_of, folds)}
        for name, (size, cells) in self._cells.items():
            crossed = self._people_by_cell(cells * folds + fold_of, size * folds)
            counts[f"a cell of {name} in a fold of l2=cv"] = crossed
        return self._require_cells(counts)

    def _people_by_cell(self, cells: np.ndarray, size: int) -> list[int]:
        if self._people is not None:
            cells = np.unique(np.c_[cells, self._people], axis=0)[:, 0]
        return np.bincount(cells, minlength=size).tolist()

    def _require_cells(self, counts: Mapping[str, list[int]]) -> Steps[None]:
        """Each site adds at most k to a cell's count. If that reaches 2k, then k remain when any
        one site takes its own away.
        """
        needed = self._guard.strictest_cell[0]
        # Robust errors sum each cell once more, with other weights, which helps to solve for rows.
        if SANDWICH.applies(self._guard.plan):
            needed *= 2
        if needed:
            for what, pooled in (yield from _capped_totals(counts, needed)).items():
                if is_small(pooled, 2 * needed).any():
                    self._guard.check_cell(what, needed)

    def _require_company(self, sizes: Mapping[str, float]) -> Steps[None]:
        """Enough sites must add to each total, in like measure, or it would be one site's own."""
        if not sizes:
            return
        flags = np.zeros((len(sizes), _SIZES), int)
        for row, size in zip(flags, sizes.values(), strict=True):
            if size > _SMALLEST:
                row[min(_SIZES - 1, int(2 * math.log10(size / _SMALLEST)))] = 1
        pooled = yield from total(SPREADS, [flags], detail=listed(sizes, show=str))
        for what, sites in zip(sizes, pooled.sum, strict=True):
            if sites.any():
                top = np.flatnonzero(sites)[-1]
                self._guard.check_company(what, int(sites[max(0, top - _NEAR_SIZES) :].sum()))

    def _add_condition(
        self, what: str, members: np.ndarray, filled: np.ndarray | bool = True
    ) -> None:
        sides = members, ~members & filled
        for side in sides:
            self._require_people(f"one side of {what}", side)
        self._add([RowSet.of(what, "study", side) for side in sides])

    def _add(self, sets: list[RowSet]) -> None:
        """Check sets of rows that will be summed against the others, and against the ledger."""
        known = {(each.origin, each.bits.tobytes()) for each in self._sets}
        sets = [each for each in sets if (each.origin, each.bits.tobytes()) not in known]
        for each in sets:
            for twin in disclosure.near_twins(
                each, self._sets, self._people, self._policy.min_count
            ):
                self._refuse_few(f"{each.name} and {twin.name} would differ by")
            self._sets.append(each)
        if sets and self._guard.ledger:
            self._guard.check_ledger(self._train, sets)

    def _require_people(self, what: str, members: np.ndarray) -> None:
        if 0 < disclosure.count_people(members, self._people) < self._policy.min_count:
            self._refuse_few(f"{what} would rest on")

    def _require_weight(self, what: str, members: np.ndarray) -> None:
        if self._weights is None:
            return
        if disclosure.is_dwarfed(self._weights * members, self._people, self._few):
            self._refuse_few(f"nearly all the weight of {what} would be that of")

    def _require_spread(self, what: str, values: np.ndarray, inputs: list[np.ndarray]) -> None:
        if disclosure.is_concentrated(values, inputs, self._people, self._few, self._weights):
            self._refuse_few(f"nearly all the variation of {what} would be that of")

    def _refuse_few(self, cause: str) -> None:
        self._refuse("min_count", f"{cause} fewer than {self._policy.min_count} people", _CHANGE_IT)

    def _refuse(self, key: str, cause: str, remedy: str) -> None:
        self._guard.refuse(Refusal(f"policy.{key}", cause, remedy))


def _capped_totals(counts: Mapping[str, list[int]], most: int) -> Steps[dict[str, np.ndarray]]:
    """Each site adds at `most` so many, which is all that a rule needs to know."""
    steps = (total(CELL_COUNTS, [np.minimum(np.array(own, int), most)]) for own in counts.values())
    totals = yield from together(*steps)
    return {what: each.sum for what, each in zip(counts, totals, strict=True)}


def _inputs(text: str, variables: TableVariables, rows: np.ndarray) -> list[np.ndarray]:
    """The numeric columns that an expression reads."""
    cells = (variables.read(name)[1] for name in set(Outline(parse_expression(text)).columns))
    return [column[rows] for column in cells if isinstance(column, np.ndarray)]


def _has_given_knots(factor: Factor) -> bool:
    inner = factor.knots[1:-1] if factor.kind == "bs" else factor.knots
    return bool(inner) and None not in inner


def _deviation(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return float(values.std()) if len(values) and np.ptp(values) else 0.0


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else 0.0


def _variety(column: Column, site: SiteTable) -> float:
    """The standard deviation of its numbers or, if it has none, whether it has several words."""
    return _deviation(column.numbers[site.rows]) or float(len(column.as_names(site.rows)[0]) > 1)


def _has_other_values(values: np.ndarray) -> bool:
    """Whether a column is coded in none of the usual ways for two values."""
    return not any(np.isin(values, (1, other)).all() for other in (0, 2, -1))
