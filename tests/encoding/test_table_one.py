"""table1.csv against pandas, and what can't be worked out from it."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from commands import train_here
from fitted import clinic, fit_sites
from outcomes import cohort
from scipy import linalg
from threaded_sites import at_sites

from torch_hiso.encoding.features.layout import Field
from torch_hiso.encoding.table_one import Descriptives, table_one


def table_one_of(run):
    table = pd.read_csv(run / "table1.csv", dtype={"category": str})
    return (
        table.fillna({"variable": "", "category": ""})
        .set_index(["outcome", "variable", "category"])
        .sort_index()
    )


@pytest.mark.parametrize(
    ("family", "keys", "groups", "more"),
    [
        ("logistic", [], ["outcome=0", "outcome=1"], []),
        ("gaussian", [], [], ["outcome"]),
        ("poisson", ["data.exposure=years"], ["outcome=0", "outcome>0"], ["years", "outcome"]),
        ("cox", ["data.time=days"], ["censored", "event"], ["days"]),
    ],
)
def test_it_describes_the_repeated_rows(tmp_path, family, keys, groups, more):
    table = cohort(family, 600)
    table.loc[::5, "age"], table.loc[::7, "ward"] = None, None
    keys = [*keys, f"family={family}", "data.weights=people", "data.use=[dose,ward,age]"]
    fit_sites(table, tmp_path, *keys, "max_steps=1")
    order = pd.read_csv(tmp_path / "run/table1.csv").variable.dropna().unique()
    assert list(order) == ["dose", "ward", "age", *more]
    found, table = table_one_of(tmp_path / "run"), table.loc[table.index.repeat(table.people)]
    parts = {"overall": table} | {g: table[(table.outcome > 0) == k] for k, g in enumerate(groups)}
    assert set(found.index.levels[0]) == set(parts)
    for (group, rows), name in product(parts.items(), order):
        cell, column = found.loc[group, name, ""], rows[name]
        assert [cell["count"], cell.missing] == [column.count(), column.isna().sum()]
        if name != "ward":
            assert [cell["mean"], cell.sd] == pytest.approx([column.mean(), column.std()], rel=1e-9)
        for ward, own in rows.groupby("ward"):
            cell = found.loc[group, "ward", ward]
            assert [cell["count"], cell.share] == pytest.approx([len(own), len(own) / len(rows)])
            assert cell.events == own.outcome.sum() if groups else np.isnan(cell.events)


def test_one_person_shows_in_no_count_and_no_mean(tmp_path):
    table = clinic().assign(flag=0, arm="a")
    ill = table.index[table.outcome == 1]
    table.loc[ill[0], ["flag", "age"]] = 1, None
    table.loc[table.index[table.outcome == 0][:50], "flag"] = 1
    # The north has many ill patients in this arm, and could take them from the total.
    table.loc[(table.site == "north") & (table.age > 60), "arm"] = "b"
    table.loc[ill[table.site[ill] == "west"][0], "arm"] = "b"
    table.loc[(table.arm == "a") & (table.age < 50), "arm"] = "c"
    fit_sites(table, tmp_path, "max_steps=1")
    found = table_one_of(tmp_path / "run")
    assert found.xs("age", level=1)[["count", "missing"]].isna().all(axis=None)
    assert found.loc["outcome=1", "age", ""]["mean"] == round(table.age[ill].mean(), 1)
    assert found.xs("flag", level=1)["mean"].isna().tolist() == [True, True, False]
    arms = found.loc["outcome=1", "arm"]["count"]
    assert arms[["b"]].isna().all()
    assert arms[["a", "c"]].isna().sum() == 1
    assert found.loc["overall", "ward"]["count"].notna().all()

    table.drop(columns="site").to_csv(tmp_path / "all.csv", index=False)
    train_here(tmp_path, "data=file", f"data.path={tmp_path}/all.csv", "data.target=outcome")
    assert table_one_of(tmp_path).loc["outcome=1", "age", ""].missing == 1


@pytest.mark.parametrize("seed", range(25))
def test_no_site_can_work_out_a_small_group(seed):
    """No cell, and no sum of blank cells, is both small and determined by linear algebra."""
    random = np.random.default_rng(seed)
    sites, levels, groups = random.integers((1, 3, 2), (5, 7, 5))
    counts = random.poisson(
        random.choice([0, 0.4, 9], (sites, levels, 1), p=(0.2, 0.15, 0.65)) * np.ones(groups)
    )
    variable = Field("x", "text", categories=tuple(map(str, range(levels - 1))))

    def work(group):
        own = np.vstack([counts[group.rank].sum(0), counts[group.rank]])[..., None] * [1, 1, 0, 0]
        described = Descriptives([variable], [1], list("abcd")[:groups], [own])
        return group.masked.run(table_one(described, 3, []))

    _, whole, *lines = at_sites("ring" if sites > 2 else "path", int(sites), work, min_count=3)[0]
    shown = np.array(
        [*([c.rows for c in line] for line in lines), [c.missing for c in whole]], float
    )
    pooled = counts.sum(0)
    is_shown = ~np.isnan(shown)
    assert (shown[is_shown] == np.c_[pooled.sum(1), pooled][is_shown]).all()
    cells = np.eye(pooled.size).reshape(levels, groups, -1)
    known = [*cells[is_shown[:, 1:]], *cells.sum(1)[is_shown[:, 0]], *cells.sum(0)]
    blank = cells * ~is_shown[:, 1:, None]
    asked = np.array([*cells.reshape(pooled.size, -1), *cells.sum(1), *blank.sum(1), *blank.sum(0)])
    follows = np.abs(asked @ linalg.null_space(known)).sum(1) < 1e-9
    for rest in (pooled, *(pooled - counts)):
        values = asked[follows] @ rest.ravel()
        # Each outcome's rows are known from the set-up.
        assert set(values) & {1, 2} <= set(rest.sum(0))
    assert is_shown.all() or ((counts > 0) & (counts < 3)).any()
