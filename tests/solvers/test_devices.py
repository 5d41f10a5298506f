"""No solver may make a tensor on a device other than its problem's."""

import numpy as np
import pytest
import torch
from oracles import blobs, bundled, distance, optimum, setup
from scipy import sparse
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode

from torch_hiso.models.curvature.forms import FORMS
from torch_hiso.models.families import FAMILIES
from torch_hiso.models.mixed_precision import SingleCurvature
from torch_hiso.solvers import SOLVERS, make_solver
from torch_hiso.solvers.fit import fit, iterate

META = torch.device("meta")
JOBS = [(name, "dense") for name in SOLVERS] + [
    (name, form)
    for name in SOLVERS
    if name.startswith("dhiso")
    for form in FORMS
    if form != "dense"
]
# In two steps. A line search or a local minimisation must ask whether to go on; no other may read.
HOST_READS = {"dhiso_qn": 2, "tree_lbfgs": 2, "admm": 2, "network_dane": 2, "dhiso_adaptive": 1}
# Its root reads to judge a point, and again for each direction. The script rejects the first one.
HOST_READS["lazy_newton"] = 4
# One for the local search of each step.
HOST_READS["dhiso"] = 2


class MetaStandIns(TorchFunctionMode):
    """Meta tensors have no values and no sparse products.

    So a CSR matrix becomes a dense one on its parts' device, and host reads get scripted numbers.
    """

    def __init__(self):
        super().__init__()
        self.host_reads = 0

    def read(self, tensor):
        """A line search that succeeds, pairs with sᵀy > 0, and local solves that are done."""
        self.host_reads += 1
        if tensor.ndim and tensor.dtype != torch.bool:
            return [0, 1, -1, 0] + [1] * (len(tensor) - 4)
        return [False, False] if tensor.ndim else 1.0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.sparse_csr_tensor:
            starts, columns, values, shape = args
            assert starts.device == columns.device == values.device
            matrix = values.new_empty(shape)
            matrix.values = lambda: values
            return matrix
        if function is torch.Tensor.item:
            return self.read(args[0])
        return function(*args, **(kwargs or {}))


@pytest.fixture
def on_meta(monkeypatch):
    from torch_hiso.exchange import neighbours

    # Fake tensors are slow, and more of these steps would show nothing more.
    monkeypatch.setattr("torch_hiso.solvers.baselines.stochastic.descent._POWER_STEPS", 1)
    # The dense stand-in for a sparse adjacency would be taken for an edge_index.
    propagate = neighbours._Passing.forward
    monkeypatch.setattr(
        neighbours._Passing,
        "forward",
        lambda self, arcs, x, of_arcs=None: (
            propagate(self, arcs, x, of_arcs) if of_arcs else self.message_and_aggregate(arcs, x)
        ),
    )
    with FakeTensorMode(allow_non_fake_inputs=True), MetaStandIns() as stand_ins:
        monkeypatch.setattr(FakeTensor, "tolist", lambda tensor: stand_ins.read(tensor))
        yield stand_ins


def job(solver, form, layout, classes, **options):
    X, y = blobs(30, 3, classes)
    link_loss = 0.3 if solver.survives_link_loss else 0
    return setup(layout(X), y, 4, split="dirichlet", link_loss=link_loss, curvature=form, **options)


@pytest.mark.parametrize(("name", "form"), JOBS)
@pytest.mark.parametrize(("layout", "classes"), [(np.asarray, 2), (sparse.csr_array, 3)])
def test_steps_stay_on_the_device_and_rarely_read_from_it(on_meta, name, form, layout, classes):
    solver = make_solver(name)
    problem, network = job(solver, form, layout, classes, device=META)
    batches, estimate = [], problem.batch_gradients
    problem.batch_gradients = lambda x, draws: batches.append(draws) or estimate(x, draws)
    state = solver.init(problem, network)
    for _ in range(2):
        state = solver.step(problem, network, state)
    assert {value.device for value in state.values() if torch.is_tensor(value)} == {META}
    # A batch of sparse rows asks how many entries it has.
    reads = HOST_READS.get(name, 0) + len(batches) * (layout is not np.asarray)
    # Under `shared`, conjugate gradients ask whether to go on, and the script says so each time.
    reads += 4 * ((name, form, classes) == ("dhiso_adaptive", "shared", 3))
    assert on_meta.host_reads == reads


