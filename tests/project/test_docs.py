"""The docs' examples run, their links lead somewhere, and no key goes unexplained."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from guides import anchor, text_of
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.preprocessing import StandardScaler

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
EXAMPLES = re.findall(r"```python\n(.*?)```", text_of("python.md"), re.S)
PAGE_OF_CONFIG = {
    "train": "configuration.md",
    "graph": "configuration.md",
    "model": "modules.md",
    "data": "data.md",
    "predict": "model.md",
    "site": "sites.md",
    "keygen": "sites.md",
}
CONFIGS = sorted(
    path.relative_to(ROOT / "conf").with_suffix("").as_posix()
    for path in ROOT.glob("conf/**/*.yaml")
    if path.parent.name != "experiment"  # these only set other files' keys
)


def test_the_classifier_example_finds_scikit_learns_model():
    names = {}
    exec(EXAMPLES[0], names)
    model, rows = names["model"], StandardScaler().fit_transform(names["X"])
    pooled = LogisticRegression(C=model.C, solver="newton-cg", tol=1e-10).fit(rows, names["y"])
    np.testing.assert_allclose(model.coef_, pooled.coef_, atol=1e-6)


def test_the_own_cost_example_finds_scikit_learns_model():
    names = {}
    exec(EXAMPLES[1], names)
    rows, counts = names["rows"].flatten(0, 1).numpy(), names["counts"].flatten().numpy()
    # Six penalties of 0.1‖x‖², where scikit-learn adds ½α‖x‖² to the mean loss.
    pooled = PoissonRegressor(
        alpha=1.2 / len(rows), fit_intercept=False, solver="newton-cholesky", tol=1e-10
    ).fit(rows, counts)
    np.testing.assert_allclose(names["solution"].x, np.tile(pooled.coef_, (6, 1)), atol=1e-5)


def test_the_module_guide_passes_its_own_assertions():
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text_of("modules.md"), re.S)), names)
    assert names["solution"].history[-1]["step"] == names["solution"].steps > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert heading in map(anchor, titles)


def keys_of(settings, prefix=""):
    """Each key of a YAML mapping, spelt in full as on the command line."""
    for key, value in settings.items():
        if isinstance(value, dict) and key != "hydra":
            yield from keys_of(value, f"{prefix}{key}.")
        elif key not in ("defaults", "hydra"):
            yield prefix + key


def rows_of_solver(name):
    """The rows about one solver in the tables of keys, where an empty first cell means "same"."""
    tables = re.findall(
        r"^\| solver \| key.*?\n\n",
        text_of("configuration.md") + text_of("solvers.md"),
        re.S | re.M,
    )
    rows, subject = [], ""
    for row in filter(None, "".join(tables).splitlines()):
        subject = row.split("|")[1].strip() or subject
        if f"`{name}`" in subject:
            rows.append(row)
    return re.sub(r"`(?:solver\.)?(\w+)`", r"`solver.\1`", "\n".join(rows))


def explanation_of(config):
    """The part of the docs where a reader would look for the keys of this file of conf/."""
    if config == "solver/custom":
        return text_of("python.md#your-own-solver")
    if config.startswith("solver/"):
        return rows_of_solver(config.removeprefix("solver/"))
    page = text_of(PAGE_OF_CONFIG[config.split("/")[0]])
    if config in ("site", "predict"):  # their pages refer to this table
        page += re.search(r"^\| `data\.format`.*?\n\n", text_of("data.md"), re.S | re.M)[0]
    return page


@pytest.mark.parametrize("config", CONFIGS)
def test_every_key_is_in_the_docs(config):
    group = config.rpartition("/")[0]
    settings = yaml.safe_load((ROOT / f"conf/{config}.yaml").read_text("utf-8"))
    keys = set(keys_of(settings, f"{group}." if group else "")) - {f"{group}.name"}
    text = explanation_of(config)
    assert {key for key in keys if not re.search(rf"`{re.escape(key)}[`=]", text)} == set()
