"""A batch of linear models with proximal maps, solved by a fixed number of Newton steps.

The equation is `u = prox(u - t (slope + M (u - x)))`. For a symmetric M, the steps are searched on
the forward-backward envelope of Patrinos and Bemporad (2013), and so always descend.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchprox.core.rounding import SUM_EPSILONS
from torchprox.layers.players import Players
from torchprox.numerics import linalg
from torchprox.numerics.stacks import choose, times

_ROUNDS = 4  # a caller that needs more raises its damping instead
_FRACTIONS = (0.0, 1 / 16, 1 / 4, 1 / 2, 1.0)  # of the way from the proximal step to Newton's
_FORCING = 0.03  # the fall of the residual at which a model counts as solved


class Solution(NamedTuple):
    """`point` is an output of the maps, and `subgradient` the one that they gave there."""

    point: Tensor
    subgradient: Tensor
    solved: Tensor


def gershgorin_bound(matrices: Tensor, *, entrywise: bool) -> Tensor:
    """Gershgorin's diagonal bound on matrices: in each variable's units, or a column."""
    sizes = matrices.abs()
    if not entrywise:
        return sizes.sum(2).amax(1, keepdim=True)
    weights = sizes.diagonal(dim1=1, dim2=2).rsqrt().nan_to_num(1.0, 1.0)
    return times(sizes, weights) / weights


def newton_matrix(derivative: Tensor, jacobian: Tensor, step: Tensor) -> Tensor:
    """The Jacobian of `z - prox(z - step F(z))`, from those of the map and of F."""
    if derivative.ndim == 2:
        matrix = jacobian * (derivative * step).unsqueeze(-1)
        matrix.diagonal(dim1=1, dim2=2).add_(1 - derivative)
        return matrix
    identity = torch.eye(jacobian.shape[1], dtype=jacobian.dtype, device=jacobian.device)
    return (identity - derivative) + derivative @ jacobian * step.unsqueeze(-1)


def solve_model(
    players: Players, x: Tensor, slope: Tensor, matrix: Tensor, step: Tensor, *, symmetric: bool
) -> Solution:
    """`step` must be below the inverse of the matrix's `gershgorin_bound`."""

    def merit(u: Tensor) -> Tensor:
        there = slope + times(matrix, u - x)
        image = players.prox(u - step * there, step)
        gap = vecdot(image - u, (image - u) / step)
        if not symmetric:
            return gap
        model = vecdot(slope + there, u - x) / 2 + vecdot(there, image - u)
        return model + gap / 2 + players.penalty(image)

    u = x
    for count in range(_ROUNDS):
        image, derivative = players.linearise(u - step * (slope + times(matrix, u - x)), step)
        if not count:
            first = vecdot(image - u, (image - u) / step)
        newton = u + linalg.solve_ex(newton_matrix(derivative, matrix, step), image - u)[0]
        u, least = image, torch.full_like(first, torch.inf)
        for fraction in _FRACTIONS:
            trial = image.lerp(newton, fraction)
            value = merit(trial)
            u, least = choose(value <= least, trial, u), value.fmin(least)
    shifted = u - step * (slope + times(matrix, u - x))
    image = players.prox(shifted, step)
    rounding = (SUM_EPSILONS * players.eps) ** 2 * vecdot(shifted, shifted / step)
    solved = vecdot(image - u, (image - u) / step) <= _FORCING**2 * first + rounding
    return Solution(image, (shifted - image) / step, solved)
