"""Sums gradients that are clipped one subject at a time, over all of that subject's rows."""

import torch
from torch import Tensor

from cohortsmith.privacy.mechanisms import Budget

# Features, scores and clipping factors are rounded to these parts of 1. Their products are then
# whole numbers, which doubles add exactly, whatever other subjects there are.
_FEATURE_UNIT, _SCORE_UNIT, _FACTOR_UNIT = 2**6, 2**12, 2**6
_LARGEST_FEATURE, _LARGEST_SCORE = 64, 8  # so that sums stay exact in a double
_NUMBERS_AT_ONCE = 2**21  # bounds memory


class Gradients:
    """Output j has weights for the first `counts[j]` of the `features` [rows, width]."""

    def __init__(self, features: Tensor, subjects: Tensor, counts: Tensor) -> None:
        self._features = _whole(features, _LARGEST_FEATURE, _FEATURE_UNIT)
        self.trained = torch.arange(features.shape[1])[:, None] < counts
        self._squares = self._features.square().cumsum(1)[:, counts - 1]
        self._owners, self._slots = _slots(subjects)
        self._by_subject = self._laid_out(self._features) if self._slots.any() else None

    @property
    def lengths(self) -> Tensor:
        """[rows, outputs]: of the features that each output reads."""
        return self._squares.sqrt() / _FEATURE_UNIT

    def noisy_sum(self, scores: Tensor, clip: float, budget: Budget) -> Tensor:
        """[width, outputs], from `scores` [rows, outputs]."""
        scores = _whole(scores, _LARGEST_SCORE, _SCORE_UNIT)
        limit = clip * _FEATURE_UNIT * _SCORE_UNIT
        # The margin allows for rounding, whose last digit may depend on a row's position.
        factors = (limit * 0.999 / self._subject_lengths(scores)).clamp(max=1)
        sums = self._features.T @ (scores * (factors * _FACTOR_UNIT).floor()[self._owners, None])
        noised = budget.noisy(sums[self.trained], limit * _FACTOR_UNIT)
        unit = _FEATURE_UNIT * _SCORE_UNIT * _FACTOR_UNIT
        return torch.zeros_like(sums).masked_scatter(self.trained, noised / unit)

    def _subject_lengths(self, scores: Tensor) -> Tensor:
        if self._by_subject is None:
            return (scores.square() * self._squares).sum(1).sqrt()
        size = max(1, _NUMBERS_AT_ONCE // self.trained.numel())
        parts = zip(self._by_subject.split(size), self._laid_out(scores).split(size), strict=True)
        return torch.cat([((x.mT @ u) * self.trained).flatten(1).norm(dim=1) for x, u in parts])

    def _laid_out(self, values: Tensor) -> Tensor:
        """[subjects, their rows, width], padded with zeros."""
        shape = (int(self._owners.max()) + 1, int(self._slots.max()) + 1, values.shape[1])
        return values.new_zeros(shape).index_put_((self._owners, self._slots), values)


def _whole(values: Tensor, largest: float, unit: int) -> Tensor:
    return (values.nan_to_num(0.0).clamp(-largest, largest) * unit).round()


def _slots(subjects: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's subject, renumbered, and its place among their rows. Lone rows stay in order."""
    _, owners, counts = subjects.unique(return_inverse=True, return_counts=True)
    rows = torch.arange(len(subjects))
    if len(counts) == len(subjects):
        return rows, torch.zeros_like(rows)
    order = owners.argsort(stable=True)
    places = rows - (counts.cumsum(0) - counts)[owners[order]]
    return owners, torch.empty_like(rows).index_copy_(0, order, places)
