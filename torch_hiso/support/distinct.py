"""About how many different values all sites have, without showing the values (HyperLogLog).

Merged sketches equal the sketch of the pooled values, so sites decide just as one file would.
"""

import math
from collections.abc import Iterable
from hashlib import blake2b

_REGISTERS = 256


def sketch(names: Iterable[str]) -> str:
    """256 bytes in hex, however many names there are."""
    registers = bytearray(_REGISTERS)
    for name in names:
        rest, register = divmod(
            int.from_bytes(blake2b(name.encode(), digest_size=8).digest()), _REGISTERS
        )
        registers[register] = max(registers[register], 57 - rest.bit_length())
    return registers.hex()


def count_distinct(sketches: Iterable[str]) -> int:
    """The size of the union, with a standard error of 7%."""
    registers = [max(ranks) for ranks in zip(*map(bytes.fromhex, sketches), strict=True)]
    estimate = 0.7183 * _REGISTERS**2 / sum(2.0**-rank for rank in registers)
    if estimate <= 2.5 * _REGISTERS and 0 in registers:
        estimate = _REGISTERS * math.log(_REGISTERS / registers.count(0))
    return round(estimate)
