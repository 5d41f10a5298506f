"""The processes that torchrun started: joining them, talking to them, and naming one that fails."""

import atexit
import json
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed import Store

from torch_hiso.errors import DoubtError, HisoError, InputError, PeerError
from torch_hiso.exchange.group import Group

# Seconds: how long the others have to answer, and how often a waiting process listens.
_TIME_TO_ANSWER = 4.0
_PAUSE = 0.5
# Seconds for which a process watches a GPU's message without a pause.
_EAGER_WAIT = 0.05


class RollCall:
    """Finds silent processes. A process answers only while it waits for the others."""

    def __init__(self, store: Store, rank: int, size: int) -> None:
        self._store, self._rank, self._size = store, rank, size
        self.waiting_since: float | None = None
        self._closed = threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        with suppress(RuntimeError):
            while not self._closed.wait(_PAUSE):
                since = self.waiting_since
                if since and time.monotonic() - since > _PAUSE and self._store.check(["called"]):
                    self._store.set(f"present/{self._rank}", "")

    def absent(self) -> list[int]:
        """Call the roll, and return the ranks that did not answer."""
        # The store lives with process 0. If that hangs, so does the call, and 0 stays the answer.
        missing = [0] if self._rank else []

        def call() -> None:
            with suppress(RuntimeError):
                self._store.set(f"present/{self._rank}", "")
                self._store.set("called", "")
                deadline = time.monotonic() + _TIME_TO_ANSWER
                while time.monotonic() < deadline:
                    time.sleep(_PAUSE)
                    missing[:] = [
                        r for r in range(self._size) if not self._store.check([f"present/{r}"])
                    ]

        caller = threading.Thread(target=call, daemon=True)
        caller.start()
        caller.join(_TIME_TO_ANSWER + 2 * _PAUSE)
        return list(missing)

    def close(self) -> None:
        self._closed.set()
        self._listener.join(_PAUSE)


@cache
def join(timeout: float) -> Group:
    """Meet the job's other processes, once: the jobs of a sweep share one group."""
    return ProcessGroup(timeout) if int(os.environ.get("WORLD_SIZE", 1)) > 1 else Group()


class ProcessGroup(Group):
    """Several processes. Set-up and metrics go over gloo on the CPU, and need no device."""

    def __init__(self, timeout: float) -> None:
        self.rank, self.size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
        self._timeout = timedelta(seconds=timeout)
        self._nccl: Any = None
        try:
            store = next(dist.rendezvous("env://", timeout=self._timeout))[0]
        except (RuntimeError, ValueError) as error:
            raise PeerError(
                f"Process {self.rank} could not meet the others at process 0's address within "
                f"{timeout:g} s ({_first_line(error)}). Check the address, the port and that "
                "every process was started."
            ) from None
        # torchrun's store outlives a restart, and still holds the dead processes' addresses.
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        self._store = dist.PrefixStore(f"hiso/{attempt}", store)
        self._roll_call = RollCall(self._store, self.rank, self.size)
        atexit.register(self._leave)
        with self._watched():
            dist.init_process_group(
                "gloo",
                store=self._store,
                rank=self.rank,
                world_size=self.size,
                timeout=self._timeout,
            )

    def use_device(self, device: torch.device) -> None:
        """Send training traffic over NCCL if it lives on a GPU. All processes must call this."""
        if len(set(self.gather(device.type))) > 1:
            raise InputError("Only some of the processes have a GPU. Set device=cpu on all.")
        if device.type != "cuda" or self._nccl is not None:
            return
        # Otherwise a timeout aborts the process, and it can't say whom it waited for.
        os.environ.setdefault("TORCH_NCCL_BLOCKING_WAIT", "1")
        torch.cuda.set_device(device)
        with self._watched():
            self._nccl = dist.new_group(backend="nccl", timeout=self._timeout)
            # NCCL's first call needs every process, which a point-to-point one would not have.
            dist.all_reduce(torch.zeros(1, device=device), group=self._nccl)

    def trade(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        """Send one tensor to each process in `outgoing`, and fill those of `incoming`."""
        operations = [
            dist.P2POp(call, tensor, peer, group=self._nccl if tensor.is_cuda else None)
            for call, tensors in ((dist.isend, outgoing), (dist.irecv, incoming))
            for peer, tensor in tensors.items()
        ]
        if operations:
            # NCCL's blocking wait sleeps for a millisecond between looks, which is many messages'
            # time. So look without a pause at first, and leave only long waits to it.
            until = time.monotonic() + (_EAGER_WAIT if operations[0].tensor.is_cuda else 0)
            with self._watched():
                for request in dist.batch_isend_irecv(operations):
                    while time.monotonic() < until and not request.is_completed():
                        pass
                    request.wait()

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, dist.ReduceOp.SUM)

    def max(self, tensor: Tensor) -> Tensor:
        # gloo's maximum can drop a NaN, which would hide a divergence.
        return self._reduce(tensor.where(tensor == tensor, torch.inf), dist.ReduceOp.MAX)

    def _reduce(self, tensor: Tensor, operation: Any) -> Tensor:
        result = tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)
        with self._watched():
            dist.all_reduce(result, operation)
        return result.to(tensor.device)

    def gather(self, payload: Any) -> list[Any]:
        replies = self._gather_json({"value": payload})
        for rank, reply in enumerate(replies):
            if "error" in reply:
                raise PeerError(f"{reply['error']} (found by process {rank})")
        return [reply["value"] for reply in replies]

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except PeerError:
            raise
        except (HisoError, OSError) as error:
            told = "Its data is in doubt. Its own terminal says why."
            # This meets the others' next gather, whichever that is.
            with suppress(PeerError):
                self._gather_json({"error": told if isinstance(error, DoubtError) else str(error)})
            raise
        self.gather(None)

    def _gather_json(self, value: Any) -> list[Any]:
        """Gather a value as JSON, since the `*_object` collectives unpickle what a peer sends."""
        text = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        lengths = [torch.zeros(1, dtype=torch.int64) for _ in range(self.size)]
        with self._watched():
            dist.all_gather(lengths, torch.tensor([len(text)]))
            longest = max(int(length) for length in lengths)
            texts = [text.new_empty(longest) for _ in range(self.size)]
            dist.all_gather(texts, torch.nn.functional.pad(text, (0, longest - len(text))))
        return [
            json.loads(t[: int(n)].numpy().tobytes()) for t, n in zip(texts, lengths, strict=True)
        ]

    @contextmanager
    def _watched(self) -> Iterator[None]:
        """Turn a failure of the communication inside into a message that names the lost process."""
        began = self._roll_call.waiting_since = time.monotonic()
        try:
            yield
        except RuntimeError as error:
            waited = time.monotonic() - began
            absent = ", ".join(map(str, self._roll_call.absent()))
            if not absent:
                raise PeerError(
                    f"The processes lost touch, though none seems to have stopped "
                    f"({_first_line(error)}). Check the network and GLOO_SOCKET_IFNAME."
                ) from None
            raise PeerError(
                f"Process {self.rank} waited {waited:.0f} s for process {absent}, which died, "
                "hangs or can't be reached. If it is only slow, raise timeout; else start again "
                "with resume=RUN."
            ) from None
        finally:
            self._roll_call.waiting_since = None

    def _leave(self) -> None:
        """Stop our threads and gloo's, since one that outlives the interpreter aborts it."""
        self._roll_call.close()
        if dist.is_initialized():
            dist.destroy_process_group()


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:200]
