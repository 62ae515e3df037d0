"""The trust-region iteration that Newton's method and Levenberg-Marquardt share.

One iteration shrinks the radius until a step is accepted. A subclass supplies the quadratic model,
and says when a point is worth verifying.
"""

import abc
import math
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchprox.core.lanczos import Spectrum, probe_spectrum
from torchprox.core.method import Method
from torchprox.core.oracle import AutogradOracle, Product, Sample
from torchprox.core.result import Record, Status
from torchprox.core.steadiness import same_sample
from torchprox.core.verdict import confirm
from torchprox.trust_region.balance import Balanced
from torchprox.trust_region.options import TrustRegionOptions
from torchprox.trust_region.quadratic import Quadratic, free_mask, restrict
from torchprox.trust_region.state import TrustRegionState
from torchprox.trust_region.subproblem import Exit, Step

S = TypeVar("S", bound=TrustRegionState)

MAX_IDLE_STEPS = 5
_MAX_REJECTIONS = 40
_MAX_CG_STEPS = 1000
_MAX_CG_STEPS_PER_BATCH = 10  # solving one batch's model to the end would fit that batch's noise
_BALANCED_TRIALS = 10  # each a tenth as long as the last


class Trial(NamedTuple):
    """An evaluated point, and the model's matrix there as a function that may hold a graph."""

    point: Tensor
    sample: Sample
    product: Product


