"""What differs between kinds of outcome. Only the losses load PyTorch."""

from importlib import import_module
from typing import get_args, get_type_hints

from torch_hiso.base.settings.job import ModelSettings
from torch_hiso.models.families.family import Family

# The choices of the key `family` are the one list. Each names a file here that defines FAMILY.
FAMILIES: dict[str, Family] = {
    name: import_module(f"{__name__}.{name}").FAMILY
    for name in get_args(get_type_hints(ModelSettings)["family"])
}
