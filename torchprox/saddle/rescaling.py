"""Runs a method on the rescaled problem for an optimizer, whose state must hold the scale."""

import functools
import math

import torch
from torch import Tensor

from torchprox.core.method import Method
from torchprox.core.result import Record
from torchprox.saddle.automatic import gradient_method
from torchprox.saddle.base import SaddleMethod, SaddleState
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem
from torchprox.saddle.scaling import can_rescale, scale_for, with_scale
from torchprox.saddle.structure import finite_part


def optimizer_method(problem: Problem, options: SaddleOptions) -> Method[SaddleState]:
    """As in `solve_saddle`, the published methods and a given L are left as they are."""
    if options.adapts and can_rescale(problem):
        return Rescaling(problem, options)
    return gradient_method(problem, options)


class Rescaling(Method[SaddleState]):
    """The scale is chosen at the first closure. It is in powers of two, and so adds no rounding."""

    def __init__(self, problem: Problem, options: SaddleOptions) -> None:
        super().__init__(problem.space, problem.oracle.meter)
        self._problem, self._options = problem, options
        self._inner: SaddleMethod[SaddleState] = gradient_method(problem, options)
        self._scale: Tensor | None = None

    def init(self, x: Tensor) -> SaddleState:
        state = self._inner.init(x)
        state.scale = torch.ones_like(x)
        return state

    def point(self, state: SaddleState) -> Tensor:
        assert state.scale is not None
        return state.x * state.scale

    def start(self, state: SaddleState) -> None:
        if not state.operator_norm and (scale := self._choose_scale(self.point(state))) is not None:
            state.x, state.scale = self.point(state) / scale, scale
        if state.scale is not self._scale:  # it is new, or from a checkpoint
            assert state.scale is not None
            problem, self._scale = self._problem, state.scale
            problem = (
                with_scale(problem, state.scale) if self.space.any(state.scale != 1) else problem
            )
            self._inner = gradient_method(problem, self._options)
        self._inner.start(state)

    def _choose_scale(self, x: Tensor) -> Tensor | None:
        """Secants stand in for the Hessian, since only gradients are the same on all ranks."""
        problem = self._problem
        x, length = problem.nearest(x), math.sqrt(problem.eps)
        gradient = functools.cache(lambda: problem.oracle.call(x)[1])

        def secant(move: Tensor) -> Tensor:
            before, point = gradient(), problem.nearest(x + length * move)
            return finite_part(problem.oracle.attempt(point)[1] - before) / length

        scale = scale_for(problem, secant)
        return None if scale is None else scale.log2().round().exp2()

    def step(self, state: SaddleState) -> None:
        self._inner.step(state)

    def tolerance(self, state: SaddleState) -> float:
        return self._inner.tol

    def scalars(self, state: SaddleState) -> Record:
        return self._inner.scalars(state)

    def explain(self, state: SaddleState) -> str:
        return self._inner.explain(state)
