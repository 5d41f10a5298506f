"""The package stays easy to find one's way in."""

import inspect
from collections import Counter
from pathlib import Path

import pytest

import torch_hiso
from torch_hiso.exchange.network import Network
from torch_hiso.models.families.family import Family
from torch_hiso.models.problem import Problem

PACKAGE = Path(torch_hiso.__file__).parent


def test_no_folder_holds_more_than_sixteen_files():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py"))
    assert {folder: size for folder, size in sizes.items() if size > 16} == {}


@pytest.mark.parametrize(
    "public",
    [Family, Problem, Network, *(getattr(torch_hiso, name) for name in torch_hiso.__all__)],
)
def test_the_interface_and_the_seams_explain_themselves(public):
    assert "Args:" in public.__doc__ or "Attributes:" in public.__doc__
    methods = [name for name, value in vars(public).items() if inspect.isfunction(value)]
    bare = [name for name in methods if not inspect.getdoc(getattr(public, name))]
    assert [name for name in bare if not name.startswith("_")] == []
