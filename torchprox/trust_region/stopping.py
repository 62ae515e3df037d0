"""The evidence on which a trust-region run ends: negligible steps, rounding, or divergence."""

import math

from torchprox.core.oracle import Oracle, Sample
from torchprox.core.result import Status
from torchprox.trust_region.options import TrustRegionOptions
from torchprox.trust_region.state import TrustRegionState
from torchprox.trust_region.subproblem import Exit, Step

MAX_IDLE_STEPS = 5


class Stopping:
    def __init__(self, oracle: Oracle, options: TrustRegionOptions) -> None:
        self._oracle, self._options = oracle, options

    @property
    def tol(self) -> float:
        return self._oracle.tolerance(self._options.tol)

    def rounding(self, value: float) -> float:
        eps = self._oracle.eps
        return (10 * eps if eps < 1e-5 else eps) * abs(value)

    def gradient_vouches(self, state: TrustRegionState, step: Step, trial: Sample) -> bool:
        """Cancellation within f can hide a tiny decrease. A halved gradient then speaks for it."""
        blur = self._oracle.eps**0.75 * abs(state.value)
        hidden = step.decrease <= blur and abs(trial.value - state.value) <= blur
        return hidden and trial.gradient_norm < state.residual / 2

    def is_near(self, residual: float, idle_steps: int) -> bool:
        """Near a verdict CG goes on past its target, as a loose solve can miss a flat valley."""
        return residual <= self.tol or idle_steps > 0

    def note_step(self, state: TrustRegionState, step: Step, size: float, rounding: float) -> None:
        """Take in the accepted step that led to `state.x`, whose norm is `size`."""
        tol, inside = self.tol, step.exit is not Exit.BOUNDARY
        negligible = tol * abs(state.value) + tol**3 * (state.first_value - state.value)
        short = step.decrease <= negligible or state.step_length <= tol**0.5 * max(1.0, size)
        state.settled = inside and short and self.is_near(state.last_residual, state.idle_steps)
        idle = step.decrease <= rounding and state.residual > state.last_residual / 2
        state.idle_steps = state.idle_steps + 1 if idle and (inside or state.ratio < 0.99) else 0

        horizon = self._oracle.space.horizon
        depth = state.first_residual * state.reach + abs(state.first_value) + 1
        if size > horizon * state.reach or state.value < -horizon * depth:
            state.status = Status.UNBOUNDED

    def note_limit(self, state: TrustRegionState, newton_length: float) -> None:
        """No step helps. At the default `tol`, a Newton step within rounding of x is success."""
        eps, size = self._oracle.eps, self._oracle.space.norm(state.x)
        eligible = self._options.tol is None and self._options.curvature != "quasi-newton"
        # A stiff problem can fake a short Newton step, so the gradient must be small for f too.
        height = abs(state.value) + eps * abs(state.first_value)
        flat = state.residual * size <= 10 * math.sqrt(eps) * height
        state.resolved = eligible and flat and newton_length <= eps ** (2 / 3) * size
        rounding = state.idle_steps or state.residual <= eps**0.25 * state.first_residual
        state.status, state.settled = Status.PRECISION_LIMIT if rounding else Status.STALLED, True

    def may_hold(self, state: TrustRegionState) -> bool:
        """Whether only curvature and the gradient's scale remain to be checked."""
        small = state.residual <= self.tol and (state.settled or not state.residual)
        return state.status is not Status.UNBOUNDED and (small or self._at_rounding(state))

    def holds(self, state: TrustRegionState) -> bool:
        return state.residual <= self.tol * min(1, state.gradient_scale) or self._at_rounding(state)

    @staticmethod
    def _at_rounding(state: TrustRegionState) -> bool:
        return state.resolved and state.status in (Status.PRECISION_LIMIT, Status.STALLED)
