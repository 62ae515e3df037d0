"""An inexact resolvent: solve `u - x + gamma F(u) = 0` by Newton's method with GMRES.

Jacobian products are finite differences, so F needs no derivative of any kind.
"""

import math

import torch
from torch import Tensor

from torchprox.core.oracle import Oracle, Sample
from torchprox.numerics.gmres import gmres_cycle

_MAX_NEWTON_STEPS = 30
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.125)  # beyond these, it is better to try a smaller gamma
_SUFFICIENT_DECREASE = 0.1  # Armijo's constant
_MIN_FORCING, _MAX_FORCING = 1e-6, 0.1  # differences allow no less, and Newton needs no more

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
        step = gmres_cycle(space, product, -equation, forcing, min(basis_size, space.size))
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
