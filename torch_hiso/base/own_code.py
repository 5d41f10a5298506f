"""Finding a user's own class or function by a name such as `my_file.MyClass`."""

import ast
import importlib
import os
import site
import sys
import sysconfig
from collections.abc import Collection
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from torch_hiso.errors import InputError


def find_named(target: str, role: str, example: str) -> Any:
    """Import what `target` stands for. Messages call it the `role`, with a class as `example`."""
    module_name, _, name = target.rpartition(".")
    if not module_name or name == "py" or not all(map(str.isidentifier, target.split("."))):
        raise InputError(
            f"Can't read the {role} {target!r}. Write my_file.{example} for the class {example} in "
            "my_file.py."
        )
    try:
        module = _import_from_here(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise InputError(f"Can't load {target}: {error}. Install that module.") from error
        raise InputError(
            f"Can't load {target}: there is no module {module_name}. Run from the folder that "
            f"holds {module_name.replace('.', '/')}.py, or add that folder to PYTHONPATH."
        ) from None
    if not hasattr(module, name):
        where = getattr(module, "__file__", None) or module_name
        raise InputError(f"{where} has no class {name}. Name a {role.title()} that it defines.")
    return getattr(module, name)


def _import_from_here(name: str) -> ModuleType:
    # A script, unlike `python -m`, does not have the working directory on its path.
    here = os.getcwd()
    sys.path.insert(0, here)
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(here)


def is_own_code(target: str, parameters: Collection[str]) -> bool:
    """Whether a file of the user's own defines `target`, with these among its parameters.

    Python's library and installed packages are not the user's own. The file is read, and not run.
    """
    module_name, _, name = target.rpartition(".")
    source = _source_of(module_name)
    libraries = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    if source is None or any(source.is_relative_to(Path(each).resolve()) for each in libraries):
        return False
    try:
        found = _definition(ast.parse(source.read_bytes()), name)
    except (OSError, SyntaxError, ValueError):
        return False
    if isinstance(found, ast.ClassDef):
        found = _definition(found, "__init__")
    if not isinstance(found, ast.FunctionDef):
        return False
    return set(parameters) <= {each.arg for each in found.args.args + found.args.kwonlyargs}


def _definition(scope: ast.Module | ast.ClassDef, name: str) -> ast.stmt | None:
    return next((node for node in scope.body[::-1] if getattr(node, "name", None) == name), None)


def _source_of(module_name: str) -> Path | None:
    """The file that `find_named` would import. `find_spec` would run its parent packages."""
    places: Any = [os.getcwd(), *sys.path]
    parts, origin = module_name.split("."), None
    importlib.invalidate_caches()
    for depth, part in enumerate(parts, 1):
        if loaded := sys.modules.get(".".join(parts[:depth])):
            origin, places = getattr(loaded, "__file__", None), getattr(loaded, "__path__", [])
        elif part.isidentifier() and (spec := PathFinder.find_spec(part, list(places))):
            origin, places = spec.origin, spec.submodule_search_locations or []
        else:
            return None
    return Path(origin).resolve() if origin else None
