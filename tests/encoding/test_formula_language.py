"""Expressions and formulas by themselves, against pandas, patsy and NumPy."""

import ast
import json
from dataclasses import asdict, replace
from itertools import combinations

import numpy as np
import pandas as pd
import patsy
import pytest

from torch_hiso.encoding.agreement.formula import order_statistics
from torch_hiso.encoding.formulas.design import Formula, coded_terms, stored_formula
from torch_hiso.encoding.formulas.expressions import Outline, evaluate, parse_expression
from torch_hiso.encoding.formulas.parsing import Factor, parse_formula
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import KNOT_COUNTS
from torch_hiso.exchange.steps import Exchange, total

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {name: RANDOM.integers(0, count, 200) for name, count in zip("abc", (2, 3, 4), strict=True)}
    | {name: RANDOM.uniform(1, 9, 200) for name in "xz"}
)


class Columns(dict):
    def numbers(self, name):
        return np.asarray(self[name], float)

    def beside(self, name, threshold):
        return self.numbers(name)

    def equals(self, name, value):
        return np.where(self.is_missing(name), np.nan, self.numbers(name) == value)

    def is_missing(self, name):
        return 1.0 * np.isnan(self.numbers(name))


@pytest.mark.parametrize(
    "text",
    [
        "-x ** 2 + z / 3 - x // 2 % 3",
        "log(x) * sqrt(abs(z - 5)) + exp(-x) + log10(z)",
        "2 < x <= z and not a == 1 or c in [0, 3]",
        "x > 3 & z < 5 | ~(b != 2)",
        "c not in (1, 2)",
    ],
)
def test_expressions_equal_pandas(text):
    expected = ROWS.eval(text, engine="python").astype(float)
    np.testing.assert_allclose(evaluate(text, Columns(ROWS), {}), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("in_r", "in_pandas"),
    [
        ("!a == 1 & x > 3 | b != 2", "(not (a == 1) and x > 3) or b != 2"),
        ("!c %in% c(1, 3) && a == TRUE", "c not in [1, 3] and a == 1"),
        ("x * c %in% 1:2 + 1", "x * (c in [1, 2]) + 1"),
        ("(b * c) %in% c(0, 2:4) == FALSE", "not (b * c in [0, 2, 3, 4])"),
        ("-c %in% c(-1, -2)", "c in [1, 2]"),
        ("!is.na(x) & b^2 %in% 4", "b == 2"),
    ],
)
def test_rs_words_have_rs_precedence(in_r, in_pandas):
    expected = ROWS.eval(in_pandas, engine="python").astype(float)
    for text in (in_r, ast.unparse(parse_expression(in_r))):  # as typed, and as stored
        np.testing.assert_array_equal(evaluate(text, Columns(ROWS), {}), expected)


def test_a_missing_cell_is_in_no_list_of_r():
    assert evaluate("!x %in% c(1)", Columns(x=[1, 2, np.nan]), {}).tolist() == [0, 1, 1]


def test_a_stored_formula_keeps_the_meaning_that_it_had():
    factor = Factor("old", "(TRUE > 2023 - 12 - 15 or 0) * x")
    entry = asdict(Formula("y ~ old", None, (factor,), coded_terms([factor], [(0,)]), {}))
    del entry["float32_thresholds"]
    stored, rows = stored_formula(entry), Columns(TRUE=[1996, 1997], x=[3, 4])
    assert evaluate(stored.factors[0].expression, rows, {}).tolist() == [0, 4]
    assert not stored.float32_thresholds


def test_names_with_dots_and_spaces_and_the_power_of_r():
    columns = Columns({"wt.loss": [2.0], "body mass": [3.0], "x.1": [5.0]})
    assert evaluate("1 + (wt.loss + 1.5)^2 * `body mass` - np.abs(x.1)", columns, {}) == 32.75


def test_a_missing_cell_leaves_a_condition_open_as_in_sql():
    a, b = np.repeat([0, 1, np.nan], 3), np.tile([0, 1, np.nan], 3)
    p, q = pd.array(a, "boolean"), pd.array(b, "boolean")
    for text, expected in (("a > 0 and b == 1", p & q), ("a > 0 or not b != 1", p | q)):
        found = evaluate(text, Columns(a=a, b=b), {})
        np.testing.assert_array_equal(found, expected.to_numpy(float, na_value=np.nan))


@pytest.mark.parametrize(
    "text",
    [
        "open('made', 'w')",
        "I(x + open('made', 'w').write('a'))",
        "__import__('pathlib').Path('made').touch()",
        "np.save('made', x)",
        "np.log(x, x)",
        "np.log(x, out=z)",
        "x.tofile('made')",
        "I([y for y in x])",
        "I((lambda: x)())",
        "I((y := x))",
        "I(x[0])",
        "I(x + 'a' * 9)",
        "I(f'{x}')",
        "I(x << 99)",
        "I(x is z)",
        "C(x, open('made', 'w'))",
        "bs(x, df=open('made', 'w'))",
        "bs(x, df=999999999)",
        "bs(x, degree=999999999)",
        "bs(x, **z)",
        "log(bs(x))",
        "I(" + "-" * 5000 + "x)",
        "I(" + "(" * 3000 + "x" + ")" * 3000 + ")",
        "I(x + " + "9" * 5000 + ")",
    ],
    ids=lambda text: text[:30],
)
def test_only_the_listed_syntax_passes_and_nothing_is_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for formula in (f"y ~ {text}", f"{text} ~ x", f"y ~ {{{text}}}"):
        with pytest.raises(InputError):
            parse_formula(formula)
    with pytest.raises(InputError):
        Outline(parse_expression(text))
    assert not list(tmp_path.iterdir())


