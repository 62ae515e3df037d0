"""Notices a fit that follows a valley toward infinity. This rule is our heuristic.

In `a exp(-k t) + c`, a straight line is the limit of large a and small k. Along such a valley the
loss levels off, so every local test passes in the end, though there is no minimum.
"""

import math
from dataclasses import dataclass

from torchprox.trust_region.per_problem import Mask, Scalar, maximum, minimum, where

_FUTILE = 0.5  # of the model's promise; on the way to a minimum, a doubling gains all of it
_DECAY = 0.75  # each doubling halves the gain in such a valley, and leaves it be under a logarithm
_SLIGHT = 0.1  # of the value; a doubling that gains more is progress, whatever was promised
_PATIENCE = 4  # futile doublings, after which a run is ended


@dataclass
class Runaway:
    """How things stood the last time that the point's norm doubled.

    Attributes:
        limit: The most that the next doubling can gain, if the gains are dwindling.
        promise: What the model's undamped step would gain.
        count: Successive doublings that kept within the limit, and fell short of the promise.
    """

    size: Scalar = 0.0
    value: Scalar = -math.inf
    limit: Scalar = -math.inf
    promise: Scalar = 0.0
    count: Scalar = 0

    @property
    def is_hopeless(self) -> Mask:
        return (self.count >= _PATIENCE) & (self.limit < _SLIGHT * self.value)

    def has_doubled(self, size: Scalar) -> Mask:
        return size >= 2 * self.size

    def is_under_way(self, value: Scalar) -> Mask:
        return (self.count > 0) & (self.value - value <= self.limit)

    def after_doubling(self, size: Scalar, value: Scalar, promise: Scalar) -> "Runaway":
        gain = self.value - value
        # Far along the valley, rounding hides the promise.
        promise = maximum(promise, where(self.count > 0, self.promise - gain, 0.0))
        futile = (gain < self.limit) & (gain < _FUTILE * promise)
        limit = _DECAY * where(futile, minimum(2 * gain, self.limit), gain)
        return Runaway(size, value, limit, promise, where(futile, self.count + 1, 0))
