"""Saad and Schultz's GMRES, for a square system that is known by its products."""

import math

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.space import Space

_BASIS_ENTRIES = 2**25  # of GMRES; 256 MB in float64
_BASIS_RANGE = 20, 300  # vectors; fewer stall, and more cost too much to keep orthogonal
_LEAST_PROGRESS = 0.9  # a cycle that leaves more of the residual has stalled


def gmres(product: Product, side: Tensor, tol: float, max_steps: int) -> tuple[Tensor, float]:
    """With restarts. Returns the solution and its relative residual."""
    least, most = _BASIS_RANGE
    length = min(max(_BASIS_ENTRIES // len(side), least), most)
    solution, residual = torch.zeros_like(side), side
    first = norm = side.norm().item()
    for _ in range(0, max_steps, length):
        if not norm > tol * first:
            break
        step = gmres_cycle(Space([side]), product, residual, tol * first / norm, length, passes=2)
        solution = solution + (math.nan if step is None else step)
        residual = side - product(solution)
        last, norm = norm, residual.norm().item()
        if not norm < _LEAST_PROGRESS * last:
            break
    return solution, norm / first if first else 0.0


def gmres_cycle(
    space: Space, product: Product, side: Tensor, tol: float, size: int, passes: int = 1
) -> Tensor | None:
    """One cycle from zero, to a relative residual of `tol`. None if a product is not finite.

    A second of the `passes` restores what rounding takes from the basis's orthogonality.
    """
    norm = space.norm(side)
    basis = side.new_empty(size + 1, len(side))
    basis[0] = side / norm
    hessenberg = np.zeros((size + 1, size))
    # The residual is 1 / |null|, for the Hessenberg matrix's left null vector that starts at 1.
    null, breakdown = np.ones(1), torch.finfo(side.dtype).eps
    for count in range(1, size + 1):
        known, image = basis[:count], product(basis[count - 1])
        overlaps = known.new_zeros(count)
        for _ in range(passes):
            found = space.total(known @ image)
            image, overlaps = image - found @ known, overlaps + found
        length = space.total(image.dot(image)).sqrt()
        column = np.array(torch.cat([overlaps, length[None]]).tolist())
        if not np.isfinite(column).all():
            return None
        hessenberg[: count + 1, count - 1] = column
        if column[-1] <= breakdown * np.abs(column).max():
            break
        null = np.append(null, -(null @ column[:-1]) / column[-1])
        if tol * np.linalg.norm(null) >= 1:
            break
        basis[count] = image / length
    weights = np.linalg.lstsq(
        hessenberg[: count + 1, :count], norm * np.eye(count + 1)[0], rcond=None
    )[0]
    return space.to_device(weights) @ basis[:count]
