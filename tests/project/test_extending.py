"""A family, a penalty and a solver each take one new file and its registration."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import torch_hiso
from torch_hiso.base.settings.command_line import CONFIG_DIR

FAMILY = """
from torch_hiso.models.families.family import Family

def terms(predictors, amounts):
    ratios = amounts * (-predictors).exp()
    return predictors + ratios, 1 - ratios, ratios

class Gamma(Family):
    name, title, headlines = "gamma", "Gamma regression", (("mae", "MAE"),)

    def loss(self, response, outputs, like):
        from torch_hiso.models.families.losses import RowLoss
        return RowLoss(terms, like, response.weights, response.values)

    def score_sums(self, predictors, response):
        return response.sums(1, abs(response.values - self.predict(predictors)))

    def scores(self, totals):
        return {"mae": float(totals[1] / totals[0])}

FAMILY = Gamma()
"""
PENALTY = """
from dataclasses import dataclass
import numpy as np
from torch_hiso.models.penalties.penalty import Penalty

@dataclass(frozen=True)
class Graded(Penalty):
    graded: float = 0

    def curvature(self, features):
        return self.l2 + self.graded * np.arange(features)
"""
SOLVER = """
import torch
from torch_hiso.solvers.solver import Solver

class Plain(Solver):
    exchanges = False

    def init(self, problem, network):
        return {"x": problem.start()}

    def step(self, problem, network, state):
        x = state["x"]
        gradient, hessian = network.average(problem.gradients(x), problem.hessians(x))
        return {"x": x - torch.linalg.solve(hessian, gradient)}
"""
NEW_FILES = {
    "models/families/gamma.py": FAMILY,
    "models/penalties/graded.py": PENALTY,
    "solvers/plain.py": SOLVER,
    "conf/solver/plain.yaml": "name: plain\n",
}
# In each file, a line and what it becomes.
REGISTRATIONS = [
    (
        "base/settings/job.py",
        'family: Literal["logistic", ',
        'family: Literal["gamma", "logistic", ',
    ),
    ("base/settings/job.py", "    cv_folds: ", "    graded: Positive = 1\n    cv_folds: "),
    ("models/penalties/__init__.py", '{"l2": Penalty', '{"l2": Penalty, "graded": Graded'),
    ("models/penalties/__init__.py", "\nPENALTIES", "from .graded import Graded\nPENALTIES"),
    ("solvers/__init__.py", "    **BASELINES,", '    "plain": Plain, **BASELINES,'),
    ("solvers/__init__.py", "\nSOLVERS", "from .plain import Plain\nSOLVERS"),
]


def test_the_command_fits_a_new_family_with_a_new_penalty_and_solver(tmp_path):
    package = tmp_path / "torch_hiso"
    shutil.copytree(Path(torch_hiso.__file__).parent, package)
    shutil.copytree(CONFIG_DIR, package / "conf", dirs_exist_ok=True)
    for name, text in NEW_FILES.items():
        (package / name).write_text(text, "utf-8")
    for name, old, new in REGISTRATIONS:
        text = (package / name).read_text("utf-8")
        assert text.count(old) == 1, name
        (package / name).write_text(text.replace(old, new), "utf-8")
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(200, 3)), columns=list("abc"))
    rows["cost"] = random.gamma(4, np.exp(rows @ [0.3, -0.2, 0.4]) / 4)
    rows.to_csv(tmp_path / "rows.csv", index=False)

    typed = (
        "family=gamma l2=2 graded=30 solver=plain data=file data.path=rows.csv data.target=cost "
        "data.standardize=false data.test_fraction=0 device=cpu hydra.run.dir=run"
    )
    command = [sys.executable, "-m", "torch_hiso.train", *typed.split()]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=200)

    assert json.loads((tmp_path / "run/result.json").read_text("utf-8"))["status"] == "converged"
    estimates = pd.read_csv(tmp_path / "run/coefficients.csv").estimate.to_numpy()
    gamma = sm.families.Gamma(sm.families.links.Log())
    model = sm.GLM(rows.cost, sm.add_constant(rows[list("abc")]), gamma)
    np.testing.assert_allclose(
        model.score(estimates, scale=1), [0, 2, 32, 62] * estimates, atol=1e-3
    )
