"""Each term `g(y)` as the maximum over v of `<v, y> - g*(v)`, in the form that suits its method."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchprox.minimize.affine import Affine
from torchprox.numerics.stacks import probe_like
from torchprox.prox import L1, Box, Hinge
from torchprox.prox.flat import Conjugates

_FAR = 1e8  # beyond any bounded set of multipliers


class Dual(Protocol):
    """The method's v has an entry for each of `rows`, which index the terms' joined images.

    Attributes:
        rows: None for all of them, in order.
        limits: The part of g* that is linear, and `prox` the map of the rest.
        scales: For each term, its multiplier over v.
    """

    rows: Tensor | None
    limits: Tensor | float
    prox: Any
    scales: list[float]


def is_polyhedral(g: Any, K: Affine) -> bool:
    tensors = K.image.rows.space.tensors
    return type(g) in (Box, L1, Hinge) and not any(tensor.is_complex() for tensor in tensors)


class BoxedDual:
    """For polyhedral terms, g* is linear over a box, so that the problem can be factored.

    A row with two different limits gets a second multiplier, for the lower one.
    """

    def __init__(self, maps: Sequence[Any], operators: Sequence[Affine]) -> None:
        parts = zip(*map(_linear_over_box, maps, operators))
        least, most, limits, second = (torch.cat(own, -1) for own in parts)
        self.rows: Tensor | None = None
        if (ranged := second.isfinite().reshape(-1, second.shape[-1]).any(0)).any():
            self.rows = torch.cat(
                [torch.arange(len(ranged)).to(ranged.device), ranged.nonzero()[:, 0]]
            )
            second = second[..., ranged]
            floor = torch.zeros_like(second).masked_fill(second.isfinite(), -math.inf)
            least, most = torch.cat([least, floor], -1), torch.cat([most, floor.clamp_min(0)], -1)
            limits = torch.cat([limits, second.masked_fill(second.isinf(), 0)], -1)
        self.limits: Tensor | float = limits
        self.prox: Any = Box(least, most)
        self.scales = [1.0] * len(maps)


def _linear_over_box(g: Any, K: Affine) -> tuple[Tensor, ...]:
    """The multipliers' bounds and costs, and the cost of a second one where that is finite."""
    first, *others = (K.image.from_user(own, "its parameter", broadcast=True) for own in g._given)
    zeros, none = torch.zeros_like(first), torch.full_like(first, -math.inf)
    if type(g) is L1:
        return -first, first, zeros, none
    if type(g) is Hinge:
        return -first, zeros, zeros + 1, none
    lower, upper = first, others[0]
    has_upper, is_ranged = upper.isfinite(), upper.isfinite() & (lower < upper)
    limits = torch.where(has_upper, upper, lower.masked_fill(lower.isinf(), 0))
    least = zeros.masked_fill(lower.isfinite() & ~is_ranged, -math.inf)
    return least, zeros.masked_fill(has_upper, math.inf), limits, lower.where(is_ranged, none)


class ProximalDual:
    """Any terms, by their maps. The scales are our heuristic.

    The bound on a primal-dual method's error is least if a term's step size is its multiplier's
    size over the norm of its K. A norm's multiplier is about as large as its ball. Any other is
    taken to pull on x as hard as those do.
    """

    rows: Tensor | None = None
    limits: Tensor | float = 0.0

    def __init__(self, maps: Sequence[Any], operators: Sequence[Affine]) -> None:
        self.scales, parts = [1.0] * len(maps), [K.image for K in operators]
        if len(maps) > 1 and not parts[0].rows.batched:
            with torch.no_grad():
                norms = [K.norm() or 1.0 for K in operators]
                pulls = [_ball_size(*own) * norm for *own, norm in zip(maps, operators, norms)]
            strongest = max(pulls) or 1.0
            self.scales = [
                math.sqrt(pull / strongest or 1.0) / norm for pull, norm in zip(pulls, norms)
            ]
        self.prox: Any = Conjugates(maps, parts, self.scales)


def _ball_size(g: Any, K: Affine) -> float:
    """0 unless g is a norm."""
    conjugate = Conjugates([g], [K.image], [1.0])
    far = _FAR * probe_like(K.image.rows.start)[0]
    return conjugate(far).norm().item() if conjugate._is_set else 0.0
