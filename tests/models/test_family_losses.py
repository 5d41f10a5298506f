"""Each family's cost and derivatives, against torch.func on the textbook's formula."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from oracles import linear_model
from outcomes import OTHER_FAMILIES
from scipy import sparse, special

from torch_hiso.models.families import FAMILIES
from torch_hiso.models.families.family import Response


def draw(family, seed, rows=40):
    """Few times, so that exits tie with each other and with entries. Agent 3 has no rows."""
    random = np.random.default_rng(seed)
    values = {
        "gaussian": random.normal(size=rows),
        "poisson": random.poisson(1.5, rows),
        "cox": random.random(rows) < 0.6,
        "binomial": np.arange(rows) % 5 / 4,
    }[family].astype(float)
    weights = random.choice([0, 1, 1, 3, 0.4, 2.5], rows)
    time = random.integers(0, 9, rows).astype(float)
    entry = (time - random.integers(0, 6, rows)) if seed % 2 else None
    owners = random.choice([0, 0, 0, 1, 2], rows)
    response = Response(values, weights, owners, random.normal(0, 0.3, rows), time, entry)
    return random.normal(size=(rows, 3)), response


def textbook(family, predictors, rows, weights=None):
    y, w = torch.from_numpy(rows.values), torch.from_numpy(rows.weights)
    w = w if weights is None else weights
    if family == "gaussian":
        return w @ (y - predictors) ** 2 / 2
    if family == "binomial":
        return w @ (predictors.exp().log1p() - y * predictors)
    if family == "poisson":
        return w @ (predictors.exp() - y * predictors + y.xlogy(y) - y)
    is_event = (rows.values > 0) & (rows.weights > 0)
    is_event &= True if rows.entry is None else rows.entry < rows.time
    total = -(w * torch.from_numpy(is_event)) @ predictors
    for owner, time in set(zip(rows.owners[is_event], rows.time[is_event], strict=True)):
        at_risk = (rows.owners == owner) & (rows.time >= time)
        at_risk &= True if rows.entry is None else rows.entry < time
        tied = at_risk & is_event & (rows.time == time)
        count = sum(int(k) if k % 1 == 0 else 1 for k in rows.weights[tied])
        risks = w * predictors.exp()
        for gone in range(count):
            remaining = risks[at_risk].sum() - gone / count * risks[tied].sum()
            total = total + w[tied].sum() / count * remaining.log()
    return total


def problem_of(family, features, rows, **options):
    arrays = {key: getattr(rows, key) for key in ("weights", "offset", "time", "entry")}
    kind = FAMILIES[family]
    return linear_model(
        features, rows.values, rows.owners, agents=4, family=kind, **arrays, **options
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "logistic"])
def test_each_agent_has_the_textbooks_cost_and_derivatives(family, seed):
    features, rows = draw(family, seed)
    stored = sparse.csr_array(features) if seed > 1 else features
    problem = problem_of(family, stored, rows, l2=0, curvature="shared")
    x = torch.from_numpy(np.random.default_rng(seed).normal(size=(4, 4)))
    x[:, -1] *= family != "cox"
    values, gradients = (part.each() for part in problem.evaluate(x))
    hessians = problem.hessians(x).each()
    for agent in range(3):
        own = rows.owners == agent

        def cost(w, own=own, agent=agent):
            predictors = torch.from_numpy(features[own]) @ w + x[agent, -1]
            return textbook(family, predictors + torch.from_numpy(rows.offset[own]), rows[own])

        w = x[agent, :-1]
        torch.testing.assert_close(values[agent], cost(w))
        torch.testing.assert_close(gradients[agent, :-1], torch.func.grad(cost)(w))
        expected = torch.func.hessian(cost)(w)
        torch.testing.assert_close(hessians[agent, :-1, :-1], expected)
    torch.testing.assert_close(problem.curvature(x).times(x), (hessians @ x[..., None])[..., 0])


@pytest.mark.parametrize("seed", range(2))
def test_coxs_score_residuals_are_what_a_rows_weight_does_to_the_gradient(seed):
    features, rows = draw("cox", seed)
    rows = Response(rows.values, np.full(40, 0.7), rows.owners, None, rows.time, rows.entry)
    table, w = torch.from_numpy(features), torch.tensor([0.5, -1, 0.2], dtype=torch.float64)

    def gradient(weights):
        point = w.clone().requires_grad_()
        cost = textbook("cox", table @ point, rows, weights)
        return torch.autograd.grad(cost, point, create_graph=True)[0]

    expected = 0.7 * torch.autograd.functional.jacobian(gradient, torch.from_numpy(rows.weights)).T
    found = FAMILIES["cox"].row_gradients(features @ w.numpy()[:, None], rows, features)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("weight", [7, 40, 1000, 123_457])
@pytest.mark.parametrize("others", [-30.0, 0.0, 25.0, -300.0])
def test_heavy_tied_events_have_the_sum_of_all_efrons_terms(weight, others):
    logits = torch.tensor([[0.0], [others]], dtype=torch.float64)
    rows = Response(np.array([1.0, 0]), np.array([weight, 1.0]), np.zeros(2, int), None, np.ones(2))
    loss, rest = FAMILIES["cox"].loss(rows, 1, logits), np.exp(others)
    losses, slopes = loss.value_and_slope(logits)
    shares = rest / (rest + np.arange(1, weight + 1))
    assert losses.sum() == pytest.approx(np.log(rest + np.arange(1, weight + 1)).sum(), rel=1e-13)
    assert slopes[1, 0] == pytest.approx(shares.sum(), rel=1e-13, abs=0)
    column = torch.tensor([[0.0], [1]], dtype=torch.float64)
    bend = loss.curvature(logits).times(column)[0, 0]
    assert -bend == pytest.approx(shares @ (1 - shares), rel=1e-5 if others > 0 else 1e-12, abs=0)


def test_a_weight_of_a_trillion_needs_no_more_than_its_row():
    logits, weights = torch.zeros(2, 1, dtype=torch.float64), np.array([1e12, 5])
    rows = Response(np.array([1.0, 0]), weights, np.zeros(2, int), None, np.ones(2))
    losses, _ = FAMILIES["cox"].loss(rows, 1, logits).value_and_slope(logits)
    assert losses.sum() == pytest.approx(special.gammaln(1e12 + 6) - special.gammaln(6), rel=1e-13)


@pytest.mark.parametrize("far", [100, 1000])
def test_a_small_risk_set_keeps_its_digits_beside_a_huge_one(far):
    # The first two rows have left before the others, whose risk dwarfs theirs, enter.
    logits = torch.tensor([[0.0], [1], [far], [far]], dtype=torch.float64)
    times, entries = np.array([1.0, 2, 5, 6]), np.array([0.0, 0, 3, 3])
    rows = Response(np.array([1.0, 0, 1, 0]), np.ones(4), np.zeros(4, int), None, times, entries)
    losses, slopes = FAMILIES["cox"].loss(rows, 1, logits).value_and_slope(logits)
    np.testing.assert_allclose(losses, [np.log1p(np.e), 0, np.log(2), 0], rtol=1e-12)
    share = special.expit(1)
    np.testing.assert_allclose(slopes[:, 0], [-share, share, -0.5, 0.5], rtol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("family", OTHER_FAMILIES)
def test_a_step_that_goes_much_too_far_has_a_finite_and_higher_cost(family, dtype):
    problem = problem_of(family, *draw(family, 1), dtype=dtype, l2=0)
    for length in (-3000, 3000):
        value, gradient = (part.total() for part in problem.evaluate(problem.x0 + length))
        assert problem.evaluate(problem.x0)[0].total() < value < torch.inf
        assert gradient.isfinite().all()


@pytest.mark.parametrize("seed", range(6))
def test_the_concordance_counts_harrells_pairs(seed):
    features, rows = draw("cox", seed, 90)
    risk, cox = features[:, 0].round(1), FAMILIES["cox"]
    event, time = rows.values > 0, rows.time
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    has_entered = True if rows.entry is None else rows.entry < time[:, None]
    event &= True if rows.entry is None else rows.entry < time
    pairs = event[:, None] * outlasts * has_entered * np.outer(rows.weights, rows.weights)
    right = (pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum()
    scores = cox.scores(cox.score_sums(risk, rows))
    assert scores["concordance"] == pytest.approx(right / pairs.sum())


def test_poissons_scores_are_those_of_statsmodels():
    features, rows = draw("poisson", 0)
    rows, poisson = Response(rows.values, np.ones(40), rows.owners), FAMILIES["poisson"]
    fit = sm.GLM(rows.values, features, sm.families.Poisson()).fit()
    scores = poisson.scores(poisson.score_sums(features @ fit.params, rows))
    assert scores["deviance"] == pytest.approx(fit.deviance / 40)
    assert scores["pearson_chi2"] == pytest.approx(fit.pearson_chi2)
