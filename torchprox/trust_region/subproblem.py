"""Minimise the model `<g, s> + <s, B s> / 2` over the ball `|s| <= radius`, in three ways."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.space import Space

_EASY_STEPS = 3  # a solve this short costs less than building a preconditioner


class Exit(enum.Enum):
    INTERIOR = "the model's minimiser lies inside the ball"
    BOUNDARY = "the step reached the boundary"
    TRUNCATED = "the solver stopped early, inside the ball"
    NON_FINITE = "a Hessian product was not finite"


class Step(NamedTuple):
    """A step, the model's decrease along it, and why the solver stopped there.

    `stretch` is the largest |Bp| / |p| seen, which is a lower bound on |B|.
    """

    vector: Tensor
    decrease: float
    exit: Exit
    stretch: float = 0.0


def cauchy_point(gradient: Tensor, norm: float, curvature: float, radius: float) -> Step:
    """The model's minimiser along -g, given |g| and the curvature <g, B g> / |g|^2."""
    inside = curvature > 0 and norm < curvature * radius
    length = norm / curvature if inside else radius
    decrease = length * (norm - curvature * length / 2)
    return Step(gradient * (-length / norm), decrease, Exit.TRUNCATED if inside else Exit.BOUNDARY)


def steihaug(
    space: Space,
    gradient: Tensor,
    product: Product,
    radius: float,
    *,
    target: float,
    max_steps: int,
    min_steps: int = 1,
    precondition: Product | None = None,
    remember: Callable[[Tensor, Tensor], None] | None = None,
) -> Step:
    """Truncated conjugate gradients, to a residual of `target`. Two reads by the host a step.

    The ball stays Euclidean under a preconditioner. `remember` receives the pairs (p, Bp) for the
    next one, once the problem has shown that it needs one.
    """
    s, residual = torch.zeros_like(gradient), gradient
    direction, rz, square, decrease, stretch = s, math.inf, 0.0, 0.0, 0.0
    for count in range(max_steps):
        z = precondition(residual) if precondition else residual
        rr, new_rz = space.dots((residual, residual), (residual, z))
        if count == 0:
            exhausted = (10 * torch.finfo(space.dtype).eps) ** 2 * rr
        if rr <= exhausted or (count >= min_steps and rr <= target**2):
            return Step(s, decrease, Exit.INTERIOR)
        if not 0 < new_rz < math.inf:  # rounding has spoilt the preconditioner
            precondition, z, new_rz, rz = None, residual, rr, math.inf
        direction, rz = torch.add(z, direction, alpha=new_rz / rz) if count else z, new_rz
        image = product(direction)
        curvature, pp, sp, ii = space.dots(
            (direction, image), (direction, direction), (s, direction), (image, image)
        )
        if not math.isfinite(curvature) or pp == 0:
            return Step(s, decrease, Exit.NON_FINITE)

        stretch = max(stretch, math.sqrt(ii / pp))
        # The iterate moves along -direction.
        length = rz / curvature if curvature > 0 else math.inf
        to_boundary = _distance_to_boundary(square, -sp, pp, radius)
        if curvature > 0 and remember and (precondition or count >= _EASY_STEPS):
            remember(direction, image)
        if length >= to_boundary:
            decrease += to_boundary * (rz - to_boundary * curvature / 2)
            return Step(
                torch.add(s, direction, alpha=-to_boundary), decrease, Exit.BOUNDARY, stretch
            )
        s = torch.add(s, direction, alpha=-length)
        residual = torch.add(residual, image, alpha=-length)
        square += length * (length * pp - 2 * sp)
        decrease += length * rz / 2
    return Step(s, decrease, Exit.TRUNCATED, stretch)


def _distance_to_boundary(ss: float, sp: float, pp: float, radius: float) -> float:
    """The positive root of |s + t p| = radius, by the formula that does not cancel."""
    room = max(radius * radius - ss, 0.0)
    root = math.sqrt(sp * sp + pp * room)
    return room / (root + sp) if sp > 0 else (root - sp) / pp


def exact_step(
    gradient: np.ndarray, hessian: np.ndarray, radius: float
) -> tuple[np.ndarray, float, float]:
    """The global minimiser, its decrease, and the multiplier of conditions (5a) to (5c)."""
    values, vectors = np.linalg.eigh(hessian)
    u, decrease, multiplier = diagonal_step(vectors.T @ gradient, values, radius)
    return vectors @ u, decrease, multiplier


def diagonal_step(
    slopes: np.ndarray, values: np.ndarray, radius: float
) -> tuple[np.ndarray, float, float]:
    """`exact_step` for a diagonal Hessian, whose `values` ascend."""
    gaps = values - values[0]
    # The shift is the multiplier plus the least eigenvalue, which keeps the hard case accurate.
    shift = max(0.0, values[0], (np.abs(slopes) / radius - gaps).max())
    used = np.abs(slopes) > 1e-290
    for _ in range(100):
        u = np.divide(-slopes, gaps + shift, out=np.zeros_like(slopes), where=used)
        length = float(np.linalg.norm(u))
        if length <= radius * (1 + 1e-14):
            break
        shift += (length / radius - 1) / ((u[used] / length) ** 2 / (gaps[used] + shift)).sum()
    if shift == 0 and values[0] < 0:
        u[0] += math.sqrt(max(radius**2 - length**2, 0.0))
    return u, float(-(slopes + values * u / 2) @ u), float(shift - values[0])