def test_the_check_catches_a_tensor_on_the_wrong_device(on_meta):
    problem, _ = job(make_solver("dhiso"), "dense", np.asarray, 2, device=META)
    with pytest.raises(RuntimeError, match="device"):
        problem.evaluate(torch.zeros(problem.dim, dtype=torch.float64))


@pytest.mark.parametrize(("name", "form"), JOBS)
def test_a_whole_run_ignores_the_default_device(name, form):
    """The other way round, with real values: whatever is made without a device lands on meta."""
    solver = make_solver(name)
    expected = fit(*job(solver, form, sparse.csr_array, 3), solver, max_steps=5)
    with META:
        found = fit(*job(solver, form, sparse.csr_array, 3), solver, max_steps=5)
    assert torch.equal(found.x, expected.x)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(("name", "form"), JOBS)
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_cuda_follows_the_cpu(name, form, layout):
    solver = make_solver(name)
    cpu, cuda = (
        fit(*job(solver, form, layout, 3, device=torch.device(device)), solver, max_steps=50)
        for device in ("cpu", "cuda")
    )
    assert cuda.x.is_cuda
    assert distance(cuda.x.cpu().mean(0), cpu.x.mean(0)) < 1e-5
    if name == "dhiso_qn":
        assert distance(cuda.x, optimum(*blobs(30, 3, 3))) < 1e-5


# PyTorch's documentation says of each that it makes the host wait for the device.
WAITING = ("eigh", "eigvalsh", "eig", "svd", "svdvals", "cholesky", "inv", "pinv", "solve")


class HostReads(TorchFunctionMode):
    """Counts every way in which a value leaves a tensor, or the host waits for one."""

    WAYS = ("item", "tolist", "cpu", "numpy", "nonzero", "__bool__", "__float__", "__int__")
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        assert name != "linalg_qr", "CUDA runs it one matrix at a time"
        self.count += name in self.WAYS or name.removeprefix("linalg_") in WAITING
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("form", FORMS)
def test_a_step_of_dhiso_qn_and_its_observer_read_back_once(form):
    problem, network = setup(*bundled("wine"), graph="star", curvature=form)
    steps = iterate(problem, network, make_solver("dhiso_qn"), 1e-12, 21)
    next(steps)
    rounds = network.traffic.rounds
    with HostReads() as reads:
        *_, last = steps
    # A step is an average for the direction and one for each length tried, of two rounds each.
    tried = (last.snapshot.rounds - rounds) // 2 - 21
    # One more read holds the unfinished run against the untrained cost.
    assert reads.count - 1 == tried <= 21 + 3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_each_family_stays_on_the_device_and_reads_nothing_from_it(on_meta, family, form):
    solver, times = make_solver("dhiso"), np.arange(30.0) // 2
    rows = {"family": FAMILIES[family], "offset": times / 9, "time": times, "entry": times - 4}
    problem, network = job(solver, form, np.asarray, 2, device=META, **rows)
    state = solver.step(problem, network, solver.init(problem, network))
    assert {value.device for value in state.values() if torch.is_tensor(value)} == {META}
    # The one read is that of the solver's local search.
    assert on_meta.host_reads == HOST_READS["dhiso"] / 2


@pytest.mark.parametrize(("form", "eigenproblems"), [("dense", 1), ("shared", 2), ("low_rank", 3)])
def test_dhiso_adaptive_waits_for_eigenvalues_only_when_it_refreshes(form, eigenproblems):
    solver = make_solver("dhiso_adaptive")
    problem, network = setup(*blobs(400, 80, 3), 4, curvature=form)
    state, waits = solver.init(problem, network), []
    for _ in range(12):
        with Calls() as calls, HostReads():
            state = solver.step(problem, network, state)
        waits.append(calls.names.count("linalg_eigh"))
    assert [count for count in waits if count] == [eigenproblems] * 3


class Calls(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.names.append(getattr(function, "__name__", ""))
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layout", [np.float32, np.float64])
def test_mixed_precision_stays_on_the_device_and_reads_once_a_refresh(on_meta, form, layout):
    solver = make_solver("dhiso_qn")
    problem, network = job(solver, form, layout, 3, device=META, mixed_precision=True)
    state = solver.init(problem, network)
    for _ in range(2):
        state = solver.step(problem, network, state)
    assert {value.device for value in state.values() if torch.is_tensor(value)} == {META}
    assert isinstance(problem.curvature(problem.x0, rough=True), SingleCurvature)
    assert on_meta.host_reads == HOST_READS["dhiso_qn"] + 2
