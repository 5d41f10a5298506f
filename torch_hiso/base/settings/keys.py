"""From a command's keys to frozen dataclasses.

A field whose type is a dataclass is a part, and its keys stand beside those of the other parts.
Any other field is a key. Its type is `bool`, a `Literal`, or `Annotated` with its check,
which takes the key and the value as those of `base/checks.py` do. A keyword-only field is no key.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, Field, fields, is_dataclass, make_dataclass
from difflib import get_close_matches
from functools import partial
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from torch_hiso.base.checks import flag, number, one_of
from torch_hiso.errors import InputError

Settings = TypeVar("Settings")
Check = Callable[[str, Any], Any]


def text(key: str, value: Any) -> str:
    """Check a name, and return it as text even where Hydra read it as a number, such as 2024."""
    if isinstance(value, list | dict):
        raise InputError(f"{key} is {value!r}. Set it to one name, in quotes if it has brackets.")
    return str(value)


def real(key: str, value: Any, **limits: Any) -> float:
    """Check a number, and return it unconverted, so that messages say 2 where the user did."""
    number(key, value, **limits)
    return value


Positive = Annotated[float, real]
Probability = Annotated[float, partial(real, zero=True, below=1)]
OptionalText = Annotated[str | None, text]


def keys_of(kind: Any) -> dict[str, Field[Any]]:
    """The keys of a settings dataclass, with those of its parts, by name."""
    found: dict[str, Field[Any]] = {}
    for field in fields(kind):
        if not field.kw_only:
            found |= keys_of(field.type) if is_dataclass(field.type) else {field.name: field}
    return found


def read(kind: type[Settings], values: Mapping[str, Any], prefix: str = "") -> Settings:
    """Check the keys of `kind`, and pass over all others. One that is absent takes its default."""
    arguments: dict[str, Any] = {}
    for field in fields(kind):  # type: ignore[arg-type]
        name = field.name
        if isinstance(field.type, type) and is_dataclass(field.type):
            arguments[name] = read(field.type, values, prefix)
        elif name not in values and field.default is field.default_factory is MISSING:
            raise InputError(f"{prefix}{name} is not set. Add it; --help shows every key.")
        elif name in values and not (values[name] is None and field.default is None):
            arguments[name] = _check(field.type, prefix + name, values[name])
    return kind(**arguments)


def _check(kind: Any, key: str, value: Any) -> Any:
    if get_origin(kind) is Literal:
        return one_of(key, value, get_args(kind))
    return (flag if kind is bool else kind.__metadata__[0])(key, value)


def group_of(key: str, value: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    """The keys under `key`. If `known` is given, any other is refused."""
    if not isinstance(value, Mapping):
        raise InputError(
            f"{key} is {value!r}, but it is a group of keys. In a YAML file, choose one of its "
            f"options under defaults, as in '- override /{key}: NAME'."
        )
    for name in value:
        if known is not None and name not in known:
            raise no_such_key(name, known, f"{key}.")
    return dict(value)


def read_group(kind: type[Settings], key: str, value: Any) -> Settings:
    """The dataclass `kind` from the group of keys under `key`, which may hold no others."""
    return read(kind, group_of(key, value, keys_of(kind)), f"{key}.")


def near_name(name: object, known: Collection[str]) -> str | None:
    """A known key that `name` may stand for, though it is misspelt or at the wrong level."""
    by_last_word = {key.rpartition(".")[2]: key for key in reversed(list(known))}
    close = get_close_matches(str(name).lower().rpartition(".")[2], by_last_word, 1, 0.7)
    return by_last_word[close[0]] if close else None


def no_such_key(name: object, known: Collection[str], prefix: str = "") -> InputError:
    near = near_name(name, known)
    remedy = f"Did you mean {prefix}{near}?" if near else "Remove it; --help shows every key."
    return InputError(f"There is no key {prefix}{name}. {remedy}")


def register(name: str, kind: Any) -> None:
    """Give Hydra the keys and defaults of `kind`, as the structured config `hydra/keys: name`."""
    # Hydra would convert typed values and refuse others in its own words, so `read` checks them.
    keys = [(k, Any, f.default) for k, f in keys_of(kind).items() if f.default is not MISSING]
    schema = OmegaConf.structured(make_dataclass(kind.__name__, keys))
    # A user's file may add a key for others to refer to, which only the whole config can show.
    OmegaConf.set_struct(schema, False)
    ConfigStore.instance().store(name, schema, group="hydra/keys", package="_global_")
