"""The former name of `LinearModel`."""

from torch_hiso.problems.linear_model import LinearModel

Classification = LinearModel
