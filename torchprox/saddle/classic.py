"""BAXG as published: Algorithm 1 of https://arxiv.org/abs/2003.11758.

Its Algorithm 2 is `subproblem.accelerated_projections`, which `inner="pagd"` selects. Without a
given Lipschitz constant, the method starts afresh whenever its estimate proves too low.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.numerics.extragradient import backtrack
from torchprox.saddle.baselines import AveragedState, PublishedMethod
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem
from torchprox.saddle.subproblem import Basis, InnerSolver, Subproblem

_LEAST_LIPSCHITZ = 1e-2  # of |A|; linear f and h have L = 0, which would make the step infinite


@dataclass(kw_only=True)
class ClassicState(AveragedState):
    """`aggregate` minimises the estimate sequence (24) without the constraint, and `z` with it."""

    aggregate: Tensor
    basis: Basis


class ClassicMethod(PublishedMethod[ClassicState]):
    name = "baxg-classic"

    def __init__(self, problem: Problem, options: SaddleOptions) -> None:
        super().__init__(problem, options)
        self._inner = InnerSolver(problem, options.inner)

    def iterate(self, state: ClassicState) -> None:
        backtrack(state, self._attempt)

    def _attempt(self, state: ClassicState) -> bool:
        """Steps 5 to 8 of Algorithm 1. False if L proved too low."""
        problem, k, z = self.problem, state.cycle_steps + 1, state.z
        lipschitz = float(state.curvatures.max())
        A_k, a_k = k * k / (4 * lipschitz), (2 * k - 1) / (4 * lipschitz)

        # Step 5: the point between x and z at which the gradient is taken.
        x_hat = state.x.lerp(z, a_k / A_k)
        gradient = self.oracle.attempt(x_hat)[1] if k > 1 else state.gradient

        # Step 6: from z to z_hat, implicitly in the coupling, to the accuracy (34).
        w0, v0 = problem.split(gradient + problem.skew(z))
        subproblem = Subproblem(problem.split(z)[1], w0, v0, a_k / 2, a_k / 2, published=True)
        move = self._inner.solve(subproblem, state.basis, state.operator_norm).move

        # Step 7.
        x = torch.add(x_hat, move, alpha=a_k / A_k)
        sample = self.oracle.evaluate(x)
        if self.raise_lipschitz(state, x - x_hat, gradient, sample):
            self.restart(state)
            return False

        # Step 8: add a linear term to the estimate sequence, and minimise it.
        slope = sample.gradient + problem.skew(z + move)
        state.aggregate = torch.add(state.aggregate, slope, alpha=-a_k / 2)
        state.z = problem.prox(state.aggregate, A_k / 2)
        state.cycle_steps, state.step_size = k, a_k
        self.accept(state, x, sample)
        return True

    def init(self, x: Tensor) -> ClassicState:
        return ClassicState(**self.common_fields(x), z=x, aggregate=x, basis=self._inner.allocate())

    def set_up(self, state: ClassicState) -> None:
        super().set_up(state)
        if self.options.lipschitz is None:
            least = _LEAST_LIPSCHITZ * state.operator_norm
            state.curvatures[:] = max(state.curvatures.max(), least)

    def restart(self, state: ClassicState) -> None:
        state.z, state.aggregate, state.cycle_steps = state.x, state.x, 0
