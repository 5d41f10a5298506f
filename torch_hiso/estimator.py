"""The module that the first release's pickled classifiers name."""

from torch_hiso.api.estimator import HISOClassifier

__all__ = ["HISOClassifier"]
