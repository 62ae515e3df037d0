"""Rays that prove that a saddle problem has no solution, for one problem or a batch.

If a player gains without limit along a ray whatever the other does, there is no saddle point. For v
that is Farkas's certificate that the constraints on w are infeasible. For w, the problem is
unbounded. A ray is a proof if it `descends` and `is_linear_along` holds. The first needs no call of
f or h, so check it first.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchprox.core.result import Status
from torchprox.numerics.kkt import box_support, candidate_rays, descends, stays_linear
from torchprox.saddle.problem import TINY_STEP, Bilinear
from torchprox.saddle.side import Side

PROVES = Status.UNBOUNDED, Status.INFEASIBLE  # what a ray of w proves, and a ray of v
RAY_INTERVAL = 4  # iterations between two searches, each of which costs about as much as one
_NEAR = 1e-3  # a fraction of a far point's distance that counts as no distance at all


class Ray(NamedTuple):
    """A direction for one player.

    Attributes:
        side: 0 for w, and 1 for v.
        far: A multiple of `direction` that is far beyond the size of the point.
        descends: Whether the player's loss falls along it, even at the other's best reply.
    """

    side: int
    direction: Tensor
    far: Tensor
    descends: Tensor


def propose_rays(
    problem: Bilinear, side: int, x: Tensor, gradient: Tensor, move: Tensor, tol: float
) -> Iterator[Ray]:
    """Rays from `x` that are near one player's part of `move`. `gradient` is that of f + h at x.

    Good guesses for `move` are the latest step, and the point itself, in which errors average out.
    """
    own, other, eps = problem.sides[side], problem.sides[1 - side], problem.eps
    points, slope, move = problem.split(x), problem.split(gradient)[side], problem.split(move)[side]
    scale = problem.split(problem.A.equilibration)[side]
    distance = ((points[side].abs() + move.abs()) / scale).amax(-1, keepdim=True) / math.sqrt(eps)
    for direction in candidate_rays(move, own.box, scale):
        # The terms of the rate at which the player's loss changes along the ray.
        coupling = -problem.A.times(direction) if side else problem.A.adjoint(direction)
        terms = problem.A.terms(direction, 1 - side)
        reply = _best_reply(other, points[1 - side], coupling, terms, eps)
        rates, far = torch.cat([slope * direction, reply], -1), distance * direction
        if not own.boxed:
            rates = torch.cat([rates, _map_rates(own, points[side], direction, far, rates)], -1)
        yield Ray(side, direction, far, descends(rates, tol, eps) & far.isfinite().all(-1))


def is_linear_along(problem: Bilinear, x: Tensor, gradient: Tensor, ray: Ray) -> Tensor:
    """Whether the player's own function is no steeper at the ray's far end. It costs two calls.

    Without this check, a distant minimum would be taken for a ray.
    """

    def change(move: Tensor) -> Tensor:
        point = x.clone()
        problem.split(point)[ray.side].add_(move)
        return problem.split(problem.gradient(point) - gradient)[ray.side]

    move = torch.where(ray.descends.unsqueeze(-1), ray.far, 0)
    slope, fractions = (problem.split(own)[ray.side] for own in (gradient, problem.random(4)))
    return stays_linear(slope, move, change(move), change(move * fractions.sigmoid()), problem.eps)


def _best_reply(side: Side, x: Tensor, coupling: Tensor, terms: Tensor, eps: float) -> Tensor:
    """The terms of the largest `<coupling, x>` over the side's domain."""
    support = box_support(coupling, terms, side.box, eps)
    if side.boxed:
        return support
    # A map that brings a far point back to near `x` holds a bounded set, and gives the best reply.
    distance = torch.where(_norm(x) > 0, _norm(x), 1) / math.sqrt(eps)
    outwards = (coupling / _norm(coupling)).nan_to_num(0.0, 0.0, 0.0)
    reply = side.prox(x + distance * outwards, TINY_STEP)
    bounded = (_norm(reply - x) <= _NEAR * distance) & ~support.isfinite().all(-1, keepdim=True)
    gains = coupling * reply
    # The projection of a point that far away misses the best reply by about this margin.
    return torch.where(bounded, gains + math.sqrt(eps) * gains.abs(), support)


def _map_rates(side: Side, x: Tensor, direction: Tensor, far: Tensor, rates: Tensor) -> Tensor:
    """How fast the function behind the map rises along the ray, by a subgradient far out on it.

    The step is so short that the map hardly moves the point, unless that rise outweighs `rates` by
    far, as it does where a set ends.
    """
    step = (_NEAR * vecdot(far, direction) / rates.abs().sum(-1)).unsqueeze(-1)
    valid = (step > 0) & (step < math.inf)
    point, step = x + torch.where(valid, far, 0), torch.where(valid, step, 1)
    return torch.where(valid, (point - side.prox(point, step)) / step * direction, math.inf)


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True)
