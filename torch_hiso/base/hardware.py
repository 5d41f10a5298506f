"""The device and the precision of a job, and whether it fits in memory."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
import torch

from torch_hiso.base.checks import one_of
from torch_hiso.errors import InputError

CPU = torch.device("cpu")
_DTYPES = {"float64": torch.float64, "float32": torch.float32}
# Jobs this small are not worth asking the system about.
_ALWAYS_FITS = 64 * 2**20
_NO_GPU = "PyTorch finds no GPU. For a GPU, install a CUDA build on every machine"


class NoRoom(InputError):
    """A job does not fit in its device's memory."""


def choose_dtype(name: str) -> torch.dtype:
    return _DTYPES[one_of("dtype", name, _DTYPES)]


def choose_device(
    name: str, gather: Callable[[Any], list[Any]] = lambda own: [own]
) -> torch.device:
    """Resolve `auto`, `cpu` or `cuda`. Under torchrun each local process takes its own GPU.

    `gather` collects a value from every process, since all must use the same kind of device.
    """
    if one_of("device", name, ("auto", "cpu", "cuda")) == "cpu":
        return CPU
    obstacles = gather(_obstacle())
    obstacle = next(filter(None, obstacles), None)
    if obstacle is None:
        return _own_gpu()
    if name == "cuda":
        raise InputError(f"device=cuda, but {obstacle}. Or set device=cpu.")
    if any(each != _NO_GPU for each in obstacles):
        print(f"note: using the CPU, because {obstacle}.", file=sys.stderr)
    return CPU


def roomy_device(
    gpu: torch.device, load: Callable[[], None], gather: Callable[[Any], list[Any]]
) -> torch.device:
    """The `gpu` if every process can `load` its share of a job there, and else the CPU."""
    has_room = False
    with suppress(NoRoom, torch.OutOfMemoryError):
        load()
        has_room = True
    if all(gather(has_room)):
        return gpu
    torch.cuda.empty_cache()
    print("note: using the CPU, because the job does not fit in the GPU's memory.", file=sys.stderr)
    return CPU


@contextmanager
def naming_full_gpu() -> Iterator[None]:
    """Estimates of memory are rough, and another program may take some while a job runs."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise NoRoom(
            "The GPU ran out of memory. Set device=cpu, or stop other programs on the GPU, or use "
            "more GPUs under torchrun."
        ) from error


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast, and TF32 or bfloat16 in float32 products, which can't reach `tol`.

    The caller's program may have turned them on for a network of its own.
    """
    backends: Any = torch.backends
    cudnn, mkldnn, is_gpu = backends.cudnn, backends.mkldnn, device.type == "cuda"
    settings = [backends, cudnn, backends.cuda.matmul, mkldnn.matmul, mkldnn.conv]
    settings += [cudnn.conv] if is_gpu else []
    with ExitStack() as stack:
        # A setting reads as its parent's while it has none of its own, and writing that back would
        # pin it. So parents come first, and a child is written only if it then still differs.
        for setting in settings:
            # With no setting at all, cuDNN's convolutions use TF32.
            exact = ["ieee"] if is_gpu and setting is cudnn else ["ieee", "none"]
            if (precision := setting.fp32_precision) not in exact:
                stack.callback(setattr, setting, "fp32_precision", precision)
                setting.fp32_precision = "ieee"
        stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


def _own_gpu() -> torch.device:
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK") or torch.cuda.current_device()))


def _obstacle() -> str | None:
    """Why this process can't use a GPU of its own, and what would let it."""
    if not torch.cuda.is_available():
        return _NO_GPU
    if _local_processes() > torch.cuda.device_count():
        return (
            f"{_local_processes()} processes would share {torch.cuda.device_count()} GPU(s), and "
            "each needs its own. For the GPU, lower --nproc-per-node"
        )
    try:
        # A build that lacks code for this card finds it all the same, and fails at the first sum.
        square = torch.ones(2, 2, device=_own_gpu())
        (square @ square).sum().item()
    except (RuntimeError, AssertionError) as error:
        reason = str(error).partition("\n")[0]
        return (
            f"this build of PyTorch can't run on the GPU ({reason}). For the GPU, install a build "
            "that supports the card"
        )
    return None


def _local_processes() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def free_memory(device: torch.device) -> int:
    """The bytes that this process can still take on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available // _local_processes()]
    # A container's limit or `ulimit -v` may be far below what the machine has.
    with suppress(OSError, ValueError):
        allowed = int(Path("/sys/fs/cgroup/memory.max").read_text())
        limits.append(allowed // _local_processes() - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (allowed := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(allowed - used.vms)
    return max(0, min(limits))


def fits(needed: float, device: torch.device) -> bool:
    return needed <= _ALWAYS_FITS or needed <= free_memory(device)


def require_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """Refuse `what` before it allocates, if its `needed` bytes are not free."""
    if not fits(needed, device):
        remedy += "" if device.type == "cpu" else " Or set device=cpu."
        raise NoRoom(
            f"{what} needs about {needed / 1e9:,.1f} GB, and {free_memory(device) / 1e9:,.1f} GB "
            f"is free on {device.type}. {remedy}"
        )
