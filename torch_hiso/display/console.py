"""Printing for a run of several processes, or for the jobs of a sweep, without repeats."""

import sys
from dataclasses import dataclass, field

from torch_hiso.storage.sweep import SweepLog
from torch_hiso.support.remarks import Remark


@dataclass
class Console:
    """Only a process that `prints` does. `told` are the lines that the report repeats."""

    prints: bool
    sweep_log: SweepLog
    told: list[Remark] = field(default_factory=list)

    def say(self, *lines: str, is_warning: bool = False) -> None:
        if self.prints:
            print(*lines, sep="\n", file=sys.stderr if is_warning else sys.stdout, flush=True)

    def say_once(self, text: str) -> None:
        if self.sweep_log.is_new(text):
            self.say(text)

    def tell(self, *remarks: Remark) -> None:
        self.told += remarks
        if remarks:
            self.say_once("\n".join(map(str, remarks)))
