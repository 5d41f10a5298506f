"""Seeded studies of the four hospitals that a statistician might write, with no harm in mind."""

import numpy as np

NUMBERS = ["age", "trestbps", "thalach", "oldpeak"]
CODES = ["sex", "exang", "C(cp)"]
MADE = [
    *("log(age)", "log(thalach)", "log(oldpeak + 3)", "log1p(chol)", "sqrt(trestbps)"),
    *("I(thalach / age)", "I(trestbps / thalach)", "I(chol / age)", "I(thalach / (220 - age))"),
    *("bs(age, df=4)", "bs(thalach, df=5)", "rcs(age, 3)", "rcs(thalach, 4)", "rcs(trestbps, 4)"),
    *("I(age**2)", "center(age)", "scale(thalach)"),
]
FILTERS = ["age >= 35", "age >= 40", "age >= 45", "age < 70", "age <= 65", "age >= 40 and age < 70"]


def ordinary_study(seed):
    """Its settings: two or three plain terms, one or two made ones, and often an interaction."""
    random = np.random.default_rng(seed)

    def some(choices, least, most):
        return random.choice(choices, random.integers(least, most + 1), replace=False).tolist()

    terms = some(NUMBERS + CODES, 2, 3) + some(MADE, 1, 2)
    if random.random() < 0.7:
        terms.append("*".join(some(NUMBERS + CODES, 2, 2)))
    settings = ["data.negative=[0]", f"formula='target ~ {' + '.join(terms)}'"]
    if random.random() < 0.6:
        settings.append(f"data.where='{random.choice(FILTERS)}'")
    return settings + ["l2=0", "inference=true"] * (random.random() < 0.7)
