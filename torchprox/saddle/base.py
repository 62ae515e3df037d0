"""What the bilinear methods share: the start, the KKT test, and noticing divergence."""

import abc
import math
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchprox.core.method import Method, State
from torchprox.core.oracle import Sample, default_tol
from torchprox.core.result import Record, Status
from torchprox.core.steadiness import Steadiness, same_sample
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Balance, Problem

MAX_BACKTRACKS = 60
_PATIENCE = 300


@dataclass(kw_only=True)
class SaddleState(State):
    """Arrays have an entry for w and one for v.

    Attributes:
        potential: The oracle's value at `x`. `gradient` is that of f + h, and `skew` is Q x.
        largest: The largest gradient norms seen, then the largest coupling norms.
        curvatures: Estimates of the Lipschitz constants of grad f and grad h.
        marked_sizes: The sizes of w and v when `marked_residuals` were last improved on.
    """

    gradient: Tensor
    skew: Tensor
    steadiness: Steadiness = field(default_factory=Steadiness)
    started: bool = False
    potential: float = math.nan
    norm: float = 0.0
    step_size: float = 0.0
    residuals: np.ndarray = field(default_factory=lambda: np.zeros(2))
    largest: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    curvatures: np.ndarray = field(default_factory=lambda: np.zeros(2))
    marked_residuals: np.ndarray = field(default_factory=lambda: np.zeros(2))
    marked_sizes: np.ndarray = field(default_factory=lambda: np.zeros(2))
    best_residual: float = math.inf
    best_iteration: int = 0


def balanced_weight(weight: float, primal_square: float, dual_square: float) -> float:
    """Move the primal weight geometrically halfway to |v's move| / |w's move|."""
    if not (primal_square or dual_square):
        return weight
    ratio = math.sqrt(dual_square / primal_square) if primal_square else math.inf
    return min(max(weight * min(max(ratio / weight, 1e-4), 1e4) ** 0.5, 1e-18), 1e18)


S = TypeVar("S", bound=SaddleState)


