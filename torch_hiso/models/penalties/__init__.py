"""The penalties, each under the key of the settings that turns it on."""

from dataclasses import dataclass, fields

from torch_hiso.base.settings.job import ModelSettings
from torch_hiso.models.penalties.lasso import Lasso
from torch_hiso.models.penalties.penalty import Penalty

PENALTIES: dict[str, type[Penalty]] = {"l2": Penalty, "l1": Lasso}


@dataclass(frozen=True)
class MixedSettings(ModelSettings):
    """As scikit-learn has them: `l2` is the whole strength, and `l1_ratio` the lasso's share."""

    l1_ratio: float = 0.0


def penalty_of(model: ModelSettings, l2: float) -> Penalty:
    """The last penalty whose key is set. `l2` comes apart, since cross-validation chooses it."""
    if isinstance(model, MixedSettings) and model.l1_ratio and l2:
        return Lasso(l2 * (1 - model.l1_ratio), l2 * model.l1_ratio)
    chosen = [kind for key, kind in PENALTIES.items() if getattr(model, key)]
    kind = chosen[-1] if chosen else Penalty
    strengths = {field.name: getattr(model, field.name) for field in fields(kind)}
    return kind(**strengths | {"l2": l2})
