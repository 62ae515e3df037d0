"""The interior-point method for one problem with at most boxes, and an A small enough to factor.

The step itself is `numerics.interior_point.InteriorPoint.step`, which a batch takes too.
"""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core.graph import DOMAIN_ERRORS, NoSecondDerivative
from torchprox.core.result import Status
from torchprox.numerics.interior_point import (
    PRODUCTS_PER_STEP,
    InteriorPoint,
    Iterate,
    Model,
    close_gap,
    convex,
)
from torchprox.numerics.sparse_interior_point import SparseInteriorPoint
from torchprox.saddle.base import SaddleMethod, SaddleState
from torchprox.saddle.factoring import Plan
from torchprox.saddle.optimality import near_rounding
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem
from torchprox.saddle.structure import Expansion, Unsuited, finite_part, follows_model

_PROGRESS = 0.9  # a residual must fall to this fraction of the best one to count as progress
_PATIENCE, _DAMPED_PATIENCE = 12, 48  # iterations without progress; a damped one is a single step

# For f and h that are not quadratic. Without these, Newton's steps cycle on a smoothed kink.
_FRACTIONS = 1, 0.5, 0.25  # of a step, tried before it is factored again with more damping
_FIRST_DAMPING = 1e-3  # in the scale where a typical curvature is 1
_DAMPING_GROWTH, _DAMPING_FALL = 10, 4
_ATTEMPTS = 20  # rises of the damping within one step, after which the step is lost in rounding
_SHORT_STEP = 0.1  # a step cut to less than this has gone too far in some flat direction


@dataclass(kw_only=True)
class InteriorState(SaddleState):
    """`iterate` is inside the box, and `x` is the nearby point on the face that it tends to.

    Attributes:
        model: The latest quadratic model of f and h.
        quadratic: Whether f and h have followed their first model so far.
        damping: A further proximal weight, which grows while the model misleads.
    """

    model: Model
    quadratic: bool
    iterate: Iterate | None = None
    damping: float = 0.0


