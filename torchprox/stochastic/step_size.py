"""The scalar rules that set the step. They are heuristics, and never read from the device."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchprox.stochastic.chunk import Gate

MEMORY = math.sqrt(0.99)
"""The decay per step of the sums behind the distance estimate."""

_DEFAULT_DISTANCE = 1e-6
_GROWTH = 1.5
_START = 0.1
_DISTANCE_SHARE = 0.7
_GAIN = 0.1
_GAIN_POWER = 4
_SLOPE_TARGET = -0.03
_LEAST_DAMPING = 1e-5
_TRUST = 0.1
_ZERO_MATRIX_RMS = 1e-3


@dataclass
class StepSize:
    """Scalars on the device. Each update replaces them, so a logged one never changes.

    Attributes:
        distance: A lower bound on the distance to a minimiser, per entry. It only grows.
        damping: The share of `distance` that a step takes, at most 1.
        progress: The step-weighted sum of <g, x0 - x>, the numerator of the distance bound.
        cut: The aggregate cut's value at the present point, times `cut_weight`.
        skipped: The number of batches with a non-finite gradient or loss.
    """

    distance: Tensor
    damping: Tensor
    progress: Tensor
    cut: Tensor
    cut_weight: Tensor
    skipped: Tensor

    @classmethod
    def blank(cls, like: Tensor) -> "StepSize":
        blank = cls(*(like.new_zeros(()) for _ in fields(cls)))
        blank.damping = blank.damping + 1
        return blank

    def begin(self, weight_rms: Tensor, fan_in: Tensor) -> None:
        """Start at a step that no matrix would notice. `fan_in` is 0 for what is not a matrix."""
        safe = _START * weight_rms / fan_in.sqrt()
        least = torch.where(safe > 0, safe, math.inf).min()
        self.distance = torch.where(least.isfinite(), least, _DEFAULT_DISTANCE)

    def grow(self, advance: Tensor, decay: Gate, gradient_sum: Tensor) -> None:
        """The aggregate half-space excludes the start's surroundings: raise the bound to that."""
        self.progress = torch.add(advance, self.progress * decay)
        bound = (_DISTANCE_SHARE * self.progress / gradient_sum).nan_to_num(0.0, 0.0, 0.0)
        self.distance = bound.clamp(self.distance, _GROWTH * self.distance)

    def damp(self, trend: Tensor, descent: Tensor, schedule_ratio: float, gate: Gate) -> Tensor:
        """Steer the slope along the recent directions to just under zero; return that slope.

        A negative slope means that the last few dozen steps overshot. The feedback fades as a
        scheduler decays the rate, since it would otherwise undo the decay.
        """
        slope = (trend / descent).nan_to_num(0.0).clamp(-1, 1)
        gain = gate * (_GAIN * schedule_ratio**_GAIN_POWER)
        factor = ((slope - _SLOPE_TARGET) * gain).exp()
        self.damping = (self.damping * factor).clamp(_LEAST_DAMPING, 1)
        return slope

    def floor_share(self, excess: Tensor, decrease: Tensor, beta: float, gate: Gate) -> Tensor:
        """The share of the step that keeps the aggregate cut above the lower bound.

        `excess` is the batch's loss above the bound, and `decrease` the cut's fall in a full step.
        """
        rate = gate * (1 - beta)
        self.cut = self.cut.lerp(excess.nan_to_num(0.0, 0.0, 0.0), rate)
        self.cut_weight = self.cut_weight.lerp(torch.ones_like(excess), rate)
        room = (self.cut / self.cut_weight).nan_to_num(0.0).clamp_min(0)
        share = torch.where(decrease > room, room / decrease, 1.0)
        self.cut = self.cut - gate * self.cut_weight * share * decrease
        return share


def trust_limit(weight_norm: Tensor, direction_norm: Tensor, root_size: Tensor) -> Tensor:
    """The step that moves a matrix by a tenth of its norm; a zero matrix counts as a small one."""
    radius = torch.add(weight_norm, root_size, alpha=_ZERO_MATRIX_RMS) * _TRUST
    return (radius / direction_norm).nan_to_num(0.0, 1e30)
