"""What the data layer hands to the trainer."""

from dataclasses import dataclass, field

import numpy as np

from torch_hiso.base.blocks import Features
from torch_hiso.base.remarks import Remark
from torch_hiso.encoding.features.layout import Encoding
from torch_hiso.encoding.features.row_roles import Roles, response_of
from torch_hiso.encoding.table_one import Descriptives
from torch_hiso.models.families.family import NullModel, Response


@dataclass
class Rows:
    """Encoded and standardised rows."""

    features: Features  # [R, p]: float64, or an array's float32; CSR has sorted, unrepeated indices
    labels: np.ndarray  # [R] int64: indices into the encoding's classes; else float64 outcomes
    sites: np.ndarray | None = None  # [R] int64 for data=sites: the agent, or -1 for a test file
    roles: Roles = field(default_factory=dict)

    def __getitem__(self, kept: np.ndarray | slice) -> "Rows":
        sites = None if self.sites is None else self.sites[kept]
        roles = {key: values[kept] for key, values in self.roles.items()}
        return Rows(self.features[kept], self.labels[kept], sites, roles)

    @property
    def response(self) -> Response:
        return response_of(self.labels, self.roles, self.sites)


@dataclass
class Dataset:
    """This process's rows, and what all processes have agreed on."""

    train: Rows
    test: Rows | None  # None if no process has test rows; it may be empty on this one
    encoding: Encoding
    class_counts: np.ndarray  # [K] int64: training rows over all sites; K is 1 without classes
    remarks: list[Remark]  # what was understood, then notices and warnings
    filled_cells: int = 0  # training cells of all sites that took their column's mean
    null_model: NullModel = field(default_factory=NullModel)
    descriptives: Descriptives | None = None
    min_count: int = 0  # the fewest rows behind any figure that is shown
    gapped_text: tuple[str, ...] = ()  # the text columns in which a training row has no category
