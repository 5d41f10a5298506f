"""report.html, read back as a browser would parse it."""

import shlex
from datetime import date
from html.parser import HTMLParser
from importlib.metadata import version
from xml.etree.ElementTree import TreeBuilder

import numpy as np
import pytest
import statsmodels.api as sm
from commands import SMALL, command_here, gap, train_here
from fitted import clinic, design_of, fit_sites, site_files, table_of

from torch_hiso.errors import HisoError
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.run.display.report.figures import Axis, graph_view
from torch_hiso.run.run import Diverged, Run

INFER = ("l2=0", "inference=true", "report=true")


class Page(HTMLParser):
    def __init__(self, run):
        super().__init__()
        self._builder = TreeBuilder()
        self.feed((run / "report.html").read_text("utf-8"))
        self.root = self._builder.close()
        self.text = " ".join("".join(self.root.find("body").itertext()).split())

    def handle_starttag(self, tag, attributes):
        self._builder.start(tag, dict(attributes))
        if tag == "meta":
            self._builder.end(tag)

    def handle_endtag(self, tag):
        assert self._builder.end(tag).tag == tag

    def handle_data(self, data):
        self._builder.data(data)

    def by_id(self, name):
        return self.root.find(f".//*[@id='{name}']")

    def rows(self, name):
        rows = self.by_id(name).findall("tbody/tr")
        return [["".join(cell.itertext()).strip() for cell in row] for row in rows]


def test_the_page_shows_what_statsmodels_finds(tmp_path):
    table = clinic()
    result, _ = fit_sites(table, tmp_path, *INFER, "site_intercepts=true")
    page, fit = Page(tmp_path / "run"), sm.Logit(table.outcome, design_of(table, True)).fit(disp=0)
    rows = page.rows("slopes")
    assert [row[0] for row in rows] == [
        "age",
        "ward=east",
        "ward=mid",
        "ward=top",
        "dose, per 0.001",
    ]
    wards = table.groupby("ward").outcome.agg(["size", "sum"])
    assert [row[1:3] for row in rows[1:4]] == wards.astype(str).values.tolist()
    assert rows.pop(1)[4:] == ["1", "reference"]
    shown = [[row[4], *row[5].split(" to ")] for row in rows]
    logs = np.c_[fit.params, fit.conf_int()][3:] * [[1], [1], [1], [0.001]]
    assert shown == [[f"{ratio:.3f}" for ratio in row] for row in np.exp(logs)]
    ages = [table.age, *(own for _, own in table.groupby("outcome").age)]
    assert page.rows("table-one")[1][1:] == [f"{a.mean():.1f} ({a.std():.1f})" for a in ages]
    assert "Outcome: “outcome”, the class “1” against “0”." in page.text
    assert f"Fitted on {date.today()} with torch-hiso {version('torch-hiso')}." in page.text
    assert "Terms: 4, beside the intercepts." in page.text
    assert "penalised" not in page.text

    def places(path, attribute):
        return [float(e.get(attribute)[:-1]) for e in page.by_id("slopes").findall(path)]

    ticks = [np.log(float(text.text)) for text in page.by_id("slopes").iter("text")]
    expected = np.interp(np.insert(logs[:, 0], 1, 0), ticks, places(".//text", "x"))
    np.testing.assert_allclose(places(".//circle", "cx"), expected, atol=0.2)

    counts = table.groupby(["site", "outcome"]).size().unstack().to_numpy()
    assert [row[3:5] for row in page.rows("sites")] == counts.astype(str).tolist()
    assert [r[1:] for r in page.rows("train-confusion")] == (
        fit.pred_table().astype(int).astype(str).tolist()
    )
    assert ["the run's total", str(result["rounds"])] in [r[:2] for r in page.rows("traffic")]


def test_users_text_stays_text_and_nothing_is_fetched(tmp_path):
    names = {"age": "<script>alert(1)</script>", "dose": "{{7*7}}\u202e"}
    table = clinic().rename(columns=names).replace({"east": '"><img src=x>', "north": "n-1"})
    table["outcome"] = table.outcome.map({0: "</td><b>no", 1: "&amp;yes"})
    fit_sites(table, tmp_path, *INFER, "+note='</pre><a href=x>'")
    page = Page(tmp_path / "run")
    for text in (names["age"], r"{{7*7}}\u202e", 'ward="><img src=x>', "</td><b>no", "&amp;yes"):
        assert text in page.text
    for element in page.root.iter():
        assert element.tag not in ("script", "img", "a", "link")
        assert not {"src", "href"} & set(element.attrib)
    assert "url(" not in page.root.find("head/style").text


@pytest.mark.parametrize(
    ("typed", "told"),
    [
        ("", ["are penalised, with l2=1.", "column's reference level", "flatter the model"]),
        ("max_steps=0", ["did not converge"]),
        ("l2=cv cv_grid=[1e4] data.test_fraction=0.2", ["least at l2=1e+04", "test rows, AUC"]),
        ("class_weight=balanced", ["classes are weighted"]),
        ("l2=0 data.drop=[sure]", ["Left out for being constant: 'unit'"]),
    ],
)
def test_it_says_what_limits_the_estimates(tmp_path, typed, told):
    table = clinic()
    table = table.assign(sure=table.outcome * (table.age > 70), unit=1)
    fit_sites(table, tmp_path, "report=true", *typed.split())
    text = Page(tmp_path / "run").text
    assert [words for words in told if words not in text] == []


def test_a_wide_model_shows_its_largest_terms(tmp_path):
    train_here(tmp_path, *SMALL, "data.features=900", "max_steps=3", "report=true")
    table = table_of(tmp_path)[1:]
    largest = table.term[table.estimate.abs().nlargest(60).index]
    assert {row[0] for row in Page(tmp_path).rows("slopes")} == set(largest)


