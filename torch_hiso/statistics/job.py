"""From the settings of a job to a problem, a network and a solver."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from torch import Tensor, nn

from torch_hiso.base.hardware import (
    CPU,
    choose_device,
    choose_dtype,
    full_precision,
    require_memory,
    roomy_device,
)
from torch_hiso.base.remarks import Remark, in_order
from torch_hiso.base.settings.job import Architecture, JobSettings, ModelSettings, Stopping
from torch_hiso.encoding.agreement.setup import Screening, Setup
from torch_hiso.encoding.dataset import Dataset, Rows
from torch_hiso.encoding.load import load_dataset, site_count
from torch_hiso.encoding.row_choice import with_implied
from torch_hiso.encoding.splits import deal
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import OFFSETS
from torch_hiso.exchange.distributed import DistributedNetwork
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.group import Group
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.steps import total
from torch_hiso.exchange.topologies import make_graph, pair_nodes
from torch_hiso.models.design import Design
from torch_hiso.models.families import FAMILIES
from torch_hiso.models.families.family import NullModel
from torch_hiso.models.families.logistic import origin_for
from torch_hiso.models.modules.architectures import build_module
from torch_hiso.models.modules.family_losses import loss_and_targets
from torch_hiso.models.modules.problem import ModuleProblem
from torch_hiso.models.modules.rows import AgentRows
from torch_hiso.models.rows.store import Resources
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.solver import Solver
from torch_hiso.statistics.analysis import Analysis, Findings
from torch_hiso.statistics.inference import weighted_design
from torch_hiso.statistics.placement import placed
from torch_hiso.statistics.terms import Terms

_POOR_START = (
    "The model in init is worse on these rows than no model, so the run starts from nothing."
)


@dataclass(frozen=True)
class Job(Analysis):
    """`train` and `test` are the rows that this process answers for, with `sites` their agents."""

    dataset: Dataset
    train: Rows
    test: Rows | None
    class_weights: np.ndarray

    @property
    def is_linear(self) -> bool:
        return True

    def prepared(self, terms: Terms, stopping: Stopping) -> tuple[Self, Terms, list[str]]:
        job, terms, notices = super().prepared(terms, stopping)
        if idle := job.design.idle_sites:
            # Without an intercept, their rows can't be scored.
            train, test = (
                rows and rows[~np.isin(rows.response.owners, idle)]
                for rows in (job.train, job.test)
            )
            job = replace(job, train=train or job.train, test=test)
        if job.start and job.path:
            notices.append("With l2=cv the fit starts from the folds' models, so init is not used.")
        elif job.start and job._starts_above_nothing():
            # Far out, the loss is flat, and some solvers would not find their way back.
            return replace(job, start=None), terms, [*notices, _POOR_START]
        return job, terms, notices

    def _starts_above_nothing(self) -> bool:
        problem, points = self.problem, (self.problem.x0, self.problem.untrained)
        warm, cold = (self.network.group.sum(problem.evaluate(x)[0].total()) for x in points)
        return not warm <= cold

    def weights_at(self, x: Tensor) -> np.ndarray:
        """The weights among the unknowns x [d], for a histogram."""
        return self.design.split(self.design.coefficients(x))[0]


@dataclass(frozen=True)
class ModuleJob(Job):
    """A job that trains a `module`. Its `design` only holds the rows, and its "coefficients" are
    the unknowns [d]. The module's outputs are relative to the design's null model.
    """

    architecture: Architecture
    module: nn.Module

    @property
    def is_linear(self) -> bool:
        return False

    def prepared(self, terms: Terms, stopping: Stopping) -> tuple[Self, Terms, list[str]]:
        """All processes take the first one's weights, since two kinds of CPU may draw apart."""
        group = self.network.group
        for values in self.module.state_dict().values() if group.size > 1 else ():
            if values.is_floating_point():
                values.copy_(
                    group.sum(values.clone() if group.rank == 0 else values.clone().zero_())
                )
        return self, replace(terms, text=(), groups=()), []

    @cached_property
    def problem(self) -> ModuleProblem:  # type: ignore[override]
        return _module_problem(self.design, self.module, self.penalty.l2, self.network)

    def conclude(self, terms: Terms, x: Tensor, converged: bool) -> Findings:
        self.problem.write(x)
        return Findings(self.design, terms, x.numpy(force=True), None, None)

    def weights_at(self, x: Tensor) -> np.ndarray:
        return x.numpy(force=True)

    def logits_at(self, x: Tensor, table: Tensor) -> Tensor:
        """[r, K] in float64, without offsets, for rows [r, p] of any layout."""
        like, null_model = self.problem.x0, self.design.null_model
        if not len(table):
            return like.new_zeros(0, self.design.shape[1]).double()
        outputs = self.problem.outputs_at(x, table.to_dense().to(like))
        return outputs.double() * null_model.unit + null_model.origin


