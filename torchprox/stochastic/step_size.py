"""The automatic step size. Its rules are our heuristics.

Each tensor votes on whether its recent travel went too far. The votes steer one step size for all
tensors, under a ceiling that falls with the run's age, and held up by a floor that rises with the
distance travelled. Nothing here reads from the device.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.core.devices import constant
from torchprox.stochastic import layout

STATE_KEYS = "distance", "damping", "slope", "age", "mean_vote"
"""What checkpoints and records call the fields of `AutomaticStep`."""

# A tensor's entries count as at least this over sqrt(fan-in). Else a zero tensor could not move.
_LEAST_WEIGHT = 0.25
# A direction's count as at least this. Else the step rises as a run converges, and the loss bursts.
_LEAST_DIRECTION = 0.07
# A tensor moves by at most this fraction of its size in a step. Else a step size that suits the
# large tensors wrecks the small ones.
_TRUST = 0.125

# In noise, votes hardly object to a step that is far too long, so it has a ceiling: this times the
# weights' size, over a power of the age. With a power of 1/2, noise would inflate the weights.
_CEILING = 1.4
_CEILING_DECAY = 2 / 3
_HEADROOM = 1.2  # on the ceiling, once a scheduler decays the step and so will remove its noise
_GAIN = 24.0  # over the age: quick while the step is far off, then slow enough to average noise

# The age counts steps, but falls while gradients agree, as far from a solution or on a new task.
FIRST_AGE = 35.0  # as if the run were not new; the first steps would be far too long otherwise
_OLDEST = 10_000.0  # without it a very long run would freeze
_RECENT = 0.07  # the weight of one step in the means that must follow a change quickly
SHARPNESS = 4  # the power that makes a share count only where it is near 1

_SPIKE = 2.0  # a squared gradient norm above this many times its mean shortens the step
_ADAMW_RATE = 1e-3  # AdamW's default, which a carried-over weight_decay was chosen to suit


class AutomaticStep(NamedTuple):
    """The step size that all automatic tensors share, before a scheduler's multiplier.

    Attributes:
        ratio: The step size over its `ceiling`.
        vote: The latest mean vote, from -1 if steps are too long to 1 if they are too short.
        mean_vote: Its mean over the run.
    """

    ceiling: Tensor
    ratio: Tensor
    vote: Tensor
    age: Tensor
    mean_vote: Tensor

    @property
    def size(self) -> Tensor:
        return self.ceiling * self.ratio

    def entries(self) -> dict[str, Tensor]:
        return dict(zip(STATE_KEYS, self))


class Evidence(NamedTuple):
    """Inner products, with an entry for each tensor. m is the mean of the earlier gradients."""

    moment_sum: Tensor  # of the second moment's entries
    gradient_lag: Tensor  # <g, anchor - x>, which is positive if the anchor lies uphill
    gradient_mean: Tensor  # <g, m>
    gradient_square: Tensor
    mean_square: Tensor
    weight_square: Tensor
    direction_square: Tensor
    lag_square: Tensor
    offset_square: Tensor  # of x - start


Tensors = tuple[tuple[tuple[int, ...], float, int], ...]
"""Runs of tensors: their shape as matrices, how fast their group moves, and how many they are."""


@functools.lru_cache(maxsize=16)
def _table(tensors: Tensors, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """For each tensor: the root of its number of entries, its weight in means, and its fan-in."""
    rows = [
        (root := max(1, math.prod(shape)) ** 0.5, root * pace, layout.fan_in(shape))
        for shape, pace, count in tensors
        for _ in range(count)
    ]
    roots, counts, fan_in = zip(*rows)
    shares = tuple(count / total for total in [sum(counts)] for count in counts)
    least = tuple(_LEAST_WEIGHT / own**0.5 for own in fan_in)
    return tuple(constant(column, dtype, device) for column in (roots, shares, fan_in, least))


class Sizes:
    """Root mean squares for each tensor, what else `Evidence` says, and means over the tensors.

    Attributes:
        cosines: Between g and m.
        distance: The mean of the offsets, relative to the weights.
        moments: The mean entry of each second moment.
    """

    def __init__(
        self, tensors: Tensors, weight_square: Tensor, evidence: Evidence | None = None
    ) -> None:
        table = _table(tensors, weight_square.dtype, weight_square.device)
        roots, self._importance, self.fan_in, least_weights = table
        self.entries = sum(math.prod(shape) * count for shape, _, count in tensors)
        squares = torch.stack(evidence[-4:]) if evidence else weight_square[None]
        weights, *others = squares.nan_to_num(0.0, 0.0).sqrt_().div_(roots)
        self.weights = torch.maximum(weights, least_weights)
        if evidence is None:  # the entries of a first direction have size 1
            self.directions = torch.ones_like(self.weights)
        else:
            directions, self.lags, self.offsets = others
            self.directions = directions.clamp_min(_LEAST_DIRECTION)
            self.signs, self.distance = evidence.gradient_lag.sign(), self.relative(self.offsets)
            self.moments = evidence.moment_sum / roots / roots
            lengths = evidence.gradient_square.sqrt() * evidence.mean_square.sqrt()
            self.cosines = (evidence.gradient_mean / lengths).nan_to_num(0.0, 0.0, 0.0)
        self.trust_limits = _TRUST * self.weights / self.directions

    def mean(self, values: Tensor) -> Tensor:
        """Each tensor counts by the root of its number of entries, times its group's pace."""
        return values.dot(self._importance)

    def geometric_mean(self, values: Tensor) -> Tensor:
        return self.mean(values.log()).exp()

    def relative(self, distances: Tensor) -> Tensor:
        """The mean of a distance over the weights' size. No tensor counts for more than 1."""
        return self.mean((distances / self.weights).clamp_max(1))

    def ceiling(self, age: Tensor) -> Tensor:
        size = self.geometric_mean(self.weights * self.directions.rsqrt())
        return _CEILING * size * age.pow(-_CEILING_DECAY)


