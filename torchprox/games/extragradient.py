"""Korpelevich's extragradient method, with a step found by backtracking or in Adam's metric."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchprox.core.options import check_betas, check_choice, check_number
from torchprox.core.result import Status
from torchprox.core.rounding import FUNCTION_EPSILONS
from torchprox.games.base import ZeroMethod, ZeroState
from torchprox.games.constrained import ConstrainedField
from torchprox.numerics.extragradient import backtrack, extragradient_step

ADAM_LR = 1e-3  # Adam's own default
_RELATIVE_EPS = 1e-6  # of a typical gradient; an entry that is all rounding would move by lr
_ABSOLUTE_EPS = 1e-30  # against 0 / 0

# Backtracking. The method converges for lr L < 1, where L is F's local Lipschitz constant.
_FIRST_MOVE = 1e-2  # of the start's norm, so that the first step suits F in any units
_ACCEPTED = 0.9  # the largest lr L
_TARGET = 0.7  # the next lr L, which leaves room for L to grow
_MAX_GROWTH = 2.0  # where F is flat, L says nothing about the next step
_MAX_CUT = 0.1  # a secant across a steep wall would leave a step too short to move x

# After a point where F is not finite, all steps are cut, and then recover.
_BACKOFF = 0.25
_RECOVERY = 1.5

# The watch for minibatches, which costs a read by the host at each step.
_WATCHED_STEPS = 100
_UNEXPLAINED = 0.1  # of the change of the value, where the function bends both ways

_Moments = tuple[Tensor | None, Tensor | None]


@dataclass(frozen=True)
class ExtragradientOptions:
    """`Extragradient` documents them."""

    tol: float | None = None
    lr: float | None = None
    metric: str = "identity"
    betas: tuple[float, float] = (0.0, 0.99)

    def __post_init__(self) -> None:
        check_number("tol", self.tol, at_least=0, optional=True)
        check_choice("metric", self.metric, ("identity", "adam"))
        check_number("lr", self.lr, at_least=0, optional=True)
        check_betas(self.betas)

    def ineffective(self) -> dict[str, str]:
        return {} if self.metric == "adam" else {"betas": "unless metric='adam'"}


@dataclass(kw_only=True)
class ExtragradientState(ZeroState):
    """`exp_avg` and `exp_avg_sq` are Adam's moments, bias-corrected, after `updates` updates.

    Attributes:
        previous: The last point at which F is known to be finite.
        found_lr: The step size for variables that have no `lr`; 0 before the first step.
        backoff: A factor on every step size, which is below 1 after a non-finite trial.
    """

    previous: Tensor
    exp_avg: Tensor | None
    exp_avg_sq: Tensor | None
    updates: int = 0
    found_lr: float = 0.0
    backoff: float = 1.0


class ExtragradientMethod(ZeroMethod[ExtragradientState]):
    """`rates` gives each variable's present `lr`.

    An optimizer's next step begins by evaluating F anyway. So with `lazy`, a step leaves the point
    that it ends at unevaluated, and that point is judged at the start of the next step.
    """

    field: ConstrainedField

    def __init__(
        self,
        field: ConstrainedField,
        options: ExtragradientOptions,
        rates: Callable[[], list[float | None]],
        *,
        lazy: bool,
    ) -> None:
        super().__init__([field], options.tol, two_players=not lazy)
        self._options, self._rates, self._lazy = options, rates, lazy
        self._ahead: tuple[Tensor, float, Tensor] | None = None
        self.is_on_a_new_batch = False
        self._scales = [1.0] * len(self.space.tensors)

    def init(self, x: Tensor) -> ExtragradientState:
        zeros, adam = self.space.zeros, self._options.metric == "adam"
        first, second = (zeros(), zeros()) if adam else (None, None)
        return ExtragradientState(x=x, image=zeros(), previous=x, exp_avg=first, exp_avg_sq=second)

    def start(self, state: ExtragradientState) -> None:
        sample = self.field.evaluate(state.x)
        if not sample.finite and state.previous is not state.x and state.iterations:
            earlier = self.field.evaluate(state.previous)
            if earlier.finite:  # so the last step is to blame and not the batch: take it back
                state.x, sample = state.previous, earlier
                state.backoff *= _BACKOFF
        self.begin(state, sample)
        self._image = self.field.raw
        self.is_on_a_new_batch, self._ahead = self._has_jumped(state.x, sample.value), None

    def _has_jumped(self, x: Tensor, value: float) -> bool:
        """Whether the value is not what the gradients here and at the last look-ahead explain.

        No point is evaluated twice, so this is the only sign of a new objective.
        """
        if self._ahead is None:
            return False
        point, before, image = self._ahead
        move = (x - point) * self.field.signs
        rise, bend = self.space.dots(
            (self._image + image, move), ((self._image - image).abs(), move.abs())
        )
        rounding = FUNCTION_EPSILONS * self.field.eps * max(abs(value), abs(before))
        return abs(value - before - rise / 2) > bend + _UNEXPLAINED * abs(rise) + rounding

    def step(self, state: ExtragradientState) -> None:
        if self._lazy:
            self.judge(state)
        if state.status is Status.RUNNING and not self.is_small(state):
            backtrack(state, self._attempt)
            if state.status is Status.RUNNING and not self._lazy:
                self.start(state)
        if state.status is Status.RUNNING and not self._lazy:
            self.judge(state)

    def _attempt(self, state: ExtragradientState) -> bool:
        """Take the step `x -= lr F(x - lr F(x))`, or else shorten `lr` and return False."""
        x, rates = state.x, self._rates()
        backtracks = self._options.metric == "identity" and None in rates
        if not state.found_lr:
            first_move = _FIRST_MOVE * state.start_norm
            state.found_lr = first_move / state.residual if backtracks else ADAM_LR
        steps = [state.backoff * (state.found_lr if rate is None else rate) for rate in rates]
        moments = state.exp_avg, state.exp_avg_sq
        direction, moments = self._in_metric(self._image, moments, state.updates + 1)

        def direction_ahead(ahead: Tensor) -> Tensor | None:
            ahead = self.space.rounded(ahead)
            sample = self.field.evaluate(ahead)
            if not sample.finite:
                state.backoff *= _BACKOFF
                return None
            if backtracks and not self._adapt_lr(state, ahead):
                return None
            if self._lazy and state.iterations < _WATCHED_STEPS:
                self._ahead = ahead, sample.value, self.field.raw
            direction, updated = self._in_metric(self.field.raw, moments, state.updates + 2)
            state.exp_avg, state.exp_avg_sq, state.updates = *updated, state.updates + 2
            return direction

        def prox(point: Tensor, _: Any) -> Tensor:
            return self.field.prox(point, [step / own for step, own in zip(steps, self._scales)])

        lengths = self.space.per_tensor(steps)
        points = extragradient_step(x, direction, lengths, direction_ahead, prox)
        if points is None:
            return False
        state.previous, state.x, state.started = x, points[1], False
        state.step_size, state.backoff = steps[0], min(1.0, _RECOVERY * state.backoff)
        if self._lazy:
            state.steadiness.doubt()
        return True

    def _adapt_lr(self, state: ExtragradientState, ahead: Tensor) -> bool:
        """Fit `found_lr` to the slope of F up to `ahead`. Returns whether it was short enough."""
        lipschitz = self.secant_slope(ahead - state.x, self.field.raw - self._image)
        if not state.iterations:  # beside a zero, |F| alone would give a needlessly tight test
            state.scale = max(state.scale, lipschitz * state.start_norm)
        product = state.backoff * state.found_lr * lipschitz
        factor = _TARGET / product if product else _MAX_GROWTH
        state.found_lr *= min(max(factor, _MAX_CUT), _MAX_GROWTH)
        return product <= _ACCEPTED

    def _in_metric(self, image: Tensor, moments: _Moments, count: int) -> tuple[Tensor, _Moments]:
        """The direction for F's value `image`, and the moments after that `count`-th update."""
        mean, square = moments
        if mean is None or square is None:
            return image, moments
        first, second = ((1 - beta) / (1 - beta**count) for beta in self._options.betas)
        mean, square = mean.lerp(image, first), square.lerp(image.square(), second)
        typical = (self.space.total(square.sum()) / self.space.size).sqrt()
        metric = square.sqrt().add_(_RELATIVE_EPS * typical + _ABSOLUTE_EPS)
        self._scales = self.field.even_out(metric)
        return mean / metric, (mean, square)
