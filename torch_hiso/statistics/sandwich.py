"""Robust standard errors (Huber 1967, White 1980), by row or by cluster, with no correction."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_hiso.features.encoding import Features
from torch_hiso.messages.catalogue import SANDWICH
from torch_hiso.network.network import Network
from torch_hiso.problems.design import Design
from torch_hiso.statistics.sums import tensor_totals
from torch_hiso.support.summands import Summands

_BLOCK_CELLS = 2**22


def robust_root(design: Design, network: Network, x: Tensor, root: Tensor) -> tuple[Tensor, int]:
    """A root of the covariance H⁻¹ (Σ ggᵀ) H⁻¹, and the number of clusters, if there are any.

    g is the gradient of a row or a cluster at the completed unknowns x [d], and `root` [d, d]
    is that of H⁻¹. A site that profiles out its intercepts has their columns last. Only its own
    rows bear on those, so they stay at home.
    """
    columns, slopes = _row_gradients(design, x.numpy(force=True).reshape(-1, design.shape[1]))
    members, owners = _clusters(design)
    whitening = root.numpy(force=True)
    shared = len(x) - design.shape[1] * (design.profiled_site is not None)

    def squares(chosen: np.ndarray) -> Tensor:
        total = np.zeros_like(whitening)
        for block in np.array_split(chosen, 1 + len(chosen) * len(x) // _BLOCK_CELLS):
            rows = members[block]
            sums = [_dense(rows.multiply(slope) @ columns) for slope in slopes.T]
            whitened = np.stack(sums, 2).reshape(len(block), len(x)) @ whitening
            total += whitened.T @ whitened
        return x.new_tensor(total)

    def by_agent() -> Tensor:
        if len(network.own) == 1:
            return own[None, :shared, :shared]
        return torch.stack([squares(np.flatnonzero(owners == agent)) for agent in network.own])

    own = squares(np.arange(len(owners)))
    counts = np.bincount(owners - network.own.start, minlength=len(network.own))
    own_clusters = x.new_tensor(counts * (design.clusters is not None))[:, None]
    matrices = Summands(by_agent, lambda: own[:shared, :shared])
    clusters, pooled = network.pooling.run(
        tensor_totals(SANDWICH, Summands.of(own_clusters), matrices=matrices)
    )
    own[:shared, :shared] = x.new_tensor(pooled)
    variances, directions = torch.linalg.eigh(own)
    return root @ directions * variances.clamp(min=0).sqrt(), round(clusters.item())


def _dense(matrix: Features) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _row_gradients(design: Design, unknowns: np.ndarray) -> tuple[Features, np.ndarray]:
    """[R, w] and [R, K], whose outer product in each row is that row's gradient."""
    family, ones = design.family, np.ones((len(design.labels), 1))
    response = family.standardised(design.response, design.baseline)
    if isinstance(design.columns, np.ndarray):
        columns = np.hstack([design.columns, ones])
    else:
        columns = sparse.hstack([design.columns, ones], format="csr")
    predictors = columns @ unknowns
    if response.offset is not None:
        predictors += response.offset[:, None]
    if family.has_independent_rows:
        return columns, family.row_gradients(predictors, response, ones)
    return family.row_gradients(predictors, response, _dense(columns)), ones


def _clusters(design: Design) -> tuple[sparse.csr_array, np.ndarray]:
    """[C, R], which adds up each cluster's weighted gradients, and each cluster's agent [C]."""
    rows = np.flatnonzero(design.weights)
    if design.clusters is None:
        # A row of weight w stands for w independent ones, each with 1/w of its gradient.
        shares, cluster, owners = (
            design.weights[rows] ** -0.5,
            np.arange(len(rows)),
            design.owners[rows],
        )
    else:
        keys = design.clusters[rows].astype(np.int64) * design.agents + design.owners[rows]
        keys, cluster = np.unique(keys, return_inverse=True)
        shares, owners = np.ones(len(rows)), keys % design.agents
    return sparse.csr_array((shares, (cluster, rows)), (len(owners), len(design.weights))), owners