class TrustRegionLoop(Method[S]):
    def __init__(
        self, oracle: AutogradOracle, options: TrustRegionOptions, box: tuple[Tensor, Tensor] | None
    ) -> None:
        super().__init__(oracle.space, oracle.meter)
        self.oracle, self.options, self.box = oracle, options, box
        self._product: Product | None = None
        oracle.box = box

    @abc.abstractmethod
    def _evaluate(self, state: S, x: Tensor) -> Trial:
        """One call of the user's function."""

    @abc.abstractmethod
    def _begin(self, state: S) -> None:
        """Forget what was learnt of an earlier objective."""

    @abc.abstractmethod
    def _model(self, state: S) -> Quadratic:
        """The model at `state.x`. It also sets a first radius, if there is none."""

    @abc.abstractmethod
    def _residual(self, state: S, gradient: Tensor, norm: float | None) -> float:
        """The optimality measure of a gradient, whose norm is passed if it is known."""

    @abc.abstractmethod
    def _note_step(
        self, state: S, step: Step, move: Tensor, last_gradient: Tensor, size: float
    ) -> None:
        """Take in the accepted step that led to `state.x`, whose norm is `size`."""

    @abc.abstractmethod
    def _is_idle(self, state: S, step: Step, gain: float) -> bool:
        """Whether that step, which lowered f by `gain`, achieved nothing beyond rounding."""

    @abc.abstractmethod
    def _judge(self, state: S) -> None:
        """Set the status after an iteration."""

    def _propose(self, state: S, model: Quadratic) -> tuple[Quadratic, Step]:
        """A step within the radius, and the model, which may have had to be rebuilt."""
        return model, model.step(state.radius, state.x, self.box)

    def _improve(self, state: S, step: Step, trial: Trial) -> Trial:
        """A better trial for the same step, if one is worth a call."""
        return trial

    def _in_ball_units(self, state: S, move: Tensor) -> Tensor:
        return move

    def _rounding(self, state: S) -> float:
        """The rounding error of a value near `state.x`."""
        eps = self.oracle.eps
        return (10 * eps if eps < 1e-5 else eps) * abs(state.value)

    def _max_cg_steps(self, state: S) -> int:
        most = _MAX_CG_STEPS if state.steadiness.credit else _MAX_CG_STEPS_PER_BATCH
        return self.options.max_cg_steps or min(10 * self.space.size, most)

    @property
    def tol(self) -> float:
        return self.oracle.tolerance(self.options.tol)

    def move(self, state: S, x: Tensor) -> S:
        state.x, state.started = x, False
        return state

    def release(self) -> None:
        self._product = None

    def start(self, state: S) -> None:
        if not state.started:
            state.x = self.space.confine(state.x, self.box)
        trial = self._evaluate(state, state.x)
        sample = trial.sample
        if not sample.finite:
            state.value, state.residual, state.status = sample.value, math.inf, Status.NON_FINITE
            state.started = False
            return
        same = state.started and self._repeats(state, sample)
        self._adopt(state, trial)
        if not same:
            state.started, state.status, state.idle_steps = True, Status.RUNNING, 0
            state.first_value, state.reach = sample.value, max(1.0, self.space.norm(state.x))
            state.settled = False
            self._begin(state)

    def step(self, state: S) -> None:
        if state.residual:
            self.descend(state)
        self._judge(state)
        if state.status is Status.CONVERGED:
            confirm(
                state,
                state.steadiness,
                lambda: self._repeats(state, self._evaluate(state, state.x).sample),
            )

    def descend(self, state: S) -> None:
        """Make one accepted step, or set a status that says why there is none."""
        model = self._model(state)
        for _ in range(_MAX_REJECTIONS):
            model, step = self._propose(state, model)
            accepted = self._try(state, step)
            if accepted and state.idle_steps < MAX_IDLE_STEPS:
                return
            if accepted or not state.step_length or not step.decrease > 0:
                break
        rounding = (
            state.idle_steps or state.residual <= self.oracle.eps**0.25 * state.first_residual
        )
        state.status, state.settled = Status.PRECISION_LIMIT if rounding else Status.STALLED, True

    def _try(self, state: S, step: Step, least_gain: float = -math.inf) -> bool:
        """Evaluate a step, update the radius, and move if the ratio and the gain allow."""
        space, options = self.space, self.options
        point = space.confine(state.x + step.vector, self.box)
        scaled = self._in_ball_units(state, point - state.x)
        move_square, square = space.dots((scaled, scaled), (point, point))
        state.step_length = length = math.sqrt(move_square)
        if not (length and step.decrease > 0):
            return False
        trial = self._evaluate(state, point)
        if not trial.sample.finite and self.box is not None:
            inner = space.short_of_bounds(state.x, point, self.box)
            trial = trial if inner is None else self._evaluate(state, inner)
        trial = self._improve(state, step, trial)
        state.ratio = ratio = self._ratio(state, step, trial.sample)
        if ratio < options.shrink_ratio:
            state.radius = options.shrink_factor * min(length, state.radius)
        elif ratio > options.expand_ratio and step.exit is Exit.BOUNDARY:
            state.radius = min(options.expand_factor * state.radius, options.max_radius or math.inf)
        if not (ratio > options.accept_ratio and state.value - trial.sample.value > least_gain):
            return False
        self._accept(state, step, trial, math.sqrt(square))
        return True

    def _accept(self, state: S, step: Step, trial: Trial, size: float) -> None:
        move, gain = trial.point - state.x, state.value - trial.sample.value
        state.last_residual, last_gradient = state.residual, state.gradient
        self._adopt(state, trial)
        self._note_step(state, step, move, last_gradient, size)
        state.idle_steps = state.idle_steps + 1 if self._is_idle(state, step, gain) else 0

    def _ratio(self, state: S, step: Step, trial: Sample) -> float:
        """The true decrease over the predicted one, which is 1 where both are only rounding."""
        if not trial.finite:
            return -math.inf
        # Cancellation within f can hide a tiny decrease. A halved gradient then speaks for it.
        blur = self.oracle.eps**0.75 * abs(state.value)
        hidden = step.decrease <= blur and abs(trial.value - state.value) <= blur
        if (
            hidden
            and self._residual(state, trial.gradient, trial.gradient_norm) < state.residual / 2
        ):
            return 1.0
        rounding = self._rounding(state)
        return (state.value - trial.value + rounding) / (step.decrease + rounding)

    def _adopt(self, state: S, trial: Trial) -> None:
        sample, self._product = trial.sample, trial.product
        state.x, state.value, state.gradient = trial.point, sample.value, sample.gradient
        if (free := self._free(state)) is None:
            state.residual = self._residual(state, sample.gradient, sample.gradient_norm)
        else:
            state.residual = self._residual(state, sample.gradient * free, None)

    def _repeats(self, state: S, sample: Sample) -> bool:
        same = same_sample(self.oracle, sample, state.value, state.gradient, state.gradient_scale)
        state.steadiness.observe(same=same, flat=sample.gradient_norm == 0)
        return same

    def _free(self, state: S) -> Tensor | None:
        return None if self.box is None else free_mask(state.x, state.gradient, self.box)

    # Second-order checks on a point that may be a solution

    def _spectrum(self, state: S, hessian: Product, noise: float) -> Spectrum:
        free, start = self._free(state), self.space.random(1)
        start = start if free is None else start * free
        return probe_spectrum(self.space, restrict(hessian, free), start, min(noise, 0.1))

    def _follow(self, state: S, spectrum: Spectrum) -> bool:
        """Leave a stationary point along negative curvature; False if there is none to follow."""
        if spectrum.direction is None:
            return False
        slope, radius = self.space.dot(state.gradient, spectrum.direction), state.radius
        visible = math.sqrt(1e4 * self._rounding(state) / -spectrum.curvature)
        length = min(max(radius, 0.1 * state.reach, visible), self.options.max_radius or math.inf)
        for _ in range(_MAX_REJECTIONS):
            decrease = length * (abs(slope) - spectrum.curvature * length / 2)
            if decrease <= self._rounding(state):
                break
            vector = spectrum.direction * math.copysign(length, -slope)
            state.radius = self.space.norm(self._in_ball_units(state, vector))
            if self._try(state, Step(vector, decrease, Exit.BOUNDARY)):
                return True
            length *= self.options.shrink_factor
        state.radius = radius
        return False

    def _verify(self, state: S, hessian: Product, noise: float, *, passed: bool) -> None:
        """Set the status of a point that `passed` the method's own test, or seems to be stuck.

        Either may be an accident of the units. A passed point stands unless a better one is found.
        A stuck one succeeds if, besides, each entry of its gradient passes. Curvature below
        `noise` times the Hessian's norm counts as none.
        """
        balanced = Balanced(self.oracle, state, hessian, self._free(state), self.tol)
        solved = balanced.error <= self.tol
        if solved:  # only a real gain counts, as rounding promises one along every flat direction
            negligible = max(self._rounding(state), passed * self.tol * abs(state.value))
            moved = self._polish(state, balanced, negligible + balanced.floor)
        else:
            moved = state.idle_steps < 3 * MAX_IDLE_STEPS and self._polish(
                state, balanced, -math.inf
            )
        if not moved and (passed or solved):
            spectrum = self._spectrum(state, balanced.product, noise)
            moved = self._follow(state, balanced.in_user_units(spectrum))
        if moved:
            state.status = Status.RUNNING if state.status is not Status.UNBOUNDED else state.status
        else:
            self._conclude(state, balanced, passed=passed, solved=solved)

    @abc.abstractmethod
    def _conclude(self, state: S, balanced: Balanced, *, passed: bool, solved: bool) -> None:
        """Set the status of a point that `_verify` could not improve on."""

    def _polish(self, state: S, balanced: Balanced, least_gain: float) -> bool:
        """Take the Newton step of balanced units, or a shorter one; False if none gains enough."""
        radius, length = state.radius, balanced.radius
        for _ in range(_BALANCED_TRIALS):
            step = balanced.step(length, self.box)
            if not step.decrease > least_gain:
                break
            too_long = self.space.norm(step.vector) > (self.options.max_radius or math.inf)
            if not too_long and self._try(state, step, least_gain):
                state.radius = max(radius, state.step_length)
                return True
            if not step.decrease > self._rounding(state):
                break
            length = self.space.norm(step.vector / balanced.units) / 10
        state.radius = radius
        return False

    def scalars(self, state: S) -> Record:
        return {
            "step_size": state.step_length,
            "radius": state.radius,
            "ratio": max(state.ratio, -1.0),
        }
