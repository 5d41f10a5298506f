"""Made-up outcomes of each family at sites that differ, and statsmodels' fits of them."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from fitted import clinic

OTHER_FAMILIES = ("gaussian", "poisson", "cox")
# The effects of age, of the top ward and of the dose.
EFFECTS = {"age": 0.03, "ward=top": 0.5, "dose": -100}


def cohort(family, rows=300, seed=0, site_effect=0.6):
    """`clinic` with another outcome, and a column for each role. Exits tie, and entries don't."""
    random, table = np.random.default_rng(seed + 10_000), clinic(rows, seed=seed)
    table["age"] += 8 * (table.site == "north")
    table["people"] = random.integers(1, 4, rows)
    table["shift"] = random.normal(0, 0.3, rows).round(3)
    risk = 0.03 * (table.age - 60) + 0.5 * (table.ward == "top") - 100 * (table.dose - 0.004)
    risk += site_effect * (table.site == "west")
    if family == "gaussian":
        return table.assign(outcome=(5000 + risk + random.normal(size=rows)).round(6))
    if family == "poisson":
        years = random.gamma(3, 1, rows).round(3)
        return table.assign(years=years, outcome=random.poisson(years * np.exp(risk - 1)))
    if family == "cox":
        start = random.integers(0, 60, rows) + 0.5
        event, censoring = (random.exponential(200, rows) / r for r in (np.exp(risk), 0.5))
        days = np.ceil(start + np.minimum(event, censoring))
        return table.assign(start=start, days=days, outcome=(event < censoring).astype(int))
    return table


def pooled_fit(family, table, columns, offset=None, strata=None):
    """Repeat the table's rows for weights. `columns` has the intercepts, unless it is Cox's."""
    if family == "cox":
        model = sm.PHReg(
            table.days,
            columns,
            table.outcome,
            entry=table.get("start"),
            strata=strata,
            offset=None if offset is None else np.asarray(offset),
            ties="efron",
        )
        fit = model.fit(tol=1e-12)
    elif family == "gaussian":
        fit = sm.OLS(table.outcome - (0 if offset is None else offset), columns).fit()
    else:
        kind = sm.families.Poisson() if family == "poisson" else sm.families.Binomial()
        fit = sm.GLM(table.outcome, columns, kind, offset=offset).fit(tol=1e-13)
    return fit


def with_patients(table):
    """Each site numbers its own patients, who have a few rows each."""
    return table.assign(
        patient=[f"p{n}" for n in np.random.default_rng(1).integers(0, 40, len(table))]
    )


def robust_fit(family, table, columns, offset=None, groups=None):
    model = pooled_fit(family, table, columns, offset).model
    if groups is None:
        return model.fit(tol=1e-13, cov_type="HC0")
    # statsmodels' correction is that of Stata's `regress`. Its other commands take G/(G − 1) alone.
    groups, is_linear = pd.factorize(groups)[0], family == "gaussian"
    options = {"groups": groups, "use_correction": is_linear}
    fit = model.fit(tol=1e-13, cov_type="cluster", cov_kwds=options, use_t=True)
    if not is_linear:
        fit._results.cov_params_default *= (groups.max() + 1) / groups.max()
    return fit


def assert_same_table(found, fit, terms):
    """To 1e-4 of a standard error. `found` has the columns of coefficients.csv."""
    found, error = pd.DataFrame(found).set_index("term"), np.asarray(fit.bse)
    assert sorted(found.index) == sorted(terms)
    ours = found.loc[list(terms), ["estimate", "std_error", "ci_low", "ci_high"]].to_numpy(float)
    theirs = np.column_stack([fit.params, error, np.asarray(fit.conf_int())])
    assert np.abs((ours - theirs) / error[:, None]).max() < 1e-4
    np.testing.assert_allclose(found.p_value[list(terms)], fit.pvalues, rtol=1e-3, atol=1e-30)
