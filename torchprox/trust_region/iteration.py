"""The trust-region iteration, which every method of this package runs: see `step`.

It is Algorithm 1 of Song's slides, or Algorithm 4.1 of Nocedal and Wright. The same lines serve one
problem and a batch (see `per_problem.py`). A subclass supplies the function's values, the model,
the measure of optimality, and a last check before a point is called a solution.
"""

import abc
import dataclasses
import math
import sys
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from torch import Tensor

from torchprox.core.method import Method, State
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.result import Record, Status
from torchprox.core.rounding import SUM_EPSILONS
from torchprox.core.space import Box
from torchprox.core.steadiness import Steadiness
from torchprox.core.verdict import confirm
from torchprox.layers.batch import STATUSES, ended, has
from torchprox.optim.checkpoint import rename_entries
from torchprox.trust_region.model import free_mask
from torchprox.trust_region.options import TrustRegionOptions
from torchprox.trust_region.per_problem import (
    Mask,
    Scalar,
    anywhere,
    divide,
    maximum,
    minimum,
    negate,
    where,
)
from torchprox.trust_region.subproblem import Step

MAX_REJECTIONS = 40  # in a row; they shrink the radius by a factor of 1e12
HALF_PRECISION = 1e-5  # a larger epsilon is that of a cast at the end, which rounds only once
TINY = sys.float_info.min  # makes 0 / 0 a ratio of 1
_SUSPENDED = -1  # in a batch, the code of a problem that waits for a further check


@dataclass(kw_only=True)
class IterationState(State):
    """In a batch, each number is a tensor with a row for each problem.

    Attributes:
        started: Whether the fields below describe the present objective.
        start_size: The norm of the start, or 1 if that is more.
        last_residual: The residual after the latest step that was not idle.
        gradient_scale: How large gradients are in this problem.
        value_terms: The size of the terms that cancel within the value, as far as it is known.
        settled: Whether the latest step was a full one, and negligible.
        rejections: Successive steps that were rejected.
        idle_steps: Successive accepted steps that gained only rounding, and did not halve the
            residual either.
        codes: In a batch, each problem's status, which `status` then says nothing about.
    """

    value: Scalar = math.nan
    residual: Scalar = math.inf
    gradient: Tensor
    steadiness: Steadiness = field(default_factory=Steadiness)
    started: bool = False
    start_size: Scalar = 1.0
    first_value: Scalar = 0.0
    first_residual: Scalar = 0.0
    last_residual: Scalar = 0.0
    gradient_scale: Scalar = 0.0
    value_terms: Scalar = 0.0
    radius: Scalar = 0.0
    step_length: Scalar = 0.0
    ratio: Scalar = 0.0
    settled: Mask = False
    rejections: Scalar = 0
    idle_steps: Scalar = 0
    codes: Tensor | None = None

    @property
    def running(self) -> Mask:
        return (
            self.status is Status.RUNNING if self.codes is None else has(self.codes, Status.RUNNING)
        )

    def end(self, mask: Mask, status: Status) -> None:
        """Give `status` to those problems of `mask` that are running."""
        if self.codes is not None:
            self.codes = ended(self.codes, mask, status)
        elif mask and self.running:
            self.status = status

    @property
    def suspended(self) -> Mask:
        return self.codes == _SUSPENDED

    def suspend(self, mask: Tensor) -> None:
        """In a batch, set problems aside for a check that is too dear to make every iteration."""
        assert self.codes is not None
        self.codes = self.codes.masked_fill(mask & self.running, _SUSPENDED)

    def resume(self) -> None:
        assert self.codes is not None
        self.codes = self.codes.masked_fill(self.suspended, STATUSES.index(Status.RUNNING))


def migrate_entries(
    saved: dict[Tensor, Any], renamed: dict[str, str], dropped: tuple[str, ...]
) -> None:
    """Update a checkpoint from when `start_size` was `reach`, with a subclass's own changes."""
    rename_entries(saved, {"reach": "start_size", **renamed}, ("resolved", *dropped))
    for entries in saved.values():
        if isinstance(entries, dict) and "start_size" in entries:  # the first parameter's alone
            entries.setdefault("rejections", 0)
            entries.setdefault("value_terms", 0.0)


@dataclass
class Trial:
    """An evaluated point. `local` is whatever else a method needs there, such as the Hessian."""

    point: Tensor
    value: Scalar
    gradient: Tensor
    gradient_norm: Scalar
    local: Any = None

    @property
    def finite(self) -> Mask:
        return abs(self.value) + self.gradient_norm < math.inf


class Model(Protocol):
    def step(self, radius: Scalar) -> Step:
        """The model's minimiser within the radius, exactly or roughly."""


S = TypeVar("S", bound=IterationState)


