"""A smooth f plus the function r behind a proximal map, by proximal quasi-Newton steps.

A step minimises `<g, s> + <s, (B + damping) s> / 2 + r(x + s)` for an L-BFGS matrix B, which takes
calls of the map and none of f. The damping keeps the step near the radius, as in Kanzow and
Lechner's regularised method. A ball would not do, since every point must be an output of the map.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox.core.oracle import AutogradOracle, Product
from torchprox.core.result import Record, Status
from torchprox.core.rounding import FUNCTION_EPSILONS, SUM_EPSILONS
from torchprox.core.verdict import falls_without_limit, product_terms, worst_error
from torchprox.prox.term import CompositeOracle, Term
from torchprox.trust_region.curvature import difference_product
from torchprox.trust_region.iteration import IterationState, Model, Trial, TrustRegionIteration
from torchprox.trust_region.options import CompositeOptions, TrustRegionOptions
from torchprox.trust_region.pairs import Pairs, default_memory
from torchprox.trust_region.subproblem import Step

_FORCING = 0.05  # the model is solved until its proximal gradient has fallen by this factor
_CHECK_EVERY = 4  # inner steps between reads by the host
_MAX_INNER_STEPS = 200  # beyond which a fresh gradient is worth more than the model's minimiser
_MOMENTUM_DELAY = 3  # Nesterov's momentum is k / (k + 3)
_FLATTENING = 0.25  # of the model's curvature, after a step along which f showed none


@dataclass(kw_only=True)
class CompositeState(IterationState):
    """`value` is f + r, and `residual` the largest entry of a subgradient over its own terms.

    Attributes:
        penalty_gradient: A subgradient of r at x, which the map supplied.
        largest_gradient: Each entry's largest gradient so far.
        terms: The size of the terms in each entry of the gradient, while steps are negligible.
        curvature: The model's, while there are no pairs.
        matrix_norm: That of the latest model's matrix.
        latest_slope: The latest step's length times the damped model's curvature along it.
        latest_curvature: The undamped model's curvature along that step.
    """

    penalty_gradient: Tensor
    largest_gradient: Tensor
    pairs: Pairs
    terms: Tensor | None = None
    curvature: float = 0.0
    matrix_norm: float = 0.0
    latest_slope: float = 0.0
    latest_curvature: float = 0.0


@dataclass(kw_only=True)
class _MapStep(Step):
    """`point` is exactly the map's output, and `penalty_gradient` a subgradient of r there."""

    point: Tensor
    penalty_gradient: Tensor
    length: float


@dataclass
class _ProximalModel:
    method: "ProximalQuasiNewton"
    state: CompositeState
    product: Product

    def step(self, radius: float) -> Step:
        method, state, term = self.method, self.state, self.method.term
        # The damping at which the latest step would have been as long as the radius.
        damping = max(state.latest_slope / radius - state.latest_curvature, 0.0) if radius else 0.0
        point, penalty_gradient = self._minimise(damping)
        move = point - state.x
        slope, curvature, rise, square, terms = method.space.dots(
            (state.gradient, move),
            (move, self.product(move)),
            (penalty_gradient, move),  # by convexity, r rises no more than this
            (move, move),
            (state.gradient.abs(), state.x.abs()),
        )
        # Rounding can make B indefinite, or make the inner steps diverge. Then start B afresh.
        sound = 0 < curvature * method.oracle.eps < abs(slope) + abs(rise)
        if square and state.pairs.added and not sound:
            state.pairs.added = 0
            self.product = method.build_model(state).product
            return self.step(radius)
        state.value_terms = SUM_EPSILONS * terms
        state.latest_curvature = curvature / square if square else state.matrix_norm
        length = math.sqrt(square)
        state.latest_slope = length * (state.latest_curvature + damping)
        if term.valued:
            rise = term.value(point) - term.value(state.x)
        reduction = -(slope + curvature / 2 + rise)
        return _MapStep(
            move,
            reduction,
            damping > 0,
            point=point,
            penalty_gradient=penalty_gradient,
            length=length,
        )

    def _minimise(self, damping: float) -> tuple[Tensor, Tensor]:
        """By accelerated proximal gradient."""
        method, state = self.method, self.state
        x, step_size = state.x, 1 / (state.matrix_norm + damping)
        point, ahead, first = x, x, 0.0
        for count in range(_MAX_INNER_STEPS + 1):
            offset = ahead - x
            slope = self.product(offset).add_(offset, alpha=damping).add_(state.gradient)
            shifted = torch.add(ahead, slope, alpha=-step_size)
            previous, point = point, method.term(shifted, step_size)
            if count % _CHECK_EVERY == 0:
                method.meter.check_time()
                change = method.space.norm(point - ahead)
                first = first or change
                if not change > _FORCING * first or not state.pairs.added:
                    break
            ahead = torch.add(point, point - previous, alpha=count / (count + _MOMENTUM_DELAY))
        return point, (shifted - point) / step_size


