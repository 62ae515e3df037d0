"""The automatic step. Its rules are our heuristics, and never read from the device.

Each tensor votes on whether its recent travel went too far. The votes steer one step for all
tensors, under a ceiling set by the size of the weights and the age of the run.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.core.devices import constant

# Of 1 / sqrt(fan-in): the least size that a tensor's entries count as. Else zeros could not move.
_LEAST_WEIGHT = 0.25
# Likewise for a direction's. Else the step rises as a run converges, until the loss bursts.
_LEAST_DIRECTION = 0.07
_FIRST_STEP = 0.007  # of the weights' size / sqrt(fan-in): too short to harm a pretrained model
_TRUST = 0.08  # of a tensor's size: the farthest that it moves in a step

# In noise, votes hardly object to a step that is far too long, so it has a ceiling: this times the
# weights' size, over a power of the step's number.
_CEILING = 1.3
_CEILING_DECAY = 2 / 3
_LOWEST_CEILING = 0.003  # so that a very long run can still move
_NOISE = 0.25  # the size of a direction's entries in pure noise; below it, the ceiling rises

# Votes change the log of the step at the rate min(_FASTEST_GAIN, _GAIN / step).
_FASTEST_GAIN = 0.55
_GAIN = 12.0
_CLEAR_MAJORITY = 0.5  # a larger one tells of less noise, and not of a step that is further off
_FADE = 4  # the gain falls as this power of a scheduler's decay, which it would otherwise undo

# Training from scratch does best with a step that most votes call too long, and fine-tuning with
# one that half do. So the bias toward longer steps grows with the damping.
_BIAS_SLOPE = 1.4
_LARGEST_BIAS = 0.9  # below 1, so that unanimous votes can shorten the step
# After an overshoot all votes object until the weights are back, and the step would collapse first.
# The gradient then agrees with its mean, and at this weight that outvotes them.
_AGREEMENT_WEIGHT = 2.0

_SPIKE = 2.0  # a squared gradient norm above this many times its mean shortens the step
_ANCHOR_RATE = 3.0  # over the step's number, so that the anchor lags by a quarter of the run
_DECAY_RATE = 1e-3  # AdamW's default rate, which a carried-over weight_decay was chosen to suit


def review_interval(step: int) -> int:
    """A review follows each of the first 64 steps, and at last every eighth."""
    return min(8, 1 << max(0, step.bit_length() - 6))


def anchor_rate(step: int, interval: int) -> float:
    """How far the anchor, a running mean of the weights, moves toward them at a review."""
    return min(1.0, _ANCHOR_RATE * interval / step)


def brake(square: Tensor, usual: Tensor) -> Tensor:
    """The share of a step to take, given the squared gradient norm and its running mean.

    An unstable step can blow the loss up between two reviews. This is the update clipping of
    Adafactor (Shazeer and Stern), for the whole model.
    """
    return (usual * _SPIKE / square).sqrt_().clamp_max_(1)


def decay_share(step_sizes: Tensor) -> Tensor:
    """The share of the automatic step that weight decay takes part in."""
    return (_DECAY_RATE / step_sizes).clamp_max_(1)


class Evidence(NamedTuple):
    """Inner products, with an entry for each tensor. m is the mean of the earlier gradients."""

    gradient_lag: Tensor  # <g, anchor - x>, which is positive if the anchor lies uphill
    gradient_mean: Tensor  # <g, m>
    gradient_square: Tensor
    mean_square: Tensor
    weight_square: Tensor
    direction_square: Tensor


class Scales:
    """The size of the entries of each tensor, and of its direction."""

    def __init__(
        self, shapes: list[tuple[int, ...]], weight_square: Tensor, direction_square: Tensor | None
    ) -> None:
        def table(values: list[float]) -> Tensor:
            return constant(tuple(values), weight_square.dtype, weight_square.device)

        roots = [max(1, math.prod(shape)) ** 0.5 for shape in shapes]
        self.shares = table([root / sum(roots) for root in roots])
        self.root_fan_in = table([max(1, shape[-1]) ** 0.5 for shape in shapes])
        rms = weight_square.nan_to_num(0.0, 0.0).sqrt() / table(roots)
        self.weights = torch.maximum(rms, _LEAST_WEIGHT / self.root_fan_in)
        if direction_square is None:  # the entries of a first direction have size 1
            self.directions = torch.ones_like(rms)
        else:
            self.directions = (direction_square.sqrt() / table(roots)).clamp_min(_LEAST_DIRECTION)
        self.trust_limits = _TRUST * self.weights / self.directions

    def mean(self, values: Tensor) -> Tensor:
        """Over the tensors, each counting by the root of its number of entries."""
        return values.dot(self.shares)

    def geometric_mean(self, values: Tensor) -> Tensor:
        return self.mean(values.log()).exp()


@dataclass
class Search:
    """The step before a scheduler's multiplier is `distance * damping`.

    Attributes:
        distance: The ceiling.
        damping: The step's share of it.
        slope: The mean vote, from -1 if steps are too long to 1 if they are too short.
    """

    distance: Tensor
    damping: Tensor
    slope: Tensor

    @property
    def step_size(self) -> Tensor:
        return self.distance * self.damping

    def rescaled(self, scales: Scales, step: int) -> "Search":
        """The same step under the present ceiling, or a first guess if there is none yet."""
        share = max(_CEILING / step**_CEILING_DECAY, _LOWEST_CEILING)
        distance = share * scales.geometric_mean(
            scales.weights / scales.directions.clamp_max(_NOISE).sqrt()
        )
        guess = _FIRST_STEP * scales.geometric_mean(scales.weights / scales.root_fan_in)
        size = self.step_size
        return Search(distance, torch.where(size > 0, size, guess) / distance, self.slope)

    def reviewed(
        self, scales: Scales, evidence: Evidence, step: int, fade: float, gate: Tensor | None
    ) -> "Search":
        """`fade` is the scheduler's rate over its peak. A `gate` of 0 leaves the step as it is."""
        now = self.rescaled(scales, step)
        votes = evidence.gradient_lag.sign()
        slope = (scales.mean(votes) / scales.mean(votes.abs())).nan_to_num(0.0)
        lengths = evidence.gradient_square.sqrt() * evidence.mean_square.sqrt()
        agreement = scales.mean((evidence.gradient_mean / lengths).nan_to_num(0.0, 0.0, 0.0))
        bias = (_BIAS_SLOPE * now.damping).clamp_max(_LARGEST_BIAS)
        drive = (slope + bias).clamp_max(_CLEAR_MAJORITY)
        drive = drive + _AGREEMENT_WEIGHT * agreement.clamp_min(0).square()

        gain = review_interval(step) * min(_FASTEST_GAIN, _GAIN / step) * fade**_FADE
        # The ceiling is for noise, so clear progress lifts the step through it, as after a change
        # of task. It acts gradually, and lets go early in a decay.
        progress = slope * scales.geometric_mean(scales.directions) / _NOISE - 1
        headroom = torch.maximum(-now.damping.log(), gain * fade**_FADE * progress)
        change = torch.minimum(gain * drive, headroom)
        # A step beyond most trust limits would grow unchecked, since it changes nothing.
        longest = scales.geometric_mean(scales.trust_limits) / now.distance
        damping = torch.minimum(now.damping * change.exp(), longest)
        damping = damping if gate is None else now.damping.lerp(damping, gate)
        return Search(now.distance, damping, slope)
