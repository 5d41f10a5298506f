"""What a link carries: MessagePack maps of a few fixed kinds, checked before they are used."""

from collections.abc import Callable, Collection
from typing import Any

import msgpack

# A long message goes in parts, so that on a slow link a broken connection loses little.
LARGEST_PART, LARGEST_FRAME = 2**15, 2**22
_LONGEST_TEXT, _MOST_ITEMS = 2**16, 2**16

Frame = dict[str, Any]
# Each link is a pair of sites' names, in alphabetical order.
LinkSet = frozenset[tuple[str, str]]
_Check = Callable[[Any], bool]


class Malformed(Exception):
    """Its text says what is wrong, and quotes nothing of the frame."""


def encode(frame: Frame) -> bytes:
    return msgpack.packb(frame)


def link_between(one: str, other: str) -> tuple[str, str]:
    return (one, other) if one < other else (other, one)


def printable(text: str, most: int | None = 2000) -> str:
    """A peer's text, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in text[:most])


def _is(kind: type) -> _Check:
    return lambda value: type(value) is kind


def _count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**62


def _list_of(check: _Check) -> _Check:
    return lambda value: type(value) is list and all(map(check, value))


def _map_of(key: _Check, item: _Check) -> _Check:
    return lambda value: type(value) is dict and all(key(k) and item(v) for k, v in value.items())


class Reader:
    """Decodes the frames of a study that has these `sites` and `links`."""

    def __init__(self, sites: Collection[str], links: LinkSet) -> None:
        text = _is(str)

        def site(value: Any) -> bool:
            return text(value) and value in sites

        lost = _list_of(lambda pair: _list_of(site)(pair) and tuple(pair) in links)
        self._kinds: dict[str, dict[str, _Check]] = {
            "hello": {"terms": _map_of(text, text), "run": text, "knows": text, "received": _count},
            "data": {
                **{"number": _count, "lost": lost, "lane": text, "place": _count},
                **{"phase": text, "more": _is(bool), "body": _is(bytes)},
            },
            "lost": {"lost": lost},
            "waiting": {
                **{"id": text, "site": site, "awaited": _list_of(site)},
                "down": _map_of(site, _count),
            },
            "stop": {"reason": text, "can_resume": _is(bool)},
            "done": {},
        }

    def decode(self, data: bytes) -> Frame:
        try:
            frame = msgpack.unpackb(
                data, max_str_len=_LONGEST_TEXT, max_array_len=_MOST_ITEMS, max_map_len=_MOST_ITEMS
            )
        except (ValueError, TypeError, msgpack.UnpackException):
            raise Malformed("it is not MessagePack") from None
        kind = frame.get("kind") if type(frame) is dict else None
        if type(kind) is not str or kind not in self._kinds:
            raise Malformed("it is of no known kind")
        for name, check in self._kinds[kind].items():
            if not check(frame.get(name)):
                raise Malformed(f"its field {name} is missing or wrong")
        return {name: frame[name] for name in ("kind", *self._kinds[kind])}
