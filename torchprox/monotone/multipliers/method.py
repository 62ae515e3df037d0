"""Combettes and Pennanen's Algorithm 4.1, with the trust region as its inner solver."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchprox.core.method import RAGGED, Method, State
from torchprox.core.oracle import default_tol
from torchprox.core.result import Record, Status
from torchprox.core.steadiness import Steadiness
from torchprox.monotone.multipliers.lagrangian import Lagrangian, Subproblem, estimate_slopes
from torchprox.monotone.multipliers.options import MultiplierOptions
from torchprox.monotone.multipliers.program import Program, Terms, gradient
from torchprox.trust_region.method import TrustRegionMethod, TrustRegionState
from torchprox.trust_region.options import TrustRegionOptions
from torchprox.trust_region.quadratic import free_mask

_FIRST_GAMMA = 10.0
_PATIENCE = 12
_FAR = 10.0  # the growth of |x| beyond which slopes measured earlier are out of date


@dataclass(kw_only=True)
class DualState(State):
    """A point with its multipliers, in the user's units: equalities, then inequalities."""

    dual: Tensor = field(metadata=RAGGED)
    violation: float = math.inf

    def check_constraints(self, terms: Terms) -> None:
        if len(terms.constraints) != len(self.dual):
            raise ValueError(
                f"The number of constraints changed from {len(self.dual)} to "
                f"{len(terms.constraints)}."
            )


@dataclass(kw_only=True)
class MultiplierState(DualState):
    """`x` and `dual` are the latest half step, whose multipliers have the right signs.

    Attributes:
        constraints: Their values at `x`, by which a changed objective is noticed.
        first_slope: The loss's slope at the start; 0 before the first call.
        scaled_at: |x| where the constraints' slopes were last measured.
        slope: What stationarity is relative to.
        primal_move: The last |x_half - x| / gamma, and `dual_move` the same for the multipliers.
        suspicions: Successive iterations at a stationary point of a violation that stays.
    """

    subproblem: Subproblem
    inner: TrustRegionState
    constraints: Tensor = field(metadata=RAGGED)
    steadiness: Steadiness = field(default_factory=Steadiness)
    first_slope: float = 0.0
    first_size: float = 1.0
    scaled_at: float = 0.0
    slope: float = 1.0
    scaled_violation: float = math.inf
    primal_move: float = math.inf
    dual_move: float = math.inf
    best_residual: float = math.inf
    idle: int = 0
    suspicions: int = 0


def largest(values: Tensor) -> Tensor:
    """The infinity norm, on the device; 0 of nothing."""
    return values.abs().max() if values.numel() else values.new_zeros(())


