"""A table for formulas, and the comparison of a fit with that of statsmodels."""

import re

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

FORMULA = "ill ~ I(age/10) * sex + C(ward) + bs(bmi, df=4)"


def patients(rows=600, seed=0):
    """Three centres whose patients differ, of which the last lacks a ward."""
    random = np.random.default_rng(seed)
    centre = np.sort(random.integers(0, 3, rows))
    table = pd.DataFrame(
        {
            "centre": np.array(["St. Anne", "b", "c"])[centre],
            "bmi": random.lognormal(3.2 + centre / 20, 0.2).round(1),
            "ward": np.array([2, 10, 3])[random.integers(0, 3 - (centre == 2))],
            "sex": random.choice(["female", "male"], rows),
            "age": random.normal(50 + 5 * centre, 10).round(),
            "dose": random.gamma(2, 1, rows),
        }
    )
    odds = (table.age - 55) / 15 * (table.sex == "male") + np.sin(table.bmi / 4) + centre / 3
    return table.assign(ill=(random.logistic(size=rows) < odds).astype(int))


def in_our_words(name):
    name = re.sub(r"C\((\w+)[^[]*\)\[", r"\1[", name).replace("Intercept", "intercept")
    return re.sub(r"(?<![)=])\[(?:T\.)?(.*?)\]|\[T\.(.*?)\]", r"=\1\2", name).replace(" ", "")


def assert_same_fit(found, reference, skip=()):
    found = found.set_axis(found.index.str.replace(" ", ""))
    expected = pd.DataFrame(np.c_[reference.params, reference.bse], reference.model.exog_names)
    names = [name for name in expected.index if not name.startswith(skip)]
    ours = found.loc[list(map(in_our_words, names))]
    estimates, errors = expected.loc[names].to_numpy().T
    assert np.abs((ours.estimate - estimates) / errors).max() < 1e-5
    np.testing.assert_allclose(ours.std_error, errors, rtol=1e-5)
    assert len(found) == len(reference.params)


def logit(formula, table):
    return smf.logit(formula, table).fit(disp=0, tol=1e-12)
