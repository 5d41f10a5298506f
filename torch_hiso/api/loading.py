"""`load`: a saved model as a PyTorch module."""

from os import PathLike
from pathlib import Path

from torch_hiso.models.modules.architectures import Predictor
from torch_hiso.run.storage.model_file import Target, load_model
from torch_hiso.statistics.terms import terms_of


def load(
    path: str | PathLike[str], site: str | int | None = None, target: Target | None = None
) -> Predictor:
    """Open a run's model.npz as an `nn.Module` on the CPU, in evaluation mode. It uses no pickle.

    The module takes features [rows, p] of any dtype, in their file's own units, and returns logits
    [rows, K]. K is 1 for two classes, where the logit is that of `module.classes[1]`, and for a
    family without classes. `module.feature_names` has the columns, with one for each category.

    Args:
        path: the file.
        site: for a model with site intercepts, the name of a site, or "average".
        target: for `model=custom`, the class or function that builds the module, or its name. It
            is needed only if no Python file of your own defines the name that was trained.

    Raises:
        InputError: if the file is no model, or one of the other arguments is needed.
    """
    model = load_model(Path(path).expanduser(), target).at_site(None if site is None else str(site))
    module = model.predictor()
    module.classes = model.encoding.classes
    module.feature_names = list(terms_of(model.encoding, (), {}).features)
    return module
