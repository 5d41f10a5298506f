"""The Python interface: `HISOClassifier`, `HISORegressor` and `solve`."""
