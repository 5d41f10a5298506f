"""Check CUDA against the CPU, for every solver, form and kind of model, and NCCL on two GPUs."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import nn

from torch_hiso import HISOClassifier, fit_module
from torch_hiso.encoding.builtin import two_gaussians
from torch_hiso.encoding.splits import deal
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.models.curvature.forms import FORMS
from torch_hiso.models.design import Design
from torch_hiso.models.families import FAMILIES
from torch_hiso.models.families.family import Response
from torch_hiso.models.penalties.penalty import Penalty
from torch_hiso.models.problem import Problem
from torch_hiso.models.rows.store import Resources
from torch_hiso.solvers import SOLVERS, make_solver
from torch_hiso.solvers.fit import fit

_AGENTS, _STEPS, _AGREEMENT = 6, 8, 1e-6


def _gap(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def _problem(X: Any, y: np.ndarray, owners: np.ndarray, agents: int, **options: Any) -> Problem:
    """`options` are the classes, the family, the rows' times, and any of `Resources`."""
    response = Response(y, np.ones(len(y)), owners, time=options.pop("time", None))
    classes, family = options.pop("classes", 0), options.pop("family", FAMILIES["logistic"])
    design = Design(X, response, agents, classes, family, resources=Resources(**options))
    return design.problem(Penalty())


def _solve(name: str, form: str, layout: str, device: torch.device) -> np.ndarray:
    X, y = two_gaussians(120, 8, seed=0)
    # The sparse job has a third class, so that softmax is covered too.
    classes = 3 if layout == "sparse" else 2
    y[::5] = classes - 1
    features = sparse.csr_array(X) if layout == "sparse" else X
    owners = deal(y, _AGENTS, "dirichlet", seed=0)
    problem = _problem(
        features, y, owners, agents=_AGENTS, classes=classes, curvature=form, device=device
    )
    network = Network(make_graph("ring", _AGENTS), device=device)
    return fit(problem, network, make_solver(name), 0, _STEPS).x.cpu().numpy()


def check_solvers(device: str) -> Iterator[tuple[str, float]]:
    for name in SOLVERS:
        for form in FORMS if name.startswith("dhiso") else ["dense"]:
            for layout in ("dense", "sparse"):
                found, expected = (
                    _solve(name, form, layout, torch.device(d)) for d in (device, "cpu")
                )
                yield f"{name}, {form} curvature, {layout} rows", _gap(found, expected)


def check_large_sparse(device: str) -> Iterator[tuple[str, float]]:
    """A job of the size of w8a, at which PyTorch's own sparse product fails on CUDA."""
    random = np.random.default_rng(0)
    X = sparse.random_array((49_749, 300), density=0.04, format="csr", random_state=random)
    y = (X @ random.normal(size=300) + random.logistic(size=X.shape[0]) > 0).astype(int)
    for form, agents in (("dense", 10), ("low_rank", 500)):
        answers = []
        for place in map(torch.device, (device, "cpu")):
            problem = _problem(
                X,
                y,
                deal(y, agents, "iid", 0),
                agents=agents,
                classes=2,
                curvature=form,
                mixed_precision=False,
                device=place,
            )
            network = Network(make_graph("star", agents), device=place)
            answers.append(fit(problem, network, make_solver("dhiso_qn"), 0, 3).x[0].cpu().numpy())
        yield f"49,749 sparse rows, {form} curvature", _gap(*answers)


def _fit(X: Any, y: np.ndarray, solver: str, device: str, **options: Any) -> np.ndarray:
    """The model of a whole run, or NaN if it does not converge."""
    place, owners = torch.device(device), np.arange(len(y)) % _AGENTS
    problem = _problem(X, y, owners, agents=_AGENTS, device=place, **options)
    network = Network(make_graph("ring", _AGENTS), device=place)
    solution = fit(problem, network, make_solver(solver), 1e-8)
    return solution.x[0].cpu().numpy() * (1 if solution.status == "converged" else np.nan)


def _twenty_classes() -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    X = (random.normal(size=(900, 40)) / 4).astype(np.float32)
    return X, (X @ random.normal(size=(40, 20)) + random.gumbel(size=(900, 20))).argmax(1)


def check_whole_fits(device: str) -> Iterator[tuple[str, float]]:
    """Mixed precision, many classes, wide rows and each family."""
    X, y = _twenty_classes()
    jobs: dict[str, tuple[Any, np.ndarray, str, dict[str, Any]]] = {
        f"{form} curvature": (X, y, "dhiso_qn", {"classes": 20, "curvature": form})
        for form in FORMS
    }
    jobs["sparse rows"] = sparse.csr_array(X.clip(0)), y % 2, "dhiso_qn", {"classes": 2}
    jobs["Krylov bases"] = X, y % 3, "dhiso_adaptive", {"classes": 3}
    jobs["blocks of 30 classes"] = X, np.arange(900) % 30, "lazy_newton", {"classes": 30}
    for name in ("gaussian", "poisson", "cox"):
        jobs[name] = X, y % 2.0, "dhiso_qn", {"family": FAMILIES[name], "time": y + 1.0}
    for label, (rows, outcomes, solver, options) in jobs.items():
        found = _fit(rows, outcomes, solver, device, mixed_precision=True, **options)
        expected = _fit(rows, outcomes, "dhiso_qn", "cpu", mixed_precision=False, **options)
        yield f"{solver}, mixed precision, {label}", _gap(found, expected)


