"""The study file, which all sites share. It comes from someone else, so it is only ever data."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import yaml

from torch_hiso.base.remarks import listed, quoted
from torch_hiso.errors import InputError

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}")
_ADDRESS = re.compile(r"(?:([A-Za-z0-9][A-Za-z0-9_.-]*)|\[([0-9A-Fa-f:.]+)\]):([0-9]{1,5})")
_NUMBER = re.compile(r"[+-]?((0|[1-9][0-9]{0,30})(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_LARGEST_FILE = 2**20

Link = tuple[str, str]


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def address(key: str, value: Any) -> Address:
    match = _ADDRESS.fullmatch(value) if isinstance(value, str) else None
    if not match or not 0 < int(match[3]) < 2**16:
        raise InputError(f"{key} is {quoted(value)}. Write HOST:PORT, as in example.org:7400.")
    return Address(match[1] or match[2], int(match[3]))


def site_name(key: str, value: Any) -> str:
    if isinstance(value, bool) or not _NAME.fullmatch(str(value)):
        raise InputError(
            f"{key} is {quoted(value)}. A site's name has up to 63 letters, digits, - and _, and "
            "starts with a letter or a digit."
        )
    return str(value)


@dataclass(frozen=True)
class Member:
    certificate: Path
    address: Address | None


@dataclass(frozen=True)
class Study:
    """A study's sites, its links as sorted pairs of names, and its overrides of `train`."""

    sites: Mapping[str, Member]
    links: frozenset[Link]
    settings: tuple[str, ...] | Mapping[str, Any]

    def neighbours(self, name: str, lost: Collection[Link] = ()) -> list[str]:
        ends = {end for link in self.links.difference(lost) if name in link for end in link}
        return [site for site in self.sites if site in ends and site != name]

    def dials(self, name: str, peer: str) -> bool:
        """Whether `name` opens the connection to `peer`. If both listen, the later name does."""
        listens, peer_listens = (self.sites[site].address is not None for site in (name, peer))
        return peer_listens and (not listens or name > peer)

    def cut_off(self, lost: Collection[Link] = ()) -> list[str]:
        """The sites that the first can't reach."""
        reached = list(self.sites)[:1]
        for site in reached:
            reached += [peer for peer in self.neighbours(site, lost) if peer not in reached]
        return [site for site in self.sites if site not in reached]


def read_study(path: Path) -> Study:
    if not path.is_file():
        raise InputError(f"There is no study file {path}. Check study=FILE.")
    try:
        return _study(_plain_yaml(path), path.parent)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _plain_yaml(path: Path) -> Any:
    """Read YAML as nothing but text, lists and mappings."""
    with path.open("rb") as file:
        text = file.read(_LARGEST_FILE + 1)
    if len(text) > _LARGEST_FILE:
        raise InputError("the file is over 1 MiB, and so is no study file.")
    try:
        for event in yaml.parse(text, yaml.BaseLoader):
            if isinstance(event, yaml.AliasEvent) or getattr(event, "tag", None):
                raise InputError("YAML's tags and aliases are not allowed. Write plain values.")
        return _built(yaml.compose(text, yaml.BaseLoader))
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"this is not YAML ({' '.join(str(error).split())}).") from None


class _Bare(str):
    """Text that was written without quotes."""


def _typed(value: Any) -> Any:
    """With numbers, true and false as Hydra would read them. To YAML, the category no is false."""
    if isinstance(value, dict):
        keys = (typed if type(typed := _typed(key)) is int else str(key) for key in value)
        return dict(zip(keys, map(_typed, value.values()), strict=True))
    if isinstance(value, list):
        return list(map(_typed, value))
    if not isinstance(value, _Bare):
        return value
    if _NUMBER.fullmatch(value):
        return int(value) if value.lstrip("+-").isdigit() else float(value)
    return {"true": True, "false": False}.get(value.lower(), str(value))


def _built(node: Any) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_built(item) for item in node.value]
    if not isinstance(node, yaml.MappingNode):
        is_null = node is None or (not node.style and node.value in ("", "null", "~"))
        return None if is_null else node.value if node.style else _Bare(node.value)
    built: dict[str, Any] = {}
    for key, value in node.value:
        if (name := key.value if key.style else _Bare(_built(key))) in built:
            raise InputError(f"{quoted(name)} stands twice. Keep one.")
        built[name] = _built(value)
    return built


def _with_keys(value: Any, what: str, keys: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{what} must be a mapping with the keys {', '.join(keys)}.")
    if unknown := [key for key in value if key not in keys]:
        raise InputError(f"{what} can't have {listed(unknown)}. Its keys are {', '.join(keys)}.")
    return value


def _study(top: Any, folder: Path) -> Study:
    top = _with_keys(top, "a study", ("sites", "links", "settings"))
    if not isinstance(top.get("sites"), dict) or len(top["sites"]) < 2:
        raise InputError("sites must name two or more, as in north: {certificate: north.crt}.")
    sites = {site_name("a name", n): _member(n, m, folder) for n, m in top["sites"].items()}
    settings, links = top.get("settings") or [], top.get("links")
    is_list = isinstance(settings, list) and all(isinstance(each, str) for each in settings)
    if not (is_list or isinstance(settings, dict)):
        raise InputError('settings must be a list of overrides, as in ["l2=1.0"], or a mapping.')
    if not isinstance(links, list):
        raise InputError("links must be a list of pairs, as in [[north, south]].")
    study = Study(
        sites,
        frozenset(_link(pair, sites) for pair in links),
        tuple(settings) if is_list else _typed(settings),
    )
    if strays := study.cut_off():
        raise InputError(f"no links join {listed(strays)} to {next(iter(sites))}. Add a link.")
    return study


def _member(name: str, entry: Any, folder: Path) -> Member:
    entry = _with_keys(entry, f"the site {name}", ("certificate", "address"))
    file = entry.get("certificate")
    if not isinstance(file, str) or not file.isprintable():
        raise InputError(f"the site {name} needs a certificate, as in {name}.crt.")
    # Read as on Windows, a path shows both kinds of root and of separator.
    if PureWindowsPath(file).anchor or ".." in PureWindowsPath(file).parts:
        raise InputError(
            f"the certificate of {name} is {quoted(file)}, but a study can't choose a path outside "
            "its own folder. Put the certificate beside it, or in a folder below."
        )
    written = entry.get("address")
    return Member(folder / file, address(f"the address of {name}", written) if written else None)


def _link(pair: Any, sites: Mapping[str, Member]) -> Link:
    is_pair = isinstance(pair, list) and len(pair) == 2 and pair[0] != pair[1]
    if not is_pair or not all(isinstance(end, str) and end in sites for end in pair):
        raise InputError(f"the link {quoted(pair)} must name two of {listed(sites)}.")
    if not any(sites[end].address for end in pair):
        raise InputError(
            f"neither {pair[0]} nor {pair[1]} has an address, so neither can dial the other. Give "
            "one an address, or remove their link."
        )
    return min(pair), max(pair)