def _module_problem(
    design: Design, module: nn.Module, l2: float, network: Network, alone: bool = False
) -> ModuleProblem:
    """A problem that is made `alone` asks no other process."""
    own, device, dtype = network.own, design.resources.device, design.resources.dtype
    response = design.family.standardised(design.response, design.null_model)
    loss, targets = loss_and_targets(design.family, response, design.shape[1], dtype)
    owners = response.owners - own.start
    rows = AgentRows.dealt(design.features, targets, owners, len(own), response.weights)
    with full_precision(device):
        return ModuleProblem(
            module,
            loss,
            rows,
            l2,
            all_agents=design.agents,
            group=None if alone else network.group,
            scaling_remedies=design.scaling_remedies(),
        )


def _module_placed(design: Design, chosen: Architecture, solver: Solver, on: Network) -> Design:
    """As `placed`, for a module that `device=auto` gave to a GPU."""
    gpu = design.resources.device

    def load() -> None:
        module = build_module(chosen, design.width, design.shape[1]).to(gpu, design.resources.dtype)
        problem = _module_problem(design, module, 1.0, on, alone=True)
        problem.suit(solver.needs_convex)
        numbers = solver.numbers(problem, on)
        require_memory(numbers * problem.x0.element_size(), gpu, "The solver", "")

    device = roomy_device(gpu, load, on.group.local.gather)
    return replace(design, resources=replace(design.resources, device=device))