def first_age(steps: int) -> float:
    """The age of a run of which nothing is known but its length."""
    return min(FIRST_AGE + steps, _OLDEST)


def started(old: AutomaticStep, sizes: Sizes, step: int, initial: float | None) -> AutomaticStep:
    """`old`, with first guesses for what is blank in it."""
    if old.age.is_cpu and min(float(old.size), float(old.age)) > 0:  # where asking is free
        return old
    # Too short to harm a pretrained model, even if the moves along a row all add up.
    guess = initial or 2 * _TRUST * sizes.geometric_mean(sizes.weights / sizes.fan_in)
    age = torch.where(old.age > 0, old.age, first_age(step - 1))
    known = old.size > 0
    ceiling = torch.where(known, old.ceiling, sizes.ceiling(age))
    ratio = torch.where(known, old.ratio, guess / ceiling)
    return old._replace(ceiling=ceiling, ratio=ratio, age=age)


def agreements(old: Tensor, sizes: Sizes, step: int) -> Tensor:
    """Each tensor's running mean of the cosine between a gradient and the earlier ones' mean."""
    return old.lerp(sizes.cosines, max(_RECENT, 1 / max(1, step - 1)))


def aged(old: Tensor, sizes: Sizes, agreement: Tensor, interval: int, decay: float) -> Tensor:
    """The age after `interval` steps. `decay` is the rate over its peak."""
    progress = sizes.mean(agreement).clamp_min(0).square()
    return (old * (-_RECENT * interval * decay**2 * progress).exp() + interval).clamp_max(_OLDEST)


def voted(sizes: Sizes, age: Tensor, interval: int, decay: float) -> tuple[Tensor, Tensor]:
    """The factor by which the votes would change the step size, and their mean."""
    steps = interval * decay**2  # else the votes would undo a scheduler's decay
    vote = (sizes.mean(sizes.signs) / sizes.mean(sizes.signs.abs())).nan_to_num(0.0)
    # After an overshoot all votes object until the weights are back, and the step would collapse
    # first. The gradient then agrees with its mean, which overrules them.
    signal = vote + (1 - vote) * sizes.mean(sizes.cosines).clamp_min(0).square()
    # A large model warms up for longer, since votes cannot see what a long step makes it forget.
    warm_up = max(FIRST_AGE, sizes.entries**0.5 / (2 * FIRST_AGE))
    return (_GAIN * steps * signal / (age + warm_up)).exp(), vote


def bounded(old: AutomaticStep, factor: Tensor, sizes: Sizes, decay: float) -> AutomaticStep:
    """The step size times `factor`, between its floor and the ceiling for its age."""
    highest = sizes.ceiling(old.age) * (_HEADROOM if decay < 1 else 1.0)
    ceiling = old.ceiling.lerp(highest, decay**SHARPNESS)  # one decay is enough
    # Training from scratch does best with a step that most votes call too long, hence the floor.
    # A run that has settled no longer travels, however far it has come, and loses it.
    travel = sizes.relative(sizes.lags) / (decay * sizes.geometric_mean(sizes.directions))
    floor = (1 + sizes.distance) * torch.fmin(sizes.distance, travel)
    # It only holds the step. If it raised it, an overshoot that inflates the weights would feed
    # itself, and saturate the activations.
    ratio = old.size / ceiling
    ratio = torch.maximum(ratio * factor, torch.minimum(ratio, floor))
    return old._replace(ceiling=ceiling, ratio=ratio.clamp_max(1))


def least_steps(sizes: Sizes, agreement: Tensor) -> Tensor:
    """A tensor whose gradients agree speeds up by itself, as a lone distant intercept must."""
    return agreement.clamp_min(0).square().pow(SHARPNESS) * sizes.lags / sizes.directions


def clipping(square: Tensor, mean: Tensor, step: int) -> tuple[Tensor, Tensor]:
    """The fraction of a step to take, and the new running mean of the squared gradient norm.

    An unstable step can blow the loss up between two votes. This is the update clipping of
    Adafactor (Shazeer and Stern), for the whole model.
    """
    mean = mean.lerp(square, max(_RECENT, 1 / step))
    return (mean * _SPIKE / square).sqrt_().clamp_max_(1), mean


def weight_decay(given: float, step_sizes: Tensor) -> Tensor:
    """The decay that, with an automatic step, is no more than `given` with AdamW's default."""
    return (given * _ADAMW_RATE / step_sizes).clamp_max_(given)
