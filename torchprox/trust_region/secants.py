"""Quasi-Newton steps first, for as long as Hessian products would not pay.

Far from a solution of a large problem, a step from L-BFGS gains about as much as a Newton step that
costs dozens of products. So such a run begins with those, in the same trust region, and turns to
Newton's method for good once they slow down. That rule and the diagonal scaling are our heuristics.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import AutogradOracle
from torchprox.core.space import Box, Space
from torchprox.trust_region.curvature import Source, sample_at
from torchprox.trust_region.iteration import Model, Trial
from torchprox.trust_region.newton import Newton, NewtonState
from torchprox.trust_region.options import TrustRegionOptions
from torchprox.trust_region.subproblem import Step

_LEAST_SIZE = 1000  # variables; on fewer, Newton's method is near its fast phase from the start
_MEMORY_RANGE, _MEMORY_ENTRIES = (3, 100), 2**24
_STEPS = 10  # in one iteration, which then costs about as much as one of Newton's
_SLOW = 1e-4  # an iteration's gain, over the value or the gain so far
_FIRST_MOVE = 0.01  # of the start's size; it only has to measure a curvature
_FLAT_GROWTH = 4.0  # of the step, where f showed no curvature
_SQUARES_DECAY = 0.95
_LEAST_SQUARE = 0.01  # of the mean; else a variable that has met no curvature would fly off


@dataclass
class Secants:
    """A ring of the latest steps s, in `vectors[0]`, and the gradient's changes y along them.

    Attributes:
        products: `<s_i, y_j>`, where j is no older than i.
        squares: A running sum of the y's squares, which gives each variable its scale.
        scale: The multiple of `metric` from which the inverse Hessian is built up.
        pays: False once the run has turned to Newton's method.
    """

    vectors: Tensor
    squares: Tensor
    products: np.ndarray
    scale: float = 0.0
    added: int = 0
    pays: bool = True

    def metric(self, space: Space) -> Tensor:
        typical = space.total(self.squares.sum()) / space.size
        return (self.squares / typical).nan_to_num_(0.0).add_(_LEAST_SQUARE).rsqrt_()

    def add(self, space: Space, s: Tensor, y: Tensor) -> None:
        curvature, square = space.dots((s, y), (y, y))
        if not 0 < curvature < math.inf or not 0 < square < math.inf:
            self.scale *= _FLAT_GROWTH
            return
        place, count = self.added % len(self.products), min(self.added + 1, len(self.products))
        self.vectors[0, place], self.vectors[1, place], self.added = s, y, self.added + 1
        self.products[:count, place] = space.read(self.vectors[0, :count] @ y)
        self.squares = torch.addcmul(self.squares * _SQUARES_DECAY, y, y, value=1 / square)
        self.scale = curvature / space.dot(y, y * self.metric(space))

    def inverse_times(self, space: Space, gradient: Tensor) -> Tensor:
        """The two-loop recursion, with each loop as one triangular solve."""
        count = min(self.added, len(self.products))
        if not count:
            return gradient * self.scale
        (s, y), age = self.vectors[:, :count], (np.arange(count) - self.added) % count
        triangle = self.products[:count, :count] * (age[:, None] <= age)
        first = np.linalg.solve(triangle, space.read(s @ gradient))
        middle = torch.addmv(gradient, y.T, space.to_device(-first))
        middle.mul_(self.metric(space)).mul_(self.scale)
        second = np.linalg.solve(triangle.T, triangle.diagonal() * first - space.read(y @ middle))
        return torch.addmv(middle, s.T, space.to_device(second))


class _SecantModel:
    """The L-BFGS model along its own minimiser."""

    def __init__(self, space: Space, gradient: Tensor, secants: Secants) -> None:
        self._ascent = ascent = secants.inverse_times(space, gradient)
        square, self._slope = space.dots((ascent, ascent), (ascent, gradient))
        self.length = math.sqrt(square)

    def step(self, radius: Any) -> Step:
        fraction = radius / self.length if radius < self.length else 1.0
        reduction = fraction * (1 - fraction / 2) * self._slope
        return Step(self._ascent * -fraction, reduction, fraction < 1, truncated=fraction == 1)


@dataclass(kw_only=True)
class SecantState(NewtonState):
    secants: Secants


class SecantsFirst(Newton):
    def init(self, x: Tensor) -> SecantState:
        least, most = _MEMORY_RANGE
        memory = self.options.memory or min(max(_MEMORY_ENTRIES // self.space.size, least), most)
        zeros = self.space.zeros
        secants = Secants(zeros(2, memory), zeros(), np.zeros((memory, memory)))
        return SecantState(**vars(super().init(x)), secants=secants)

    @staticmethod
    def _uses_secants(state: Any) -> bool:
        """They would say nothing of the next batch's loss."""
        return state.secants.pays and state.steadiness.credit > 0

    def step(self, state: Any) -> None:
        if not self._uses_secants(state):
            return super().step(state)
        before = state.value
        for _ in range(_STEPS):
            ended = state.residual <= self.tol or self.is_stuck(state) or self.has_run_away(state)
            if ended:
                break
            super().step(state)
        gained = state.first_value - state.value
        if ended or not before - state.value > _SLOW * min(abs(state.value), gained):
            state.secants.pays = False
            self.restart_at(state, True, self.evaluate(state, state.x))
            if state.value >= before:  # so that every iteration moves or ends the run
                super().step(state)

    def begin(self, state: Any) -> None:
        super().begin(state)
        state.secants.added, state.secants.pays = 0, True
        state.secants.squares = self.space.zeros()
        state.secants.scale = _FIRST_MOVE * state.start_size / (state.residual or 1.0)

    def evaluate(self, state: Any, x: Tensor) -> Trial:
        if not self._uses_secants(state):
            return super().evaluate(state, x)
        sample, hessian = sample_at(self.oracle, x, Source.DIFFERENCES)  # which builds no graph
        return Trial(x, *sample, hessian)

    def build_model(self, state: Any) -> Model:
        if not self._uses_secants(state):
            return super().build_model(state)
        state.radius = state.radius or min(state.start_size, self.max_radius)
        return _SecantModel(self.space, state.gradient, state.secants)

    def after_step(self, state: Any, accepted: bool, step: Step, before: Trial) -> None:
        if not self._uses_secants(state):
            return super().after_step(state, accepted, step, before)
        state.secants.add(self.space, state.x - before.point, state.gradient - before.gradient)

    def test_optimality(self, state: Any, model: Model) -> None:
        if not self._uses_secants(state):
            super().test_optimality(state, model)

    def extras(self, state: Any) -> dict[str, Any]:
        if state.source is Source.UNDECIDED and state.secants.added:
            return {"info": {"curvature": "quasi-newton"}}
        return super().extras(state)


def newton_for(oracle: AutogradOracle, options: TrustRegionOptions, box: Box | None) -> Newton:
    """Secants come first on a large problem with no bounds, if the user chose no other way."""
    free_choice = (options.curvature, options.subproblem) == ("auto", "cg") and options.memory != 0
    suits = free_choice and box is None and oracle.space.size > _LEAST_SIZE
    return (SecantsFirst if suits else Newton)(oracle, options, box)
