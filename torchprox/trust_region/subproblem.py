"""Four ways to minimise the model `<g, s> + <s, B s> / 2` over the ball `|s| <= radius`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.rounding import SUM_EPSILONS
from torchprox.core.space import Space
from torchprox.trust_region.per_problem import (
    Mask,
    Scalar,
    anywhere,
    divide,
    maximum,
    minimum,
    negate,
    where,
)

Factorise = Callable[[Scalar], tuple[Product, Mask]]
"""From a damping to the inverse of `B + damping I`, and whether that is positive definite."""

BOUNDARY_TOL = 0.1  # Moré's: a step within this fraction of the radius is on the boundary
_DAMPING_ROUNDS = 10  # MINPACK's limit; two or three are usual
_LEAST_GUESS = 1e-3  # Moré's: a bisection goes no lower than this fraction of the upper bound
_EASY_CG_STEPS = 3  # a solve this short costs less than building a preconditioner
_EXACT_ROUNDS, _EXACT_TOL = 100, 1e-14  # Newton's method on the multiplier runs to rounding
_UNDERFLOW = 1e-290  # a slope this small would make a quotient overflow


@dataclass
class Step:
    """A step, and what the model promises for it. That is NaN if B was not finite.

    Attributes:
        on_boundary: Whether the radius held the step back.
        truncated: Whether the solver stopped early, inside the ball.
        damping: The multiplier of the radius, where the solver computes one.
    """

    vector: Tensor
    predicted_reduction: Scalar
    on_boundary: Mask = False
    truncated: Mask = False
    damping: Scalar = 0.0


def cauchy_point(gradient: Tensor, norm: Scalar, curvature: Scalar, radius: Scalar) -> Step:
    """The model's minimiser along -g, given `|g|` and the curvature `<g, B g> / |g|^2`."""
    inside = norm < curvature * radius
    length = where(inside, divide(norm, curvature), radius)
    vector = gradient * where(norm > 0, -divide(length, norm), 0.0)
    reduction = length * (norm - curvature * length / 2)
    return Step(vector, reduction, negate(inside) & (norm > 0), truncated=inside)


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
) -> tuple[Step, float]:
    """Truncated conjugate gradients, to a residual of `target`. Two reads by the host a step.

    The ball stays Euclidean under a preconditioner. `remember` receives the pairs (p, Bp) for the
    next one, once the problem has shown that it needs one. Also returns a lower bound on `|B|`.
    """
    s, residual = torch.zeros_like(gradient), gradient
    direction, rz, ss, reduction, matrix_norm = s, math.inf, 0.0, 0.0, 0.0
    for count in range(max_steps):
        z = precondition(residual) if precondition else residual
        rr, new_rz = space.dots((residual, residual), (residual, z))
        if count == 0:
            exhausted = (SUM_EPSILONS * torch.finfo(space.dtype).eps) ** 2 * rr
        if rr <= exhausted or (count >= min_steps and rr <= target**2):
            return Step(s, reduction), matrix_norm
        if not 0 < new_rz < math.inf:  # rounding has spoilt the preconditioner
            precondition, z, new_rz, rz = None, residual, rr, math.inf
        direction, rz = torch.add(z, direction, alpha=new_rz / rz) if count else z, new_rz
        image = product(direction)
        curvature, pp, sp, image_square = space.dots(
            (direction, image), (direction, direction), (s, direction), (image, image)
        )
        if not math.isfinite(curvature) or pp == 0:
            return Step(s, reduction or math.nan, truncated=True), matrix_norm

        matrix_norm = max(matrix_norm, math.sqrt(image_square / pp))
        if curvature > 0 and remember and (precondition or count >= _EASY_CG_STEPS):
            remember(direction, image)
        # The iterate moves along -direction. Negative curvature takes it to the boundary.
        alpha = rz / curvature if curvature > 0 else math.inf
        tau = _distance_to_boundary(ss, -sp, pp, radius)
        if alpha >= tau:
            reduction += tau * (rz - tau * curvature / 2)
            return Step(s.add(direction, alpha=-tau), reduction, on_boundary=True), matrix_norm
        s, residual = s.add(direction, alpha=-alpha), residual.add(image, alpha=-alpha)
        ss += alpha * (alpha * pp - 2 * sp)
        reduction += alpha * rz / 2
    return Step(s, reduction, truncated=True), matrix_norm