class TrustRegionIteration(Method[S]):
    """The rules that all the methods share.

    Attributes:
        current: The trial at `state.x`. It may hold an autograd graph, so it is not in the state.
    """

    max_rejections = MAX_REJECTIONS
    max_idle_steps = 5

    def __init__(self, oracle: Oracle, options: TrustRegionOptions, box: Box | None) -> None:
        super().__init__(oracle.space, oracle.meter)
        self.oracle, self.options, self.box = oracle, options, box
        self.max_radius = options.max_radius or math.inf
        self.current: Any = None

    def step(self, state: S) -> None:
        """One problem tries steps until it takes one. A batch tries one step for each problem."""
        options = self.options
        model = self.build_model(state)
        while True:
            # Solve the subproblem (2): minimise the model within the radius.
            step = self.solve_subproblem(state, model)

            # Compute the ratio (3) of the actual reduction to the predicted one.
            trial = self.correct(state, model, step, self.try_step(state, step))
            state.ratio = ratio = self.reduction_ratio(state, step, trial)

            # Shrink the radius if the model was poor. Expand it if it held a good model back.
            shrunk = options.shrink_factor * minimum(state.step_length, state.radius)
            expanded = minimum(options.expand_factor * state.radius, self.max_radius)
            expands = (ratio > options.expand_ratio) & step.on_boundary
            state.radius = where(
                ratio < options.shrink_ratio, shrunk, where(expands, expanded, state.radius)
            )

            # Take the step if the ratio is large enough.
            accepted = state.running & (ratio > options.accept_ratio)
            self.update(state, accepted, step, trial)
            if state.codes is not None or accepted or self.is_stuck(state):
                break
        self.test_optimality(state, model)

    def try_step(self, state: S, step: Step) -> Trial:
        """Evaluate at the end of the step, and note its length. A useless step costs no call."""
        space = self.space
        point = self.end_point(state, step)
        state.step_length = self.step_norm(state, point - state.x)
        useful = state.running & (state.step_length > 0) & (step.predicted_reduction > 0)
        if not anywhere(useful):
            return dataclasses.replace(self.current, value=state.value * math.nan)
        trial = self.evaluate(state, where(useful, point, state.x))
        # A function such as x log x is NaN on its bound, where every long step would end.
        if self.box is not None and anywhere(undefined := useful & negate(trial.finite)):
            inside = space.short_of_bounds(state.x, point, self.box)
            if inside is not None:
                trial = self.evaluate(state, where(undefined, inside, trial.point))
        return dataclasses.replace(trial, value=where(useful, trial.value, math.nan))

    def reduction_ratio(self, state: S, step: Step, trial: Trial) -> Scalar:
        """Formula (3), made to tend to 1 as both reductions sink into rounding error."""
        actual, predicted = self.actual_reduction(state, trial), step.predicted_reduction
        rounding = self.rounding(state)
        ratio = divide(actual + rounding + TINY, predicted + rounding + TINY)
        # Cancellation within f can hide the last steps' gain. A halved residual then proves it.
        noise = self.oracle.eps**0.75 * abs(state.value)
        if anywhere(hidden := (predicted <= noise) & (abs(actual) <= noise)):
            ratio = where(hidden & (self.residual(state, trial) < state.residual / 2), 1.0, ratio)
        return where(trial.finite, ratio, -math.inf)

    def update(self, state: S, accepted: Mask, step: Step, trial: Trial) -> None:
        """Move to the trial if it is accepted, and keep the counts that `test_optimality` reads."""
        rejections = where(state.step_length > 0, state.rejections + 1, self.max_rejections)
        state.rejections, state.settled = where(accepted, 0, rejections), False
        if not anywhere(accepted):
            return
        before = self.current
        self.move_to(state, where(accepted, trial, before))
        state.settled = accepted & negate(step.on_boundary) & self.is_negligible(state, step)
        self.after_step(state, accepted, step, before)
        hidden = before.value - state.value <= self.rounding(state)
        idle = hidden & (state.residual >= state.last_residual / 2)
        state.last_residual = where(accepted & negate(idle), state.residual, state.last_residual)
        idle_steps = where(idle, state.idle_steps + 1, 0)
        state.idle_steps = where(accepted, idle_steps, state.idle_steps)

    def is_stuck(self, state: S) -> Mask:
        rejected = state.rejections >= self.max_rejections
        return rejected | (state.idle_steps >= self.max_idle_steps)

    def test_optimality(self, state: S, model: Model) -> None:
        """End a run whose residual and latest step are both small, or which is stuck."""
        passed = (state.residual == 0) | ((state.residual <= self.tol) & state.settled)
        stuck = self.is_stuck(state)
        stuck = stuck & negate(self.verify(state, model, passed, stuck))
        if anywhere(stuck):
            # With a quarter of the digits right, rounding is the likely cause.
            near = state.residual <= self.oracle.eps**0.25 * state.first_residual
            state.end(stuck & (near | (state.idle_steps > 0)), Status.PRECISION_LIMIT)
            state.end(stuck, Status.STALLED)
        if state.status is Status.CONVERGED:  # a batch has no call to spare for this
            confirm(
                state, state.steadiness, lambda: self._repeats(state, self.evaluate(state, state.x))
            )

    # What each method supplies

    @abc.abstractmethod
    def evaluate(self, state: S, x: Tensor) -> Trial:
        """One call of the user's function."""

    @abc.abstractmethod
    def begin(self, state: S) -> None:
        """Forget what was learnt of an earlier objective."""

    @abc.abstractmethod
    def build_model(self, state: S) -> Model:
        """The model at `state.x`. This also sets the radius where that is 0."""

    @abc.abstractmethod
    def residual(self, state: S, trial: Trial) -> Scalar:
        """How far the trial is from being stationary."""

    @abc.abstractmethod
    def is_negligible(self, state: S, step: Step) -> Mask:
        """Whether the step that led to `state.x` was too small to matter."""

    @abc.abstractmethod
    def verify(self, state: S, model: Model, passed: Mask, stuck: Mask) -> Mask:
        """End the run at a true solution. Returns whether the check moved to a better point."""

    # What a method may change

    def solve_subproblem(self, state: S, model: Model) -> Step:
        return model.step(state.radius)

    def correct(self, state: S, model: Model, step: Step, trial: Trial) -> Trial:
        """A better trial for the same step, if one is worth a call."""
        return trial

    def after_step(self, state: S, accepted: Mask, step: Step, before: Trial) -> None:
        """Learn from the step that led from `before` to `state.x`."""

    def step_norm(self, state: S, move: Tensor) -> Scalar:
        """The norm in which the trust region is a ball."""
        return self.space.norm(move)

    def actual_reduction(self, state: S, trial: Trial) -> Scalar:
        return state.value - trial.value

    def nearest(self, x: Tensor) -> Tensor:
        """The nearest point that is allowed."""
        return self.space.confine(x, self.box)

    def end_point(self, state: S, step: Step) -> Tensor:
        return self.nearest(state.x + step.vector)

    def restart_at(self, state: S, mask: Mask, trial: Trial) -> None:
        """Go on from a point in another region, about which the radius says nothing."""
        self.move_to(state, where(mask, trial, self.current))
        state.radius, state.settled = where(mask, 0.0, state.radius), state.settled & negate(mask)
        state.rejections = where(mask, 0, state.rejections)
        state.idle_steps = where(mask, 0, state.idle_steps)

    def move_to(self, state: S, trial: Trial) -> None:
        self.current = trial
        state.x, state.value, state.gradient = trial.point, trial.value, trial.gradient
        state.residual = self.residual(state, trial)

    # Shared measures

    @property
    def tol(self) -> float:
        return self.oracle.tolerance(self.options.tol)

    @property
    def resolution(self) -> float:
        """The relative size that counts as zero: far under `tol`, but over rounding."""
        return max(self.tol**1.5, SUM_EPSILONS * self.oracle.eps)

    def rounding(self, state: S) -> Scalar:
        """The rounding error of a value near `state.x`."""
        eps = self.oracle.eps
        own = SUM_EPSILONS * eps if eps < HALF_PRECISION else eps
        return own * abs(state.value) + min(eps, HALF_PRECISION / SUM_EPSILONS) * state.value_terms

    def has_run_away(self, state: S) -> Mask:
        """Whether the point or the value is beyond any scale that the start suggested."""
        horizon = self.space.horizon
        depth = state.gradient_scale * state.start_size + abs(state.first_value) + 1
        far = self.space.norm(state.x) > horizon * state.start_size
        return far | (state.first_value - state.value > horizon * depth)

    def projected_gradient(self, trial: Trial) -> Tensor:
        """The gradient without the entries that bounds hold back."""
        if self.box is None:
            return trial.gradient
        return trial.gradient * free_mask(trial.point, trial.gradient, self.box)

    # The rest of `Method`

    def start(self, state: S) -> None:
        if not state.started:
            state.x = self.nearest(state.x)
        trial = self.evaluate(state, state.x)
        if state.codes is None and not trial.finite:
            state.value, state.residual, state.status = trial.value, math.inf, Status.NON_FINITE
            state.started = False
            return
        if state.started and self._repeats(state, trial):
            self.move_to(state, trial)
            return
        state.status = Status.RUNNING
        state.end(negate(trial.finite), Status.NON_FINITE)
        state.started, state.settled, state.rejections, state.idle_steps = True, False, 0, 0
        state.gradient_scale = trial.gradient_norm
        state.first_value, state.start_size = trial.value, maximum(self.space.norm(state.x), 1.0)
        self.move_to(state, trial)
        self.begin(state)

    def _repeats(self, state: S, trial: Trial) -> bool:
        """Whether a new call at `state.x` gave the same, so that the objective has not changed."""
        sample = Sample(trial.value, trial.gradient, trial.gradient_norm)
        return state.steadiness.repeats(
            self.oracle, sample, state.value, state.gradient, state.gradient_scale
        )

    def move(self, state: S, x: Tensor) -> S:
        state.x, state.started = x, False
        return state

    def release(self) -> None:
        self.current = None

    def scalars(self, state: S) -> Record:
        ratio = max(state.ratio, -1.0)  # a failed step's is -inf, which no chart can show
        return {"step_size": state.step_length, "radius": state.radius, "ratio": ratio}
