"""How sites with tables agree on their columns, and on which ones the user's keys name."""

from dataclasses import dataclass, replace
from typing import Any

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.base.settings.data import ColumnRoles
from torch_hiso.encoding.features.columns import Finder, match_names, positions_of
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import COLUMN_NAMES
from torch_hiso.exchange.steps import Steps, reveal
from torch_hiso.files.cells.raw_table import RawTable, review_last_as_label
from torch_hiso.files.cells.spelling import column_key


@dataclass(frozen=True)
class Columns:
    """The job's columns, in the order of the first file that has a header."""

    names: list[str]
    named: bool
    target: int
    chosen: dict[int, str]  # "drop", "text", "numeric" or, in C(), "category", where settled
    positions: list[list[int]]  # for each site here, where it keeps each column, or -1
    roles: dict[str, int]  # the column of data.weights and its kin, which is "role" if no feature
    by_formula: bool = False

    @property
    def used(self) -> list[int]:
        """Those that may become features."""
        others = (index for index in range(len(self.names)) if index != self.target)
        return [index for index in others if self.chosen.get(index) not in ("drop", "role")]

    def role_positions(self, positions: list[int]) -> dict[str, int]:
        """Where the site with these `positions` keeps the column of each role."""
        return {key: positions[index] for key, index in self.roles.items()}


def reveal_headers(tables: list[RawTable]) -> Steps[list[Any]]:
    headers = [
        {"names": t.names[: t.used_width], "named": t.named, "indices": t.row_indices}
        | ({} if t.weight is None else {"weight": t.names[t.weight]})
        for t in tables
    ]
    names = tables[0].names[: tables[0].used_width]
    return reveal(COLUMN_NAMES, headers, detail=listed(names, len(names), repr))


def agree_columns(
    tables: list[RawTable], sites: list[Any], roles: ColumnRoles, remarks: Remarks
) -> Columns:
    """`sites` are the headers of all sites."""
    first = next((site for site in sites if site["named"]), None)
    names = (first or max(sites, key=lambda site: len(site["names"])))["names"]
    if len(names) < 2:
        raise InputError(
            f"{tables[0].source.path} was read as a single column, but training needs a label and "
            "a feature. Set data.separator or, if it is LIBSVM text, data.format=libsvm."
        )
    finder = Finder(names, first is not None, remarks)
    for name in (*roles.use, roles.target) if roles.by_formula else ():
        if name is not None:
            Finder(names, first is not None, remarks, prefix="").find(name, "formula")
    target = len(names) - 1 if roles.target is None else finder.find(roles.target, "target")
    if roles.target is None:
        review_last_as_label(names, remarks)
    # A column that only later sites have can still be left out.
    others = {name for site in sites if site["named"] for name in site["names"]} - set(names)
    extra = {column_key(name) for name in others}
    chosen = _choose(finder, roles, target, extra)
    roles = _with_declared_weights(roles, tables, sites, finder, remarks.notices)
    by_role = {key: finder.find(column, key) for key, column in roles.by_role.items()}
    for key, index in by_role.items():
        if index == target and key == "weights" and any("weight" in site for site in sites):
            raise InputError(
                f"{quoted(names[index])} would be the outcome, but holds the weights of SPSS's "
                "WEIGHT BY. Name the outcome with data.target."
            )
        if index == target:
            raise InputError(
                f"data.{key} names {quoted(names[index])}, which is the outcome. Name the outcome "
                "with data.target; for family=cox it is the column of events."
            )
        if not roles.use or chosen.get(index) == "drop":
            chosen[index] = "role"
    if not roles.use:
        extra &= {column_key(str(key)) for key in roles.drop}
    wanted = {names[finder.find(column, "use")] for column in roles.use} | {names[target]}
    wanted |= {names[index] for index, key in chosen.items() if key != "drop"}
    for name in (site["names"][at] for site in sites for at in site["indices"]):
        index = finder.by_name(name)
        if name in wanted or index in chosen or (index < 0 and column_key(name) in extra):
            continue
        extra.add(column_key(name))
        chosen |= {index: "drop"} if index >= 0 else {}
        text = (
            f"The column {quoted(name)} is a row index, as pandas and R write one, and is left "
            "out. data.numeric or data.text would keep it."
        )
        remarks.notice("index", quoted(name), text)
    dropped = {index for index, key in chosen.items() if key == "drop"}
    indices = first["indices"] if first else []
    positions = [_locate(table, names, dropped, extra, indices) for table in tables]
    return Columns(names, first is not None, target, chosen, positions, by_role, roles.by_formula)


