"""What the methods for one problem share: the start, the test of each point, and when to stop."""

import abc
import itertools
import math
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchprox.core.method import Method, State
from torchprox.core.oracle import Sample
from torchprox.core.result import Record, Status
from torchprox.core.steadiness import Steadiness
from torchprox.core.verdict import confirm, product_terms
from torchprox.saddle import certificate, optimality
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem
from torchprox.saddle.structure import finite_part, nearby_point

_PROGRESS = 0.99  # a residual must fall to this fraction of the best one to count as progress
_PATIENCE = 300  # iterations without progress near rounding, beyond twice those that made any
_STUCK = 0.9  # a side whose residual keeps this fraction between two searches may have a ray
_MANY = 1000  # entries; the worst of so many lags far behind the duality gap
_RAY_SPACING = 16  # in a long run, searches for a ray are this fraction of the iterations apart

_EXPLANATIONS = {
    Status.UNBOUNDED: (
        "The problem is unbounded: along the ray info['ray'], w gains without limit whatever v "
        "does. Check the signs, or add bounds or a penalty."
    ),
    Status.INFEASIBLE: (
        "The constraints are infeasible: along the ray info['ray'], v gains without limit whatever "
        "w does. Its nonzero entries mark constraints that contradict each other."
    ),
}


@dataclass(kw_only=True)
class SaddleState(State):
    """`x` is (w, v). Each array has an entry for w and one for v.

    Attributes:
        gradient: That of f + h at `x`. `skew` is Q x, and `potential` is the oracle's value.
        ray: The proof of the status `INFEASIBLE` or `UNBOUNDED`, in its player's part.
        operator_norm: An estimate of |A|.
        curvatures: Estimates of the Lipschitz constants of the gradients of f and h.
        residuals: The norms of the proximal gradient.
        earlier_residuals: The same at the last search for a ray.
        scale: For an optimizer that may rescale its problem, the parameters over `x`.
        largest_norms: Three rows, with the largest norms so far of `x`, `gradient` and `skew`.
    """

    gradient: Tensor
    skew: Tensor
    ray: Tensor
    steadiness: Steadiness = field(default_factory=Steadiness)
    started: bool = False
    potential: float = math.nan
    operator_norm: float = 0.0
    step_size: float = 0.0
    curvatures: np.ndarray = field(default_factory=lambda: np.zeros(2))
    residuals: np.ndarray = field(default_factory=lambda: np.zeros(2))
    earlier_residuals: np.ndarray = field(default_factory=lambda: np.zeros(2))
    largest_norms: np.ndarray = field(default_factory=lambda: np.zeros((3, 2)))
    best_residual: float = math.inf
    best_iteration: int = 0
    scale: Tensor | None = None


S = TypeVar("S", bound=SaddleState)


