"""Interior-point steps, for boxes on both sides and an A that can be factored."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core.interior_point import (
    PRODUCTS_PER_STEP,
    InteriorPoint,
    Iterate,
    Model,
    bend,
    close_gap,
    convex,
    reduces,
)
from torchprox.core.oracle import DOMAIN_ERRORS, NoSecondDerivative
from torchprox.core.result import Status
from torchprox.saddle.base import SaddleMethod, SaddleState
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem
from torchprox.saddle.structure import Expansion, Structure, Unsuited, agrees

_PATIENCE = 12  # iterations without a better residual or a much smaller gap
_ATTEMPTS = 20  # tenfold rises of the proximal weight within one step
_FIRST_PROXIMAL = 1e-3  # in units where a typical curvature is 1
_SHORT = 0.1  # a step cut to less than this has gone too far in some flat direction
_MAX_FLOPS = 4e9  # multiply-adds per factorisation; a fraction of a second on one core
_MAX_ENTRIES = 2**24


def boxed(problem: Problem) -> bool:
    return all(side.free or side.box is not None for side in problem.sides)


def factored_size(problem: Problem, structure: Structure) -> int:
    """The order of the dense matrix that each step factors."""
    shape, dense = problem.A.shape, [own is None for own in structure.expansion.diagonals]
    return min(shape) if reduces(shape, dense) else sum(shape)


def affordable(problem: Problem, structure: Structure) -> bool:
    """Whether a factorisation at every step is likely to beat a first-order method."""
    (d, n), size = problem.A.shape, factored_size(problem, structure)
    flops = size**3 / 3 if size == d + n else d * n * size
    return problem.A.explicit is not None and d * n <= _MAX_ENTRIES and flops <= _MAX_FLOPS


@dataclass(kw_only=True)
class InteriorState(SaddleState):
    """`iterate` is inside the box, and `x` is the nearby point on the face that it tends to.

    Attributes:
        proximal: A further proximal weight, which grows while the model misleads.
        best_gap: The barrier's gap at `best_iteration`.
    """

    iterate: Iterate | None = None
    proximal: float = 0.0
    best_gap: float = math.inf


class InteriorPointMethod(SaddleMethod[InteriorState]):
    """While f and h are quadratic, steps use their model, and only the test calls them."""

    name = "interior-point"
    norm_steps = 0
    ray_interval = 1
    _solver: InteriorPoint

    def __init__(self, problem: Problem, options: SaddleOptions, structure: Structure) -> None:
        super().__init__(problem, options)
        # The barrier's systems are too ill-conditioned for float32, unless nothing else is there.
        self._dtype = self.space.dtype if self.space.device.type == "mps" else torch.float64
        self._quadratic = all(structure.quadratic)
        self._expansion = structure.expansion
        self._model = self._fit(structure.expansion)

    def _fit(self, expansion: Expansion) -> Model:
        try:
            P, R = (block.to(self._dtype) for block in expansion.curvatures)
        except NoSecondDerivative as error:
            raise Unsuited(str(error)) from error
        if not (convex(P, self.oracle.eps) & convex(R, self.oracle.eps)):
            raise Unsuited("f or h is not convex")
        x, gradient = expansion.x.to(self._dtype), expansion.sample.gradient.to(self._dtype)
        return Model.through(x, gradient, (P, R))

    def init(self, x: Tensor) -> InteriorState:
        return InteriorState(**self.common(x))

    def begin(self, state: InteriorState) -> None:
        problem, dtype = self.problem, self._dtype
        lower, upper = (bound.to(dtype) for bound in problem.box())
        coupling, units = problem.A.dense().to(dtype), problem.A.units.to(dtype)
        norms = torch.stack([block.norm() for block in (coupling, *self._model.curvatures)])
        state.norm, *state.curvatures[:] = norms.tolist()
        self._solver = InteriorPoint(coupling, self._model, (lower, upper), units)

    def restart(self, state: InteriorState) -> None:
        state.iterate = None

    def hessian_terms(self, state: InteriorState) -> tuple[Tensor, Tensor]:
        (P, R), x = self._model.curvatures, state.x.to(self._dtype)
        terms = torch.stack([bend((P.abs(), R.abs()), x.abs()), bend((P, R), x)])
        curved, bent = terms.nan_to_num(0.0, 0.0, 0.0).to(state.x.dtype)
        return curved, bent

    def ray_origin(self, state: InteriorState) -> tuple[Tensor, Tensor]:
        """A quadratic's slope along a ray is the same at the start, where rounding hides less."""
        start = self._expansion
        return (start.x, start.sample.gradient) if self._quadratic else super().ray_origin(state)

    def advance(self, state: InteriorState) -> None:
        solver = self._solver
        if self._quadratic:
            point = state.iterate or solver.start(state.x.to(self._dtype))
            point, _, state.step_size = close_gap(solver, point, self.tol, self.meter)
        else:
            point = self._damped_step(state)
        face = solver.on_face(point, polish=self._quadratic)
        for x in (face, solver.inside(point)):  # f may be undefined on the face
            x = x.to(self.space.dtype)
            sample = self.oracle.evaluate(x)
            if sample.finite:
                break
        if self._quadratic and not self._check_model(x, sample.gradient):
            self._quadratic, state.iterate = False, None
            return
        if not sample.finite:
            state.status = Status.STALLED
            return
        state.iterate = point
        self.adopt(state, x, sample)

    def _check_model(self, x: Tensor, gradient: Tensor) -> bool:
        """Whether the model still gives the gradient."""
        if self.problem.given_linear:
            return True
        x, gradient = x.to(self._dtype), gradient.to(self._dtype)
        linear, (P, R) = self._model
        sizes = x.abs() + self._expansion.x.abs()
        terms = linear.abs() + bend((P.abs(), R.abs()), sizes)
        return all(agrees(self.problem, gradient, linear + bend((P, R), x), terms))

    def _damped_step(self, state: InteriorState) -> Iterate:
        """A step on the present Hessian, shortened until the true gradient follows the model."""
        solver, point = self._solver, state.iterate
        if point is None:
            point = solver.start(state.x.to(self._dtype), near=True)
            if not self._expand(point):
                raise Unsuited("f or h is not finite just inside the box")
        for _ in range(_ATTEMPTS):
            step, longest = solver.direction(point, state.proximal)
            self.problem.A.count(PRODUCTS_PER_STEP)
            # Along the step, the true slope may exceed the model's by as much as the model's rises.
            allowed = longest * solver.energy(point, step, state.proximal)
            allowed += self.oracle.eps**0.75 * step.z.norm()
            stiffer = max(10 * state.proximal, _FIRST_PROXIMAL)
            for length in (longest, longest / 2, longest / 4):
                moved = point.moved(step, length)
                gradient = self.oracle.attempt(solver.inside(moved).to(self.space.dtype))[1]
                excess = solver.model_error(moved, gradient.to(self._dtype)).dot(step.z)
                if excess <= allowed and self._expand(moved):
                    state.step_size = length.item()
                    if state.step_size < _SHORT:
                        state.proximal = stiffer
                    elif length is longest:
                        state.proximal /= 4
                    return moved
            state.proximal = stiffer
        state.status = Status.STALLED
        return point

    def _expand(self, point: Iterate) -> bool:
        """Fit the model at a point. False outside the domain."""
        try:
            expansion = Expansion(self.problem, self._solver.inside(point).to(self.space.dtype))
        except DOMAIN_ERRORS:
            return False
        if expansion.sample.finite:
            self._model = self._fit(expansion)
            self._solver.set_model(self._model)
        return expansion.sample.finite

    def note_progress(self, state: InteriorState) -> None:
        if state.iterate is None:
            return
        gap = self._solver.gap(state.iterate).item()
        closing = self.oracle.eps * self.tol < gap < 0.5 * state.best_gap
        if closing or state.residual < 0.9 * state.best_residual:
            state.best_iteration, state.best_gap = state.iterations, min(gap, state.best_gap)
        state.best_residual = min(state.best_residual, state.residual)
        patience = _PATIENCE if self._quadratic else 4 * _PATIENCE
        if state.iterations - state.best_iteration >= patience:
            near = state.best_residual < self.near_rounding
            state.status = Status.PRECISION_LIMIT if near else Status.STALLED
