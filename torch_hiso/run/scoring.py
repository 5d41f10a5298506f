"""The scores that a run's curves show, worked out on the job's device.

They are for watching, so a large job scores a fixed sample of its rows. Processes share only sums.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_hiso.base.blocks import Features, row_blocks
from torch_hiso.base.small_counts import DEFAULT_MIN_COUNT, merged_bins
from torch_hiso.base.tensors import csr
from torch_hiso.encoding.dataset import Rows
from torch_hiso.models.families.family import Response
from torch_hiso.models.families.losses import tensor_like
from torch_hiso.models.modules.architectures import HIDDEN_WIDTH
from torch_hiso.statistics.job import Job, ModuleJob
from torch_hiso.statistics.scores import MOST_CLASSES

# A sample's logits take about so many multiplications, within these numbers of rows.
_SAMPLE_WORK, _FEWEST_ROWS, _MOST_ROWS = 2**23, 2_000, 10_000
# Several processes rank their rows in so many bins.
_AUC_BINS = 4096
_THRESHOLDS = 101

# M models: from rows [r, p] and their sites [r], −1 for none, to logits [r, M, K] in float64.
Models = Callable[[Tensor, Tensor], Tensor]


def models_of(job: Job, points: Tensor) -> Models:
    """From the unknowns [M, d]. Every process must call this."""
    if isinstance(job, ModuleJob):
        return lambda table, _: torch.stack([job.logits_at(x, table) for x in points], 1)
    design, like = job.design, job.problem.x0
    parts = zip(*(design.split(design.coefficients(x)) for x in points.cpu()), strict=True)
    weights, intercepts = (np.stack(part, 1) for part in parts)
    if design.sites:
        own = torch.from_numpy(np.bincount(job.train.response.owners, minlength=design.sites))
        mean = np.average(intercepts, 0, job.network.group.sum(own).numpy())
        intercepts = np.concatenate([intercepts, mean[None]])
    return partial(_linear_logits, tensor_like(weights, like), tensor_like(intercepts, like))


def _linear_logits(weights: Tensor, intercepts: Tensor, table: Tensor, sites: Tensor) -> Tensor:
    """For `weights` [p, M, K] and `intercepts` [sites + 1, M, K]."""
    products = table.to(weights.dtype) @ weights.flatten(1)
    return products.unflatten(1, weights.shape[1:]).double().add_(intercepts[sites])


def _on_device(features: Features, like: Tensor) -> Tensor:
    if isinstance(features, np.ndarray):
        # In its own dtype, so that a CPU needs no copy.
        return torch.from_numpy(np.require(features, requirements=["C", "W"])).to(like.device)
    places = features.indptr, features.indices
    starts, columns = (tensor_like(part.astype(np.int64), like) for part in places)
    return csr(starts, columns, tensor_like(features.data.astype(float), like), features.shape)


def _strata_in_turn(response: Response) -> Response:
    """Give each stratum a span of time of its own, so that one pass compares rows within all."""
    assert response.time is not None
    entry = np.full(len(response.time), -np.inf) if response.entry is None else response.entry
    clock, ranks = np.unique(np.r_[response.time, entry], return_inverse=True)
    time, entry = ranks.reshape(2, -1) + response.owners * len(clock)
    return replace(response, time=time, entry=entry)


def _areas(counts: Tensor) -> Tensor:
    """[C]: the AUCs, from the weights [C, bins, 2] of negative and positive rows in rising bins."""
    negative, positive = counts.unbind(2)
    pairs = (positive * (negative.cumsum(1) - negative / 2)).sum(1)
    return pairs / counts.sum(1).prod(1)


class Sample:
    """Training or held-out rows. Every process must make the same calls, even with no `rows`."""

    def __init__(self, job: Job, rows: Rows | None) -> None:
        self._family, self._group = job.design.family, job.network.group
        self._like, self._outputs = job.problem.x0, job.design.shape[1]
        self._of_sites = job.dataset.train.sites is not None
        rows = rows or job.train[np.arange(0)]
        count = len(rows.labels)
        total, cells = np.sum(self._group.gather([count, int(rows.features.size)]), 0).tolist()
        affordable = _SAMPLE_WORK * total // max(1, cells * self._outputs)
        wanted = min(max(affordable, _FEWEST_ROWS), _MOST_ROWS)
        self.is_empty, self.is_whole = total == 0, total <= wanted
        if not self.is_whole:
            size = math.ceil(count * wanted / total)
            rows = rows[np.sort(np.random.default_rng(0).choice(count, size, replace=False))]

        response = rows.response
        self._sites = self._send(response.owners * bool(job.design.sites))
        self._response = replace(
            response, owners=np.unique(response.owners, return_inverse=True)[1]
        )
        self._labels, self._weights = self._send(rows.labels), self._send(response.weights)
        self._offset = None if response.offset is None else self._send(response.offset)
        width = 1 if sparse.issparse(rows.features) else rows.features.shape[1]
        if not job.is_linear:
            width = max(rows.features.shape[1], HIDDEN_WIDTH)
        self._blocks = [
            (block, _on_device(rows.features[block], self._like))
            for block in row_blocks(len(rows.labels), max(width, 16 * self._outputs))
        ]

    def _send(self, array: np.ndarray) -> Tensor:
        return tensor_like(array, self._like.new_empty(0, dtype=torch.float64))

    def _logits(self, models: Models) -> Iterator[tuple[slice, Tensor]]:
        """For each block of rows, its range and its logits [r, M, K] in float64."""
        for block, table in self._blocks:
            logits = models(table, self._sites[block])
            if self._offset is not None:
                logits += self._offset[block, None, None]
            yield block, logits

    def _hits(self, block: slice, logits: Tensor) -> Tensor:
        """[M]: the weight of the rows that each model gets right."""
        best = logits[..., 0] > 0 if self._outputs == 1 else logits.argmax(2)
        return self._weights[block] @ (best == self._labels[block, None]).double()

    def _log_odds(self, logits: Tensor) -> Tensor:
        """[C, r]: those of each class that has an AUC, from one model's logits [r, K]."""
        if self._outputs == 1:
            return logits.T
        logs = logits.log_softmax(1).T
        return logs - (-logs.expm1()).clamp(min=1e-300).log()

    def _counts(self, places: Tensor, bins: int, weights: Tensor) -> Tensor:
        """[C, bins, 2]: all processes' negative and positive `weights` at the `places` [C, R]."""
        classes = torch.arange(len(places), device=places.device)[:, None] + (self._outputs == 1)
        counts = weights.new_zeros(len(places), 2 * bins)
        counts.scatter_add_(1, 2 * places + (self._labels == classes), weights.expand_as(places))
        return self._group.sum(counts).unflatten(1, (bins, 2))

    def _auc(self, odds: Tensor) -> Tensor:
        """The mean over the classes that have rows on both sides."""
        if self._group.size == 1:
            ordered, order = odds.contiguous().sort(1)
            ranks = (ordered.diff(dim=1, prepend=ordered[:, :1]) > 0).cumsum(1)
            places, bins = torch.empty_like(order).scatter_(1, order, ranks), odds.shape[1]
        else:
            odds = odds.nan_to_num().asinh()
            sums = torch.stack([torch.ones_like(odds), odds, odds.square()]).sum(2, keepdim=True)
            rows, total, squares = self._group.sum(sums)
            spread = (squares / rows - (total / rows) ** 2).clamp(min=1e-24).sqrt()
            shares = ((odds - total / rows) / spread).sigmoid()
            places, bins = (shares * (_AUC_BINS - 1)).long(), _AUC_BINS
        return _areas(self._counts(places, bins, self._weights)).nanmean()

    def scores(self, model: Models) -> dict[str, float | None]:
        """One model's mean "loss", and its family's main scores."""
        if not self._family.has_classes:
            return self._outcome_scores(model)
        sums, odds = self._weights.new_zeros(3), []
        for block, logits in self._logits(model):
            own, weights, labels = logits[:, 0], self._weights[block], self._labels[block]
            by_class = torch.cat([torch.zeros_like(own), own], 1) if self._outputs == 1 else own
            losses = torch.nn.functional.cross_entropy(by_class, labels, reduction="none")
            sums += torch.stack([weights.sum(), weights @ losses, self._hits(block, logits)[0]])
            if self._outputs <= MOST_CLASSES:
                odds.append(self._log_odds(own))
        sums = self._group.sum(sums)
        found = [*(sums[1:] / sums[0]), *([self._auc(torch.cat(odds, 1))] if odds else [])]
        return dict(zip(("loss", "accuracy", "auc"), torch.stack(found).tolist(), strict=False))

    def _predictors(self, models: Models) -> Tensor:
        """[R, M], in a family without classes."""
        return torch.cat([logits[..., 0] for _, logits in self._logits(models)])

    def _family_scores(self, predictors: Tensor) -> list[dict[str, float | None]]:
        response = self._response
        if not self._family.has_independent_rows:
            response = _strata_in_turn(response)
        sums = [self._family.score_sums(own, response) for own in predictors.T.cpu().numpy()]
        totals = self._group.sum(torch.from_numpy(np.array(sums, dtype=float))).numpy()
        return [self._family.scores(total) for total in totals]

    def _outcome_scores(self, model: Models) -> dict[str, float | None]:
        predictors, sums = self._predictors(model), self._weights.new_zeros(2)
        if len(predictors):
            losses, _ = self._family.loss(self._response, 1, predictors).value_and_slope(predictors)
            sums = torch.stack([losses.sum(), self._weights.sum()])
        loss, weight = self._group.sum(sums)
        (scores,) = self._family_scores(predictors)
        main = {name: scores[name] for name, _ in self._family.headlines}
        return main | {"loss": (loss / weight).item()}

    def first_scores(self, models: Models) -> list[float]:
        """The first of the family's main scores, such as accuracy, for each model that has it."""
        if not self._family.has_classes:
            name = self._family.headlines[0][0]
            scores = (each[name] for each in self._family_scores(self._predictors(models)))
            return [score for score in scores if score is not None]
        hits = torch.stack([self._hits(*block) for block in self._logits(models)]).sum(0)
        sums = self._group.sum(torch.cat([hits, self._weights.sum()[None]]))
        return (sums[:-1] / sums[-1]).tolist()

    def counts_by_probability(self, model: Models) -> np.ndarray:
        """[C, thresholds, 2]: each class's negative and positive rows, from 0, 0.01, …, 1 on."""
        odds = torch.cat([self._log_odds(logits[:, 0]) for _, logits in self._logits(model)], 1)
        places = (odds.nan_to_num().sigmoid() * (_THRESHOLDS - 1)).long()
        counts = self._counts(places, _THRESHOLDS, self._weights).cpu().numpy()
        if not self._of_sites:
            return counts
        # As in the report of several sites, no count may rest on too few people.
        people = self._counts(places, _THRESHOLDS, torch.ones_like(self._weights)).cpu().numpy()
        merged = np.zeros_like(counts)
        for into, weights, rows in zip(merged, counts, people, strict=True):
            np.add.at(into, merged_bins(rows.T, DEFAULT_MIN_COUNT), weights)
        return merged
