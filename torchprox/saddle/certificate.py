"""Rays that prove that a saddle problem has no solution.

If a player gains without limit along a ray whatever the other does, there is no saddle point. For v
that is Farkas's certificate that the constraints on w are infeasible. For w, the problem is
unbounded.
"""

import math

import torch
from torch import Tensor

from torchprox.core.kkt import box_support, candidate_rays, descends, stays_linear
from torchprox.saddle.problem import Problem, Side

_BOUNDED = 1e-3  # a map that returns a far point to this share of its distance holds a bounded set


def find_ray(
    problem: Problem, index: int, x: Tensor, gradient: Tensor, direction: Tensor, tol: float
) -> Tensor | None:
    """A checked ray near `direction`, for player `index`. `gradient` is that of f + h at `x`."""
    space, eps = problem.space, problem.oracle.eps
    own, other = problem.sides[index], problem.sides[1 - index]
    points, units = problem.split(x), problem.split(problem.A.units)
    slope = problem.split(gradient)[index]
    far = space.max_abs((points[index].abs() + direction.abs()) / units[index]) / math.sqrt(eps)
    if not 0 < far < math.inf:
        return None
    for ray in candidate_rays(direction, own.box, units[index]):
        # How fast the player's own loss changes along the ray, at the other's best reply.
        pull = problem.A.adjoint(ray) if index == 0 else -problem.A.times(ray)
        terms = problem.A.terms(ray, 1 - index)
        rates = torch.cat([slope * ray, _support(other, points[1 - index], pull, terms, eps)])
        if not descends(rates, tol, eps):
            continue
        if not (own.free or own.box):
            rates = torch.cat([rates, _map_rates(own, points[index], ray, far, rates)])
        if descends(rates, tol, eps) and _stays_linear(problem, index, x, gradient, ray * far):
            return ray
    return None


def _support(side: Side, x: Tensor, pull: Tensor, terms: Tensor, eps: float) -> Tensor:
    """The terms of the largest `<pull, x>` over the side's domain."""
    open_ended = box_support(pull, terms, side.box, eps)
    if side.free or side.box or side.space.is_finite(open_ended):
        return open_ended
    distance = (side.space.norm(x) or 1.0) / math.sqrt(eps)
    reply = side.prox(x + pull * (distance / side.space.norm(pull)), 1e-30)
    if side.space.norm(reply - x) > _BOUNDED * distance:
        return open_ended
    # The projection of a point that far away misses the best reply by about this much.
    margin = math.sqrt(eps) * (pull * reply).abs().sum()
    return torch.cat([pull * reply, margin[None]])


def _map_rates(side: Side, x: Tensor, ray: Tensor, far: float, rates: Tensor) -> Tensor:
    """How fast the function behind the map rises along the ray, by a subgradient far out on it.

    The step is so short that the map hardly moves the point, unless that rise outweighs `rates` by
    far, as it does where a set ends.
    """
    step = _BOUNDED * far * side.space.dot(ray, ray) / rates.abs().sum().item()
    point = x + far * ray
    return (point - side.prox(point, step)) / step * ray


def _stays_linear(problem: Problem, index: int, x: Tensor, gradient: Tensor, move: Tensor) -> bool:
    """Whether the player's own function is no steeper at the far end of `move`."""
    if problem.given_linear:
        return True

    def change(move: Tensor) -> Tensor:
        point = x.clone()
        problem.split(point)[index].add_(move)
        value, far_gradient = problem.oracle.attempt(point)
        return problem.split(far_gradient - gradient)[index] + 0 * value  # NaN outside the domain

    slope, shares = (
        problem.split(own)[index] for own in (gradient, problem.space.random(4).sigmoid())
    )
    changes = change(move), change(move * shares)
    return stays_linear(problem.space, slope, move, *changes, problem.oracle.eps)
