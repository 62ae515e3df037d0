"""Extragradient and accelerated mirror-prox, which the BAXG paper compares itself with."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core.result import Status
from torchprox.saddle.base import MAX_BACKTRACKS, SaddleMethod, SaddleState


class ExtragradientMethod(SaddleMethod[SaddleState]):
    """Korpelevich's method, with the step 0.9 / (L + |A|)."""

    name = "extragradient"

    def init(self, x: Tensor) -> SaddleState:
        return SaddleState(**self.common(x))

    def begin(self, state: SaddleState) -> None:
        self.probe_curvatures(state)

    def restart(self, state: SaddleState) -> None:
        """There is no momentum."""

    def advance(self, state: SaddleState) -> None:
        problem, x = self.problem, state.x
        for _ in range(MAX_BACKTRACKS):
            state.step_size = step = float(0.9 / (state.curvatures.max() + state.norm))
            ahead = problem.prox(torch.add(x, state.gradient + state.skew, alpha=-step), step)
            sample = self.oracle.evaluate(ahead)
            if self.too_curved(state, ahead - x, state.gradient, sample):
                continue
            slope = sample.gradient + problem.skew(ahead)
            point = problem.prox(torch.add(x, slope, alpha=-step), step)
            sample = self.oracle.evaluate(point)
            if sample.finite or not self.too_curved(state, point - x, state.gradient, sample):
                return self.adopt(state, point, sample)
        state.status = Status.STALLED


@dataclass(kw_only=True)
class AveragedState(SaddleState):
    """`x` is a weighted mean of the `count` leading iterates since the last restart."""

    leader: Tensor
    count: int = 0


class MirrorProxMethod(SaddleMethod[AveragedState]):
    """Chen, Lan and Ouyang's accelerated mirror-prox (SAMP), with exact gradients."""

    name = "mirror-prox"

    def init(self, x: Tensor) -> AveragedState:
        return AveragedState(**self.common(x), leader=x)

    def begin(self, state: AveragedState) -> None:
        self.probe_curvatures(state)

    def restart(self, state: AveragedState) -> None:
        state.leader, state.count = state.x, 0

    def advance(self, state: AveragedState) -> None:
        problem = self.problem
        for _ in range(MAX_BACKTRACKS):
            t, z = state.count + 1, state.leader
            weight = 2 / (t + 1)
            state.step_size = step = float(t / (2 * (state.curvatures.max() + t * state.norm)))
            middle = state.x.lerp(z, weight)
            gradient = self.oracle.attempt(middle)[1] if t > 1 else state.gradient
            ahead = problem.prox(torch.add(z, gradient + problem.skew(z), alpha=-step), step)
            leader = problem.prox(torch.add(z, gradient + problem.skew(ahead), alpha=-step), step)
            point = state.x.lerp(ahead, weight)
            sample = self.oracle.evaluate(point)
            if not self.too_curved(state, point - middle, gradient, sample):
                state.leader, state.count = leader, t
                return self.adopt(state, point, sample)
            self.restart(state)
        state.status = Status.STALLED
