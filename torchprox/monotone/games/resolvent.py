"""An inexact resolvent: solve `u - x + gamma F(u) = 0` by Newton's method with GMRES.

Jacobian products are finite differences, so F needs no derivative of any kind.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Oracle, Product, Sample
from torchprox.core.space import Space

_HALVINGS = 3


class Effort(NamedTuple):
    """`accuracy` is the equation's allowed residual, relative to |u - x|."""

    accuracy: float
    newton_steps: int
    krylov_size: int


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
        first = space.total(known @ image)
        image = image - first @ known
        second = space.total(known @ image)
        image = image - second @ known
        length = space.total(image.dot(image)).sqrt()
        column = np.array(torch.cat([first + second, length[None]]).tolist())
        if not np.isfinite(column).all():
            return None
        hessenberg[: count + 1, count - 1] = column
        if column[-1] <= 1e-14 * np.abs(column).max():
            break
        null = np.append(null, -(null @ column[:-1]) / column[-1])
        if tol * np.linalg.norm(null) >= 1:
            break
        basis[count] = image / length
    weights = np.linalg.lstsq(
        hessenberg[: count + 1, :count], norm * np.eye(count + 1)[0], rcond=None
    )[0]
    return space.to_device(weights) @ basis[:count]


def resolve(
    field: Oracle, x: Tensor, at_x: Sample, gamma: float, slope: float, effort: Effort
) -> tuple[Tensor, Sample] | None:
    """The point u and the sample there, or None. `slope` estimates F's Lipschitz constant."""
    space = field.space
    u, sample, equation = x, at_x, gamma * at_x.gradient
    error, distance = gamma * at_x.gradient_norm, 0.0
    spacing = math.sqrt(field.eps) * (1 + space.norm(x))
    for _ in range(effort.newton_steps):

        def product(unit: Tensor, u: Tensor = u, image: Tensor = sample.gradient) -> Tensor:
            change = field.evaluate(torch.add(u, unit, alpha=spacing)).gradient - image
            return torch.add(unit, change, alpha=gamma / spacing)

        aim = 0.5 * effort.accuracy * max(distance, error / (1 + gamma * slope)) / error
        step = gmres(space, product, -equation, min(max(aim, 1e-6), 0.1), effort.krylov_size)
        if step is None:
            return None
        for halving in range(_HALVINGS + 1):
            trial = space.rounded(torch.add(u, step, alpha=0.5**halving))
            sample, offset = field.evaluate(trial), trial - x
            equation = torch.add(offset, sample.gradient, alpha=gamma)
            new_error, distance = map(math.sqrt, space.dots((equation, equation), (offset, offset)))
            if sample.finite and new_error < (1 - 0.1 * 0.5**halving) * error:
                break
        else:
            return None
        u, error = trial, new_error
        if error <= effort.accuracy * distance:
            return u, sample
    return None