def _with_declared_weights(
    roles: ColumnRoles, tables: list[RawTable], sites: list[Any], finder: Finder, notices: list[str]
) -> ColumnRoles:
    """SPSS's WEIGHT BY stands for data.weights, unless that is set or its column is dropped."""
    names = [site["weight"] for site in sites if "weight" in site]
    if not names:
        return roles
    index, declared = finder.by_name(names[0]), f"SPSS's WEIGHT BY names {quoted(names[0])}"
    dropped = {column_key(finder.names[k] if isinstance(k, int) else k) for k in roles.drop}
    if roles.weights is not None or dropped.issuperset(map(column_key, names)):
        if roles.weights is None or finder.find(roles.weights, "weights") != index:
            notices.append(f"{declared}, but data.weights or data.drop overrules it.")
        return roles
    if list(map(column_key, names)) != [column_key(names[0])] * len(sites):
        raise InputError(
            f"{declared}, but not at all sites. Give every file that column, with 1 for a single "
            "person, and name it in data.weights. Or list it in data.drop to count each row once."
        )
    for table in tables:
        assert table.weight is not None
        people = sum(float(cell) for cell in table.columns[table.weight].cells() if cell)
        text = (
            f": {declared}, which is taken as data.weights, so its rows stand for {people:,.10g} "
            "people. List that column in data.drop to count each row once."
        )
        table.source.notice(f"weights of {table.source.path}", text)
    return replace(roles, weights=index)


def _choose(finder: Finder, roles: ColumnRoles, target: int, extra: set[str]) -> dict[int, str]:
    """What the user's lists say of each column. `extra` are those that the first site lacks."""
    names, chosen = finder.names, {target: "target"}
    for key in ("drop", "text", "numeric"):
        for column in getattr(roles, key):
            if key == "drop" and column_key(str(column)) in extra and finder.by_name(column) < 0:
                continue
            index = finder.find(column, key)
            if chosen.setdefault(index, key) != key:
                other = "is the label" if index == target else f"data.{chosen[index]} lists too"
                raise InputError(
                    f"data.{key} lists the column {quoted(names[index])}, which {other}. "
                    "Remove it from the list, or choose another label with data.target."
                )
    del chosen[target]
    if not roles.use:
        return chosen
    used = {finder.find(column, "use") for column in roles.use}
    if roles.by_formula:
        # A formula is changed often, so the lists may name columns that it lacks.
        chosen = {index: key for index, key in chosen.items() if index in used}
        if dropped := [names[index] for index, key in chosen.items() if key == "drop"]:
            raise InputError(f"The formula has {listed(dropped)}, which data.drop lists.")
        for index in map(finder.by_name, roles.categorical):
            chosen[index] = "text" if chosen.get(index) == "text" else "category"
    elif target in used and roles.target is None:
        raise InputError(
            f"data.use lists {quoted(names[target])}, which as the last column would be the label. "
            "Name the label with data.target."
        )
    for index, key in chosen.items():
        if (index in used) == (key == "drop"):
            raise InputError(
                f"data.{key} lists the column {quoted(names[index])}, but data.use "
                f"{'does too' if index in used else 'does not'}. Change one of the lists."
            )
    return dict.fromkeys(set(range(len(names))) - used - {target}, "drop") | chosen


def _locate(
    table: RawTable, names: list[str], dropped: set[int], extra: set[str], indices: list[int]
) -> list[int]:
    if not table.named:
        if not table.used_width <= len(names) <= len(table.names):
            rest = [
                index for index in range(len(names)) if index not in dropped or index not in indices
            ]
            if table.used_width <= len(rest) <= len(table.names):
                return positions_of(rest, len(names))
            raise InputError(
                f"{table.source.path} has {table.used_width} columns and no header, but another "
                f"site has {len(names)}. Give every file the same columns."
            )
        return list(range(len(names)))
    present = table.names[: table.used_width]
    positions = match_names(names, present)
    lacking = [names[i] for i, at in enumerate(positions) if at < 0 and i not in dropped]
    surplus = [present[at] for at in sorted(set(range(len(present))) - set(positions))]
    surplus = [name for name in surplus if column_key(name) not in extra]
    if lacking or surplus:
        faults = [f"{how} {listed(x)}" for how, x in (("lacks", lacking), ("adds", surplus)) if x]
        raise InputError(
            f"{table.source.path} does not have the first site's columns: it "
            f"{' and '.join(faults)}. Give them the same names with rename in data.by_site, add "
            "them with empty cells, or list them in data.drop."
        )
    return positions
