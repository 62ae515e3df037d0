"""The same saddle problem in units that suit a first-order method."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox.core.equilibrate import geometric_mean, inverse_root
from torchprox.core.oracle import AutogradOracle, NoSecondDerivative
from torchprox.saddle.problem import Problem
from torchprox.saddle.structure import Expansion

_TOLERATED = 100.0  # a spread of A's rows or columns to which the gradient methods adapt unaided


class _ScaledOracle(AutogradOracle):
    past_start = True

    def __init__(self, problem: Problem, scale: Tensor) -> None:
        oracle, self._box = problem.oracle, problem.box()
        super().__init__(oracle.space, oracle.meter)
        self._oracle, self._scale, self.eps = oracle, scale, oracle.eps

    def call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._oracle.call((x * self._scale).clamp(*self._box))
        return value, gradient * self._scale

    def call_with_graph(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor | None], list[Tensor]]:
        raise NoSecondDerivative("Only first-order methods work on a rescaled problem.")


def rescaled(problem: Problem, expansion: Expansion | None = None) -> Problem:
    """Rescale the sides whose maps act entry by entry, if A's entries are known.

    A method that takes gradient steps on f and h passes their `expansion`. Then a side is left
    alone if that would make its Hessian less even, and both are if A is nearly even already.
    """
    movable = [side.separable for side in problem.sides]
    if problem.A.explicit is None or not any(movable):
        return problem
    scales = _factors(problem, movable)
    if expansion is not None:
        if max(torch.stack([own.max() / own.min() for own in scales]).tolist()) <= _TOLERATED:
            return problem
        before, after = (_unevenness(problem, expansion, own) for own in (1.0, torch.cat(scales)))
        movable = [own and not new > 2 * old for own, old, new in zip(movable, before, after)]
        scales = _factors(problem, movable)
    scaled = copy.copy(problem)
    scaled.scale = torch.cat(scales)
    scaled.oracle = _ScaledOracle(problem, scaled.scale)
    scaled.primal, scaled.dual = (
        side.rescaled(scale) if moves else side
        for side, scale, moves in zip(problem.sides, scales, movable)
    )
    scaled.A = problem.A.rescaled(*scales)
    return scaled


def _unevenness(problem: Problem, expansion: Expansion, scale: Tensor | float) -> list[float]:
    """For f and for h, the largest row of the scaled Hessian over a typical one; NaN if linear."""
    probes = (problem.space.random(seed).sign() * scale for seed in range(2))
    rows = torch.stack([expansion.times(probe) * scale for probe in probes]).abs().amax(0)
    return torch.cat([side.max() / geometric_mean(side) for side in problem.split(rows)]).tolist()


def _factors(problem: Problem, movable: list[bool]) -> list[Tensor]:
    matrix = problem.A.magnitudes
    if all(movable):  # equilibrate, then take Pock and Chambolle's diagonal step sizes
        rows, columns = problem.split(problem.A.units)
        values = matrix.scaled((rows, columns))
        scales = [
            own * inverse_root(matrix.sums(values, i)) for i, own in enumerate((rows, columns))
        ]
    else:
        scales = [inverse_root(matrix.largest(matrix.values, i)).square() for i in (0, 1)]
        scales = [
            own / geometric_mean(own) if moves else torch.ones_like(own)
            for own, moves in zip(scales, movable)
        ]
    return scales