class MultiplierMethod(Method[MultiplierState]):
    def __init__(
        self, program: Program, options: MultiplierOptions, box: tuple[Tensor, Tensor] | None
    ) -> None:
        super().__init__(program.space, program.meter)
        self.program, self.options, self.box = program, options, box
        self.lagrangian = Lagrangian(program)
        inner_options = TrustRegionOptions(tol=0.0, curvature=options.curvature)
        self.inner = TrustRegionMethod(self.lagrangian, inner_options, box)

    @property
    def tol(self) -> float:
        given = self.options.tol
        return default_tol(10 * self.program.eps) if given is None else given

    def init(self, x: Tensor) -> MultiplierState:
        none, gamma = self.space.zeros(size=0), self.options.gamma or _FIRST_GAMMA
        subproblem = Subproblem(x, none, none, penalty=gamma, reach=gamma)
        return MultiplierState(
            x=x, dual=none, constraints=none, subproblem=subproblem, inner=self.inner.init(x)
        )

    def release(self) -> None:
        self.inner.release()

    def start(self, state: MultiplierState) -> None:
        problem = state.subproblem
        if not state.first_slope:
            state.x = problem.anchor = self.space.confine(state.x, self.box)
        terms = self.program.terms(state.x)
        if not self.space.is_finite(torch.cat([terms.loss[None], terms.constraints])):
            state.value, state.residual, state.status = (
                terms.loss.item(),
                math.inf,
                Status.NON_FINITE,
            )
            return
        if state.first_slope:
            state.check_constraints(terms)
            if self._repeats(state, terms) and state.status is not Status.NON_FINITE:
                return
            # Slow progress on a changing objective is no reason for a larger penalty.
            state.primal_move = state.dual_move = state.best_residual = math.inf
            state.idle = state.suspicions = 0
        else:
            slope, slopes = estimate_slopes(self.program, state.x, terms, self.box)
            if not math.isfinite(slope):
                state.value, state.status = terms.loss.item(), Status.NON_FINITE
                return
            terms = self.program.terms(state.x)
            problem.loss_scale, problem.scales = 1 / slope, 1 / slopes
            problem.multipliers = state.dual = torch.zeros_like(slopes)
            state.scaled_at = self.space.norm(state.x)
            state.first_slope, state.first_size = slope, max(1.0, state.scaled_at)
        state.status = Status.RUNNING
        self._measure(state, state.x, state.dual, terms)

    def _repeats(self, state: MultiplierState, terms: Terms) -> bool:
        rounding = 100 * min(self.program.eps, 1e-6)
        change = (terms.constraints.detach() - state.constraints) * state.subproblem.scales
        loss, drift = torch.stack([terms.loss.detach(), largest(change)]).tolist()
        same = abs(loss - state.value) <= rounding * abs(loss) and drift <= rounding
        state.steadiness.observe(same=same)
        return same

    def step(self, state: MultiplierState) -> None:
        problem, inner = state.subproblem, state.inner
        solved = self._minimise(state)
        if solved is None:  # the loss outran the penalty
            state.idle += 1
            state.status = Status.STALLED if state.idle > _PATIENCE else Status.RUNNING
            self._raise_penalty(problem)
            return
        terms = self.program.terms(inner.x)
        shifted = problem.shifted(terms)
        previous_violation = state.scaled_violation
        self._measure(state, inner.x, shifted * problem.scales / problem.loss_scale, terms)
        moves = largest(inner.x - problem.anchor), largest(shifted - problem.multipliers)
        primal, dual = torch.stack(moves).tolist()
        stuck = state.scaled_violation > 0.9 * previous_violation and self._is_stuck(state, terms)
        del terms

        escaped = False
        if state.residual <= self.tol or stuck:  # either could be a saddle point
            self._start_inner(state, state.x)
            escaped = self.inner.escape(inner)
        relaxation = self.options.relaxation
        problem.anchor = inner.x if escaped else problem.anchor.lerp(state.x, relaxation)
        problem.multipliers = problem.multipliers.lerp(shifted, relaxation)
        state.suspicions = state.suspicions + 1 if stuck and not escaped else 0
        self._adapt(state, primal / problem.reach, dual / problem.penalty, solved)
        size = self.space.norm(state.x)
        self._judge(state, escaped, size)
        if state.status is Status.RUNNING and size > _FAR * max(state.scaled_at, 0.1):
            self._rescale_constraints(state)
            state.scaled_at = size

    def _rescale_constraints(self, state: MultiplierState) -> None:
        """Scale down those that are far steeper here than where they were measured."""
        problem = state.subproblem
        _, slopes = estimate_slopes(self.program, state.x, self.program.terms(state.x), self.box)
        excess = slopes * problem.scales
        excess = torch.where((excess > _FAR) & excess.isfinite(), excess, 1.0)
        problem.scales, problem.multipliers = problem.scales / excess, problem.multipliers * excess

    def _start_inner(self, state: MultiplierState, x: Tensor) -> None:
        self.lagrangian.subproblem = state.subproblem
        self.inner.start(self.inner.move(state.inner, x))

    def _minimise(self, state: MultiplierState) -> bool | None:
        """The inexact half step: whether it met its tolerance, or None if it must be discarded."""
        problem, inner = state.subproblem, state.inner
        self._start_inner(state, problem.anchor)
        if inner.status is Status.NON_FINITE:  # over-relaxation left the domain
            self._start_inner(state, state.x)
        last_move = state.primal_move * problem.reach
        inner.radius = last_move if 1 < last_move < math.inf else 1.0
        allowed = 100 * max(1.0, state.scaled_violation)
        floor = 0.1 * self.tol * state.slope * problem.loss_scale
        target = floor
        for _ in range(self.options.max_inner):
            if inner.residual <= target or inner.status is not Status.RUNNING:
                return inner.status is not Status.NON_FINITE or None
            before = inner.x
            self.inner.descend(inner)
            if inner.x is not before:
                offset, rows = inner.x - problem.anchor, self.lagrangian.rows
                primal, dual, violation = torch.stack(
                    [offset.norm(), rows.norm(), largest(self.lagrangian.violation)]
                ).tolist()
                if violation > allowed + 1e-6 * primal:
                    return None
                target = max(floor, 0.1 * math.hypot(primal / problem.reach, dual))
        return inner.residual <= target

    def _measure(self, state: MultiplierState, x: Tensor, dual: Tensor, terms: Terms) -> None:
        """Make (x, dual) the answer, with its KKT residual."""
        problem, rows = state.subproblem, terms.constraints.detach()
        with torch.enable_grad():
            weighted = terms.constraints.dot(dual)
        slope = gradient(self.program, terms.loss, terms)
        stationarity = self._unblocked(x, slope + gradient(self.program, weighted, terms))
        violation = terms.project(rows)
        # Complementarity: an inequality may be slack only as far as its multiplier is negligible.
        reach = dual * problem.loss_scale / problem.scales.square()
        slack = torch.cat(
            [rows[: terms.equalities], torch.maximum(rows, -reach)[terms.equalities :]]
        )
        sizes = slope, stationarity, violation, violation * problem.scales
        numbers = [*map(largest, sizes), largest(slack * problem.scales.clamp_min(1))]
        size, *read = torch.stack([x.norm(), terms.loss.detach(), *numbers]).tolist()
        state.value, steepest, unbalanced, state.violation, state.scaled_violation, unmet = read
        state.x, state.dual, state.constraints = x, dual, rows
        # Far from the start, a slope that looks negligible can still add up to a large gain.
        distance = max(1.0, size / (_FAR * state.first_size))
        state.slope = max(steepest, min(1.0, state.first_slope / distance))
        state.residual = (
            max(unbalanced / state.slope, unmet) if math.isfinite(unbalanced) else math.inf
        )

    def _unblocked(self, x: Tensor, slope: Tensor) -> Tensor:
        return slope if self.box is None else slope * free_mask(x, slope, self.box)

    def _is_stuck(self, state: MultiplierState, terms: Terms) -> bool:
        """Whether `x` is a stationary point of a violation that is not negligible."""
        if state.scaled_violation <= max(1e-6, 100 * self.tol):
            return False
        scales = state.subproblem.scales
        violation = terms.project(terms.constraints.detach()) * scales
        with torch.enable_grad():
            weighted = terms.constraints.dot(violation * scales)
        slope = self._unblocked(state.x, gradient(self.program, weighted, terms))
        flat = max(1e-4, math.sqrt(self.program.eps) * 10)
        return self.space.norm(slope) <= flat * self.space.norm(violation)

    def _adapt(self, state: MultiplierState, primal: float, dual: float, solved: bool) -> None:
        problem = state.subproblem
        lagging = max(primal, dual) > 0.25 * max(state.primal_move, state.dual_move)
        state.primal_move, state.dual_move = primal, dual
        noisy = state.inner.status in (Status.PRECISION_LIMIT, Status.STALLED)
        if noisy and self.options.gamma is None and state.scaled_violation < self.program.eps**0.5:
            # The penalty multiplies the constraints' rounding error into the multipliers.
            problem.penalty = max(problem.penalty / 10, 1.0)
        elif lagging and solved and self.options.gamma is None:
            problem.reach = min(10 * problem.reach, self.space.horizon)
            if dual > 0.01 * primal and dual > 0.01 * self.tol:
                self._raise_penalty(problem)
        if state.slope * problem.loss_scale < 1e-3:  # the start was far steeper than here
            problem.loss_scale *= 100
            problem.multipliers = problem.multipliers * 100

    def _raise_penalty(self, problem: Subproblem) -> None:
        if self.options.gamma is None:
            problem.penalty = min(10 * problem.penalty, max(1e3, 3 / math.sqrt(self.program.eps)))
            problem.reach = max(problem.reach, problem.penalty)

    def _judge(self, state: MultiplierState, escaped: bool, size: float) -> None:
        improved = state.residual < 0.99 * state.best_residual
        state.best_residual = min(state.best_residual, state.residual)
        # Near the tolerance, the constraints' rounding keeps the inner solver busy for ever.
        busy = state.inner.status is Status.RUNNING and state.best_residual > 10 * self.tol
        state.idle = 0 if improved or escaped or busy else state.idle + 1
        if state.residual <= self.tol and not escaped:
            if state.steadiness.trusted:
                same = self._repeats(state, self.program.terms(state.x))
                state.status = Status.CONVERGED if same else Status.STALLED
        elif state.suspicions >= 3:
            state.status = Status.INFEASIBLE
        elif (
            state.inner.status is Status.UNBOUNDED
            or size > self.space.horizon**0.6 * state.first_size
        ):
            state.status = Status.UNBOUNDED
        elif state.idle > _PATIENCE:
            near = state.residual < self.program.eps**0.25
            state.status = Status.PRECISION_LIMIT if near else Status.STALLED

    def scalars(self, state: MultiplierState) -> Record:
        return {"violation": state.violation, "step_size": state.subproblem.penalty}

    def answer(self, state: MultiplierState) -> tuple[Any, Any]:
        return self.space.to_user(state.x), state.dual.clone()

    def extras(self, state: MultiplierState) -> dict[str, Any]:
        return {"violation": state.violation}