def _classified(X: np.ndarray, y: np.ndarray, device: str, **options: Any) -> np.ndarray:
    """The weights of a fit, which a warm start first makes on 2% fewer rows."""
    model = HISOClassifier(agents=_AGENTS, device=device, tol=1e-8, **options)
    if model.warm_start:
        model.fit(X[len(y) // 50 :], y[len(y) // 50 :])
    return model.fit(X, y).coef_


def check_estimators(device: str) -> Iterator[tuple[str, float]]:
    """Against Newton's method from nothing, on the CPU."""
    X, y = _twenty_classes()
    adaptive = {"solver": "dhiso_adaptive", "curvature": "shared"}
    jobs: dict[str, dict[str, Any]] = {
        "dhiso_qn, class centres": {"curvature": "shared"},
        "dhiso_adaptive, warm start": adaptive | {"warm_start": True},
    }
    for bits in (8, 16, 64):
        label = f"dhiso_adaptive, class centres, {bits} bits"
        jobs[label] = adaptive | {"solver_settings": {"bits": bits}}
    for solver in ("dhiso_qn", "lazy_newton"):
        jobs[f"{solver}, lasso"] = {"solver": solver, "l1_ratio": 1.0}
        jobs[f"{solver}, warm start"] = {"solver": solver, "l1_ratio": 0.5, "warm_start": True}
    for label, options in jobs.items():
        reference = {"solver": "lazy_newton", "l1_ratio": options.get("l1_ratio", 0.0)}
        expected = _classified(X, y % 5, "cpu", **reference)
        yield label, _gap(_classified(X, y % 5, device, **options), expected)


def _module(name: str) -> nn.Module:
    torch.manual_seed(0)
    if name == "convex head":
        return nn.Linear(40, 20)
    convolution = nn.Unflatten(1, (1, 40)), nn.Conv1d(1, 2, 5), nn.Tanh(), nn.Flatten()
    # In float32, two devices would soon be on different paths down a cost that is not convex.
    return nn.Sequential(*convolution, nn.Linear(72, 8), nn.Tanh(), nn.Linear(8, 20)).double()


def check_modules(device: str) -> Iterator[tuple[str, float]]:
    """Through `fit_module`, on uneven agents whose rows are on the CPU."""
    X, y = (torch.from_numpy(part).split([100, 0, 450, 350]) for part in _twenty_classes())
    datasets, loss = list(zip(X, y, strict=True)), nn.CrossEntropyLoss(torch.linspace(1, 2, 20))
    jobs: list[tuple[str, str, int | None]] = [("convex head", "dhiso_qn", None)]
    jobs += [("network", solver, _STEPS) for solver in ("dhiso_qn", "dsgd", "fedavg", "choco")]
    for name, solver, steps in jobs:
        answers = []
        for place in (device, "cpu"):
            module = _module(name).to(place)
            fit_module(module, loss, datasets, solver=solver, max_steps=steps, tol=1e-8)
            answers.append(nn.utils.parameters_to_vector(module.parameters()).numpy(force=True))
        yield f"{solver}, {name}", _gap(*answers)


def check_processes(device: str) -> Iterator[tuple[str, float]]:
    """Tree averages and neighbour exchanges between two processes, against one on the CPU."""
    solvers = ("dhiso_qn", "dhiso_adaptive", "dhiso")
    job = [
        "-m",
        "torch_hiso.train",
        "--multirun",
        f"solver={','.join(solvers)}",
        "data=wine",
        "max_steps=20",
    ]
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    with tempfile.TemporaryDirectory() as folder:
        for name, launcher, where in (("one", [], "cpu"), ("two", torchrun, device)):
            command = [
                sys.executable,
                *launcher,
                *job,
                f"device={where}",
                f"hydra.sweep.dir={name}",
            ]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if done.returncode:
                sys.exit(f"FAILED: {' '.join(command)}\n{done.stderr}")
        for index, solver in enumerate(solvers):
            found, expected = (
                np.load(Path(folder, name, str(index), "model.npz"))["coef"]
                for name in ("two", "one")
            )
            yield f"{solver} in two processes", _gap(found, expected)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--device", choices=["cuda", "cpu"], default="cuda", help="cpu rehearses the script alone"
    )
    device = parser.parse_args().device
    if device == "cuda" and not torch.cuda.is_available():
        sys.exit("error: PyTorch finds no GPU. Run this on a machine with one, and a CUDA build.")
    if sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.backends.cuda.matmul.fp32_precision = "tf32"  # which every fit must turn off
    checks = [check_solvers, check_large_sparse, check_whole_fits, check_estimators, check_modules]
    if device == "cpu" or torch.cuda.device_count() > 1:
        checks.append(check_processes)
    else:
        print("NCCL is not checked: it needs two GPUs.")
    failed = 0
    for check in checks:
        for label, gap in check(device):
            failed += not gap < _AGREEMENT
            print(f"{'ok    ' if gap < _AGREEMENT else 'FAILED'} {label}: {gap:.0e}", flush=True)
    sys.exit(f"{failed} checks failed." if failed else 0)


if __name__ == "__main__":
    main()
