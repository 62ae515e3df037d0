"""Combettes and Pennanen's Algorithm 4.1, with the trust region as its inner solver."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core.method import Method
from torchprox.core.result import Record, Status
from torchprox.core.rounding import COARSEST_EPS, FUNCTION_EPSILONS
from torchprox.core.sequences import nth
from torchprox.core.space import Box
from torchprox.core.verdict import confirm
from torchprox.multipliers import gamma, newton
from torchprox.multipliers.checks import Checks
from torchprox.multipliers.lagrangian import Lagrangian, Subproblem
from torchprox.multipliers.options import MultiplierOptions
from torchprox.multipliers.program import Program, Terms
from torchprox.multipliers.state import MultiplierState, largest
from torchprox.trust_region import escape_saddle, minimize_inexactly, warm_start

# The error w_n of (4.3), relative to the step over gamma. A given gamma gets the closer solve.
_LOOSE_ACCURACY = 0.1
_TIGHT_ACCURACY = 0.01
_INNER_TOL = 0.1  # of the outer tolerance: no subproblem need be solved more closely
_RUNAWAY = 100.0  # growth of the violation which shows that the loss outruns the penalty

_NEWTON_EVERY = 3  # iterations between attempts, once a Newton step has failed
_PROGRESS = 0.99  # a residual below this fraction of the best is progress
_PATIENCE = 12  # idle iterations before a run is given up
_STUCK_STEPS = 3  # before infeasibility is checked; a growing penalty may yet reveal a way out


class _HalfStep(NamedTuple):
    """`solved`: the inner solver met its tolerance. `gave_up`: it could find no further step."""

    x: Tensor
    terms: Terms
    solved: bool
    gave_up: bool


class MultiplierMethod(Method[MultiplierState]):
    def __init__(
        self, program: Program, options: MultiplierOptions, box: Box | None, multipliers: Any = None
    ) -> None:
        super().__init__(program.space, program.meter)
        self.program, self.options, self.box = program, options, box
        self._first_multipliers, self._checks = multipliers, Checks(program, box, options.tol)

    def step(self, state: MultiplierState) -> None:
        if not (self._newton_is_due(state) and self._newton_step(state)):
            self._proximal_step(state)

    def _proximal_step(self, state: MultiplierState) -> None:
        """Algorithm 4.1."""
        n = state.iterations
        given, relaxation = nth(self.options.gamma, n), nth(self.options.relaxation, n)
        if given is not None:
            state.primal_gamma = state.dual_gamma = given
        problem = gamma.subproblem(state, scaled=self.options.gamma_is_scaled)

        # (4.3): the half step in x approximately minimises phi_n.
        half = self._minimize(state, problem)
        if half is None:
            return self._discard(state)

        # (4.4): the half step in y is P(y_n + gamma F(x)). These two are what the user sees.
        dual = problem.multipliers(half.terms)
        stuck = self._checks.is_stuck(state, half.x, half.terms, problem.dual_gamma)
        self._checks.measure(state, half.x, dual, half.terms)

        # (4.2): go lambda_n of the way to the half step.
        state.center = problem.center.lerp(half.x, relaxation)
        state.dual_center = problem.dual_center.lerp(dual, relaxation)

        self._note_moves(state, problem, half)
        self._conclude(state, problem, stuck=stuck, gave_up=half.gave_up)

    # The half step

    def _minimize(self, state: MultiplierState, problem: Subproblem) -> _HalfStep | None:
        """Minimise phi_n inexactly. None if it seems to have no minimum near the center."""
        lagrangian, automatic = Lagrangian(self.program, problem), self.options.gamma is None
        accuracy = _LOOSE_ACCURACY if automatic else _TIGHT_ACCURACY
        least_error = _INNER_TOL * self._checks.tol * state.gradient_scale
        most_violation = _RUNAWAY * max(1.0, state.scaled_violation)

        def review(x: Tensor, gradient_norm: float, terms: Terms) -> tuple[bool, bool]:
            """Whether `x` solves the subproblem well enough, and whether it has run away."""
            sizes = (
                (x - problem.center).norm() / problem.primal_gamma,
                (problem.dual_step(terms) * problem.dual_weights).norm(),
                largest(terms.project(terms.constraints) * state.constraint_scales),
            )
            primal, dual, violation = torch.stack(sizes).tolist()
            # At the center itself a large dual step would pass, and x would never become precise.
            error = max(least_error, accuracy * math.hypot(primal, dual) if primal else 0.0)
            return gradient_norm <= problem.scale * error, violation > most_violation

        def stop(x: Tensor, gradient_norm: float) -> bool:
            solved, ran_away = review(x, gradient_norm, lagrangian.terms(x))
            return solved or (ran_away and automatic)

        # After a long step, growing the radius from 1 again would waste calls.
        last_step = state.primal_move * state.primal_gamma
        for start in (problem.center, state.x):  # over-relaxation may have left the domain
            x, gradient_norm, status = minimize_inexactly(
                lagrangian,
                start,
                self.box,
                state.inner,
                curvature=self.options.curvature,
                radius=last_step if 1 < last_step < math.inf else 1.0,
                max_steps=self.options.max_inner,
                stop=stop,
            )
            if status is not Status.NON_FINITE:
                break
        else:
            return None
        terms = self.program.terms(x)
        solved, ran_away = review(x, gradient_norm, terms)
        # With a given gamma, a large violation is the paper's step, unless the solve diverged.
        if ran_away and (automatic or status is Status.UNBOUNDED):
            return None
        return _HalfStep(x, terms, solved, gave_up=status is not Status.RUNNING)

    def _discard(self, state: MultiplierState) -> None:
        """Stay at the center. The next gamma may be large enough to give phi_n a minimum."""
        state.idle_steps += 1
        if state.idle_steps > _PATIENCE:
            state.status = Status.STALLED
        if self.options.gamma is None:
            gamma.raise_penalty(state, self.program.eps)

    def _note_moves(self, state: MultiplierState, problem: Subproblem, half: _HalfStep) -> None:
        """Record how far the half step went, and adapt gamma unless it is given."""
        moves = (
            largest(half.x - problem.center) / state.primal_gamma,
            largest(problem.dual_step(half.terms) * state.constraint_scales),
        )
        primal, dual = torch.stack(moves).tolist()
        if self.options.gamma is None:
            gamma.adapt(state, self.program, primal, dual, solved=half.solved, gave_up=half.gave_up)
        state.primal_move, state.dual_move = primal, dual

    # Newton steps, which replace the iteration on a small program while they do much better

    def _newton_is_due(self, state: MultiplierState) -> bool:
        """A given gamma asks for the published method, and a changing closure is not worth it."""
        wanted = self.options.gamma is None and self.options.curvature in ("auto", "autograd")
        due = state.dual_move == math.inf or state.iterations % _NEWTON_EVERY == 0
        suits = state.steadiness.trusted and newton.is_small(self.program, len(state.dual))
        return wanted and due and suits and state.residual > self._checks.tol

    def _newton_step(self, state: MultiplierState) -> bool:
        if not newton.try_step(state, self.program, self.box, self._checks):
            return False
        if state.status is Status.RUNNING:
            state.center, state.dual_center = state.x, state.dual
            state.primal_move = state.dual_move = math.inf
            self._conclude(state, gamma.subproblem(state, scaled=True), stuck=False, gave_up=False)
        return True

    # The end of an iteration

    def _conclude(
        self, state: MultiplierState, problem: Subproblem, *, stuck: bool, gave_up: bool
    ) -> None:
        """Set the status, and prepare the next iteration."""
        checks, size = self._checks, self.space.norm(state.x)
        improved = state.residual < _PROGRESS * state.best_residual
        state.best_residual = min(state.best_residual, state.residual)
        if not improved and checks.is_near(state):
            checks.pass_by_entries(state)
        escaped = (stuck or state.residual <= checks.tol) and self._escape(state, problem)
        # The residual often rises for a while, so it counts only once the inner solver gives up.
        state.idle_steps = state.idle_steps + 1 if gave_up and not (improved or escaped) else 0
        state.stuck_steps = state.stuck_steps + 1 if stuck and not escaped else 0

        if state.residual <= checks.tol and not escaped:
            confirm(
                state, state.steadiness, lambda: self._repeats(state, self.program.terms(state.x))
            )
        elif state.stuck_steps >= _STUCK_STEPS and checks.locally_infeasible(
            state, problem.dual_gamma
        ):
            state.status = Status.INFEASIBLE
        elif checks.has_diverged(state, size):
            state.status = Status.UNBOUNDED
        elif state.idle_steps > _PATIENCE:
            state.status = Status.PRECISION_LIMIT if checks.is_near(state) else Status.STALLED
        elif self.options.gamma is None or not self.options.gamma_is_scaled:
            # New scales must not change what a given gamma means.
            gamma.renew_scales(state, self.program, self.box, size)

    def _escape(self, state: MultiplierState, problem: Subproblem) -> bool:
        """If `state.x` is a saddle point of phi_n, go on from a lower point and return True."""
        lagrangian, curvature = Lagrangian(self.program, problem), self.options.curvature
        lower = escape_saddle(lagrangian, state.x, self.box, state.inner, curvature=curvature)
        if lower is not None:
            state.center = lower
        return lower is not None

    # The start

    def init(self, x: Tensor) -> MultiplierState:
        none, first = self.space.zeros(size=0), nth(self.options.gamma, 0) or gamma.FIRST_GAMMA
        return MultiplierState(
            x=x,
            dual=none,
            center=x,
            dual_center=none,
            constraints=none,
            inner=warm_start(self.space, self.options.curvature),
            primal_gamma=first,
            dual_gamma=first,
            constraint_scales=none,
        )

    def start(self, state: MultiplierState) -> None:
        if not state.first_slope:
            state.x = state.center = self.space.confine(state.x, self.box)
        terms = self.program.terms(state.x)
        if not self.space.is_finite(torch.cat([terms.loss[None], terms.constraints])):
            state.value, state.residual = terms.loss.item(), math.inf
            state.status = Status.NON_FINITE
            return
        if state.first_slope:
            state.check_constraints(terms)
            if self._repeats(state, terms) and state.status is not Status.NON_FINITE:
                return
            # Slow progress on a changing objective is no reason for a larger penalty.
            state.primal_move = state.dual_move = state.best_residual = math.inf
            state.idle_steps = state.stuck_steps = 0
        else:
            dual = terms.starting_multipliers(self._first_multipliers)
            slope, slopes = gamma.estimate_slopes(self.program, state.x, terms, self.box)
            if not math.isfinite(slope):
                state.value, state.status = terms.loss.item(), Status.NON_FINITE
                return
            terms = self.program.terms(state.x)  # a closure's parameters have moved since
            state.dual = state.dual_center = dual
            state.loss_scale, state.constraint_scales = 1 / slope, 1 / slopes
            state.scaled_at = self.space.norm(state.x)
            state.first_slope, state.start_norm = slope, max(1.0, state.scaled_at)
        state.status = Status.RUNNING
        self._checks.measure(state, state.x, state.dual, terms)

    def _repeats(self, state: MultiplierState, terms: Terms) -> bool:
        """Whether the loss and the constraints at `state.x` are what they were."""
        rounding = FUNCTION_EPSILONS * min(self.program.eps, COARSEST_EPS)
        change = (terms.constraints.detach() - state.constraints) * state.constraint_scales
        loss, drift = torch.stack([terms.loss.detach(), largest(change)]).tolist()
        same = abs(loss - state.value) <= rounding * abs(loss) and drift <= rounding
        state.steadiness.observe(same=same)
        return same

    # What a run reports

    def tolerance(self, state: MultiplierState) -> float:
        return self._checks.tol

    def scalars(self, state: MultiplierState) -> Record:
        return {"violation": state.violation, "step_size": state.dual_gamma}

    def answer(self, state: MultiplierState) -> tuple[Any, Any]:
        return self.space.to_user(state.x), state.dual.clone()

    def extras(self, state: MultiplierState) -> dict[str, Any]:
        return {"violation": state.violation}
