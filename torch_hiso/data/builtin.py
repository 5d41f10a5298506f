"""Data that needs no file: the bundled sets and the paper's Gaussians."""

import numpy as np

from torch_hiso.agreement.outcomes import split_classes
from torch_hiso.agreement.setup import Setup
from torch_hiso.data.bundled import load_bundled
from torch_hiso.data.dataset import Dataset, Rows
from torch_hiso.data.synthetic import DEFAULT_SEPARATION, two_gaussians
from torch_hiso.features.encoding import Encoding, Field, Scaling, TableLayout
from torch_hiso.features.moments import dense_moments
from torch_hiso.files.cells.raw_labels import RawLabels
from torch_hiso.files.limits import MAX_CELLS
from torch_hiso.messages.exchange import Exchange
from torch_hiso.settings.data import Gaussians, Options
from torch_hiso.settings.data_keys import BUNDLED
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks


def load_builtin(options: Options, agents: int, seed: int) -> Dataset:
    bundled = options.name in BUNDLED
    points, targets, names = (
        load_bundled(options.name) if bundled else _gaussians(options.gaussians, agents, seed)
    )
    remarks = Remarks([f"data: {options.name}"])
    raw = RawLabels([str(target) for target in range(targets.max() + 1)], targets)
    alone = Exchange(["all"])
    (rows,), counting = alone.run(
        split_classes([raw], "label", seed, Setup(options, alone, remarks))
    )
    labelling = alone.run(counting)
    (classes,) = labelling.classes
    train = Rows(points[rows.train] if len(rows.test) else points, classes[rows.train])
    test = Rows(points[rows.test], classes[rows.test])

    scaling = None
    if bundled if options.standardize is None else options.standardize:
        moments = dense_moments(train.features.T)
        scaling = Scaling(moments.mean, moments.scale(len(rows.train)))
        scaling.apply(train.features)
        scaling.apply(test.features)
    means = scaling.shift if scaling else train.features.mean(axis=0)
    remarks.facts.append(f"features: {len(names):,}, {'' if scaling else 'not '}standardised")

    # Described as a table with the label last, so that predict takes the same rows from a file.
    fields = [Field(name, "number", fill) for name, fill in zip(names, means.tolist(), strict=True)]
    layout = TableLayout((*fields, Field("target", "label")), named=bundled)
    encoding = Encoding(labelling.code, layout, scaling)
    held_out = test if labelling.held_out else None
    return Dataset(train, held_out, encoding, labelling.class_counts, remarks.all())


def _gaussians(size: Gaussians, agents: int, seed: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
    if size.rows_per_agent is None or size.features is None:
        raise InputError("data=gaussians needs data.rows_per_agent and data.features. Set both.")
    rows = agents * size.rows_per_agent
    if rows * size.features > MAX_CELLS:
        raise InputError(
            f"{rows:,} rows of {size.features:,} features pass the limit of {MAX_CELLS:,} "
            "values. Lower data.rows_per_agent or data.features."
        )
    separation = DEFAULT_SEPARATION if size.separation is None else size.separation
    points, targets = two_gaussians(rows, size.features, seed, separation)
    return points, targets, [f"column {index}" for index in range(size.features)]