class SaddleMethod(Method[S]):
    name: str
    norm_steps = 30

    def __init__(self, problem: Problem, options: SaddleOptions) -> None:
        super().__init__(problem.space, problem.oracle.meter)
        self.problem, self.options, self.oracle = problem, options, problem.oracle

    @abc.abstractmethod
    def begin(self, state: S) -> None:
        """Set the method's own constants, on the first objective."""

    @abc.abstractmethod
    def restart(self, state: S) -> None:
        """Forget the momentum, and go on from `state.x`."""

    @abc.abstractmethod
    def advance(self, state: S) -> None:
        """One iteration, which ends by adopting a new point."""

    def common(self, x: Tensor) -> dict[str, Any]:
        return {"x": x, "gradient": self.space.zeros(), "skew": self.space.zeros()}

    @property
    def tol(self) -> float:
        given = self.options.tol
        return default_tol(10 * self.oracle.eps, 1e-6) if given is None else given

    def start(self, state: S) -> None:
        if not state.started:
            state.norm = state.norm or self.problem.A.estimate_norm(self.norm_steps) or 1.0
            state.x = self.problem.prox(state.x, 1e-30)
        sample = self.oracle.evaluate(state.x)
        if not sample.finite:
            state.value, state.residual, state.status = sample.value, math.inf, Status.NON_FINITE
            state.started = False
        elif not state.started or not self._repeats(state, sample):
            state.marked_residuals[:] = state.best_residual = math.inf
            state.status = Status.RUNNING
            self.adopt(state, state.x, sample)
            if not state.started:
                self.begin(state)
            self.restart(state)
            state.started = True

    def _repeats(self, state: S, sample: Sample) -> bool:
        same = same_sample(
            self.oracle, sample, state.potential, state.gradient, state.largest[0].max()
        )
        state.steadiness.observe(same=same)
        return same

    def step(self, state: S) -> None:
        if state.residual > self.tol:
            self.advance(state)
        if state.residual <= self.tol:
            if state.steadiness.trusted:
                same = self._repeats(state, self.oracle.evaluate(state.x))
                state.status = Status.CONVERGED if same else Status.STALLED
        elif state.residual < 0.99 * state.best_residual:
            state.best_residual, state.best_iteration = state.residual, state.iterations
        elif state.status is Status.RUNNING and state.best_residual < 30 * self.oracle.eps**0.5:
            stuck = state.iterations > _PATIENCE + 2 * state.best_iteration
            state.status = Status.PRECISION_LIMIT if stuck else Status.RUNNING

    def adopt(self, state: S, x: Tensor, sample: Sample) -> None:
        """Make `x` the answer."""
        skew = self.problem.skew(x)
        balances = self.problem.balances(x, sample.gradient, skew)
        state.value, state.potential = self.problem.value(x, sample.value, skew), sample.value
        state.x, state.gradient, state.skew = x, sample.gradient, skew
        seen = [[own.gradient for own in balances], [own.coupling for own in balances]]
        state.largest = np.fmax(state.largest, seen)
        state.residuals = np.array([own.residual for own in balances])
        state.residual = self.relative(state, balances)
        self._watch_divergence(state, balances)

    @staticmethod
    def relative(state: S, balances: list[Balance]) -> float:
        """Each residual over 1 + its terms' size, where the 1 shrinks for a tiny problem."""
        worst, anything = 0.0, state.largest.max()
        for own, gradient in zip(balances, state.largest[0]):
            size = min(1.0, gradient or anything) + max(own.gradient, own.coupling)
            ratio = own.residual / size if own.residual else 0.0
            worst = max(worst, ratio if math.isfinite(ratio) else math.inf)
        return float(worst)

    def _watch_divergence(self, state: S, balances: list[Balance]) -> None:
        """A player that runs away while its own residual stays put has no best reply."""
        for index, verdict in enumerate((Status.UNBOUNDED, Status.INFEASIBLE)):
            own, other = balances[index], balances[1 - index]
            if own.residual < 0.9 * state.marked_residuals[index]:
                state.marked_sizes[index] = max(state.marked_sizes[index], own.point)
            # The mark creeps up, so that a residual that was 0 at the start does not fix it.
            state.marked_residuals[index] = min(
                own.residual, 1.01 * state.marked_residuals[index] or math.inf
            )
            natural = max(1.0, state.marked_sizes[index], state.largest[0, 1 - index] / state.norm)
            # Seen through A, a ray of divergence vanishes; unless the other side's prox absorbs it.
            unseen = other.coupling < 1e-6 * state.norm * own.point
            far = self.space.horizon ** (0.4 if unseen else 0.6)
            if own.point > far * natural and own.residual > self.tol * own.gradient:
                state.status = verdict

    def secants(self, move: Tensor, change: Tensor, gradient_norm: float) -> np.ndarray:
        """|change of gradient| / |move| on each side, less what rounding can explain."""
        changes, moves = np.sqrt([self.problem.squares(change), self.problem.squares(move)])
        changes = np.maximum(changes - 100 * self.oracle.eps * gradient_norm, 0)
        return np.divide(changes, moves, out=np.zeros(2), where=moves > 0)

    def probe_curvatures(self, state: S) -> None:
        """A first estimate, from one call nearby. Methods raise it as needed."""
        if self.options.lipschitz is not None:
            state.curvatures[:] = self.options.lipschitz
            return
        ray = self.space.random(2)
        length = 1e-2 * (1 + self.space.norm(state.x)) / self.space.norm(ray)
        point = self.problem.prox(state.x + length * ray, 1e-30)
        sample = self.oracle.evaluate(point)
        if sample.finite:
            change = sample.gradient - state.gradient
            state.curvatures = self.secants(point - state.x, change, sample.gradient_norm)

    def too_curved(self, state: S, move: Tensor, before: Tensor, after: Sample) -> bool:
        """Whether a move belies the estimate of L, which is then raised. A given L is kept."""
        lipschitz = state.curvatures.max()
        if not after.finite:
            state.curvatures[:] = 4 * lipschitz + state.norm
            return True
        if self.options.lipschitz is not None:
            return False
        seen = self.secants(move, after.gradient - before, after.gradient_norm).max()
        if seen > lipschitz:
            state.curvatures[:] = min(1.5 * seen, 10 * (lipschitz + state.norm))
        return bool(seen > lipschitz)

    def scalars(self, state: S) -> Record:
        return {
            "step_size": state.step_size,
            "primal_residual": state.residuals[0],
            "dual_residual": state.residuals[1],
            "operator_products": self.meter.counts.operator_products,
        }

    def answer(self, state: S) -> tuple[Any, Any]:
        w, v = self.problem.split(state.x)
        return self.problem.primal.space.to_user(w), self.problem.dual.space.to_user(v)

    def extras(self, state: S) -> dict[str, Any]:
        return {"info": {"method": self.name}}