def build_job(
    settings: JobSettings,
    group: Group | None = None,
    graph: Graph | None = None,
    network_type: type[Network] | None = None,
    screening: Screening | None = None,
) -> Job:
    """Read the rows and deal them out. Every process must call this, with the same settings.

    A site of a study hands in its own `graph`, `network_type` and `screening`.
    """
    group, settings = group or Group(), with_implied(settings)
    data, dealing, seed = settings.data, settings.dealing, settings.seed
    computing, family = settings.computing, FAMILIES[settings.model.family]
    device = choose_device(computing.device, group.local.gather)
    dtype = choose_dtype(computing.dtype)
    solver = make_solver(
        settings.solver.target or settings.solver.name, **settings.solver.arguments
    )
    pairing: list[Remark] = []
    if graph is None:
        agents = dealing.agents or site_count(data)
        # Each agent is a stratum, so one file's model is the pooled one only with one agent.
        if not (agents or family.has_independent_rows or settings.graph.name in ("file", "paper")):
            agents = 1
        graph = make_graph(settings.graph.name, agents, seed, **settings.graph.options())
        graph, pairing = pair_nodes(graph, data)
    if graph.agents < group.size:
        raise InputError(
            f"{group.size} processes can't share {graph.agents} agents. Start fewer processes, or "
            "raise agents."
        )
    own = group.own(graph.agents)

    dataset = load_dataset(
        data,
        agents=graph.agents,
        seed=seed,
        own=own,
        exchange_of=group.exchange,
        screening=screening,
        family=family,
    )
    dataset.remarks = in_order(dataset.remarks + pairing)
    train, test = dataset.train, dataset.test
    if train.sites is None:
        how = graph.agents, dealing.split, seed, dealing.split_alpha
        owners = deal(train.labels, *how, train.roles.get("cluster"))
        train = replace(train, sites=owners)
        if group.size > 1:
            train = train[np.flatnonzero((owners >= own.start) & (owners < own.stop))]
        test = test if group.rank == 0 else None
    elif dealing.split != "iid":
        raise InputError(
            "With data=sites or data.site each agent keeps its own rows. Leave `split` unset."
        )
    assert train.sites is not None

    class_weights = _class_weights(settings.model, dataset)
    response, classes = train.response, len(dataset.encoding.classes)
    if classes > 2 and response.offset is not None:
        raise InputError(
            f"An offset needs two classes, and there are {classes}. Merge them with data.negative, "
            "or remove data.offset and data.exposure."
        )
    if classes:
        response = replace(response, weights=response.weights * class_weights[train.labels])
    design = Design(
        train.features,
        response,
        graph.agents,
        classes,
        dataset.encoding.family.for_job(dataset.null_model, data.columns.entry_rule),
        settings.model.site_intercepts,
        clusters=train.roles.get("cluster"),
        null_model=dataset.null_model,
        own=own,
        total_weight=dataset.null_model.weight or float(dataset.class_counts @ class_weights),
        standardised=dataset.encoding.scaling is not None,
        resources=Resources(device, dtype, computing.curvature, computing.mixed_precision),
    )
    if not (chosen := settings.starting.model):
        design = placed(design, computing.device, settings.model, solver, graph, group)
    elif computing.device == "auto" and device != CPU:
        design = _module_placed(design, chosen, solver, Network(graph, group=group))
    device = design.resources.device
    kind = network_type or (Network if group.size == 1 else DistributedNetwork)
    faults = asdict(settings.faults)
    network = kind(graph, seed=seed, group=group, device=device, dtype=dtype, **faults)
    if caveat := solver.caveat(network):
        dataset.remarks = in_order([*dataset.remarks, Remark("warning", caveat)])
    if "weights" in train.roles:
        design = weighted_design(design, network, train.roles["weights"], data.columns.weight_kind)
        is_declared = data.columns.weights is not None or data.columns.weight_kind
        is_open = settings.model.inference and not settings.model.errors
        if screening and design.weighting.is_sampled and is_open and not is_declared:
            raise InputError(
                "The files' WEIGHT BY has fractions, which need robust errors, and a study must "
                "say so. Add data.weight_kind=sampling to it."
            )
    if classes and response.offset is not None:
        sums = network.pooling.run(total(OFFSETS, [response.sums(1, response.offset)]), "checks")
        design = replace(design, null_model=NullModel(origin_for(sums.sum[1] / sums.sum[0])))
    check = partial(screening.holders, Setup(data, network.pooling)) if screening else None
    rows = dataset, train, test, class_weights
    if chosen:
        module = build_module(chosen, design.width, design.shape[1], seed).to(device, dtype)
        return ModuleJob(design, settings.model, network, solver, *rows, chosen, module)
    return Job(design, settings.model, network, solver, *rows, check_holders=check)


def _class_weights(model: ModelSettings, dataset: Dataset) -> np.ndarray:
    """[K]: the weight of a row of each class."""
    counts = dataset.class_counts
    if model.class_weight == "balanced":
        if "weights" in dataset.train.roles:
            raise InputError(
                "The file has SPSS's WEIGHT BY, but class_weight=balanced counts rows. Give "
                "class_weight as numbers, or list the column of weights in data.drop."
            )
        return counts.sum() / (len(counts) * counts)
    weights = np.ones(len(counts))
    for label, weight in model.class_weight or ():
        weights[dataset.encoding.labels.class_index(label)] = weight
    return weights