class SaddleMethod(Method[S]):
    """A subclass writes its iteration in `iterate`."""

    name: str
    lanczos_steps = 30  # for |A|; enough for two digits, as an explicit step needs
    ray_interval = certificate.RAY_INTERVAL

    def __init__(self, problem: Problem, options: SaddleOptions) -> None:
        super().__init__(problem.space, problem.oracle.meter)
        self.problem, self.options, self.oracle = problem, options, problem.oracle

    @abc.abstractmethod
    def iterate(self, state: S) -> None:
        """One iteration, which ends by passing its new point to `accept`."""

    @abc.abstractmethod
    def set_up(self, state: S) -> None:
        """Set the method's own constants, once the start has been evaluated."""

    @abc.abstractmethod
    def restart(self, state: S) -> None:
        """Forget the momentum, and go on from `state.x`."""

    def common_fields(self, x: Tensor) -> dict[str, Any]:
        zeros = self.space.zeros()
        return {"x": x, "gradient": zeros, "skew": zeros, "ray": zeros}

    @property
    def tol(self) -> float:
        return optimality.tolerance(self.options.tol, self.oracle.eps)

    def start(self, state: S) -> None:
        if not state.started:
            if not state.operator_norm:
                self.problem.A.check_adjoint()
                state.operator_norm = self.estimate_norm() or 1.0
            state.x = self.problem.nearest(state.x)
        sample = self.oracle.evaluate(state.x)
        if not sample.finite:
            state.value, state.residual, state.status = sample.value, math.inf, Status.NON_FINITE
            state.started = False
        elif not state.started or not self._repeats(state, sample):
            if not state.started and self.problem.potential and self.problem.potential.constants:
                # A function without a graph raises here, before its zero gradient passes the test.
                self.oracle.attempt(nearby_point(self.problem, state.x))
            state.earlier_residuals[:], state.best_residual = 0.0, math.inf
            state.status = Status.RUNNING
            self.accept(state, state.x, sample)
            if not state.started:
                self.set_up(state)
            self.restart(state)
            state.started = True

    def estimate_norm(self) -> float:
        return self.problem.estimate_norm(self.lanczos_steps)

    def step(self, state: S) -> None:
        before = state.x
        if state.residual > self.tol:
            self.iterate(state)
        if state.residual <= self.tol:
            confirm(
                state, state.steadiness, lambda: self._repeats(state, self.oracle.evaluate(state.x))
            )
            return
        if (state.iterations + 1) % max(self.ray_interval, state.iterations // _RAY_SPACING) == 0:
            self._search_for_ray(state, state.x - before)
        if state.status is Status.RUNNING:
            self.check_progress(state)

    def accept(self, state: S, x: Tensor, sample: Sample, skew: Tensor | None = None) -> None:
        """Make `x` the answer, and compute its residual."""
        problem, tol = self.problem, self.tol
        point = optimality.Point(x, sample.gradient, problem.skew(x) if skew is None else skew)
        residuals, norms = optimality.measure(problem, point)
        host = self.space.read(torch.cat([residuals[None], norms]))
        state.value, state.potential = problem.value(x, sample.value, point.skew), sample.value
        state.x, state.gradient, state.skew = point
        state.residuals, state.largest_norms = host[0], np.fmax(state.largest_norms, host[1:])
        residuals, norms, largest, curvatures = map(
            torch.from_numpy, (host[0], host[1:], state.largest_norms, state.curvatures)
        )
        errors = optimality.error_in_norm(
            residuals, norms, largest, state.operator_norm, curvatures, tol, problem.eps
        ).tolist()
        exempt = [False, False]
        if self.space.size > _MANY and not problem.is_program:
            replies = optimality.error_by_reply(problem, point).tolist()
            errors, exempt = [*map(min, errors, replies)], [own <= tol for own in replies]
            if exempt[1]:  # as for its entries, terms that cancel count in full
                terms = state.operator_norm * host[1, 1] + state.curvatures[0] * host[1, 0]
                errors[0] = min(errors[0], host[0, 0] / terms if terms else math.inf)
        state.residual = in_norm = max(errors)
        if in_norm <= tol and not all(exempt):
            state.residual = math.inf  # until the test, which may run out of calls, is through
            largest, hessian = self.space.to_device(state.largest_norms), self.hessian(state)
            by_entry = optimality.error_by_entry(problem, point, *hessian, largest, tol, exempt)
            state.residual = max(in_norm, self.space.max_abs(by_entry))

    def hessian(self, state: S) -> tuple[Tensor, Tensor]:
        """`|H| |x|` and `H x` for the Hessian H of f + h. Here they come from three secants."""
        if not state.curvatures.any():
            return self.space.zeros(), self.space.zeros()
        length, box = math.sqrt(self.oracle.eps), self.problem.box(state.x)

        def secant(move: Tensor) -> Tensor:
            point = (state.x + length * move).clamp(*box)
            return (self.oracle.attempt(point)[1] - state.gradient) / length

        return product_terms(self.space, secant, state.x), -finite_part(secant(-state.x))

    def _repeats(self, state: S, sample: Sample) -> bool:
        """Whether the function is still the one that gave the state's value and gradient."""
        scale = state.largest_norms[1].max()
        return state.steadiness.repeats(
            self.oracle, sample, state.potential, state.gradient, scale, coupled=True
        )

    def _search_for_ray(self, state: S, move: Tensor) -> None:
        """A player whose own residual has stopped falling may be running off along a ray."""
        stuck = state.residuals > _STUCK * state.earlier_residuals
        state.earlier_residuals = state.residuals.copy()
        problem, origin = self.problem, self.ray_origin(state)
        for side, direction in itertools.product((1, 0), (move, state.x)):
            rays = certificate.propose_rays(problem, side, *origin, direction, self.tol)
            for ray in rays if stuck[side] else ():
                if ray.descends and (
                    problem.linear or certificate.is_linear_along(problem, *origin, ray)
                ):
                    state.status, state.ray = certificate.PROVES[side], self.space.zeros()
                    problem.split(state.ray)[side].copy_(ray.direction)
                    return

    def ray_origin(self, state: S) -> tuple[Tensor, Tensor]:
        """The point from which to check a ray, and the gradient there."""
        return state.x, state.gradient

    def check_progress(self, state: S) -> None:
        """End a run that rounding has stopped."""
        if state.residual < _PROGRESS * state.best_residual:
            state.best_residual, state.best_iteration = state.residual, state.iterations
        elif (
            state.best_residual < optimality.near_rounding(self.oracle.eps)
            and state.iterations > _PATIENCE + 2 * state.best_iteration
        ):
            state.status = Status.PRECISION_LIMIT

    def scalars(self, state: S) -> Record:
        return {
            "step_size": state.step_size,
            "primal_residual": state.residuals[0],
            "dual_residual": state.residuals[1],
            "operator_products": self.meter.counts.operator_products,
        }

    def answer(self, state: S) -> tuple[Any, Any]:
        return self.problem.to_user(state.x)

    def extras(self, state: S) -> dict[str, Any]:
        info: dict[str, Any] = {"method": self.name}
        if state.status in certificate.PROVES:
            side = certificate.PROVES.index(state.status)
            ray = self.problem.split(state.ray)[side]
            info["ray"] = self.problem.sides[side].to_user(ray, direction=True)
        return {"info": info}

    def explain(self, state: S) -> str:
        return _EXPLANATIONS.get(state.status) or super().explain(state)