class ProximalQuasiNewton(TrustRegionIteration[CompositeState]):
    """A trial's `local` is a subgradient of r there, or None at the start."""

    max_rejections = 80  # the first model only guesses the curvature, and may be far off
    max_idle_steps = 30  # a quasi-Newton model needs many steps to halve the residual

    def __init__(self, oracle: AutogradOracle, options: CompositeOptions, term: Term) -> None:
        super().__init__(CompositeOracle(oracle, term), TrustRegionOptions(tol=options.tol), None)
        self.term, self._smooth = term, oracle
        self._memory = default_memory(self.space.size) if options.memory is None else options.memory
        oracle.box = term.box

    def init(self, x: Tensor) -> CompositeState:
        zeros = self.space.zeros
        return CompositeState(
            x=x,
            gradient=zeros(),
            penalty_gradient=zeros(),
            largest_gradient=zeros(),
            pairs=Pairs(zeros(2, self._memory)),
            radius=math.inf,
        )

    def nearest(self, x: Tensor) -> Tensor:
        return self.term.nearest(x)

    def begin(self, state: CompositeState) -> None:
        state.first_residual, state.last_residual = 1.0, math.inf
        state.largest_gradient = state.gradient.abs()
        state.curvature = (state.gradient_scale or 1.0) / state.start_size

    def evaluate(self, state: CompositeState, x: Tensor) -> Trial:
        return Trial(x, *self.oracle.evaluate(x))

    def build_model(self, state: CompositeState) -> _ProximalModel:
        product: Product = lambda v: v * state.curvature  # noqa: E731
        state.matrix_norm = state.curvature
        if lbfgs := state.pairs.matrices(self.space):
            product, state.matrix_norm = lbfgs.hessian_and_norm()
        return _ProximalModel(self, state, product)

    def try_step(self, state: CompositeState, step: Step) -> Trial:
        """Even a step of length 0 is tried, since it brings the subgradient that proves x right."""
        assert isinstance(step, _MapStep)
        state.step_length = step.length
        if not step.predicted_reduction >= -self.rounding(state):
            return dataclasses.replace(self.current, value=math.nan)
        return dataclasses.replace(self.evaluate(state, step.point), local=step.penalty_gradient)

    def actual_reduction(self, state: CompositeState, trial: Trial) -> float:
        """Where the values leave r out, its rise is bounded as in the model."""
        reduction = state.value - trial.value
        if self.term.valued or not trial.finite:
            return reduction
        counted = self.term.value(trial.point) - self.term.value(state.x)
        return reduction + counted - self.space.dot(trial.local, trial.point - state.x)

    def after_step(self, state: CompositeState, accepted: bool, step: Step, before: Trial) -> None:
        # Curvature along a variable that r holds in place is beside the point.
        move = step.vector
        change = (state.gradient - before.gradient).mul_(move != 0)
        if (curvature := self.space.dot(move, change)) > 0:
            state.pairs.add(move, change)
            state.curvature = curvature / state.step_length / state.step_length
        elif state.step_length:  # f is linear or concave here, so longer steps are in order
            state.pairs.added, state.curvature = 0, _FLATTENING * state.curvature
        state.penalty_gradient = self.current.local
        state.largest_gradient = torch.maximum(state.largest_gradient, state.gradient.abs())
        if not state.settled:
            state.terms = None
        elif state.terms is None:  # they cost two calls, so they are measured only near the end
            hessian = difference_product(self._smooth, state.x, state.gradient)
            state.terms = product_terms(self.space, hessian, state.x)
            state.residual = self.residual(state, self.current)

    def residual(self, state: CompositeState, trial: Trial) -> float:
        if trial.local is None:
            return math.inf
        # An entry whose terms all vanish is compared with its largest gradient. Where that is 0
        # too, only the map's rounding is left to compare with.
        size = self.space.total(trial.point.dot(trial.point)).sqrt()
        noise = size * (FUNCTION_EPSILONS * self.oracle.eps * state.matrix_norm)
        largest = torch.maximum(state.largest_gradient, trial.gradient.abs())
        floor = torch.where(largest > 0, largest * self.resolution, noise) / (self.tol or 1.0)
        terms = trial.gradient, trial.local, floor, 0.0 if state.terms is None else state.terms
        return worst_error(self.space, trial.gradient + trial.local, *terms)

    def is_negligible(self, state: CompositeState, step: Step) -> bool:
        floor = self.resolution**2 * abs(state.first_value - state.value)
        negligible = max(self.tol * abs(state.value), self.rounding(state), floor)
        return step.predicted_reduction <= negligible

    def verify(self, state: CompositeState, model: Model, passed: bool, stuck: bool) -> bool:
        if passed and (state.settled or stuck):
            state.status = Status.CONVERGED
        elif self.term.valued and self.has_run_away(state):
            downhill = -self.subgradient(state)
            if falls_without_limit(self.oracle, state, downhill, state.start_size, self.nearest):
                state.status = Status.UNBOUNDED
        return False

    # What it reports

    def subgradient(self, state: CompositeState) -> Tensor:
        """A subgradient of f + r at `state.x`. It is 0 at a solution."""
        return state.gradient + state.penalty_gradient

    def scalars(self, state: CompositeState) -> Record:
        return {"step_size": state.step_length}

    def extras(self, state: CompositeState) -> dict[str, Any]:
        return {"info": {"curvature": "quasi-newton"}}

    def explain(self, state: CompositeState) -> str:
        unvalued = " A proximal map has no value(x), so `fun` leaves its function out."
        return super().explain(state) + unvalued * (not self.term.valued)
