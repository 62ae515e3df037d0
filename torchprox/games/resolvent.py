"""An inexact resolvent: solve `u - x + gamma F(u) = 0` by Newton's method with GMRES.

Jacobian products are finite differences, so F needs no derivative of any kind.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Oracle, Product, Sample
from torchprox.core.space import Space

_MAX_NEWTON_STEPS = 30
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.125)  # beyond these, it is better to try a smaller gamma
_SUFFICIENT_DECREASE = 0.1  # Armijo's constant
_MIN_FORCING, _MAX_FORCING = 1e-6, 0.1  # differences allow no less, and Newton needs no more
_BREAKDOWN = 1e-14  # a new basis vector this short, beside its column, is only rounding

# GMRES gains little on a rotation until its basis is full, so it gets as many vectors as fit.
# Each pair is the most vectors, and the most numbers in them.
_BASIS_BUDGETS = ((1000, 2**22), (100, 2**25))
BATCH_KRYLOV_SIZE = 10  # also the least; on noisy batches a larger basis only costs calls


def krylov_size(variables: int) -> int:
    sizes = [min(vectors, numbers // variables) for vectors, numbers in _BASIS_BUDGETS]
    return max(BATCH_KRYLOV_SIZE, *sizes)


def resolve(
    field: Oracle,
    x: Tensor,
    at_x: Sample,
    gamma: float,
    lipschitz: float,
    accuracy: float,
    basis_size: int,
) -> tuple[Tensor, Sample] | None:
    """A point u with `|u - x + gamma F(u)| <= accuracy |u - x|` and the sample there, or None."""
    space = field.space
    u, at_u, equation = x, at_x, gamma * at_x.gradient
    error, distance = gamma * at_x.gradient_norm, 0.0
    spacing = math.sqrt(field.eps) * (1 + space.norm(x))
    for _ in range(_MAX_NEWTON_STEPS):

        def product(vector: Tensor, u: Tensor = u, image: Tensor = at_u.gradient) -> Tensor:
            change = field.evaluate(torch.add(u, vector, alpha=spacing)).gradient - image
            return torch.add(vector, change, alpha=gamma / spacing)

        # Solve the linear system just well enough for one step to meet the accuracy.
        expected_distance = max(distance, error / (1 + gamma * lipschitz))
        forcing = min(max(0.5 * accuracy * expected_distance / error, _MIN_FORCING), _MAX_FORCING)
        step = gmres(space, product, -equation, forcing, min(basis_size, space.size))
        if step is None:
            return None
        for length in _STEP_LENGTHS:
            trial = space.rounded(torch.add(u, step, alpha=length))
            at_u, offset = field.evaluate(trial), trial - x
            equation = torch.add(offset, at_u.gradient, alpha=gamma)
            new_error, distance = map(math.sqrt, space.dots((equation, equation), (offset, offset)))
            if at_u.finite and new_error < (1 - _SUFFICIENT_DECREASE * length) * error:
                break
        else:
            return None
        u, error = trial, new_error
        if error <= accuracy * distance:
            return u, at_u
    return None


def gmres(space: Space, product: Product, side: Tensor, tol: float, size: int) -> Tensor | None:
    """One cycle from zero, to a relative residual of `tol`. None if a product is not finite."""
    norm = space.norm(side)
    basis = side.new_empty(size + 1, len(side))
    basis[0] = side / norm
    hessenberg = np.zeros((size + 1, size))
    # The residual is 1 / |null|, for the Hessenberg matrix's left null vector that starts at 1.
    null = np.ones(1)
    for count in range(1, size + 1):
        known, image = basis[:count], product(basis[count - 1])
        overlaps = space.total(known @ image)
        image = image - overlaps @ known
        length = space.total(image.dot(image)).sqrt()
        column = np.array(torch.cat([overlaps, length[None]]).tolist())
        if not np.isfinite(column).all():
            return None
        hessenberg[: count + 1, count - 1] = column
        if column[-1] <= _BREAKDOWN * np.abs(column).max():
            break
        null = np.append(null, -(null @ column[:-1]) / column[-1])
        if tol * np.linalg.norm(null) >= 1:
            break
        basis[count] = image / length
    weights = np.linalg.lstsq(
        hessenberg[: count + 1, :count], norm * np.eye(count + 1)[0], rcond=None
    )[0]
    return space.to_device(weights) @ basis[:count]
