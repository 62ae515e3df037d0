"""The bilinear accelerated extragradient method as published (Algorithm 1)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core.result import Status
from torchprox.saddle.base import MAX_BACKTRACKS, SaddleMethod
from torchprox.saddle.baselines import AveragedState
from torchprox.saddle.inner import Basis, Subproblem
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem
from torchprox.saddle.subsolver import Subsolver


@dataclass(kw_only=True)
class ClassicState(AveragedState):
    """`leader` is z, the projection of `aggregate`, which minimises the estimate sequence."""

    aggregate: Tensor
    basis: Basis


class ClassicMethod(SaddleMethod[ClassicState]):
    """Without a given Lipschitz constant, it starts afresh whenever its estimate proves too low."""

    name = "baxg-classic"

    def __init__(self, problem: Problem, options: SaddleOptions) -> None:
        super().__init__(problem, options)
        self._subsolver = Subsolver(problem, options.inner)

    def init(self, x: Tensor) -> ClassicState:
        return ClassicState(
            **self.common(x), leader=x, aggregate=x, basis=self._subsolver.allocate()
        )

    def begin(self, state: ClassicState) -> None:
        self.probe_curvatures(state)
        if self.options.lipschitz is None:
            state.curvatures[:] = max(state.curvatures.max(), 1e-2 * state.norm)

    def restart(self, state: ClassicState) -> None:
        state.leader, state.aggregate, state.count = state.x, state.x, 0

    def advance(self, state: ClassicState) -> None:
        problem = self.problem
        for _ in range(MAX_BACKTRACKS):
            k, z, lipschitz = state.count + 1, state.leader, float(state.curvatures.max())
            gain, total = (2 * k - 1) / (4 * lipschitz), k * k / (4 * lipschitz)
            middle = state.x.lerp(z, gain / total)
            gradient = self.oracle.attempt(middle)[1] if k > 1 else state.gradient
            w0, v0 = problem.split(gradient + problem.skew(z))
            sub = Subproblem(problem.split(z)[1], w0, v0, gain / 2, gain / 2, 0.5, strict=True)
            move = self._subsolver.solve(sub, state.basis, state.norm).move
            point = torch.add(middle, move, alpha=gain / total)
            sample = self.oracle.evaluate(point)
            if not self.too_curved(state, point - middle, gradient, sample):
                slope = sample.gradient + problem.skew(z + move)
                state.aggregate = torch.add(state.aggregate, slope, alpha=-gain / 2)
                state.leader = problem.prox(state.aggregate, total / 2)
                state.count, state.step_size = k, gain
                return self.adopt(state, point, sample)
            self.restart(state)
        state.status = Status.STALLED
