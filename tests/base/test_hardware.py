import pytest
import torch
from oracles import blobs, distance, optimum

from torch_hiso import CustomProblem, HISOClassifier, solve
from torch_hiso.base import hardware
from torch_hiso.errors import InputError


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
