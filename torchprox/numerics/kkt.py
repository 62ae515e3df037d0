"""The optimality test of a constrained problem, and the test of a ray that proves it has no answer.

A Lagrangian or a saddle function has two players, each of which minimises within a box. The tests
compare every entry with its own terms, as in `verdict.py`. What is added here says when an entry
counts as held by a bound, and what to compare with when all of its terms vanish.

Every tensor may have leading batch dimensions, and nothing here reads from the device.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchprox.core.rounding import FUNCTION_EPSILONS, OPERATION_EPSILONS
from torchprox.core.space import Box
from torchprox.core.verdict import relative_errors

NOISE = 1e-13  # data this far below their neighbours are the rounding errors of zeros
_CANCELLING_WEIGHT = 0.01  # terms that cancel overstate the objective, so they count for little
_MOST_BORROWED = 3  # times the objective, of the other player's terms
_ROUNDING_SHARE = 0.03  # of the worst rounding error of terms that cancel, which counts in the gap
_RAY_CUTOFFS = (1e-12, 1e-3)  # a ray's smaller entries may be left over from a bounded part
_RAY_TOLERANCE = 1e-9  # the accuracy that the solvers' rays reach in float64


class Player(NamedTuple):
    """One player's optimality condition: `slope` vanishes wherever no bound holds `x`.

    Attributes:
        gradient: The part of `slope` that is the player's own: its costs, or its limits.
        hessian_terms: The size of the terms that cancel within `gradient`, such as `|H| |x|`.
        extra_objective: The size of the objective's terms that `gradient` does not show: `x'H x`.
        coupling_terms: The size of the terms from the other player, `|A| |y|`.
        scale: Factors that make the entries of `slope` comparable.
        past_gradient: How large the gradient has been, up to 1, and `past_size` the same for `x`.
            Where everything tends to 0, only the past gives a scale. A batch has columns.
        on_average: Whether the root mean square of the entries' errors counts, and not the worst.
    """

    x: Tensor
    slope: Tensor
    gradient: Tensor
    hessian_terms: Tensor | float
    extra_objective: Tensor | float
    coupling_terms: Tensor
    box: Box | None
    scale: Tensor
    past_gradient: Tensor | float
    past_size: Tensor | float
    on_average: bool = False


def rounding_fraction(tol: float, eps: float) -> float:
    """The fraction of a term that, times `tol`, is its rounding error."""
    return OPERATION_EPSILONS * eps / max(tol, OPERATION_EPSILONS * eps)


@torch.inference_mode()  # a fifth faster on small problems
def kkt_error(players: Sequence[Player], tol: float, eps: float) -> Tensor:
    """The worst entry's relative error, or the relative duality gap if that is larger."""
    errors, gaps, sizes = map(torch.stack, zip(*(_measure(own, tol, eps) for own in players)))
    # One player's terms may be huge and cancel, as where the multipliers are not unique. For a
    # player that has costs of its own, they count for no more than their sum does.
    sums = sum(vecdot(player.gradient, player.x).abs() for player in players)
    has_costs = torch.stack([(player.gradient != 0).any(-1) for player in players])
    most = torch.where(has_costs, _MOST_BORROWED * (sizes + sums), math.inf)
    both = most.minimum(_CANCELLING_WEIGHT * sizes.sum(0))
    return torch.cat([errors, relative_errors(gaps, sizes, both)]).amax(0)


def _measure(player: Player, tol: float, eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """A player's worst entry, its part of the gap, and its part of the objective's size."""
    x, slope, size, costs = player.x, player.slope, player.x.abs(), player.gradient.abs()
    cancelling, rounding = player.coupling_terms + player.hessian_terms, rounding_fraction(tol, eps)
    least_terms, least_size = tol * player.past_gradient, tol * player.past_size
    terms, in_use, gap_distance = costs + cancelling, player.scale, x
    if player.box is not None:
        offset = x - torch.where(slope > 0, *player.box)  # from the bound that the slope pushes to
        distance = offset.abs()
        off_bound = (distance / (size + least_size)).nan_to_num(0.0, math.inf)
        in_use = in_use.masked_fill(off_bound <= tol, 0)  # or a large idle cost would hide others
        gap_distance = torch.where(distance <= size, offset, x)

    # An entry whose terms all vanish is compared with the smallest cost in use. Unlike a norm, that
    # is never raised by a large neighbour.
    largest, used = (terms * in_use).amax(-1, keepdim=True), costs * in_use
    smallest = used.masked_fill(used <= NOISE * largest, math.inf).amin(-1, keepdim=True)
    floor = smallest.nan_to_num(0.0, 0.0) / player.scale
    errors = relative_errors(slope, terms + floor + least_terms)
    if player.box is not None:
        errors = errors.minimum(off_bound)

    # Far along a ray, terms that cancel dwarf any slope, and every entry passes. So in the gap they
    # count for no more than a cost does, and their rounding error must stay well below the costs.
    own = ((costs + player.hessian_terms) * in_use).amax(-1, keepdim=True)
    smallest = used.masked_fill(used <= NOISE * own, math.inf).amin(-1, keepdim=True)
    most = smallest / player.scale + least_terms
    weights = costs + (cancelling * max(_CANCELLING_WEIGHT, rounding)).minimum(most)
    least = least_terms * least_size
    least = least.squeeze(-1) if isinstance(least, Tensor) else least
    objective = (weights * size).sum(-1) + player.extra_objective + least
    noise = (_ROUNDING_SHARE * eps) * (cancelling * size).sum(-1)
    error = errors.square().mean(-1).sqrt() if player.on_average else errors.amax(-1)
    return error, (slope * gap_distance).sum(-1).abs() + noise, objective


def ray_tolerance(eps: float) -> float:
    """The relative change of each matrix entry that may be needed to make a ray exact."""
    return max(_RAY_TOLERANCE, FUNCTION_EPSILONS * eps)


def candidate_rays(direction: Tensor, box: Box | None, scale: Tensor) -> Iterator[Tensor]:
    """Cleaned copies of `direction`, along which a point never leaves the box."""
    if box is not None:
        direction = direction.masked_fill(torch.where(direction < 0, *box).isfinite(), 0)
    sizes = (direction / scale).abs()
    largest = sizes.amax(-1, keepdim=True)
    for cutoff in _RAY_CUTOFFS:
        yield torch.where(sizes > cutoff * largest, direction / largest, 0)


def box_support(direction: Tensor, terms: Tensor, box: Box | None, eps: float) -> Tensor:
    """The terms of the largest `<direction, x>` over the box, which are infinite where it is open.

    An entry of `direction` whose `terms` cancel to the ray's tolerance counts as zero there.
    """
    cancels = direction.abs() <= ray_tolerance(eps) * terms
    if box is None:
        support = direction.abs() * math.inf
    else:
        support = direction * torch.where(direction < 0, *box)
    return support.masked_fill(cancels & ~support.isfinite(), 0)


def descends(rates: Tensor, tol: float, eps: float) -> Tensor:
    """Whether the terms of a rate of change add up to a fall that is not within the tolerance."""
    return rates.sum(-1) < -max(tol, ray_tolerance(eps)) * rates.abs().sum(-1)


def stays_linear(slope: Tensor, move: Tensor, change: Tensor, uneven: Tensor, eps: float) -> Tensor:
    """Whether a function is no steeper at the far end of `move`, given its gradient's `change`.

    The move may lie in the null space of a Hessian. `uneven` is the change along random fractions
    of the move's entries, which shows the size of the terms that then cancel.
    """
    tolerance = ray_tolerance(eps)
    no_rise = vecdot(change, move) <= tolerance * vecdot(slope.abs(), move.abs())
    return no_rise | (relative_errors(change, slope, uneven).amax(-1) <= tolerance)
