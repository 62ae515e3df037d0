"""Chen, Lan and Ouyang's accelerated primal-dual method, with PDLP's restarts and primal weight."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchprox.core.result import Status
from torchprox.saddle.base import MAX_BACKTRACKS, SaddleMethod, balanced_weight
from torchprox.saddle.baselines import AveragedState

_STEPS = 10  # per iteration: the KKT test costs as much as two of them


@dataclass(kw_only=True)
class PrimalDualState(AveragedState):
    """`x` is the better of `mean` and `leader`.

    Attributes:
        previous: The leader one step ago.
        anchor: Where the cycle began, with the weighted residual `first_error`.
        weight: The primal weight omega, which trades the primal step against the dual one.
        seen: The largest secant slopes in this cycle.
    """

    mean: Tensor
    previous: Tensor
    anchor: Tensor
    weight: float = 1.0
    first_error: float = 0.0
    last_error: float = 0.0
    total: int = 0
    seen: np.ndarray = field(default_factory=lambda: np.zeros(2))


class PrimalDualMethod(SaddleMethod[PrimalDualState]):
    name = "primal-dual"

    def init(self, x: Tensor) -> PrimalDualState:
        return PrimalDualState(**self.common(x), leader=x, mean=x, previous=x, anchor=x)

    def begin(self, state: PrimalDualState) -> None:
        self.probe_curvatures(state)

    def restart(self, state: PrimalDualState) -> None:
        state.leader = state.mean = state.previous = state.anchor = state.x
        state.first_error = state.last_error = self._error(state, state.residuals)
        state.count, state.seen = 0, np.zeros(2)

    @staticmethod
    def _error(state: PrimalDualState, residuals: np.ndarray) -> float:
        return math.hypot(residuals[0] / state.weight**0.5, residuals[1] * state.weight**0.5)

    def advance(self, state: PrimalDualState) -> None:
        for _ in range(MAX_BACKTRACKS):
            if self._run_block(state):
                break
            self.restart(state)
        else:
            state.status = Status.STALLED
            return
        error = self._error(state, state.residuals)
        stalls = state.last_error < error <= 0.8 * state.first_error
        state.last_error = error
        if error <= 0.2 * state.first_error or stalls or state.count >= 0.36 * state.total:
            moves = self.problem.squares(state.x - state.anchor)
            state.weight = balanced_weight(state.weight, *moves)
            if self.options.lipschitz is None:
                state.curvatures = np.maximum(1.2 * state.seen, 0.5 * state.curvatures)
            self.restart(state)

    def _run_block(self, state: PrimalDualState) -> bool:
        """False, with only the curvature estimates changed, if those proved too low."""
        problem = self.problem
        (primal_l, dual_l), norm = state.curvatures.tolist(), state.norm
        mean, leader, previous = state.mean, state.leader, state.previous
        for t in range(state.count + 1, state.count + _STEPS + 1):
            share = 2 / (t + 1)
            tau = 1 / (2 * primal_l / t + state.weight * norm)
            sigma = 1 / (2 * dual_l / t + norm / state.weight)
            middle = mean.lerp(leader, share)
            gradient = self.oracle.attempt(middle)[1] if t > 1 else state.gradient
            (w, v), (gw, gv) = problem.split(leader), problem.split(gradient)
            ahead = previous[: len(w)].lerp(w, 2 - 1 / t)
            v = problem.dual.prox(torch.add(v, gv - problem.A.adjoint(ahead), alpha=-sigma), sigma)
            w = problem.primal.prox(torch.add(w, gw + problem.A.times(v), alpha=-tau), tau)
            previous, leader = leader, torch.cat([w, v])
            mean = mean.lerp(leader, share)

        other = self.oracle.evaluate(leader)
        sample = self.oracle.evaluate(mean)
        if not (sample.finite and other.finite):
            state.curvatures = 4 * state.curvatures + norm
            return False
        if self.options.lipschitz is None:
            seen = self.secants(mean - middle, sample.gradient - gradient, sample.gradient_norm)
            state.seen = np.maximum(state.seen, seen)
            # Curvature that is small beside the coupling's share of 1 / step does no harm.
            slack = 0.05 * norm * np.array([state.weight, 1 / state.weight])
            if (seen > 1.5 * state.curvatures + slack).any():
                most = 10 * state.curvatures + 200 * slack
                state.curvatures = np.maximum(state.curvatures, np.minimum(1.5 * seen, most))
                return False
        state.mean, state.leader, state.previous = mean, leader, previous
        state.count, state.total, state.step_size = t, state.total + _STEPS, tau
        points = (mean, sample), (leader, other)
        skews = [problem.skew(x) for x, _ in points]
        errors = [
            self._error(state, problem.norms(x, own.gradient, skew)[:, 0])
            for (x, own), skew in zip(points, skews)
        ]
        better = int(errors[1] < errors[0])
        self.adopt(state, *points[better], skews[better])
        return True
