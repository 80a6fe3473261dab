"""Mechanisms that note what passes through them, and that answer as they did before."""

from dataclasses import dataclass

import torch

from cohortsmith.privacy.mechanisms import Mechanisms
from tests.support.private import DELTA

# Large enough that rare parts of a model, such as dropout, stand out from the noise and are fitted.
EPSILON = 20


@dataclass(frozen=True)
class Call:
    kind: str
    given: torch.Tensor
    sensitivity: float
    scale: float
    answer: object
    charged: float


class Recording(Mechanisms):
    def __init__(self):
        super().__init__(EPSILON, DELTA)
        self.calls = []

    def answer(self, kind, given, sensitivity, scale):
        return getattr(super(), kind)(given, sensitivity, scale)

    def _noted(self, kind, given, sensitivity, scale):
        before, answer = self.spent, self.answer(kind, given, sensitivity, scale)
        self.calls.append(
            Call(kind, given.clone(), sensitivity, scale, answer, self.spent - before)
        )
        return answer

    def gaussian(self, *arguments):
        return self._noted("gaussian", *arguments)

    def noisy_max(self, *arguments):
        return self._noted("noisy_max", *arguments)


class Replaying(Recording):
    def __init__(self, recording):
        super().__init__()
        self._earlier = iter(recording.calls)

    def answer(self, kind, given, sensitivity, scale):
        earlier = next(self._earlier)
        asked = (earlier.kind, earlier.given.shape, earlier.sensitivity, earlier.scale)
        assert (kind, given.shape, sensitivity, scale) == asked, "the rows chose the mechanism"
        return earlier.answer