def test_a_tower_of_powers_is_a_float():
    assert evaluate("x + 9**9**9**9", Columns(x=[1]), {}) == np.inf


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "fewer interactions"),
        ("y ~ (" + "+".join(f"x{i}" for i in range(40)) + ")**9", "fewer interactions"),
        ("y ~ (a + b)**999999999", "is no term"),
        ("y ~ x" + " + x" * 5000, "10,000 characters"),
        ("y ~ x" + "+x" * 4000, "can't read it"),
        ("y ~ x - 1", "intercept can't be removed"),
        ("y ~ 0 + x", "intercept can't be removed"),
        ("y ~ 1", "no term after"),
        ("y ~ .", "Name the columns"),
        ("y ~ x/10", r"I\(age/10\)"),
        ("y ~ x + (1 | site)", "site_intercepts"),
        ("y ~ x + offset(log(t))", "data.exposure"),
        ("Surv(t, d) ~ x", "data.time"),
        ("y + z ~ x", "one column"),
        ("x + z", "no ~"),
        ("", "no ~"),
        ("y ~ (x", "can't read it"),
        ("y ~ [x)", "can't read it"),
        ("y ~ x" + "+((a+b+c+d+e+f)**9)**9" * 400, "fewer interactions"),
        ("y ~ I(1 - isna(x))", "would never hold"),
        ("y ~ x z", "can't read it"),
        ("y ~ bs(x, knots=[3, 2])", "which rise"),
        ("y ~ C(x // 10)", r"C\(age > 50\)"),
        ("y ~ x + x^2", r"I\(age\^2\)"),
        ("y ~ log(x)**2", r"I\(age\^2\)"),
        ("y ~ x + x:x", r"I\(age\^2\)"),
        ("y ~ after - before", r"I\(after - before\)"),
        ("y ~ x > 2", r"I\(status == 2\)"),
        ("I(y == 1 | 2) ~ x", r"in \[1, 2\]"),
        ('y ~ I(w == "a" or "b")', r"in \[1, 2\]"),
        ("y ~ I(x == c(1, 2))", r"in \[1, 2\]"),
        ("y ~ I(~x == 1)", "not stage == 1"),
        ("y ~ I(day > 2024-01-05)", "date without quotes"),
        ("y ~ I(day > 5/1/2024)", "date without quotes"),
        ("y ~ factor(a, levels=c(2, 1))", "Treatment"),
        ("y ~ I(x %in% 1:999999999)", "can't read"),
        ("y ~ is.na(x)", "would never hold"),
        ("y ~ I(2)", "uses no column"),
    ],
    ids=lambda text: text[:30],
)
def test_a_formula_that_cannot_be_used_gets_a_remedy(formula, message):
    with pytest.raises(InputError, match=message):
        parse_formula(formula)


def test_terms_keep_the_order_and_the_spelling_of_the_user():
    text = 'log(y) ~ b:a + I(x/10) * `a` + I(x / 10) + I(w == "[1,2)") + z - z'
    written = parse_formula(text)
    names = [":".join(written.factors[f].name for f in term) for term in written.terms]
    assert names == ["b:a", "I(x/10)", "a", "I(x/10):a", r'I(w == "[1,2)")']
    assert (written.target, written.outcome, written.columns) == ("y", "log(y)", list("baxw"))


def columns_of(text):
    written = parse_formula("y ~ " + text)
    factors = [
        replace(f, categories=tuple(map(str, range(ROWS[f.column].max() + 1))), reference="0")
        if f.kind == "category"
        else f
        for f in written.factors
    ]
    formula = Formula(text, None, tuple(factors), coded_terms(factors, written.terms), {})
    stored = stored_formula(json.loads(json.dumps(asdict(formula))))
    assert stored == formula
    return stored.matrix([evaluate(f.expression, Columns(ROWS), {}) for f in factors])


def random_formulas():
    random, names = np.random.default_rng(1), ["C(a)", "C(b)", "C(c)", "x", "z"]
    terms = [":".join(term) for size in (1, 2, 3) for term in combinations(names, size)]
    return [" + ".join(random.choice(terms, random.integers(1, 7), False)) for _ in range(60)]


def test_the_columns_are_those_of_patsy():
    spline = "bs(x, knots=[3, 5], degree=2, lower_bound=1, upper_bound=9) * C(b)"
    for text in ["(C(a) + C(b) + x)**2", "C(b) / (x + C(c))", spline, *random_formulas()]:
        ours, theirs = columns_of(text), np.asarray(patsy.dmatrix(text, ROWS))[:, 1:]
        assert ours.shape == theirs.shape, text
        gaps = np.abs(ours[:, :, None] - theirs[:, None]).max(0)
        assert max(gaps.min(0).max(), gaps.min(1).max()) < 1e-12, text


def test_a_restricted_spline_spans_the_natural_cubic_splines_of_patsy():
    ours = np.column_stack([np.ones(len(ROWS)), columns_of("rcs(x, [2, 4, 5, 8])")])
    theirs = patsy.dmatrix("cr(x, knots=[4, 5], lower_bound=2, upper_bound=8) - 1", ROWS)
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_counts_alone_find_each_order_statistic(seed):
    random = np.random.default_rng(seed)
    values = np.sort((random.lognormal(0, seed / 4 + 0.1, 50) - seed).round(seed % 4 + 1))
    moments = np.tile([len(values), values.mean(), values.std()], (len(values), 1))

    def count_up_to(limits):
        return total(KNOT_COUNTS, [values.searchsorted(limits, "right")])

    found = Exchange().run(order_statistics(np.arange(50), moments, count_up_to))
    assert found == values.tolist()
