"""Functions whose slope is infinite at the edge of their set, as an entropy's is on a simplex.

A projection lands on that edge, and no one step size suits entries of 0.5 and of 1e-9. So a box
becomes bounds, which the trust region stops short of. A simplex becomes the squares of a unit
vector (Li, McKenzie and Yin, "From the simplex to the sphere", 2023), in which an entropy is about
equally curved everywhere. The test for such a function is our heuristic.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core.oracle import BudgetSpent, FunctionOracle, Meter
from torchprox.core.precision import full_precision
from torchprox.core.result import Result
from torchprox.core.torch_private import pytree
from torchprox.prox import Box, Simplex
from torchprox.prox.base import per_slice
from torchprox.prox.term import Term

Function = Callable[[Any], Any]

_NEAR = 1e-6  # of the way from the edge; a smooth gradient is the same there as on the edge
_STEEP = 1e-3  # of the gradient's size
_INWARD = 0.01  # of the way to the centre, for a start on the edge
_PROBES = 3


def without_edges(fun: Function, term: Term, meter: Meter) -> "Sphere | tuple[Any, Any] | None":
    """For a steep function, the variables or the bounds to use in place of the maps."""
    kinds, space = {type(item) for item in term.maps if item is not None}, term.rows.space
    boxed = kinds == {Box} and not term.rows.batched  # a batch measures each entry by itself
    if term.box is not None or not (boxed or kinds == {Simplex}):
        return None
    if meter.limit is not None and meter.limit <= _PROBES:
        return None
    oracle = FunctionOracle(_summed(fun) if term.rows.batched else fun, space, meter)
    oracle.past_start = True  # errors at these points are not the user's to see
    with full_precision(space.device):
        starts = term.rows.split(term.nearest(term.rows.start))
        pairs = [_inside_and_edge(*own, term.rows.batched) for own in zip(term.maps, starts)]
        inside, edge = (space.flatten(tensors) for tensors in zip(*pairs))
        try:
            points = (inside, edge + _NEAR * (inside - edge), edge)
            first, near, last = (oracle.attempt(point)[1] for point in points)
        except BudgetSpent:
            return None
        known = first.isfinite()  # in a batch, one problem's NaN says nothing of the others
        change, size = (
            torch.where(known, own, 0) for own in (near - last, first.abs() + near.abs())
        )
        if space.max_abs(change) <= _STEEP * space.max_abs(size.nan_to_num(0.0, 0.0)):
            return None
    if boxed:
        lower, upper = (
            [item and getattr(item, side) for item in term.maps] for side in ("lower", "upper")
        )
        return space.nest(lower), space.nest(upper)
    return None if oracle.black_box else Sphere(term, [own for own, _ in pairs], first)


def _summed(fun: Function) -> Function:
    return lambda x: output.sum() if isinstance(output := fun(x), Tensor) else output


def _inside_and_edge(item: Any, x: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
    if item is None:
        return x, x
    if isinstance(item, Box):
        low, high = (bound.to(x).expand_as(x) for bound in (item.lower, item.upper))
        odd = torch.arange(x.numel(), device=x.device).view(x.shape) % 2 == 1
        edge = torch.where(high.isfinite() & (odd | low.isinf()), high, low)
        return x, torch.where(edge.isfinite(), edge, x)
    project = item._on_batch if batched else item
    inside = torch.where(x > 0, x, _INWARD * project(torch.zeros_like(x), 1.0))
    ranks = torch.arange(x.numel(), device=x.device).view(x.shape)
    return inside, project(ranks * (2 * inside.sum()), 1.0)


class Sphere:
    """Variables u for each simplex, with `x = total u^2 / |u|^2`.

    Attributes:
        start: The user's start in these variables.
    """

    def __init__(self, term: Term, inside: list[Tensor], gradient: Tensor) -> None:
        self._rows, self._maps = rows, _ = term.rows, term.maps
        self.start = rows.space.nest(
            [
                x if item is None else (x / self._sums(item, x)).sqrt()
                for item, x in zip(self._maps, inside)
            ]
        )
        # About the curvature along the sphere, which the term that holds |u| at 1 should match.
        self._stiffness = [
            item and self._sums(item, (x * g).abs().nan_to_num(0.0, 0.0) + x * math.ulp(1.0))
            for item, x, g in zip(self._maps, inside, rows.space.unflatten(gradient))
        ]

    def _sums(self, item: Simplex, x: Tensor) -> Tensor:
        if item._dim is not None:
            return x.sum(item._dim, keepdim=True)
        lead = int(self._rows.batched)
        return x.reshape(*x.shape[:lead], -1).sum(-1).view(*x.shape[:lead], *[1] * (x.ndim - lead))

    def point(self, roots: Any) -> Any:
        points = []
        for item, u in zip(self._maps, pytree.tree_leaves(roots)):
            if item is not None:
                totals = per_slice(item._like(u)[0], u, item._dim)
                if item._dim is None:
                    totals = totals.reshape(-1, *[1] * (u.ndim - 1))
                squares = u.square() + torch.finfo(u.dtype).tiny ** 0.5  # a logarithm stays finite
                u = squares * (totals / self._sums(item, squares))
            points.append(u)
        return self._rows.space.nest(points)

    def objective(self, fun: Function) -> Function:
        def value(roots: Any) -> Tensor:
            total = self._rows.values(fun(self.point(roots)), "fun")
            for item, u, weight in zip(self._maps, pytree.tree_leaves(roots), self._stiffness):
                if item is not None:
                    excess = weight * (self._sums(item, u.square()) - 1).square()
                    total = total + excess.reshape(len(total), -1).sum(1) / 8
            return total

        return value

    def answer(self, result: Result) -> Result:
        result.info.pop("subgradient", None)  # it is in the other variables
        return dataclasses.replace(result, x=self.point(result.x))
