"""The optimality test, for one problem or a batch.

The residual is the larger of `error_in_norm` and `error_by_entry`. The first is cheap, so a method
for one problem computes the second only once the first has passed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchprox.core.rounding import SUM_EPSILONS, default_tol
from torchprox.core.verdict import relative_errors
from torchprox.numerics.kkt import Player, kkt_error, rounding_fraction
from torchprox.saddle.problem import TINY_STEP, Bilinear
from torchprox.saddle.side import Side

_LEAST_TOL = 1e-6  # the default in float64, which first-order methods can still reach
_LONGEST_MOVE = 10  # times the point's size; a small set would cap the residual of a longer step
_FAR_REPLY = 1e6  # times the point's size: as good as infinite
_NEAR_ROUNDING = 30  # times the root of eps, which is as far as rounding alone can stop a method


class Point(NamedTuple):
    """`x`, with the gradient of f + h and with Q x. At a solution, the maps balance their sum."""

    x: Tensor
    gradient: Tensor
    skew: Tensor


def tolerance(given: float | None, eps: float) -> float:
    return default_tol(SUM_EPSILONS * eps, _LEAST_TOL) if given is None else given


def near_rounding(eps: float) -> float:
    """A residual below this that stops falling is put down to rounding."""
    return _NEAR_ROUNDING * math.sqrt(eps)


def measure(problem: Bilinear, point: Point) -> tuple[Tensor, Tensor]:
    """The norms of the proximal gradient, indexed by side, and those of the point's three fields.

    The second result is indexed by field, then by side. A batch's dimension comes last in both.
    """
    residuals, norms = [], []
    for side, x, gradient, skew in zip(problem.sides, *map(problem.split, point)):
        own = torch.stack([vecdot(vector, vector) for vector in (x, gradient, skew)]).sqrt()
        residual = gradient + skew
        if not side.free:
            step = _LONGEST_MOVE * (1 + own[0]) / (1 + own[1:].amax(0))
            step = step.nan_to_num(1.0).clamp(TINY_STEP, 1).unsqueeze(-1)
            residual = side.proximal_gradient(x, residual, step)
        residuals.append(vecdot(residual, residual))
        norms.append(own)
    return torch.stack(residuals).sqrt(), torch.stack(norms, 1)


def _past_gradients(largest: Tensor) -> Tensor:
    """The largest gradient of f and of h so far, or any slope if there was none; at most 1.

    With a plain 1 in its place, a problem whose gradients are all tiny would pass at its start.
    """
    return torch.where(largest[1] > 0, largest[1], largest[1:].amax((0, 1))).clamp_max(1)


def error_in_norm(
    residuals: Tensor,
    norms: Tensor,
    largest: Tensor,
    operator_norm: Tensor | float,
    curvatures: Tensor,
    tol: float,
    eps: float,
) -> Tensor:
    """Each side's residual over the size of its gradients, or over their rounding error.

    Args:
        residuals: The first result of `measure`, and `norms` the second.
        largest: The largest `norms` of the run.
        curvatures: Estimates of the Lipschitz constants of the gradients of f and h.
    """
    sizes = norms[0]
    noise = rounding_fraction(tol, eps) * (operator_norm * sizes.flip(0) + curvatures * sizes)
    terms = noise.maximum(_past_gradients(largest) + norms[1:].amax(0))
    return torch.where(terms > 0, residuals / terms, residuals).nan_to_num(math.inf, math.inf)


def error_by_entry(
    problem: Bilinear,
    point: Point,
    hessian_terms: Tensor,
    hessian_times_x: Tensor,
    largest: Tensor,
    tol: float,
    exempt: Sequence[bool] = (False, False),
) -> Tensor:
    """The worst entry's error against its own terms, or the relative duality gap if that is larger.

    `hessian_terms` is `|H| |x|`, for the Hessian H of f + h. An `exempt` side counts as solved.
    If that is v, there is no constraint to violate, and w is judged by its typical entry.
    """
    split, players, errors = problem.split, [], []
    points, gradients, skews = map(split, point)
    past_gradients = _past_gradients(largest).unsqueeze(-1)
    past_sizes = largest[0].clamp_max(1).unsqueeze(-1)
    for index, (side, x) in enumerate(zip(problem.sides, points)):
        has_no_costs = (largest[1, index] == 0).unsqueeze(-1)
        least = has_no_costs * _least_coupling_terms(problem, index, past_sizes[1 - index], tol)
        quadratic = vecdot(split(hessian_times_x)[index], x).abs()
        player = Player(
            x=x,
            slope=gradients[index] + skews[index],
            gradient=gradients[index],
            hessian_terms=split(hessian_terms)[index],
            extra_objective=quadratic + vecdot(least, x.abs()),
            coupling_terms=problem.A.terms(points[1 - index], index) + least,
            box=side.box,
            scale=split(problem.A.equilibration)[index],
            past_gradient=past_gradients[index],
            past_size=past_sizes[index],
            on_average=exempt[1],
        )
        if not (side.boxed or exempt[index]):
            player, error = _with_subgradient(side, player, tol)
            errors.append(error)
        players.append(player._replace(slope=0 * x) if exempt[index] else player)
    if exempt[1]:  # the penalties' value is then known, and is part of the objective
        penalties = vecdot(points[1].abs(), (gradients[1] + skews[1]).abs())
        players[0] = players[0]._replace(extra_objective=players[0].extra_objective + penalties)
    return torch.stack([kkt_error(players, tol, problem.eps), *errors]).amax(0)


def error_by_reply(problem: Bilinear, point: Point) -> Tensor:
    """What each side could gain by its best reply within its set, over the objective's terms.

    That bounds its part of the duality gap. It is infinite for a side that has no such set.
    """
    gains, terms = [], []
    parts = zip(problem.sides, problem.split(point.x), problem.split(point.gradient + point.skew))
    for side, x, slope in parts:
        gain = torch.full_like(x[0], math.inf)
        if side.is_set and not side.free:
            step = _FAR_REPLY * x.norm() / slope.norm()
            gain = vecdot(slope, x - side.prox(x - step * slope, 1.0)).abs()
            terms.append(vecdot(slope.abs(), x.abs()))
        gains.append(gain)
    return (torch.stack(gains) / sum(terms)).nan_to_num(math.inf, math.inf)


def _least_coupling_terms(problem: Bilinear, index: int, other_size: Tensor, tol: float) -> Tensor:
    """The terms that a small fraction of the other player's past size would give.

    A player without costs has no other terms if the other's point vanishes. That happens in any fit
    with no residual, which could then never pass.
    """
    fraction = min(1.0, max(math.sqrt(tol), SUM_EPSILONS * rounding_fraction(tol, problem.eps)))
    scale = problem.split(problem.A.equilibration)[1 - index]
    return problem.A.terms(
        scale * (fraction * other_size / scale.norm(dim=-1, keepdim=True)), index
    )


def _with_subgradient(side: Side, player: Player, tol: float) -> tuple[Player, Tensor]:
    """The player with its map's subgradient as one more term, and the map's own part of the gap.

    That part is what the objective would change by if the map moved the point, which shows a small
    entry with a large cost. The step is so short that the largest term could just cross the point.
    """
    x, terms = player.x, player.gradient.abs() + player.hessian_terms + player.coupling_terms
    steepest, least_size = terms.amax(-1, keepdim=True), tol * player.past_size
    size = x.abs().amax(-1, keepdim=True) + least_size
    step = torch.where(size == 0, 1, size) / torch.where(steepest == 0, 1, steepest)
    valid = (step > 0) & (step < math.inf)
    residual = side.proximal_gradient(x, player.slope, torch.where(valid, step, 1))
    subgradient = (residual - player.slope).abs()
    weights = terms + subgradient + tol * player.past_gradient
    objective, change = vecdot(weights, x.abs()), vecdot(weights, (step * residual).abs())
    error = relative_errors(change, objective, (steepest * least_size).squeeze(-1))
    player = player._replace(
        slope=residual,
        coupling_terms=player.coupling_terms + subgradient,
        extra_objective=player.extra_objective + objective,
    )
    return player, torch.where(valid.squeeze(-1), error, math.inf)
