"""Whatever a link brings is a frame of a known kind, or is refused as malformed."""

import contextlib

import msgpack
import numpy as np
import pytest

from torch_hiso.study.transport.frames import Malformed, Reader, encode, printable

READER = Reader(["a", "b", "c"], frozenset({("a", "b"), ("b", "c")}))
FRAMES = [
    {"kind": "hello", "terms": {"l2": "1"}, "run": "r", "knows": "", "received": 3},
    {"kind": "data", "number": 0, "lost": [], "lane": "x", "place": 0, "phase": "p"}
    | {"more": False, "body": b"1"},
    {"kind": "lost", "lost": [["a", "b"]]},
    {"kind": "waiting", "id": "1", "site": "a", "awaited": ["b"], "down": {"b": 4}},
    {"kind": "stop", "reason": "why", "can_resume": False},
]


@pytest.mark.parametrize("frame", FRAMES, ids=lambda frame: frame["kind"])
def test_every_field_is_checked(frame):
    assert READER.decode(encode(frame)) == frame
    for key in frame:
        for wrong in (
            None,
            -1,
            0.5,
            [["a", "c"]],
            [[["a"], {}]],
            {"d": []},
            msgpack.ExtType(1, b""),
        ):
            with pytest.raises(Malformed):
                READER.decode(encode(frame | {key: wrong}))


def test_damaged_bytes_raise_nothing_but_malformed():
    random, kinds = np.random.default_rng(0), []
    for _ in range(3000):
        data = bytearray(encode(FRAMES[random.integers(len(FRAMES))]))
        data[random.integers(len(data))] = random.integers(256)
        with contextlib.suppress(Malformed):
            kinds.append(READER.decode(bytes(data))["kind"])
    assert 0 < len(kinds) < 1000
    assert set(kinds) <= {frame["kind"] for frame in FRAMES}
    with pytest.raises(Malformed):
        READER.decode(b"\x91" * 100_000)


def test_text_from_a_peer_can_not_steer_a_terminal():
    assert printable("a\x1b[2J\nb") == "a?[2J?b"
