"""The settings of `site` and `keygen`. Each is the site's own, and no study can change it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from torch_hiso.base.checks import one_of, whole_number
from torch_hiso.base.settings.data import read_site
from torch_hiso.base.settings.keys import OptionalText, Positive, group_of, read_group, real, text
from torch_hiso.base.settings.study import Address, address, site_name
from torch_hiso.base.small_counts import DEFAULT_MIN_COUNT
from torch_hiso.errors import InputError

_Count = Annotated[int, partial(whole_number, least=0)]


DISCLOSABLE = ("rows", "scores", "intercept")


def disclosures(key: str, value: Any, choices: tuple[str, ...] = DISCLOSABLE) -> frozenset[str]:
    if not isinstance(value, list):
        raise InputError(f"{key} is {value!r}. Set it to a list, as in '{key}=[rows,scores]'.")
    return frozenset(one_of(f"each of {key}", each, choices) for each in value)


def _most_disclosed(key: str, value: Any) -> frozenset[str]:
    choices = (*DISCLOSABLE, "points")
    return disclosures(key, list(choices) if value == 0 and value is not False else value, choices)


def _ledger(key: str, value: Any) -> str | None:
    return None if value is None else text(key, value)


def _columns(key: str, value: Any) -> tuple[str, ...] | None:
    if value == "all":
        return None
    if not isinstance(value, list):
        raise InputError(f"{key} is {value!r}. Set it to all, or to a list such as [age,sex].")
    return tuple(map(str, value))


@dataclass(frozen=True)
class Policy:
    """The limits past which a site refuses to take part. 0 turns a rule off."""

    min_rows: _Count = 10
    min_count: _Count = DEFAULT_MIN_COUNT
    max_weights_per_row: Annotated[float, partial(real, zero=True)] = 0.33
    max_categories: _Count = 12
    min_sites: _Count = 3
    min_cell: _Count = 3
    columns: Annotated[tuple[str, ...] | None, _columns] = None
    other_members: bool = False
    # "auto" is NAME.ledger beside the key, and None keeps none.
    ledger: Annotated[str | None, _ledger] = "auto"
    disclose: Annotated[frozenset[str], _most_disclosed] = frozenset(DISCLOSABLE)


@dataclass(frozen=True)
class OwnFile:
    """A site's data file. `written` has its keys, as an entry of `data.by_site` would."""

    path: str
    labels: tuple[str, ...]
    written: Mapping[str, Any]


def _own_file(key: str, value: Any) -> OwnFile:
    values = group_of(key, value)
    path = _needed("FILE", text)("data.path", values.pop("path", None))
    labels = () if (name := values.pop("labels", None)) is None else (text("data.labels", name),)
    chosen = read_site(key, values).keys_set()
    written = {k: v for k, v in values.items() if k in chosen or v not in (None, "auto")}
    return OwnFile(path, labels, written)


def _needed(example: str, check: Any) -> Any:
    def check_given(key: str, value: Any) -> Any:
        if value is None:
            raise InputError(f"No {key} was given. Add {key}={example}.")
        return check(key, value)

    return check_given


def _path(key: str, value: Any) -> Path:
    return Path(text(key, value)).expanduser()


@dataclass(frozen=True)
class SiteSettings:
    study: Annotated[Path, _needed("study.yaml", _path)]
    name: Annotated[str, _needed("NAME", site_name)]
    data: Annotated[OwnFile, _own_file]
    policy: Annotated[Policy, partial(read_group, Policy)]
    key: Annotated[Path | None, _path] = None
    listen: Annotated[Address | None, address] = None
    fingerprint: OptionalText = None
    dry_run: bool = False
    resume: OptionalText = None
    timeout: Positive = 1800
    link_timeout: Positive = 30
    device: Literal["auto", "cpu", "cuda"] = "auto"

    def __post_init__(self) -> None:
        if self.key is None and not self.dry_run:
            raise InputError(f"No key was given. Add key={self.name}.key, which keygen writes.")


@dataclass(frozen=True)
class KeygenSettings:
    name: Annotated[str, _needed("NAME", site_name)]
    output: Annotated[Path, _path] = Path()
    days: Annotated[int, partial(whole_number, least=1)] = 730

    def __post_init__(self) -> None:
        if self.days > 36_500:
            raise InputError(f"days is {self.days}. Set it to 36500 or less.")
