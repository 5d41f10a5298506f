"""Run `train`, noting the bytes handed to torch.distributed for each peer in each job."""

import json
import os
import pickle
import runpy
from collections import Counter
from pathlib import Path

import torch.distributed as dist

from torch_hiso.run import run

sent = Counter()
real_batch, real_train = dist.batch_isend_irecv, run.train


def counting_batch(operations):
    for operation in operations:
        if operation.op is dist.isend:
            sent[operation.peer] += operation.tensor.nbytes
    return real_batch(operations)


def counting_train(config, launch):
    sent.clear()
    result = real_train(config, launch)
    Path(launch.folder, f"sent-{os.environ['RANK']}.json").write_text(json.dumps(sent))
    return result


def refuse(*_):
    raise AssertionError("an object collective unpickled what a peer sent")


assert dist.distributed_c10d._unpickler is pickle.Unpickler
dist.distributed_c10d._unpickler = refuse
dist.batch_isend_irecv, run.train = counting_batch, counting_train
runpy.run_module("torch_hiso.train", run_name="__main__")
