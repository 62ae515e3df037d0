"""The trust-region iteration. One iteration shrinks the radius until a step is accepted."""

import math
from typing import Any

from torch import Tensor

from torchprox.core.lanczos import probe_spectrum
from torchprox.core.method import Method
from torchprox.core.oracle import AutogradOracle, NoSecondDerivative, Product, Sample
from torchprox.core.result import Record, Status
from torchprox.core.steadiness import same_sample
from torchprox.core.verdict import confirm
from torchprox.trust_region.curvature import Source, choose_source, difference_product, sample_at
from torchprox.trust_region.options import TrustRegionOptions
from torchprox.trust_region.pairs import Pairs, default_memory
from torchprox.trust_region.quadratic import Quadratic, free_mask, restrict
from torchprox.trust_region.state import TrustRegionState
from torchprox.trust_region.stopping import MAX_IDLE_STEPS, Stopping
from torchprox.trust_region.subproblem import Exit, Step

_MAX_DENSE = 3000
_MAX_REJECTIONS = 40
_MAX_CG_STEPS = 1000
_CAREFUL_CG_STEPS = 20
_MAX_CG_STEPS_PER_BATCH = 10
_CUBIC_RATIO = 7 / 6


class TrustRegionMethod(Method[TrustRegionState]):
    def __init__(
        self,
        oracle: AutogradOracle,
        options: TrustRegionOptions,
        box: tuple[Tensor, Tensor] | None,
    ) -> None:
        super().__init__(oracle.space, oracle.meter)
        if options.subproblem == "exact" and (self.space.size > _MAX_DENSE or self.space.sharded):
            raise ValueError(
                f"subproblem='exact' factors a dense Hessian, so it takes at most {_MAX_DENSE} "
                f"unsharded variables; this problem has {self.space.size}. Use subproblem='cg'."
            )
        self.oracle, self.options, self.box = oracle, options, box
        self._stopping = Stopping(oracle, options)
        self._product: Product | None = None

    def init(self, x: Tensor) -> TrustRegionState:
        options = self.options
        memory = default_memory(self.space.size) if options.memory is None else options.memory
        autograd = options.curvature in ("auto", "autograd")
        return TrustRegionState(
            x=x,
            gradient=self.space.zeros(),
            pairs=Pairs(self.space.zeros(2, memory)),
            source=Source.UNDECIDED if autograd else Source.DIFFERENCES,
            radius=options.initial_radius or 0.0,
        )

    def move(self, state: TrustRegionState, x: Tensor) -> TrustRegionState:
        state.x, state.started = x, False
        return state

    def release(self) -> None:
        self._product = None

    def start(self, state: TrustRegionState) -> None:
        if not state.started:
            state.x = self.space.confine(state.x, self.box)
        sample, self._product = self._sample(state, state.x)
        if not sample.finite:
            state.value, state.residual, state.status = sample.value, math.inf, Status.NON_FINITE
            state.started = False
            return
        if state.started and self._repeats(state, sample):
            self._adopt(state, state.x, sample)
            return
        self._adopt(state, state.x, sample)
        state.started, state.status, state.idle_steps = True, Status.RUNNING, 0
        state.settled = state.resolved = False
        state.first_value, state.reach = sample.value, max(1.0, self.space.norm(state.x))
        state.first_residual = state.last_residual = state.gradient_scale = state.residual
        collapsed = state.radius < math.sqrt(self.oracle.eps) * state.reach
        if collapsed:  # on an earlier objective, or there is none yet
            state.radius = self.options.initial_radius or 0.0

    def step(self, state: TrustRegionState) -> None:
        if state.residual:
            self.descend(state)
        if self._stopping.may_hold(state):
            if self.escape(state):
                state.status = Status.RUNNING
            elif self._stopping.holds(state):
                state.status = Status.CONVERGED
        if state.status is Status.CONVERGED:
            confirm(
                state,
                state.steadiness,
                lambda: self._repeats(state, self._sample(state, state.x)[0]),
            )

    def descend(self, state: TrustRegionState) -> None:
        """Make one accepted step, or set a status that says why there is none."""
        model = self._model(state)
        if not state.radius:
            norm, curvature = model.steepest()
            # Not the Cauchy step's exact length, or rounding would decide whether CG stops there.
            natural = 1.01 * norm / abs(curvature) if 0 < abs(curvature) < math.inf else 1.0
            state.radius = min(natural, 1e3 * state.reach, self.options.max_radius or math.inf)
        newton_length = math.inf
        for _ in range(_MAX_REJECTIONS):
            try:
                if self.box is None:
                    step = model.step(state.radius)
                else:
                    step = model.boxed_step(state.radius, state.x, self.box)
            except NoSecondDerivative:
                self._give_up_autograd(state)
                self._product = difference_product(self.oracle, state.x, state.gradient)
                model = self._model(state)
                continue
            if step.exit is Exit.NON_FINITE and not step.decrease > 0:
                # Second derivatives can be NaN where first ones are fine, as for norm(x)^2 at 0.
                self._product = self._finite_product(state)
                model = self._model(state)
                continue
            accepted = self._try(state, step)
            if step.exit is Exit.INTERIOR:
                newton_length = state.step_length
            if accepted and state.idle_steps < MAX_IDLE_STEPS:
                return
            if accepted or not state.step_length or not step.decrease > 0:
                break
        self._stopping.note_limit(state, newton_length)

    def escape(self, state: TrustRegionState) -> bool:
        """Leave a stationary point along negative curvature; False if there is none to follow."""
        assert self._product is not None
        space, free = self.space, self._free(state)
        start = space.random(1) if free is None else space.random(1) * free
        noise = math.sqrt(self.oracle.eps) * (30 if state.source is Source.DIFFERENCES else 1)
        spectrum = probe_spectrum(space, restrict(self._product, free), start, min(noise, 0.1))
        if math.isnan(spectrum.norm):
            product = self._finite_product(state)
            spectrum = probe_spectrum(space, restrict(product, free), start, min(30 * noise, 0.1))
        measured = spectrum.norm * space.norm(state.x)
        state.gradient_scale = max(state.first_residual, measured)
        if spectrum.direction is None:
            return False
        slope, radius = space.dot(state.gradient, spectrum.direction), state.radius
        state.radius = min(max(radius, 0.1 * state.reach), self.options.max_radius or math.inf)
        for _ in range(_MAX_REJECTIONS):
            decrease = state.radius * (abs(slope) - spectrum.curvature * state.radius / 2)
            if decrease <= self._stopping.rounding(state.value):
                break
            vector = spectrum.direction * math.copysign(state.radius, -slope)
            if self._try(state, Step(vector, decrease, Exit.BOUNDARY)):
                return True
        state.radius = radius
        return False

    def _try(self, state: TrustRegionState, step: Step) -> bool:
        """Evaluate a step, update the radius, and move if the ratio allows."""
        space, options = self.space, self.options
        point = space.confine(state.x + step.vector, self.box)
        move = point - state.x
        move_square, square = space.dots((move, move), (point, point))
        state.step_length = length = math.sqrt(move_square)
        if not (length and step.decrease > 0):
            return False
        sample, product = self._sample(state, point)
        rounding = self._stopping.rounding(state.value)
        ratio = (state.value - sample.value + rounding) / (step.decrease + rounding)
        ratio = 1.0 if self._stopping.gradient_vouches(state, step, sample) else ratio
        state.ratio = ratio = ratio if sample.finite else -math.inf
        if ratio < options.shrink_ratio:
            state.radius = options.shrink_factor * min(length, state.radius)
        elif ratio > options.expand_ratio and step.exit is Exit.BOUNDARY:
            state.radius = min(options.expand_factor * state.radius, options.max_radius or math.inf)
        if not ratio > options.accept_ratio:
            return False

        if options.curvature == "quasi-newton":
            change = sample.gradient - state.gradient
            if space.dot(move, change) > 0:
                state.pairs.add(move, change)
            if ratio > 1.9 and length < 1e-3 * state.radius:  # the pairs describe another region
                state.pairs.added = 0
        state.last_residual, self._product = state.residual, product
        self._adopt(state, point, sample)
        # Going further on one batch of many would fit that batch's noise.
        if options.extrapolate and step.exit is Exit.INTERIOR and state.steadiness.credit:
            self._extrapolate(state, move, rounding)
        self._stopping.note_step(state, step, math.sqrt(square), rounding)
        return True

    def _extrapolate(self, state: TrustRegionState, move: Tensor, rounding: float) -> None:
        """Try a longer step, if the ratio says that f grows faster than a quadratic.

        On |x|^p, Newton's step covers 1 / (p - 1) of the way, and its ratio gives p away: it is
        7/6 for a cubic, 1.204 for a quartic, and tends to 2 - 2/e.
        """
        if state.ratio <= _CUBIC_RATIO or self.meter.spent:
            return
        factor = 0.18 / max(2 - 2 / math.e - state.ratio, 0.06)  # fits p - 1, up to 3
        factor = min(factor, (self.options.max_radius or math.inf) / state.step_length)
        point = self.space.confine(state.x.add(move, alpha=factor - 1), self.box)
        sample, product = self._sample(state, point)
        if sample.finite and sample.value < state.value - rounding:
            self._product, state.step_length = product, factor * state.step_length
            self._adopt(state, point, sample)

    def _model(self, state: TrustRegionState) -> Quadratic:
        assert self._product is not None
        options, product = self.options, self._product
        learns = options.curvature == "quasi-newton"
        lbfgs = state.pairs.matrices(self.space) if learns or options.subproblem == "cg" else None
        if learns:
            product = lbfgs.hessian() if lbfgs else lambda v: v * (state.residual / state.reach)
        # A forcing term that tends to 0 gives the superlinear rate; the floor spares early steps.
        floor = min(1e-4, (state.residual / (state.last_residual or state.residual)) ** 1.5)
        progress = math.sqrt(state.residual / (state.first_residual or state.residual))
        forcing = max(min(progress, 0.1), floor, min(10 * self.oracle.eps, 0.1))
        # Solving one batch's model to the end would fit that batch's noise.
        most = _MAX_CG_STEPS if state.steadiness.credit else _MAX_CG_STEPS_PER_BATCH
        careful = self._stopping.is_near(state.residual, state.idle_steps)
        least = min(2 * self.space.size, _CAREFUL_CG_STEPS) if careful else 1
        return Quadratic(
            self.space,
            state.gradient,
            state.residual,
            product,
            solver=options.subproblem,
            target=forcing * state.residual,
            steps=(least, options.max_cg_steps or min(10 * self.space.size, most)),
            precondition=lbfgs.inverse() if lbfgs and options.subproblem == "cg" else None,
            remember=None if learns else state.pairs.add,
        )

    def _sample(self, state: TrustRegionState, x: Tensor) -> tuple[Sample, Product]:
        if state.source is Source.UNDECIDED:
            fall_back = self.options.curvature == "auto"
            state.source, sample, product = choose_source(self.oracle, x, fall_back=fall_back)
            return sample, product
        try:
            return sample_at(self.oracle, x, state.source)
        except NoSecondDerivative:
            self._give_up_autograd(state)
            return sample_at(self.oracle, x, state.source)

    def _finite_product(self, state: TrustRegionState) -> Product:
        differences = difference_product(self.oracle, state.x, state.gradient)
        return lambda direction: differences(direction).nan_to_num(0.0, 0.0, 0.0)

    def _give_up_autograd(self, state: TrustRegionState) -> None:
        """While handling `NoSecondDerivative` from a branch that the first call did not take."""
        if self.options.curvature != "auto":
            raise
        state.source = Source.DIFFERENCES

    def _adopt(self, state: TrustRegionState, x: Tensor, sample: Sample) -> None:
        state.x, state.value, state.gradient = x, sample.value, sample.gradient
        state.residual = sample.gradient_norm
        if (free := self._free(state)) is not None:
            state.residual = self.space.norm(sample.gradient * free)

    def _repeats(self, state: TrustRegionState, sample: Sample) -> bool:
        same = same_sample(self.oracle, sample, state.value, state.gradient, state.gradient_scale)
        state.steadiness.observe(same=same, flat=sample.gradient_norm == 0)
        return same

    def _free(self, state: TrustRegionState) -> Tensor | None:
        return None if self.box is None else free_mask(state.x, state.gradient, self.box)

    def scalars(self, state: TrustRegionState) -> Record:
        return {
            "step_size": state.step_length,
            "radius": state.radius,
            "ratio": max(state.ratio, -1.0),
            "hessian_products": self.meter.counts.hessian_products,
        }

    def extras(self, state: TrustRegionState) -> dict[str, Any]:
        learns = self.options.curvature == "quasi-newton"
        return {"info": {"curvature": "quasi-newton" if learns else state.source.value}}
