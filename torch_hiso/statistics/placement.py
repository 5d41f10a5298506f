"""Moving a job that `device=auto` gave to the GPU back to the CPU, if it does not fit there."""

from dataclasses import replace

from torch_hiso.base.hardware import CPU, require_memory, roomy_device
from torch_hiso.base.settings.job import ModelSettings
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.group import Group
from torch_hiso.exchange.network import Network
from torch_hiso.models.design import Design
from torch_hiso.models.penalties import penalty_of
from torch_hiso.solvers.dhiso_qn import DhisoQn
from torch_hiso.solvers.solver import Solver


def placed(
    design: Design, wanted: str, model: ModelSettings, solver: Solver, graph: Graph, group: Group
) -> Design:
    """The `design` on the device that it will run on. Every process must call this."""
    gpu = design.resources.device
    if wanted != "auto" or gpu == CPU:
        return design

    def load() -> None:
        folds = model.cv_folds if model.l2 == "cv" else 1
        problem, network = design.problem(penalty_of(model, 1.0)), Network(graph, group=group)
        # Another process may have been refused already, so this one chooses a form alone.
        if (summary := problem.form_summary(matrices := solver.matrices(network))) is not None:
            problem.choose_form(matrices, summary)
        if folds > 1 or not model.l2 or not isinstance(solver, DhisoQn):
            problem.curvature(problem.x0)  # these jobs also hold the rows arranged by agent
        numbers = folds * solver.numbers(problem, network)
        require_memory(numbers * problem.x0.element_size(), gpu, "The solver", "")

    device = roomy_device(gpu, load, group.local.gather)
    return replace(design, resources=replace(design.resources, device=device))