class InteriorPointMethod(SaddleMethod[InteriorState]):
    """While f and h are quadratic, the steps use their model, and only the test calls them."""

    name = "interior-point"
    ray_interval = 1

    def __init__(
        self,
        problem: Problem,
        options: SaddleOptions,
        expansion: Expansion,
        plan: Plan,
        *,
        quadratic: bool,
    ) -> None:
        super().__init__(problem, options)
        self._dtype = self.space.wide
        self._origin, self._starts_quadratic = (expansion.x, expansion.sample.gradient), quadratic
        self._is_sparse = plan.hessians is not None
        self._first_model = self._fit(expansion, plan.hessians)
        lower, upper = (bound.to(self._dtype) for bound in problem.box(expansion.x))
        matrix = problem.A.matrix if self._is_sparse else None
        A = problem.A.dense if matrix is None else matrix.to_sparse_coo()
        A, factors = A.to(self._dtype), problem.A.equilibration.to(self._dtype)
        self._norm = (A.values() if A.is_sparse else A).norm().item()
        kind = SparseInteriorPoint if self._is_sparse else InteriorPoint
        self._solver = kind(A, self._first_model, (lower, upper), factors, eps=problem.eps)

    @functools.cached_property
    def _first_point(self) -> Iterate:
        return self._solver.start(self._origin[0].to(self._dtype))

    def sparse_flops(self) -> float:
        """The exact cost of a sparse factorisation, from the one that the start needs; else 0."""
        if not (self._is_sparse and self._first_point):
            return 0.0
        return self._solver.system.flops  # type: ignore[union-attr]

    def iterate(self, state: InteriorState) -> None:
        solver = self._solver
        if state.quadratic:
            point = state.iterate or self._first_point
            point, _, state.step_size = close_gap(solver, point, self.tol, self.meter)
        else:
            point = self._damped_step(state)

        # Test the point on its face of the box, unless f is undefined there, as x log x is.
        for x in (solver.on_face(point, polish=state.quadratic), solver.inside(point)):
            x = x.to(self.space.dtype)
            sample = self.oracle.evaluate(x)
            if sample.finite:
                break
        if state.quadratic and not self._still_quadratic(state, x, sample.gradient):
            state.quadratic, state.iterate = False, None
        elif sample.finite:
            state.iterate = point
            self.accept(state, x, sample)
        else:
            state.status = Status.STALLED

    def _still_quadratic(self, state: InteriorState, x: Tensor, gradient: Tensor) -> bool:
        origin, x, gradient = (own.to(self._dtype) for own in (self._origin[0], x, gradient))
        problem = self.problem
        return problem.linear or bool(follows_model(problem, state.model, origin, x, gradient))

    def _damped_step(self, state: InteriorState) -> Iterate:
        """A step on the present Hessian, shortened until the true gradient follows the model."""
        solver, point = self._solver, state.iterate
        if point is None:
            point = solver.start(state.x.to(self._dtype), near=True)
            if not self._refit(state, point):
                raise Unsuited("f or h is not finite just inside the box")
        for _ in range(_ATTEMPTS):
            step, longest = solver.step(point, state.damping)
            self.problem.A.count(PRODUCTS_PER_STEP)
            # Along the step, the true slope may exceed the model's by as much as the model's rises.
            allowed = longest * solver.curvature(point, step, state.damping)
            more_damping = max(_DAMPING_GROWTH * state.damping, _FIRST_DAMPING)
            for fraction in _FRACTIONS:
                moved = point.moved(step, fraction * longest)
                gradient = self.oracle.attempt(solver.inside(moved).to(self.space.dtype))[1]
                excess = solver.model_error(moved, gradient.to(self._dtype)).dot(step.z)
                if excess <= allowed and self._refit(state, moved):
                    state.step_size = fraction * longest.item()
                    if state.step_size < _SHORT_STEP:
                        state.damping = more_damping
                    elif fraction == 1:
                        state.damping /= _DAMPING_FALL
                    return moved
            state.damping = more_damping
        state.status = Status.STALLED
        return point

    def _refit(self, state: InteriorState, point: Iterate) -> bool:
        """Fit the model at a point. False outside the domain."""
        try:
            expansion = Expansion(self.problem, self._solver.inside(point).to(self.space.dtype))
        except DOMAIN_ERRORS:
            return False
        if expansion.sample.finite:
            state.model = self._fit(expansion)
            self._solver.set_model(state.model)
        return expansion.sample.finite

    def _fit(self, expansion: Expansion, known: tuple[Tensor, Tensor] | None = None) -> Model:
        try:
            if (
                self._is_sparse
                and known is None
                and (known := expansion.sparse_hessians(0)) is None
            ):
                raise Unsuited("f or h is neither quadratic nor separable")
            P, R = (block.to(self._dtype) for block in known or expansion.hessians)
        except NoSecondDerivative as error:
            raise Unsuited(str(error)) from error
        if not (convex(P, self.oracle.eps) & convex(R, self.oracle.eps)):
            raise Unsuited("f or h is not convex")
        x, gradient = expansion.x.to(self._dtype), expansion.sample.gradient.to(self._dtype)
        return Model.through(x, gradient, (P, R))

    def init(self, x: Tensor) -> InteriorState:
        model, quadratic = self._first_model, self._starts_quadratic
        return InteriorState(**self.common_fields(x), model=model, quadratic=quadratic)

    def estimate_norm(self) -> float:
        """The Frobenius norm, since it only serves to judge rounding."""
        return self._norm

    def set_up(self, state: InteriorState) -> None:
        state.curvatures[:] = torch.stack([block.norm() for block in state.model.hessians]).tolist()

    def restart(self, state: InteriorState) -> None:
        state.iterate = None

    def hessian(self, state: InteriorState) -> tuple[Tensor, Tensor]:
        x = state.x.to(self._dtype)
        both = torch.stack([state.model.hessian_terms(x), state.model.hessian_times(x)])
        terms, product = finite_part(both).to(state.x.dtype)
        return terms, product

    def ray_origin(self, state: InteriorState) -> tuple[Tensor, Tensor]:
        """A quadratic's slope along a ray is the same at the start, where rounding hides less."""
        return self._origin if state.quadratic else super().ray_origin(state)

    def check_progress(self, state: InteriorState) -> None:
        if state.iterate is None or state.residual < _PROGRESS * state.best_residual:
            state.best_iteration = state.iterations
        if state.iterate is not None:
            state.best_residual = min(state.best_residual, state.residual)
        patience = _PATIENCE if state.quadratic else _DAMPED_PATIENCE
        if state.iterations - state.best_iteration >= patience:
            near = state.best_residual < near_rounding(self.oracle.eps)
            state.status = Status.PRECISION_LIMIT if near else Status.STALLED
