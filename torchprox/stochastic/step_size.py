"""The scalar rules that set the step. They are heuristics, and never read from the device."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

Scalar = float | Tensor
"""A number that stays a tensor where reading it would stall the device."""

_MEMORY = math.sqrt(0.99)  # the decay per step of the sums behind the distance estimate
_START = 0.3
_DEFAULT_DISTANCE = 1e-6
_GROWTH = 1.5
_DISTANCE_SHARE = 0.7
_GAIN = 0.1
_GAIN_POWER = 4
_TOO_SHORT = 0.7
_RETREAT = 0.7
_USUAL_RATE = 0.2
_RELAXATION = 0.1  # of the gain
_SPIKE = 8.0
_LEVEL_RATE = 0.03
_HARDEST_BRAKE = 0.1
_LEAST_DAMPING = 1e-5
_TRUST = 0.1
_ZERO_MATRIX_RMS = 1e-3
_INTERVAL = 4


def review_interval(age: int) -> int:
    """The step size is reviewed after every step at first, then after every few."""
    return min(_INTERVAL, 1 << max(0, age.bit_length() - 5))


@dataclass
class StepSize:
    """Scalars on the device. Each update replaces them, so a logged one never changes.

    Attributes:
        distance: A lower bound on the distance to a minimiser, per entry. It only grows.
        damping: The share of `distance` that the slope asks for, at most 1.
        share: That, under the `ceiling`. They are apart so that a false alarm wears off.
        unit: `distance * share`: the step before a scheduler's multiplier.
        slope: The loss's slope along the recent directions, relative to what the model expects.
        agreement: The same along the latest direction alone, smoothed: 1 if steps change nothing.
        usual_descent: The running mean of <m, u>, the slope that the model expects.
        ceiling: A cap on `share`, just under where steps last turned unstable.
        level: The running mean of the log of the squared gradient norm, up to a constant.
        progress: The weighted sum of <g, x0 - x>, which is the numerator of the distance bound.
        cut: The aggregate cut's height over the lower bound, times `cut_weight`.
        skipped: The number of batches with a non-finite gradient or loss.
    """

    distance: Tensor
    damping: Tensor
    share: Tensor
    unit: Tensor
    slope: Tensor
    agreement: Tensor
    usual_descent: Tensor
    ceiling: Tensor
    level: Tensor
    progress: Tensor
    cut: Tensor
    cut_weight: Tensor
    skipped: Tensor

    @classmethod
    def blank(cls, like: Tensor) -> "StepSize":
        blank = cls(*(like.new_zeros(()) for _ in fields(cls)))
        blank.damping = blank.ceiling = blank.share = blank.damping + 1
        return blank

    def begin(self, weight_rms: Tensor, fan_in: Tensor) -> None:
        """Start at a step that is small for every matrix. `fan_in` is 0 for a vector."""
        safe = _START * weight_rms / fan_in.sqrt()
        least = torch.where(safe > 0, safe, math.inf).min()
        self.unit = self.distance = torch.where(least.isfinite(), least, _DEFAULT_DISTANCE)

    def review(
        self,
        advance: Tensor,
        trend: Tensor,
        fresh: Tensor,
        descent: Tensor,
        gradient_sum: Tensor,
        *,
        steps: int,
        fade: float,
        beta: float,
    ) -> Tensor:
        """Take in the sums of the last `steps` steps; return the factor that ages the gradient sum.

        The aggregate half-space excludes the start's surroundings, which bounds the distance from
        below. A negative slope means that the recent steps overshot, and the damping steers it to
        zero, unless gradients agree so well from step to step that steps are plainly too short.
        That feedback fades as a scheduler decays the rate, or it would undo the decay.
        """
        progress = self.progress + advance
        bound = (progress / gradient_sum).nan_to_num(0.0, 0.0, 0.0) * _DISTANCE_SHARE
        distance = bound.clamp(self.distance, _GROWTH**steps * self.distance)
        ageing = self.distance / distance * _MEMORY**steps  # the sums' unit is the distance
        self.distance, self.progress = distance, progress * ageing

        self.slope = (trend / descent).nan_to_num(0.0).clamp(-steps, steps) / steps
        self._damp(fresh, descent, steps, fade**_GAIN_POWER, beta)
        self.unit = distance * self.share
        return ageing

    def _damp(self, fresh: Tensor, descent: Tensor, steps: int, fade: float, beta: float) -> None:
        """A gradient that flips at every step gives a `swing` of -(1 + beta) / (1 - beta).

        So does noise in few dimensions whenever the mean happens to be short, which must not count.
        """
        self.agreement = self.agreement.lerp((fresh / descent).nan_to_num(0.0).clamp(-1, 1), 0.3)
        self.usual_descent = self.usual_descent.lerp(descent, _USUAL_RATE)
        swing = fresh / descent.maximum(self.usual_descent)
        gain = steps * _GAIN * fade
        shortfall = (self.agreement - _TOO_SHORT) * 2.5
        relaxed = self.ceiling * (shortfall.clamp_min(_RELAXATION) * gain).exp()
        ceiling = torch.where(swing < -1 / (1 - beta), _RETREAT**fade * self.share, relaxed)
        self.ceiling = ceiling.clamp(_LEAST_DAMPING, 1)
        factor = (torch.maximum(self.slope, shortfall) * gain).exp()
        highest = self.damping.maximum(self.ceiling)
        self.damping = (self.damping * factor).clamp_min(_LEAST_DAMPING).minimum(highest)
        self.share = self.damping.minimum(self.ceiling)

    def brake(self, square: Tensor, age: int, fade: float, gate: Scalar) -> Scalar:
        """The share of this step to take: under 1 if the squared gradient norm has leapt.

        An unstable step can blow the loss up between two reviews. The brake slights rare, large
        gradients, so it fades as a scheduler decays the rate.
        """
        height = square.log()
        self.level = self.level.lerp(height, gate * max(_LEVEL_RATE, 1 / age))
        gap, least = self.level - height, math.log(_HARDEST_BRAKE)
        if gap.is_cpu:
            return math.exp(fade * min(max((gap.item() + math.log(_SPIKE)) / 2, least), 0))
        return (((gap + math.log(_SPIKE)) / 2).clamp(least, 0) * fade).exp()

    def limits(self, weight_norms: Tensor, direction_norms: Tensor, slack: Tensor) -> Tensor:
        """Each parameter's step: at most what moves a matrix by a tenth of its norm + `slack`."""
        trusted = (weight_norms + slack) / direction_norms * _TRUST
        return torch.fmin(trusted, self.unit)

    def floor_share(self, excess: Tensor, decrease: Tensor, beta: float, gate: Scalar) -> Tensor:
        """The share of the step that keeps the aggregate cut above the lower bound.

        `excess` is the batch's loss above the bound, and `decrease` the cut's fall in a full step.
        """
        rate = gate * (1 - beta)
        self.cut = self.cut.lerp(excess.nan_to_num(0.0, 0.0, 0.0), rate)
        self.cut_weight = self.cut_weight.lerp(torch.ones_like(excess), rate)
        room = (self.cut / self.cut_weight).nan_to_num(0.0).clamp_min(0)
        share = gate * torch.where(decrease > room, room / decrease, 1.0)
        self.cut = self.cut - self.cut_weight * share * decrease
        return share


def trust_slack(rows: int, columns: int) -> float:
    """A zero matrix counts as a small one, so that it can move. Vectors have no limit."""
    return _ZERO_MATRIX_RMS * math.sqrt(rows * columns) if columns > 1 else math.inf


def longest_step(weight_decay: float) -> float:
    """Decay gets its own limit, since a gradient that balances it hides it from the trust limit."""
    return _TRUST / weight_decay
