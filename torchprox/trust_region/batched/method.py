"""Levenberg-Marquardt damping on a batch: for fits, for smooth functions, and with proximal maps.

A step minimises `<g, s> + <s, (H + damping D) s> / 2 + r(x + s)`, where D holds the largest
diagonal of H so far, as in Moré's method. A damping in place of a radius needs no inner search, so
all problems keep in step. It follows Nielsen's rule (1999). The floor after a rejection, a fit's
change to the true Hessian, and the way out of a saddle are our heuristics.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchprox.core.batch import BatchMethod, BatchState, choose, times
from torchprox.core.options import check_number
from torchprox.core.oracle import default_tol
from torchprox.core.result import Status
from torchprox.core.rows import Players
from torchprox.core.semismooth import solve_model, stiffness
from torchprox.trust_region.balance import resolution
from torchprox.trust_region.batched.objectives import Local, Objective
from torchprox.trust_region.batched.verdict import Verdict, examine

_FIRST_DAMPING = 1e-3  # Marquardt's
_FASTEST_FALL = 0.1  # Nielsen's third takes twice the steps on a problem that is all but linear
_ACCEPT_RATIO = 1e-4  # MINPACK's
_FACTORISATIONS = 3  # with a rising damping, before a step is given up as not convex
_PATIENCE = 14  # successive steps that are rejected, or gain only rounding
_RETRIES = 3  # the same, at a point that is good enough; a curved valley rejects every other step
_SLOW_FIT = 15  # iterations after which a fit near its minimum is taken to have large residuals


class DampedNewton(BatchMethod):
    """Besides the state, it keeps these for each problem.

    Attributes:
        local: The model at `x`, and `verdict` what it says of that point.
        exact: Whether the model's matrix is to be the true Hessian.
        stale: Whether it is not yet, so that the next call must be at `x` itself.
        escaping: Whether `x` is stationary and no solution, so that a step needs another direction.
        failures: Successive steps that were rejected or idle.
    """

    name = "damped-newton"

    def __init__(self, objective: Objective, players: Players, tol: float | None) -> None:
        super().__init__(players, objective.meter)
        check_number("tol", tol, at_least=0, optional=True)
        if not players.sides[0].valued:
            raise ValueError("With batched=True, a prox needs value(x), unless it is a projection.")
        self.objective, self.tol = objective, default_tol(self.eps) if tol is None else tol
        self._any_exact = self._any_escaping = False

    def start(self, state: BatchState) -> None:
        state.x = x = state.x.to(self.wide)
        self.local = self._expand(x, None)
        state.values = self._first = self.local.value
        state.end(~self.local.finite, Status.NON_FINITE)
        self.damping = torch.full_like(self._first, _FIRST_DAMPING)
        self.failures, self.scales = torch.zeros_like(self.damping), torch.zeros_like(x)
        self.stale = self.escaping = torch.zeros_like(state.running)
        self.exact = self.stale | self.objective.exact
        self.reach = x.abs().amax(1).clamp_min(1)
        self._first_size = self._first.abs() + self.local.gradient.abs().sum(1) * self.reach
        self.verdict = self._examine(x, self.local)
        self._conclude(state)

    def step(self, state: BatchState) -> None:
        x, here, running = state.x, self.local, state.running
        point, matrix, solved = self._propose(state)
        if self._any_escaping:
            point = choose(self.escaping, self._escape(state), point)
        point = self._representable(
            choose(running & ~self.stale & point.isfinite().all(1), point, x)
        )
        there = self._expand(point, self.exact if self._any_exact else None)
        verdict, move = self._examine(point, there), point - x

        bend = vecdot(move, times(matrix, move))
        predicted = (
            -vecdot(here.gradient, move) - bend / 2 + self._penalty(x) - self._penalty(point)
        )
        gain, rounding = here.value - there.value, self._rounding(x)
        ratio = (gain + rounding) / (predicted.clamp_min(0) + rounding)
        # Cancellation within f can hide a tiny decrease. A halved gradient then speaks for it.
        blur = rounding + self.eps**0.75 * here.value.abs() + 10 * self.eps * here.blur
        halved = verdict.error < self.verdict.error / 2
        ratio = torch.where(halved & (predicted <= blur) & (gain >= -blur), 1, ratio)
        good = torch.where(self.escaping, gain > rounding, ratio > _ACCEPT_RATIO) | self.stale
        accepted = running & good & there.finite

        self._adapt(accepted, ratio, solved, bend / vecdot(move, self.scales * move))
        progress = accepted & ((gain > rounding) | halved | self.stale)
        self.failures = torch.where(progress, 0, self.failures + 1)
        state.end(there.value == -torch.inf, Status.UNBOUNDED)
        state.x, self.local = choose(accepted, point, x), there.where(accepted, here)
        self.verdict = Verdict._make(
            new if new is None or old is None else choose(accepted, new, old)
            for new, old in zip(verdict, self.verdict)
        )
        state.counts = state.counts + running
        self._conclude(state)

    def _representable(self, x: Tensor) -> Tensor:
        rows = self.players.sides[0].rows
        return x if rows.space.eps < 1e-10 else rows.join(rows.split(x)).to(self.wide)

    def _penalty(self, x: Tensor) -> Tensor | float:
        return 0.0 if self.players.free else self.players.penalty(x)

    def _expand(self, x: Tensor, exact: Tensor | None) -> Local:
        local = self.objective.expand(x, exact)
        return local._replace(value=local.value + self._penalty(x))

    def _examine(self, x: Tensor, local: Local) -> Verdict:
        squared = 10 * x.shape[1] * torch.finfo(self.wide).eps  # J'J is convex but for this
        noise = torch.full_like(local.value, squared).masked_fill(self.exact, self.eps**0.75)
        decrease = (self._first - local.value).clamp_min(0)
        return examine(self.players, x, local, decrease, noise, self.tol, self.eps)

    def _rounding(self, x: Tensor) -> Tensor:
        local = self.local
        terms = vecdot(local.gradient.abs(), x.abs()) if self.objective.exact else local.blur / 10
        return 10 * self.eps * (local.value.abs() + terms) + torch.finfo(self.wide).tiny

    # The step

    def _propose(self, state: BatchState) -> tuple[Tensor, Tensor, Tensor]:
        """The model's minimiser, the model's matrix, and whether that minimiser was found."""
        x, gradient, matrix = state.x, self.local.gradient, self.local.matrix
        diagonal = matrix.diagonal(dim1=1, dim2=2).abs()
        if self.objective.exact:  # where f is almost linear, the first step is as long as x
            diagonal = diagonal.fmax(gradient.abs() / self.reach.unsqueeze(1))
        remembered = self.scales.clamp(diagonal, diagonal / self.eps)
        self.scales = torch.where(diagonal > 0, remembered, self.scales)
        scales = torch.where(self.scales > 0, self.scales, 1)

        attempts = _FACTORISATIONS if self.objective.exact or self._any_exact else 1
        for attempt in range(attempts):
            damped = matrix + (self.damping.unsqueeze(1) * scales).diag_embed()
            factor, info = torch.linalg.cholesky_ex(damped)
            failed = info > 0
            if attempt == 0 and attempts > 1 and (free := self.verdict.free) is not None:
                # Negative curvature along what a bound holds is no reason to damp the rest.
                face = matrix * free.unsqueeze(1) * free.unsqueeze(2)
                matrix = choose(failed, face + ((1 - free) * scales).diag_embed(), matrix)
            else:
                raised = (10 * self.damping).fmax((10 * _FIRST_DAMPING * self.damping).sqrt())
                self.damping = torch.where(failed & ~self.escaping, raised, self.damping)
        if self.players.free:
            half = torch.linalg.solve_triangular(factor, gradient.unsqueeze(2), upper=False)
            move = torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(2)
            return choose(failed, x, x - move), matrix, ~failed
        step = 0.95 / stiffness(damped, entrywise=self.players.entrywise)
        point, _, solved = solve_model(self.players, x, gradient, damped, step, symmetric=True)
        return choose(failed, x, point), matrix, solved & ~failed

    def _escape(self, state: BatchState) -> Tensor:
        """Each failure halves the length, and turns the direction, which a bound may block."""
        length = (-0.5) ** self.failures
        return self.players.nearest(state.x + length.unsqueeze(1) * self.way_out(state))

    def way_out(self, state: BatchState) -> Tensor:
        """A move from a stationary point that is no solution."""
        height = self.local.value.abs() + self._first - self.local.value
        return self.verdict.downward() * torch.where(height > 0, height, 1).sqrt().unsqueeze(1)

    def _adapt(self, accepted: Tensor, ratio: Tensor, solved: Tensor, curvature: Tensor) -> None:
        """After a rejection, a damping as large as the `curvature` along the step halves it."""
        eased = self.damping * (1 - (2 * ratio - 1) ** 3).clamp(_FASTEST_FALL, 2)
        eased = torch.where(solved, eased, 2 * self.damping)
        raised = (self.damping * 2 ** (1 + self.failures)).fmax(curvature.nan_to_num(0.0, 0.0))
        damping = torch.where(accepted, eased, raised).clamp_min(self.eps**2)
        self.damping = torch.where(self.escaping | self.stale, _FIRST_DAMPING, damping)

    # The verdict

    def _conclude(self, state: BatchState) -> None:
        self.judge(state, self.failures >= _PATIENCE)
        self._any_exact, self._any_escaping = self.read(state, self.exact, self.escaping)

    def judge(self, state: BatchState, stuck: Tensor) -> None:
        local, verdict, tol = self.local, self.verdict, self.tol
        state.values, state.residuals = local.value, verdict.error
        decrease = (self._first - local.value).clamp_min(0)
        finest = resolution(tol, self.eps)
        zero = finest**2 * (local.energy + decrease * self.objective.exact)
        # A gain of tol times f may still hide half of the digits, so go on while steps succeed.
        share = torch.full_like(zero, finest).masked_fill(self.failures >= _RETRIES, tol)
        blur = (self.eps * local.blur).minimum(tol * decrease)
        negligible = share * local.value.abs() + zero + blur
        stationary = verdict.error <= tol
        flat = stationary & verdict.convex & (verdict.pivot < self.eps ** (2 / 3))
        passed = stationary & verdict.convex & (verdict.gain <= negligible)

        if not self.objective.exact:
            # Where the answer is 0 the terms vanish with the residuals, which then decide alone.
            vanished = local.value <= min(self.eps, 1e-7) ** 4 * self._first
            fall = (local.value / self._first).sqrt().nan_to_num(0.0)
            state.residuals = torch.where(vanished, fall.minimum(verdict.error), verdict.error)
            state.end(vanished | (stationary & (local.value <= zero)), Status.CONVERGED)
            # J'J cannot tell a minimum where it is singular, and is slow on large residuals.
            singular = flat | (stationary & ~verdict.convex)
            slow = (state.counts >= _SLOW_FIT) & (verdict.gain <= _ACCEPT_RATIO * local.value)
            self.stale = ~self.exact & (singular | ((slow | stuck) & ~passed))
            self.exact = self.exact | self.stale
            passed, stuck = passed & ~self.stale, stuck & ~self.stale

        escaping = stationary & ~verdict.convex & ~self.stale
        self.failures = self.failures.masked_fill(escaping & ~self.escaping, 0)
        self.escaping, stuck = escaping, stuck & (self.failures > 0)
        # Far along a flat valley, rounding hides the slope, so the horizon is nearer there.
        growth, fall = state.x.abs().amax(1) / self.reach, decrease / self._first_size
        state.end(flat & (growth.minimum(fall) > self.eps**-0.75), Status.UNBOUNDED)
        horizon = self.space.horizon
        state.end((growth > horizon) & (fall > horizon**0.5), Status.UNBOUNDED)
        # A stationary point stands once nothing lower can be found.
        state.end(passed | (stuck & stationary), Status.CONVERGED)
        state.end(stuck & (verdict.error <= self.eps**0.25), Status.PRECISION_LIMIT)
        state.end(stuck, Status.STALLED)