def _distance_to_boundary(ss: float, sp: float, pp: float, radius: float) -> float:
    """The positive root of |s + t p| = radius, by the formula that does not cancel."""
    room = max(radius * radius - ss, 0.0)
    root = math.sqrt(sp * sp + pp * room)
    return room / (root + sp) if sp > 0 else (root - sp) / pp


def damped_step(
    space: Space, gradient: Tensor, factorise: Factorise, radius: Scalar, concavity: Scalar = 0.0
) -> Step:
    """The step `-(B + damping I)^-1 g` that is about as long as the radius, or else undamped.

    This is Moré's search (1978): Newton's method on `1 / |s|`, kept within a bracket by bisection.
    No eigenvalue of B is below `-concavity`. In the hard case, the step stays short.
    """
    high = divide(space.norm(gradient), radius) + concavity
    damping = low = 0.0
    for rounds_left in reversed(range(_DAMPING_ROUNDS)):
        inverse, definite = factorise(damping)
        vector = -inverse(gradient)
        length = space.norm(vector)
        long_enough = (damping == 0) | (length >= (1 - BOUNDARY_TOL) * radius)
        found = definite & long_enough & (length <= (1 + BOUNDARY_TOL) * radius)
        if not (rounds_left and anywhere(negate(found))):
            break
        short = definite & (length < radius)
        low, high = where(short, low + 0 * high, damping), where(short, damping, high)
        direction = vector * divide(1.0, length)
        slope = space.dot(direction, inverse(direction))
        newton = minimum(damping + divide(divide(length, radius) - 1, slope), high)
        guess = maximum((low * high) ** 0.5, _LEAST_GUESS * high)
        guess = where(definite & (newton > low), newton, guess)
        if rounds_left == 1:  # the last matrix must be definite
            guess = where(definite & negate(short), guess, high)
        damping = where(found, damping, guess)
    fraction = where(length > radius, divide(radius, length), 1.0)
    descent = -space.dot(gradient, vector)
    curvature = descent - damping * length * length
    reduction = fraction * (descent - fraction * curvature / 2)
    return Step(vector * fraction, reduction, (damping > 0) | (fraction < 1), damping=damping)


def exact_step(
    gradient: np.ndarray, hessian: np.ndarray, radius: float
) -> tuple[np.ndarray, float, float]:
    """The global minimiser, its reduction, and the multiplier of the conditions (5a) to (5c)."""
    values, vectors = np.linalg.eigh(hessian)
    slopes, gaps = vectors.T @ gradient, values - values[0]
    # The shift is the multiplier plus the least eigenvalue, which keeps the hard case accurate.
    shift = max(0.0, values[0], (np.abs(slopes) / radius - gaps).max())
    used = np.abs(slopes) > _UNDERFLOW
    for _ in range(_EXACT_ROUNDS):
        u = np.divide(-slopes, gaps + shift, out=np.zeros_like(slopes), where=used)
        length = float(np.linalg.norm(u))
        if length <= radius * (1 + _EXACT_TOL):
            break
        shift += (length / radius - 1) / ((u[used] / length) ** 2 / (gaps[used] + shift)).sum()
    if shift == 0 and values[0] < 0:  # the hard case: go on along the first eigenvector
        u[0] += math.sqrt(max(radius**2 - length**2, 0.0))
    return vectors @ u, float(-(slopes + values * u / 2) @ u), float(shift - values[0])