def test_a_scaled_column_is_not_in_the_datas_own_units(tmp_path):
    fit_sites(clinic(), tmp_path, "report=true", "data.by_site={west:{scale:{dose:0.5}}}")
    text = Page(tmp_path / "run").text
    assert "dose times 0.5 at west" in text
    assert "data's own" not in text


def test_it_says_why_separated_rows_have_no_model(tmp_path):
    table = clinic().assign(sure=lambda rows: rows.outcome * (rows.age > 70))
    with pytest.raises(HisoError, match="no best model"):
        fit_sites(table, tmp_path, "report=true", "l2=0")
    assert "told without error by 'sure'" in Page(tmp_path / "run").text


def test_the_terminal_puts_the_users_terms_first_and_no_pixels(tmp_path, capsys):
    table = clinic(2000).assign(site=[f"s{row % 40}" for row in range(2000)])
    fit_sites(table, tmp_path, "site_intercepts=true", "data.use=[dose,age]", "max_steps=3")
    lines = capsys.readouterr().out.partition("odds ratio\n")[2].splitlines()
    assert [line.split()[0] for line in lines[:3]] == ["dose,", "age", "site=s0"]
    assert lines[30] == "coefficients.csv has 12 more."
    train_here(tmp_path / "digits", "max_steps=1")
    assert "\n\ncoefficients.csv has the 585 estimates.\n\n" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("scale", "standardize"), [(1e-7, True), (1e-4, False), (1, True), (1e6, True)]
)
def test_a_ratio_comes_in_a_unit_that_can_be_read(tmp_path, scale, standardize):
    table = clinic()
    table["age"] *= scale
    keys = ["data.use=[age]", "solver=tree_newton", f"data.standardize={standardize}"]
    _, found = fit_sites(table, tmp_path, *INFER, *keys)
    name, _, ratio, interval, *_ = Page(tmp_path / "run").rows("slopes")[0]
    unit, shown = float(name.partition(", per ")[2] or 1), [ratio, *interval.split(" to ")]
    assert (unit == 1) == (scale == 1)
    assert float(ratio) == pytest.approx(np.exp(unit * found.estimate[1]), abs=0.005)
    assert 1.01 < float(ratio) < 50
    assert len({len(text.partition(".")[2]) for text in shown}) == 1


def test_softmax_names_its_reference_class(tmp_path):
    fit_sites(clinic(classes=3), tmp_path, *INFER)
    headings = [row for row in Page(tmp_path / "run").rows("slopes") if len(row) == 1]
    assert headings == [["Class “1” against “0”"], ["Class “2” against “0”"]]


def test_its_command_repeats_a_resumed_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my conf/experiment").mkdir(parents=True)
    (tmp_path / "my conf/experiment/mine.yaml").write_text("# @package _global_\nl2: 7\n")
    clinic().to_csv("a $(b).csv", index=False)
    job = ["-cd", "my conf", "experiment=mine", "data=file", "data.path='a $(b).csv'"]
    assert command_here("torch_hiso.train", *job, "max_steps=2", "hydra.run.dir=run") == 0
    assert command_here("torch_hiso.train", *job, "resume=run") == 0
    page = Page(tmp_path / "run")
    assert "did not converge" not in page.text
    words = shlex.split(page.by_id("command").text)
    assert "resume=run" not in words
    assert command_here(*words[2:], "hydra.run.dir=again") == 0
    assert gap(tmp_path / "again", tmp_path / "run") == 0


def test_no_page_outlives_its_run(tmp_path, monkeypatch):
    job = ["data=wine", "solver=gradient_tracking", "solver.step_size=1000", "report=true"]
    train_here(tmp_path, *job, "max_steps=0")
    with pytest.raises(Diverged):
        train_here(tmp_path, *job, f"resume={tmp_path}")
    page = Page(tmp_path)
    assert "diverged, so there is no model" in page.text
    assert page.by_id("slopes") is None
    monkeypatch.setattr(Run, "_finish", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        train_here(tmp_path, *job, f"resume={tmp_path}")
    assert not (tmp_path / "report.html").exists()


def test_it_can_be_turned_off_and_suits_a_lone_site(tmp_path):
    job = site_files(clinic().assign(site="only"), tmp_path)
    train_here(tmp_path / "on", *job, "report=true")
    train_here(tmp_path / "off", *job, "report=false")
    assert [path.parent.name for path in tmp_path.glob("*/report.html")] == ["on"]


@pytest.mark.parametrize("seed", range(20))
def test_an_axis_holds_its_values_between_few_ticks(seed):
    random = np.random.default_rng(seed)
    values = 10 ** (random.uniform(-9, 9) + random.normal(size=1 + seed % 4) * random.random() ** 4)
    axis = Axis.around("", values, is_log=bool(seed % 3))
    assert all(0 <= axis.place(value, 0, 100) <= 100 for value in values)
    ticks = axis.ticks(0, 100)
    assert 2 <= len(ticks) <= 6
    for place, label in ticks:
        assert axis.place(float(label.replace(",", "")), 0, 100) == pytest.approx(place, abs=0.2)


def test_a_large_graph_makes_a_small_picture():
    view = graph_view(make_graph("grid", 20_000), with_tree=True)
    assert view.is_sample
    assert len(view.tree + view.links + view.dots) < 150_000
    small = graph_view(make_graph("complete", 5), with_tree=True)
    assert (small.tree.count("M"), small.links.count("M"), len(small.labelled)) == (4, 6, 5)
