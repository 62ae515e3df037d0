"""Two restarted primal-dual methods, which take a map on both sides and need only products with A.

`HalpernMethod` is for f and h that are linear or separable quadratics, and `AcceleratedMethod` for
any others. Both use the restarts and the primal weight of PDLP (Applegate et al., 2021).
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Sample
from torchprox.core.result import Status
from torchprox.numerics.extragradient import backtrack
from torchprox.numerics.interior_point import Model
from torchprox.saddle import optimality, step_size
from torchprox.saddle.base import SaddleMethod
from torchprox.saddle.baselines import AveragedState
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem
from torchprox.saddle.side import Side
from torchprox.saddle.structure import Expansion, Unsuited, follows_model

# Steps per iteration. The optimality test at the end of each costs as much as several steps.
_HALPERN_STEPS, _ACCELERATED_STEPS = 40, 10

# A cycle ends when its error has fallen sufficiently; or has fallen as far as necessary and rises;
# or when it has been the given fraction of all steps. The values are cuPDLPx's and PDLP's.
_SUFFICIENT, _LONGEST_CYCLE = 0.2, 0.36
_HALPERN_NECESSARY, _ACCELERATED_NECESSARY = 0.5, 0.8

# At a restart, a Lipschitz estimate may halve, down to this margin over the cycle's secants.
# Otherwise a steep start would set the step size for the whole run.
_RESTART_MARGIN = 1.2
# A secant may exceed the estimate by this factor. From 4/3 on, accelerated steps can diverge.
_TOLERATED_EXCESS = 1.25
_LEAST_COUPLING = 0.05  # of |A|, that the step sizes allow for while one player stands still


@dataclass(kw_only=True)
class RestartedState(AveragedState):
    """A run is a series of cycles, each from one restart to the next.

    Attributes:
        anchor: Where the cycle began.
        primal_weight: PDLP's omega, which trades the primal step size against the dual one.
        first_error: The error at the start of the cycle, and `last_error` an iteration ago.
    """

    anchor: Tensor
    primal_weight: float = 1.0
    first_error: float = 0.0
    last_error: float = 0.0
    total_steps: int = 0


def _cycle_is_over(state: RestartedState, error: float, necessary: float) -> bool:
    return (
        error <= _SUFFICIENT * state.first_error
        or state.last_error < error <= necessary * state.first_error
        or state.cycle_steps >= _LONGEST_CYCLE * state.total_steps
    )


def _next_primal_weight(problem: Problem, state: RestartedState) -> float:
    moves = problem.squares(state.x - state.anchor)
    return step_size.updated_primal_weight(state.primal_weight, *moves)


@dataclass(kw_only=True)
class HalpernState(RestartedState):
    """`x` is the PDHG step from the last `z`, which itself may lie outside the sets.

    Attributes:
        linear: The gradient of f + h at the origin.
    """

    linear: Tensor


class HalpernMethod(SaddleMethod[HalpernState]):
    """Restarted Halpern PDHG with reflection (Lu and Yang, https://arxiv.org/abs/2407.16144).

    It takes f and h into the proximal steps, so only the optimality test calls them.
    """

    name = "primal-dual"

    def __init__(self, problem: Problem, options: SaddleOptions, diagonals: list[Tensor]) -> None:
        super().__init__(problem, options)
        self._diagonal = torch.cat(diagonals) * problem.scale**2
        # A number where it can be, since that is cheaper and is all that most maps take.
        self._hessians: list[Tensor | float] = []
        for diagonal in problem.split(self._diagonal):
            least, most = torch.stack(diagonal.aminmax()).tolist()
            self._hessians.append(least if least == most else diagonal)

    def iterate(self, state: HalpernState) -> None:
        """z <- (k (2 T(z) - z) + anchor) / (k + 1), where T is one PDHG step.

        Long vectors are updated in place, since allocating them costs as much as a sparse product.
        """
        problem, A, z = self.problem, self.problem.A, state.z.clone()
        tau = 1 / (state.operator_norm * state.primal_weight)
        sigma = state.primal_weight / state.operator_norm
        (w, v), (costs, limits) = problem.split(z), problem.split(state.linear)
        step_w = _ProximalStep(problem.primal, costs, self._hessians[0], tau)
        step_v = _ProximalStep(problem.dual, limits, self._hessians[1], sigma)
        last = state.cycle_steps + _HALPERN_STEPS
        for k in range(state.cycle_steps + 1, last + 1):
            self.meter.check_time()
            Av = A.times(v)
            next_w = step_w(w, Av, sign=-1)
            w.lerp_(next_w, 2)  # PDHG's extrapolation is also the reflection
            next_v = step_v(v, A.adjoint(w), sign=1)
            if k in (1, last):
                error = self._length(w - next_w, next_v - v, A.times(next_v) - Av, tau, sigma)
                state.first_error = error if k == 1 else state.first_error
            v.lerp_(next_v, 2)
            z.lerp_(state.anchor, 1 / (k + 1))

        x = torch.cat([next_w, next_v])
        sample = self.oracle.evaluate(x)
        self._check_quadratic(state, x, sample)
        if not sample.finite:
            state.status = Status.STALLED
            return
        state.z, state.step_size = z, tau
        state.cycle_steps, state.total_steps = last, state.total_steps + _HALPERN_STEPS
        self.accept(state, x, sample)
        if _cycle_is_over(state, error, _HALPERN_NECESSARY):
            state.primal_weight = _next_primal_weight(problem, state)
            self.restart(state)
        state.last_error = error

    def _length(self, dw: Tensor, dv: Tensor, A_dv: Tensor, tau: float, sigma: float) -> float:
        """Of a move, in the norm in which a PDHG step is firmly nonexpansive."""
        primal, dual, cross = self.space.dots((dw, dw), (dv, dv), (dw, A_dv))
        return math.sqrt(max(primal / tau + dual / sigma - 2 * cross, 0.0))

    def _check_quadratic(self, state: HalpernState, x: Tensor, sample: Sample) -> None:
        problem, (P, R) = self.problem, self.problem.split(self._diagonal)
        model = Model(state.linear, (P, R))
        if not problem.linear and not (
            sample.finite and follows_model(problem, model, state.anchor, x, sample.gradient)
        ):
            raise Unsuited("f or h is not quadratic")

    def init(self, x: Tensor) -> HalpernState:
        return HalpernState(**self.common_fields(x), z=x, anchor=x, linear=x)

    def set_up(self, state: HalpernState) -> None:
        state.curvatures[:] = [side.max().item() for side in self.problem.split(self._diagonal)]
        costs, limits = self.problem.squares(state.gradient)
        state.primal_weight = math.sqrt(costs / limits) if costs and limits else 1.0  # as in PDLP

    def restart(self, state: HalpernState) -> None:
        state.z, state.anchor, state.cycle_steps = state.x, state.x, 0
        state.linear = state.gradient - self._diagonal * state.x

    def hessian(self, state: HalpernState) -> tuple[Tensor, Tensor]:
        return self._diagonal * state.x.abs(), self._diagonal * state.x


def separable_diagonals(problem: Problem, expansion: Expansion) -> list[Tensor] | None:
    """The diagonals of a quadratic's Hessians, if each player's proximal step has a closed form."""
    diagonals = []
    for side, diagonal in zip(problem.sides, expansion.diagonals):
        if diagonal is None:
            return None
        least, most = torch.stack(diagonal.aminmax()).tolist()
        if least < 0 or (least < most and not side.separable):
            return None
        diagonals.append(diagonal)
    return diagonals


class _ProximalStep:
    """One player's step on its quadratic and its map together, for a given coupling term."""

    def __init__(self, side: Side, linear: Tensor, hessian: Tensor | float, step: float) -> None:
        self._side, self._step, self._buffer = side, step, torch.empty_like(linear)
        self._damping = 1 / (1 + step * hessian)
        self._shift = linear * (-step * self._damping)
        self._has_function = isinstance(hessian, Tensor) or bool(hessian or linear.any())

    def __call__(self, x: Tensor, coupling: Tensor, sign: int) -> Tensor:
        x = torch.add(x, coupling, alpha=sign * self._step, out=self._buffer)
        if isinstance(self._damping, Tensor):
            torch.addcmul(self._shift, x, self._damping, out=x)
        elif self._has_function:
            torch.add(self._shift, x, alpha=self._damping, out=x)
        if self._side.box is not None:
            return x.clamp_(*self._side.box)
        return self._side.prox(x, self._step * self._damping)


@dataclass(kw_only=True)
class AcceleratedState(RestartedState):
    """`x` is the better of `z` and its weighted `mean`.

    Attributes:
        cycle_curvatures: The steepest secants in this cycle.
        coupling_share: The part of |A| that the step sizes allow for.
    """

    mean: Tensor
    cycle_curvatures: np.ndarray = field(default_factory=lambda: np.zeros(2))
    coupling_share: float = 1.0


class AcceleratedMethod(SaddleMethod[AcceleratedState]):
    """Chen, Lan and Ouyang's accelerated primal-dual method (https://arxiv.org/abs/1309.5548)."""

    name = "primal-dual"
    lanczos_steps = 15

    def iterate(self, state: AcceleratedState) -> None:
        backtrack(state, self._attempt)

    def _attempt(self, state: AcceleratedState) -> bool:
        """A few steps. False if they were too long, and then the Lipschitz estimates are raised."""
        problem, mean, z = self.problem, state.mean, state.z
        image, share = problem.A.adjoint(problem.split(z)[0]), state.coupling_share
        for t in range(state.cycle_steps + 1, state.cycle_steps + _ACCELERATED_STEPS + 1):
            alpha = 2 / (t + 1)
            middle = mean.lerp(z, alpha)
            gradient = self.oracle.attempt(middle)[1] if t > 1 else state.gradient
            z, image, tau, share = self._step(state, t, z, image, gradient, share)
            mean = mean.lerp(z, alpha)

        at_z, at_mean = self.oracle.evaluate(z), self.oracle.evaluate(mean)
        if not self._adapt_curvatures(state, mean - middle, gradient, at_mean, at_z):
            self.restart(state)
            return False
        state.mean, state.z, state.step_size, state.coupling_share = mean, z, tau, share
        state.cycle_steps, state.total_steps = t, state.total_steps + _ACCELERATED_STEPS
        self._accept_better(state, (mean, at_mean), (z, at_z))

        error = self._error(state, state.residuals.tolist())
        if _cycle_is_over(state, error, _ACCELERATED_NECESSARY):
            state.primal_weight = _next_primal_weight(problem, state)
            if self.options.lipschitz is None:
                seen = _RESTART_MARGIN * state.cycle_curvatures
                state.curvatures = np.maximum(seen, state.curvatures / 2)
            self.restart(state)
        else:
            state.last_error = error
        return True

    def _step(
        self,
        state: AcceleratedState,
        t: int,
        z: Tensor,
        image: Tensor,
        gradient: Tensor,
        share: float,
    ) -> tuple[Tensor, Tensor, float, float]:
        """The next z, its `image` A'w, the primal step size, and the next share of |A|.

        The moves seldom meet all of |A|, least of all where many bounds hold. So, as in PDLP, the
        step sizes go by what they do meet, and a step that met more is taken again.
        """
        problem, weight, (L_f, L_h) = self.problem, state.primal_weight, state.curvatures.tolist()
        (w, v), (grad_f, grad_h) = problem.split(z), problem.split(gradient)
        slope, count = grad_f + problem.A.times(v), state.total_steps - state.cycle_steps + t + 1
        while True:
            norm = share * state.operator_norm
            tau, sigma = 1 / (2 * L_f / t + norm * weight), 1 / (2 * L_h / t + norm / weight)
            next_w = problem.primal.prox(torch.add(w, slope, alpha=-tau), tau)
            next_image = problem.A.adjoint(next_w)
            ahead = image.lerp(next_image, 2 - 1 / (t + 1))
            next_v = problem.dual.prox(torch.add(v, grad_h - ahead, alpha=-sigma), sigma)
            dw, dv = next_w - w, next_v - v
            cross, primal, dual = self.space.dots((dv, next_image - image), (dw, dw), (dv, dv))
            length = state.operator_norm * (weight * primal + dual / weight)
            met = 2 * abs(cross) / length if 0 < length < math.inf else 0.0
            stands = not met > share or share >= 1
            share = max(met / (1 - count**-0.3), share / (1 + count**-0.6), _LEAST_COUPLING)
            share = min(share, 1.0)
            if stands:
                return torch.cat([next_w, next_v]), next_image, tau, share

    def _adapt_curvatures(
        self, state: AcceleratedState, move: Tensor, before: Tensor, after: Sample, at_z: Sample
    ) -> bool:
        """Compare the estimates with the last secant, and say whether the steps may stand."""
        curvatures, norm = state.curvatures, state.operator_norm
        if not (after.finite and at_z.finite):
            state.curvatures = step_size.OUTSIDE_DOMAIN_GROWTH * curvatures + norm
            return False
        if self.options.lipschitz is not None:
            return True
        seen = step_size.secant_slopes(self.problem, move, before, after)
        state.cycle_curvatures = np.maximum(state.cycle_curvatures, seen)
        if (seen <= _TOLERATED_EXCESS * curvatures).all():
            return True
        coupling = norm * np.array([state.primal_weight, 1 / state.primal_weight])
        state.curvatures = step_size.raised_curvatures(curvatures, seen, coupling)
        return False

    def _accept_better(self, state: AcceleratedState, *candidates: tuple[Tensor, Sample]) -> None:
        problem = self.problem
        points = [optimality.Point(x, own.gradient, problem.skew(x)) for x, own in candidates]
        residuals = torch.stack([optimality.measure(problem, point)[0] for point in points])
        errors = [self._error(state, own) for own in residuals.tolist()]
        better = int(errors[1] < errors[0])
        self.accept(state, *candidates[better], points[better].skew)

    @staticmethod
    def _error(state: AcceleratedState, residuals: list[float]) -> float:
        """The two sides' residuals, in the norm of the primal weight."""
        root = math.sqrt(state.primal_weight)
        return math.hypot(residuals[0] / root, residuals[1] * root)

    def init(self, x: Tensor) -> AcceleratedState:
        return AcceleratedState(**self.common_fields(x), z=x, mean=x, anchor=x)

    def set_up(self, state: AcceleratedState) -> None:
        state.curvatures = step_size.first_curvatures(self.problem, state, self.options.lipschitz)

    def restart(self, state: AcceleratedState) -> None:
        state.z = state.mean = state.anchor = state.x
        state.first_error = state.last_error = self._error(state, state.residuals.tolist())
        state.cycle_steps, state.cycle_curvatures = 0, np.zeros(2)
