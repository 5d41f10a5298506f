import numpy as np
import pandas as pd
import pytest
import torch
from fitted import SITES, clinic, design_of, fit_sites
from oracles import pooled_fit
from scipy import optimize, sparse, special

from torch_hiso import HISOClassifier
from torch_hiso.base.settings.job import PredictSettings
from torch_hiso.base.settings.keys import read
from torch_hiso.errors import InputError
from torch_hiso.models.curvature.forms import FORMS
from torch_hiso.predict import predict


def pooled_with_dummies(X, table, classes):
    """SciPy's optimum of the loss with site dummies that are not penalised: [sites + p, K]."""
    rows = torch.from_numpy(np.c_[pd.get_dummies(table.site).to_numpy(float), X])
    labels = torch.tensor(table.outcome.to_numpy())

    def cost(u):
        u = u.view(rows.shape[1], -1)
        logits = rows @ u if classes > 2 else torch.cat([0 * rows @ u, rows @ u], 1)
        loss = torch.nn.functional.cross_entropy(logits, labels, reduction="sum")
        return loss + u[3:].square().sum() / 2 + (classes > 2) * u[:3].sum(1).square().sum()

    def on_arrays(function):
        return lambda u: function(torch.from_numpy(u)).numpy()

    slope, start = torch.func.grad(cost), np.zeros(rows.shape[1] * (classes if classes > 2 else 1))
    best = optimize.root(on_arrays(slope), start, jac=on_arrays(torch.func.jacrev(slope)))
    assert best.success
    return best.x.reshape(rows.shape[1], -1)


@pytest.mark.parametrize(("classes", "layout"), [(2, np.asarray), (3, sparse.csr_array)])
@pytest.mark.parametrize(
    "options",
    [{"curvature": form} for form in FORMS]
    + [{"solver": name} for name in ("dhiso_adaptive", "dhiso", "nrc", "tree_newton", "admm")],
    ids=str,
)
def test_it_equals_a_pooled_fit_with_site_dummies(classes, layout, options):
    table = clinic(classes=classes)
    X = design_of(table).iloc[:, 1:].to_numpy()
    X = (X - X.mean(0)) / X.std(0)
    model = HISOClassifier(site_intercepts=True, **options)
    model.fit(layout(X), table.outcome, sites=table.site)
    best = pooled_with_dummies(X, table, classes)
    np.testing.assert_allclose(np.r_[model.site_intercepts_, model.coef_.T], best, atol=1e-5)
    logits = X @ best[3:] + best[np.searchsorted(SITES, table.site)]
    np.testing.assert_allclose(model.decision_function(X, table.site), logits.squeeze(), atol=1e-4)
    with pytest.raises(InputError, match="'north', 'south', 'west'"):
        model.predict(X, "moon")


def predicted(folder, **more):
    values = {"model": folder / "run/model.npz", "output": folder / "out.csv"} | more
    lines = predict(read(PredictSettings, values | {"data": {"path": folder / "west.csv"}}))
    return pd.read_csv(folder / "out.csv")["1"], "\n".join(lines)


def test_predict_takes_the_site(tmp_path):
    table = clinic()
    result, _ = fit_sites(table, tmp_path, "l2=0", "site_intercepts=true")
    columns, west = design_of(table, sites=True), table.site == "west"
    weights = pooled_fit(columns, table.outcome, 0, fit_intercept=False).coef_[0]
    chances, lines = predicted(tmp_path, site="west")
    np.testing.assert_allclose(chances, special.expit(columns[west] @ weights), atol=1e-5)
    assert f"AUC: {result['sites'][2]['train_auc']:.4f}" in lines
    logits = columns[west].iloc[:, 3:] @ weights[3:] + columns.iloc[:, :3].mean() @ weights[:3]
    np.testing.assert_allclose(
        predicted(tmp_path, site="average")[0], special.expit(logits), atol=1e-5
    )
    for site in (None, "moon"):
        with pytest.raises(InputError, match="'north', 'south', 'west', or to average"):
            predicted(tmp_path, site=site)
    assert np.load(tmp_path / "run/model.npz")["format_version"] == 3


def test_a_model_with_one_intercept_takes_no_site(tmp_path):
    fit_sites(clinic(), tmp_path)
    with pytest.raises(InputError, match="one intercept"):
        predicted(tmp_path, site="west")


def test_a_site_that_lacks_one_of_three_classes_is_named(tmp_path):
    table = clinic(classes=3)
    table.loc[(table.site == "south") & (table.outcome == 0), "outcome"] = 1
    with pytest.raises(InputError, match=r"'south' has no training row of the class '0'.*Leave"):
        fit_sites(table, tmp_path, "site_intercepts=true")


def test_a_column_that_only_tells_the_site_is_left_out(tmp_path, capsys):
    table = clinic()
    beds = table.site.map({"north": 10, "south": 250, "west": 31})
    result, found = fit_sites(table.assign(beds=beds), tmp_path, "l2=0", "site_intercepts=true")
    assert result["status"] == "converged"
    assert "beds" not in list(found.term)
    assert "constant within each site: 'beds'" in capsys.readouterr().out
