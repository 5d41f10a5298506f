import numpy as np
import pytest
import torch
from commands import train_here
from oracles import blobs, distance, optimum

from torch_hiso import CustomProblem, HISOClassifier, solve
from torch_hiso.base import hardware
from torch_hiso.errors import InputError
from torch_hiso.models.linear_model import LinearModel
from torch_hiso.models.rows.parts import block_bytes


@pytest.fixture
def one_gpu(monkeypatch):
    """A working card, played by the CPU."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(hardware, "_own_gpu", lambda: torch.device("cpu", 0))


def falls_back(capsys, reason, **options):
    assert hardware.choose_device("auto", **options) == hardware.CPU
    assert reason in capsys.readouterr().err
    with pytest.raises(InputError, match=f"{reason}.*device=cpu"):
        hardware.choose_device("cuda", **options)


def test_auto_takes_a_card_that_works(one_gpu, capsys):
    assert hardware.choose_device("auto").index == 0
    assert not capsys.readouterr().err


def test_two_processes_and_one_card(one_gpu, monkeypatch, capsys):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    falls_back(capsys, "2 processes would share 1 GPU")


def test_a_card_that_the_build_has_no_code_for(one_gpu, monkeypatch, capsys):
    def fail(*args, **kwargs):
        raise RuntimeError("CUDA error: no kernel image is available\nMore lines.")

    monkeypatch.setattr(torch, "ones", fail)
    falls_back(capsys, "no kernel image is available")


def test_another_machine_without_a_card(one_gpu, capsys):
    falls_back(capsys, "finds no GPU", gather=lambda own: [own, hardware._NO_GPU])


def test_no_card_anywhere_needs_no_notice(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert hardware.choose_device("auto") == hardware.CPU
    assert not capsys.readouterr().err


def test_autocast_changes_nothing():
    X, y = blobs()
    rows = torch.randn(3, 5, 2, generator=torch.Generator().manual_seed(0))
    with torch.autocast("cpu"):
        model = HISOClassifier(agents=3, dtype="float32", device="cpu").fit(X, y)
        problem = CustomProblem(lambda x, a: (a @ x - 1).square().sum(), rows, torch.zeros(2))
        solution = solve(problem)
    assert distance(torch.tensor([*model.coef_[0], *model.intercept_]), optimum(X, y)) < 1e-3
    best = torch.linalg.lstsq(rows.flatten(0, 1), torch.ones(15)).solution
    assert distance(solution.x, best) < 1e-3


@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.parametrize("own", ["none", "tf32"])
def test_the_callers_precision_is_left_as_it_was(device, own):
    backends = torch.backends
    try:
        backends.fp32_precision, backends.cuda.matmul.fp32_precision = "tf32", own
        with hardware.full_precision(torch.device(device)):
            inside = backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv
            assert {setting.fp32_precision for setting in inside} == {"ieee"}
        assert backends.mkldnn.matmul.fp32_precision == "tf32"
        backends.fp32_precision = "ieee"
        assert backends.mkldnn.matmul.fp32_precision == "ieee"
        assert backends.cuda.matmul.fp32_precision == ("ieee" if own == "none" else own)
    finally:
        backends.fp32_precision = backends.cuda.matmul.fp32_precision = "none"


def test_a_gpus_convolutions_are_exact_though_tf32_is_their_default():
    with hardware.full_precision(torch.device("cuda")):
        assert torch.backends.cudnn.conv.fp32_precision == "ieee"
    assert torch.backends.cudnn.allow_tf32


def test_one_process_without_room_takes_all_to_the_cpu(capsys):
    gpu = torch.device("cuda")
    assert hardware.roomy_device(gpu, lambda: None, lambda own: [own, True]) == gpu
    assert hardware.roomy_device(gpu, lambda: None, lambda own: [own, False]) == hardware.CPU
    assert capsys.readouterr().err.count("does not fit") == 1


def test_a_refusal_on_a_gpu_names_the_cpu(monkeypatch):
    monkeypatch.setattr(hardware, "free_memory", lambda device: 1e9)
    with pytest.raises(InputError, match=r"2\.0 GB.*device=cpu"):
        hardware.require_memory(2e9, torch.device("cuda"), "The data", "Use fewer rows.")


def test_float32_rows_are_charged_little_more_than_they_take():
    rows = np.broadcast_to(np.float32(1), (10**7, 1000))
    like = torch.empty(0, dtype=torch.float64, device="meta")
    assert 4 <= block_bytes(rows, like) / rows.size < 4.1


@pytest.fixture
def small_gpu(one_gpu, monkeypatch):
    monkeypatch.setattr(hardware, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(hardware, "free_memory", lambda d: 5e4 if d.index == 0 else 1e10)


@pytest.mark.parametrize(("features", "moves"), [(2, False), (50, True)])
def test_auto_leaves_a_card_that_the_job_does_not_fit(small_gpu, capsys, features, moves):
    X, y = blobs(features=features)
    model = HISOClassifier(agents=3).fit(X, y)
    assert ("using the CPU" in capsys.readouterr().err) == moves
    assert distance(torch.tensor([*model.coef_[0], *model.intercept_]), optimum(X, y)) < 1e-6


@pytest.mark.parametrize("model", [[], ["model=mlp", "model.hidden=[2]"]])
def test_the_command_leaves_it_too(small_gpu, capsys, tmp_path, model):
    assert train_here(tmp_path, "data=wine", *model)["status"] == "converged"
    assert "does not fit in the GPU" in capsys.readouterr().err


def test_a_card_that_fills_up_gives_a_message(monkeypatch, tmp_path):
    def fill_up(*args):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(LinearModel, "evaluate", fill_up)
    with pytest.raises(InputError, match="device=cpu"):
        HISOClassifier().fit(*blobs())
    with pytest.raises(InputError, match="device=cpu"):
        train_here(tmp_path, "data=wine")
