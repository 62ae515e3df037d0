"""The same saddle problem in units that suit a first-order method."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox.core.graph import NoSecondDerivative
from torchprox.core.oracle import AutogradOracle, Product
from torchprox.numerics.equilibrate import geometric_mean, inverse_root
from torchprox.saddle.operator import MatrixCoupling
from torchprox.saddle.problem import Problem

# The gradient methods adapt to this ratio of A's rows or columns unaided, and rescaling a problem
# that is more even slows them by a fifth.
_TOLERATED_SPREAD = 100.0
_HESSIAN_SPREAD_GROWTH = 2.0  # beyond this, an even A does not make up for an uneven Hessian


class _ScaledOracle(AutogradOracle):
    past_start = True

    def __init__(self, problem: Problem, scale: Tensor) -> None:
        oracle, self._box = problem.oracle, problem.box(scale)
        super().__init__(oracle.space, oracle.meter)
        self._oracle, self._scale, self.eps = oracle, scale, oracle.eps

    def call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._oracle.call((x * self._scale).clamp(*self._box))
        return value, gradient * self._scale

    def call_with_graph(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor | None], list[Tensor]]:
        raise NoSecondDerivative("Only first-order methods work on a rescaled problem.")


def rescaled(problem: Problem, hessian_times: Product | None = None) -> Problem:
    """Rescale the sides whose maps act entry by entry, if A's entries are known."""
    scale = scale_for(problem, hessian_times)
    return problem if scale is None else with_scale(problem, scale)


def can_rescale(problem: Problem) -> bool:
    return isinstance(problem.A, MatrixCoupling) and any(side.separable for side in problem.sides)


def scale_for(problem: Problem, hessian_times: Product | None) -> Tensor | None:
    """The user's point over the one that a method is to see. None leaves the problem alone.

    A method that takes gradient steps on f and h passes their Hessian. Then a side is left alone if
    that would make its Hessian less even, and both are if A is nearly even already.
    """
    A, movable = problem.A, [side.separable for side in problem.sides]
    if not (isinstance(A, MatrixCoupling) and any(movable)):
        return None
    scales = _factors(A, movable)
    if hessian_times is not None:
        spreads = torch.stack([scale.max() / scale.min() for scale in scales])
        if spreads.max().item() <= _TOLERATED_SPREAD:
            return None
        before = _hessian_spreads(problem, hessian_times, 1.0)
        after = _hessian_spreads(problem, hessian_times, torch.cat(scales))
        harmed = [new > _HESSIAN_SPREAD_GROWTH * old for old, new in zip(before, after)]
        scales = _factors(A, [moves and not harm for moves, harm in zip(movable, harmed)])
    return torch.cat(scales)


def with_scale(problem: Problem, scale: Tensor) -> Problem:
    assert isinstance(problem.A, MatrixCoupling)
    scaled, scales = copy.copy(problem), problem.split(scale)
    scaled.scale, scaled.oracle = scale, _ScaledOracle(problem, scale)
    scaled.primal, scaled.dual = (
        side.rescaled(own) if side.separable else side for side, own in zip(problem.sides, scales)
    )
    scaled.A = problem.A.rescaled(*scales)
    return scaled


def _hessian_spreads(
    problem: Problem, hessian_times: Product, scale: Tensor | float
) -> list[float]:
    """For f and for h, the largest row of the scaled Hessian over a typical one; NaN if linear."""
    probes = (problem.space.random(seed).sign() * scale for seed in range(2))
    rows = torch.stack([hessian_times(probe) * scale for probe in probes]).abs().amax(0)
    return torch.cat([side.max() / geometric_mean(side) for side in problem.split(rows)]).tolist()


def _factors(A: MatrixCoupling, movable: list[bool]) -> list[Tensor]:
    """Factors for A's rows and for its columns; ones on a side that cannot be rescaled."""
    matrix = A.magnitudes
    if all(movable):  # equilibrate, then take Pock and Chambolle's diagonal step sizes
        rows, columns = A.equilibration.split_with_sizes(A.shape)
        values = matrix.scaled((rows, columns))
        return [own * inverse_root(matrix.sums(values, i)) for i, own in enumerate((rows, columns))]
    scales = [inverse_root(matrix.largest(matrix.values, side)).square() for side in (0, 1)]
    return [
        scale / geometric_mean(scale) if moves else torch.ones_like(scale)
        for scale, moves in zip(scales, movable)
    ]
