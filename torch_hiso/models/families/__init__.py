"""What differs between kinds of outcome. Only the losses load PyTorch."""

from torch_hiso.models.families.cox import Cox
from torch_hiso.models.families.family import Family
from torch_hiso.models.families.gaussian import Gaussian
from torch_hiso.models.families.logistic import LOGISTIC
from torch_hiso.models.families.poisson import Poisson

FAMILIES: dict[str, Family] = {each.name: each for each in (LOGISTIC, Gaussian(), Poisson(), Cox())}
