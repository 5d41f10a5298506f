"""The Python interface: `HISOClassifier`, `HISORegressor` and `solve`."""

from torch_hiso.api.solving import solve

__all__ = ["solve"]
