"""Increasing piecewise-linear maps: the shape of both f and h in their noise."""

from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

SEGMENTS = 8  # span three standard deviations each way
SPLINE_OUTPUTS = 2 + SEGMENTS


@dataclass(frozen=True)
class Spline:
    """One map for each member and row, with evenly spaced knots and endless end segments.

    `intercepts` and `slopes` are [members, segments, rows]; points are [members, draws, rows].
    Either may have 1 in place of members or rows.
    """

    intercepts: Tensor
    slopes: Tensor
    width: float

    @staticmethod
    def from_outputs(outputs: Tensor, width: float = 0.75) -> "Spline":
        """From a location, a log slope, and each segment's departure from it, along axis 1."""
        segments = outputs.shape[1] - 2
        location, common, departures = outputs.split([1, 1, segments], 1)
        slopes = torch.add(common, departures, alpha=0.5).clamp(-9, 4).exp()
        joins = _joins(segments, width, outputs.device).expand(len(outputs), -1, -1)
        return Spline(torch.baddbmm(location, joins, slopes), slopes, width)

    def __call__(self, points: Tensor) -> Tensor:
        segments = self.slopes.shape[1]
        segment = (points.detach() / self.width + segments / 2).clamp(0, segments - 1).long()
        intercepts, slopes = self._lines(segment)
        return torch.addcmul(intercepts, slopes, points)

    def inverse(self, heights: Tensor) -> Tensor:
        segments = self.slopes.shape[1]
        segment = torch.zeros(1, 1, 1, dtype=torch.uint8, device=heights.device)
        with torch.no_grad():
            for k in range(1, segments):
                knot = (k - segments / 2) * self.width
                rise = torch.add(self.intercepts[:, k, None], self.slopes[:, k, None], alpha=knot)
                segment = segment + (heights > rise)
        intercepts, slopes = self._lines(segment.long())
        return (heights - intercepts) / slopes

    def shifted(self, shift: Tensor) -> "Spline":
        """Raised by `shift` [members, 1, rows]."""
        return replace(self, intercepts=self.intercepts + shift)

    def first(self, rows: int) -> "Spline":
        return Spline(self.intercepts[..., :rows], self.slopes[..., :rows], self.width)

    def split(self, rows: int) -> tuple["Spline", "Spline"]:
        """The maps of the first so many rows, and of the rest."""
        sizes = [rows, self.slopes.shape[2] - rows]
        parts = zip(self.intercepts.split(sizes, 2), self.slopes.split(sizes, 2), strict=True)
        first, rest = (Spline(*part, self.width) for part in parts)
        return first, rest

    def _lines(self, segment: Tensor) -> tuple[Tensor, Tensor]:
        members, rows = self.slopes.shape[0], max(self.intercepts.shape[2], segment.shape[2])
        segment = segment.expand(members, -1, rows)
        return (
            self.intercepts.expand(-1, -1, rows).gather(1, segment),
            self.slopes.expand(-1, -1, rows).gather(1, segment),
        )


@lru_cache
@torch.inference_mode(False)  # training reads what sampling has cached
def _joins(segments: int, width: float, device: torch.device) -> Tensor:
    """The matrix from slopes to the intercepts that make a continuous line through zero."""
    low = (torch.arange(segments) - segments / 2) * width
    middles = low + width / 2
    heights = middles[:, None].clamp(low, low + width) - torch.zeros(1).clamp(low, low + width)
    return (heights - middles.diag()).to(device)
