"""Trust-region Newton for one problem: the model from Hessian products, and the gradient's norm."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchprox.core.graph import NoSecondDerivative
from torchprox.core.oracle import AutogradOracle, Product
from torchprox.core.result import RAN_AWAY, Record, Status
from torchprox.core.space import Box
from torchprox.core.verdict import falls_without_limit
from torchprox.trust_region import second_order
from torchprox.trust_region.curvature import (
    Source,
    checked_hessian,
    choose_source,
    finite_product,
    first_source,
    sample_at,
)
from torchprox.trust_region.iteration import IterationState, Model, Trial, TrustRegionIteration
from torchprox.trust_region.model import (
    CauchyModel,
    ConjugateGradientModel,
    ExactModel,
    QuadraticModel,
)
from torchprox.trust_region.options import TrustRegionOptions
from torchprox.trust_region.pairs import Pairs, default_memory
from torchprox.trust_region.subproblem import Step

MAX_FORCING = 0.1  # CG lowers its residual at least this much, or steps would be too poor
_MAX_CG_STEPS, _CG_STEPS_PER_VARIABLE = 1000, 10  # rounding delays CG beyond n steps
_MAX_CG_STEPS_PER_BATCH = 10  # solving one minibatch's model to the end would fit its noise
_CAREFUL_CG_STEPS = 20  # near a verdict CG goes on past its target, which can hide a flat valley
_MAX_DENSE = 3000  # variables; an eigendecomposition then takes some seconds
_FIRST_RADIUS = 1.01  # Cauchy steps; with exactly 1, rounding would decide whether CG stops there
_MAX_FIRST_RADIUS = 1e3  # sizes of the start, for a function that is almost linear there
_STALE_RATIO, _STALE_LENGTH = 1.9, 1e-3  # a tiny step along which f is linear, and the model is not
_FLAT_GRADIENT = 100  # machine epsilons of the first gradient, at which it is all rounding

# On |x|^p, Newton's step covers 1 / (p - 1) of the way, and its ratio gives p away.
_CUBIC_RATIO, _EXPONENTIAL_RATIO = 7 / 6, 2 - 2 / math.e
_RATIO_SLOPE = 0.18  # p - 1 is about this over the ratio's distance from the exponential's
_MAX_EXTRAPOLATION = 3.0  # a quartic's


@dataclass(kw_only=True)
class NewtonState(IterationState):
    """`residual` is the norm of the gradient, without the entries that bounds hold back.

    Attributes:
        pairs: Curvature pairs, for the preconditioner or the quasi-Newton model.
        source: Where Hessian products come from.
    """

    pairs: Pairs
    source: Source


def cg_step_limits(method: TrustRegionIteration[Any], state: IterationState) -> dict[str, Any]:
    """The keywords `min_steps` and `max_steps` for a model that CG solves."""
    size, careful = method.space.size, state.residual <= method.tol or state.idle_steps
    most = _MAX_CG_STEPS if state.steadiness.credit else _MAX_CG_STEPS_PER_BATCH
    return {
        "min_steps": min(2 * size, _CAREFUL_CG_STEPS) if careful else 1,
        "max_steps": method.options.max_cg_steps or min(_CG_STEPS_PER_VARIABLE * size, most),
    }


class Newton(TrustRegionIteration[NewtonState]):
    """A trial's `local` is the Hessian there, as a function of a vector."""

    oracle: AutogradOracle

    def __init__(
        self, oracle: AutogradOracle, options: TrustRegionOptions, box: Box | None
    ) -> None:
        super().__init__(oracle, options, box)
        oracle.box = box
        if options.subproblem == "exact" and (self.space.size > _MAX_DENSE or self.space.sharded):
            raise ValueError(
                f"subproblem='exact' factors a dense Hessian, so it takes at most {_MAX_DENSE} "
                f"unsharded variables; this problem has {self.space.size}. Use subproblem='cg'."
            )

    def init(self, x: Tensor) -> NewtonState:
        options = self.options
        memory = default_memory(self.space.size) if options.memory is None else options.memory
        return NewtonState(
            x=x,
            gradient=self.space.zeros(),
            pairs=Pairs(self.space.zeros(2, memory)),
            source=first_source(options.curvature),
            radius=options.initial_radius or 0.0,
        )

    def begin(self, state: NewtonState) -> None:
        state.first_residual = state.last_residual = state.gradient_scale = state.residual
        collapsed = state.radius < math.sqrt(self.oracle.eps) * state.start_size
        if collapsed:  # on an earlier objective, or there is none yet
            state.radius = self.options.initial_radius or 0.0

    def evaluate(self, state: NewtonState, x: Tensor) -> Trial:
        if state.source is Source.UNDECIDED:
            fall_back = self.options.curvature == "auto"
            state.source, sample, hessian = choose_source(self.oracle, x, fall_back=fall_back)
            return Trial(x, *sample, hessian)
        try:
            sample, hessian = sample_at(self.oracle, x, state.source)
        except NoSecondDerivative:
            self._give_up_autograd(state)
            sample, hessian = sample_at(self.oracle, x, state.source)
        return Trial(x, *sample, hessian)

    def _give_up_autograd(self, state: NewtonState) -> None:
        """While handling `NoSecondDerivative` from a branch that the first call did not take."""
        if self.options.curvature != "auto":
            raise
        state.source = Source.DIFFERENCES

    def residual(self, state: NewtonState, trial: Trial) -> float:
        if self.box is None:
            return trial.gradient_norm
        return self.space.norm(self.projected_gradient(trial))

    # The model and its step

    def build_model(self, state: NewtonState) -> Model:
        options, hessian = self.options, self.current.local
        if not state.residual:  # no step is needed, so spare the products
            return CauchyModel(self.space, state.x, state.gradient * 0, lambda v: v, None)
        quasi_newton, iterative = options.curvature == "quasi-newton", options.subproblem == "cg"
        lbfgs = state.pairs.matrices(self.space) if quasi_newton or iterative else None
        if quasi_newton:
            guess = state.residual / state.start_size
            hessian = lbfgs.hessian() if lbfgs else lambda v: v * guess
        arguments = self.space, state.x, state.gradient, hessian, self.box
        model: QuadraticModel
        if iterative:
            model = ConjugateGradientModel(
                *arguments,
                norm=state.residual,
                target=self._forcing(state) * state.residual,
                precondition=lbfgs.inverse() if lbfgs else None,
                remember=None if quasi_newton else state.pairs.add,
                **cg_step_limits(self, state),
            )
        else:
            model = (ExactModel if options.subproblem == "exact" else CauchyModel)(*arguments)
        state.radius = state.radius or self._first_radius(state, model)
        return model

    def _forcing(self, state: NewtonState) -> float:
        """How far CG lowers its residual. It tends to 0, which gives the superlinear rate."""
        return min(
            math.sqrt(state.residual / (state.first_residual or state.residual)), MAX_FORCING
        )

    def _first_radius(self, state: NewtonState, model: QuadraticModel) -> float:
        norm, curvature = model.along(model.gradient)
        radius = _FIRST_RADIUS * norm / abs(curvature) if 0 < abs(curvature) < math.inf else 1.0
        return min(radius, _MAX_FIRST_RADIUS * state.start_size, self.max_radius)

    def solve_subproblem(self, state: NewtonState, model: Model) -> Step:
        """Second derivatives can fail where first ones are fine, as for `norm(x)**2` at 0."""
        try:
            step = model.step(state.radius)
            if not math.isnan(step.predicted_reduction):
                return step
        except NoSecondDerivative:
            self._give_up_autograd(state)
        self.current.local = finite_product(self.oracle, state.x, state.gradient)
        return self.build_model(state).step(state.radius)

    def after_step(self, state: NewtonState, accepted: bool, step: Step, before: Trial) -> None:
        if self.options.curvature == "quasi-newton":
            move, change = state.x - before.point, state.gradient - before.gradient
            if self.space.dot(move, change) > 0:
                state.pairs.add(move, change)
            if state.ratio > _STALE_RATIO and state.step_length < _STALE_LENGTH * state.radius:
                state.pairs.added = 0  # the pairs describe another region
        full = not (step.on_boundary or step.truncated)
        if self.options.extrapolate and full:
            self._extrapolate(state, before.point)

    def _extrapolate(self, state: NewtonState, origin: Tensor) -> None:
        """Try a longer step, if the ratio says that f grows faster than a quadratic."""
        if state.ratio <= _CUBIC_RATIO or self.meter.spent:
            return
        distance = max(_EXPONENTIAL_RATIO - state.ratio, _RATIO_SLOPE / _MAX_EXTRAPOLATION)
        factor = min(_RATIO_SLOPE / distance, self.max_radius / state.step_length)
        trial = self.evaluate(state, self.nearest(state.x.add(state.x - origin, alpha=factor - 1)))
        if trial.finite and trial.value < state.value - self.rounding(state):
            state.step_length *= factor
            self.move_to(state, trial)

    # The verdict

    def is_negligible(self, state: NewtonState, step: Step) -> bool:
        """Beside f, or where that is 0 beside its decrease. Only a careful step of CG can tell."""
        tol, decrease = self.tol, state.first_value - state.value
        careful = state.last_residual <= tol or state.idle_steps > 0
        return careful and step.predicted_reduction <= tol * abs(state.value) + tol**3 * decrease

    def verify(self, state: NewtonState, model: Model, passed: bool, stuck: bool) -> bool:
        tol = self.tol
        if self.has_run_away(state):
            downhill = -state.gradient / (state.residual or 1.0)
            if falls_without_limit(self.oracle, state, downhill, state.start_size, self.nearest):
                state.status = Status.UNBOUNDED
                return False
        passed = passed or (stuck and state.residual <= tol)
        # From a gradient that is all rounding, a further step would wander along flat directions.
        flat = state.residual <= min(tol, _FLAT_GRADIENT * self.oracle.eps * state.first_residual)
        if not (passed or ((stuck or state.idle_steps or flat) and state.steadiness.trusted)):
            return False
        verdict = second_order.check(self, state, *self.checked_hessian(state), passed=passed)
        if verdict.moved:
            return True
        measured = verdict.curvature * self.space.norm(state.x)
        state.gradient_scale = max(state.first_residual, measured)
        small = passed and state.residual <= tol * min(1, state.gradient_scale)
        # A `tol` that the user gave is a limit on the gradient's norm, whatever the units.
        by_entries = verdict.error <= tol and (self.options.tol is None or state.residual <= tol)
        state.end(verdict.on_plateau, Status.STALLED)
        state.end(small or by_entries, Status.CONVERGED)
        return False

    def checked_hessian(self, state: NewtonState) -> tuple[Product, float]:
        autograd = None if state.source is Source.DIFFERENCES else self.current.local
        return checked_hessian(self.oracle, state.x, state.gradient, autograd)

    # What it reports

    def subgradient(self, state: NewtonState) -> Tensor:
        """The gradient without the entries that bounds hold back. It is 0 at a solution."""
        return self.projected_gradient(Trial(state.x, state.value, state.gradient, math.nan))

    def scalars(self, state: NewtonState) -> Record:
        return {**super().scalars(state), "hessian_products": self.meter.counts.hessian_products}

    def explain(self, state: NewtonState) -> str:
        decided = state.status in (Status.UNBOUNDED, Status.CONVERGED)
        far = not decided and self.space.norm(state.x) > self.space.horizon * state.start_size
        return super().explain(state) + RAN_AWAY * far

    def extras(self, state: NewtonState) -> dict[str, Any]:
        quasi_newton = self.options.curvature == "quasi-newton"
        return {"info": {"curvature": "quasi-newton" if quasi_newton else state.source.value}}
