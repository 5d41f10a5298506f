"""Numbers as integers modulo a power of two, whose sums are exact and can be masked."""

import hashlib
import secrets
from collections.abc import Sequence

import numpy as np

from torch_hiso.exchange.catalogue import Width

_SHORT_BITS = 32


class Residues:
    """Several arrays in fixed point, each kept as int64 limbs [limbs, n] with the lowest first.

    Args:
        widths: the fixed point of each array.
        arrays: the numbers. One that is not finite, or so large that a sum of `sites` such numbers
            could overflow, marks its array in `misfits`, and turns all of it into noise.
    """

    def __init__(self, widths: Sequence[Width], arrays: Sequence[np.ndarray], sites: int) -> None:
        self._widths, self._limbs, self.misfits = widths, [], []
        for width, array in zip(widths, arrays, strict=True):
            values = np.asarray(array, np.float64).ravel()
            fits = abs(values) < 2.0 ** (width.bits * width.limbs - 1 - width.fraction) / sites
            # The other entries would still decode, beside the zero of this one.
            self._limbs.append(_limbs_of(values, width) if fits.all() else _noise(values, width))
            self.misfits.append(not fits.all())

    def append(self, other: "Residues") -> None:
        self._widths, self._limbs = [*self._widths, *other._widths], self._limbs + other._limbs

    def clear(self) -> None:
        for limbs in self._limbs:
            limbs[:] = 0

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(limbs.size * width.bits // 8 for width, limbs in self._parts())

    def _parts(self) -> zip:
        return zip(self._widths, self._limbs, strict=True)

    def add(self, data: bytes, sign: int = 1) -> None:
        """Add or subtract the `size` bytes of other residues, or of a mask."""
        offset = 0
        for width, limbs in self._parts():
            words = np.frombuffer(data, f"<u{width.bits // 8}", limbs.size, offset)
            (np.add if sign > 0 else np.subtract)(limbs, words.reshape(limbs.shape), out=limbs)
            offset += words.nbytes

    def to_bytes(self) -> bytes:
        # Only after carrying, since the sums of separate limbs would say more than the total.
        return b"".join(
            _carried(limbs, width.bits).astype(f"<u{width.bits // 8}").tobytes()
            for width, limbs in self._parts()
        )

    def zeros(self) -> list[np.ndarray]:
        """Arrays of the types and lengths that `values` gives."""
        return [np.zeros(limbs.shape[1], width.total_type) for width, limbs in self._parts()]

    def values(self) -> list[np.ndarray]:
        """Each array, flat. Real numbers are rounded once, to the nearest float64."""
        return [_values_of(limbs, width).astype(width.total_type) for width, limbs in self._parts()]


def _limbs_of(values: np.ndarray, width: Width) -> np.ndarray:
    rest = np.rint(np.ldexp(abs(values), width.fraction))
    limbs = np.empty((width.limbs, len(values)), np.int64)
    for place in reversed(range(width.limbs)):
        unit = 2.0 ** (width.bits * place)
        limbs[place] = digit = np.floor(rest / unit)
        rest -= digit * unit
    if width.limbs > 1:
        limbs |= _filling(values, width)
    return np.where(values < 0, -limbs, limbs)


def _filling(values: np.ndarray, width: Width) -> np.ndarray:
    """Bits to go below each value's last one, since a total's lowest bit would otherwise tell the
    size of its smallest term. They add less than half a unit in the last place, and follow from the
    values, so a total is the same in every run. A short value, such as a count, stays exact.
    """
    mantissas, exponents = np.frexp(values)
    is_short = np.ldexp(mantissas, _SHORT_BITS) % 1 == 0
    free = np.where(is_short, 0, exponents - 54 + width.fraction)
    bits = (free - width.bits * np.arange(width.limbs)[:, None]).clip(0, width.bits)
    random = np.random.default_rng(int.from_bytes(hashlib.sha256(values.tobytes()).digest()))
    return random.integers(2**width.bits, size=bits.shape) & ((1 << bits) - 1)


def _noise(values: np.ndarray, width: Width) -> np.ndarray:
    words = secrets.token_bytes(width.masked_bytes * len(values))
    return np.frombuffer(words, f"<u{width.bits // 8}").reshape(width.limbs, -1).astype(np.int64)


def _carried(limbs: np.ndarray, bits: int) -> np.ndarray:
    """The same residues in place, with each limb from 0 to 2^bits − 1."""
    for place in range(len(limbs) - 1):
        limbs[place + 1] += limbs[place] >> bits
    limbs &= 2**bits - 1
    return limbs


def _values_of(limbs: np.ndarray, width: Width) -> np.ndarray:
    signs = 1 - 2 * (_carried(limbs, width.bits)[-1] >> (width.bits - 1))
    size = _carried(limbs * signs, width.bits)
    if width.limbs == 1:
        return signs * size[0]
    # The three highest limbs in use hold at least 65 bits, and the rest can only break a tie.
    is_used = size != 0
    top = np.maximum(2, width.limbs - 1 - is_used[::-1].argmax(0))
    high, middle, low = (np.take_along_axis(size, top[None] - k, 0)[0] for k in range(3))
    has_more = is_used.any(0) & (is_used.argmax(0) < top - 2)
    upper = ((high << 16) + (middle >> 16)) * 2.0**48
    lower = ((middle & 0xFFFF) << 32) + low + 0.5 * has_more
    return signs * np.ldexp(upper + lower, (32 * (top - 2) - width.fraction).astype(np.int32))
