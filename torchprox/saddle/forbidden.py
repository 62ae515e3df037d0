"""Costs that are infinite, or so large that they mean "forbidden".

Such an entry is held at its bound, and its cost is left out. Otherwise the multipliers grow as
large as that cost, and their rounding hides all the others. Telling a large cost is our heuristic,
but the answer stands only if the cost does hold the entry there.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchprox.core.result import Result, Status
from torchprox.core.rows import Rows
from torchprox.prox import Box, Simplex
from torchprox.prox.flat import OnFlat

_LARGE = 1e6  # a cost is no smaller than this, and stands out from the next smaller one by _LEAP
_LEAP = 1e5
_DECIDED = Status.CONVERGED, Status.MAX_EVALS, Status.MAX_TIME, Status.CALLBACK, Status.MAX_ITER
_NEGLIGIBLE = 1e-6  # of the largest entry, or of the objective's terms
_SWAMPED = (
    "The multipliers that balance huge costs round the other costs away. Hold those entries at 0 "
    "with bounds, or a Box or a Simplex as their own map, so that their costs can be left out."
)

Solve = Callable[[list[Any], list[Any]], Result]


class _SimplexFace(Simplex):
    """The part of a simplex on which some entries are 0."""

    def __init__(self, simplex: Simplex, forbidden: Tensor) -> None:
        super().__init__(simplex._given[0], dim=simplex._dim)
        self._forbidden = forbidden

    def _project(self, x: Tensor, dim: int | None, *parameters: Tensor) -> Tensor:
        return super()._project(
            x.masked_fill(self._forbidden.view(x.shape), -math.inf), dim, *parameters
        )


class _FlatFace(OnFlat):
    """The same for the flat variables of `terms`."""

    def __init__(self, simplex: OnFlat, forbidden: Tensor) -> None:
        super().__init__(simplex._term)
        self._forbidden = forbidden

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        return super().__call__(x.masked_fill(self._forbidden.view(x.shape), -math.inf), step)


class _Costs:
    """One player's linear costs, with a row for each problem.

    Attributes:
        held: The entries to hold at their bounds.
    """

    def __init__(self, costs: Any, prox: Any, rows: Rows, name: str) -> None:
        self._rows, self._prox = rows, prox
        self.costs = rows.from_user(costs, name, broadcast=True)
        costs = self.costs.detach()
        self._bound = torch.where(costs > 0, 0.0, math.nan).to(costs)
        if type(prox) is Box:
            lower, upper = (rows.from_user(own, "A bound", broadcast=True) for own in prox._given)
            self._bound = torch.where(costs > 0, lower, upper)
        self.held = (costs.abs() >= _least_large(costs)) & (self._bound == 0)
        if (costs.isinf() & ~self.held).any():
            raise ValueError(
                f"An infinite cost in {name} forbids its entry, so a Box or a Simplex must hold "
                "that entry at 0."
            )

    def restricted(self) -> tuple[Any, Any]:
        """The costs and the map, without the entries that are held."""
        to_user, prox = self._rows.to_user, self._prox
        if type(prox) is Box:
            sides = (self._rows.from_user(own, "A bound", broadcast=True) for own in prox._given)
            prox = Box(*(to_user(side.masked_fill(self.held, 0)) for side in sides))
        else:
            prox = (_SimplexFace if type(prox) is Simplex else _FlatFace)(prox, self.held)
        return to_user(self.costs.masked_fill(self.held, 0)), prox

    def release(self, problems: Tensor) -> bool:
        """Let go of these problems' finite costs. Returns whether there were any."""
        freed = self.held & self.costs.isfinite() & problems
        self.held = self.held & ~freed
        return bool(freed.any())


def _least_large(costs: Tensor) -> Tensor:
    sizes = costs.abs().sort(1).values
    leaps = (sizes >= _LARGE) & (sizes >= _LEAP * sizes.roll(1, 1)) & (sizes.roll(1, 1) > 0)
    return sizes.masked_fill(~leaps, math.inf).amin(1, keepdim=True)


def _has_large(costs: Any, start: Any) -> bool:
    if not (isinstance(costs, (Tensor, np.ndarray)) and isinstance(start, (Tensor, np.ndarray))):
        return False
    return bool((torch.as_tensor(costs).abs() >= _LARGE).any())


def _can_hold(prox: Any) -> bool:
    if isinstance(prox, OnFlat):
        return prox._term.box is None and {*map(type, prox._term.maps)} == {Simplex}
    return type(prox) in (Box, Simplex)


def _unless_swamped(result: Result, costs: Any, x: Any, pull: Tensor, batched: bool) -> Result:
    """Withdraw a success if multipliers hold a large cost's entry at 0, and round the rest away."""
    rows = Rows(x, batched=batched)
    sizes, costs = rows.start.detach().abs(), rows.from_user(costs, "f", broadcast=True).detach()
    idle = (costs.abs() >= _least_large(costs)) & (sizes <= _NEGLIGIBLE * sizes.amax(1, True))
    rounding = torch.finfo(sizes.dtype).eps * (pull.abs() * idle).amax(1) * sizes.sum(1)
    lost = (rounding > _NEGLIGIBLE * (costs.abs() * sizes).sum(1)) & result.success
    if not lost.any():
        return result
    changes: dict[str, Any] = {"status": Status.PRECISION_LIMIT}
    if batched:
        pairs = zip(lost.tolist(), cast(list, result.status))
        statuses = [Status.PRECISION_LIMIT if gone else own for gone, own in pairs]
        changes = {"status": statuses, "converged": ~lost & result.success}
    return dataclasses.replace(result, message=_SWAMPED, **changes)


def solve_without_forbidden(
    solve: Solve,
    couplings: Callable[[Result], tuple[Tensor, ...]],
    functions: list[Any],
    maps: list[Any],
    starts: tuple[Any, Any],
    batched: bool,
) -> Result:
    """`solve` takes both players' functions and maps. `couplings` gives `A v` and `A'w` as rows."""
    large = [index for index in (0, 1) if _has_large(functions[index], starts[index])]
    sides = {
        index: _Costs(costs, prox, Rows(start, "wv"[index] + "0", batched=batched), "fh"[index])
        for index, (costs, prox, start) in enumerate(zip(functions, maps, starts))
        if index in large and _can_hold(prox)
    }

    def attempt() -> tuple[Result, tuple[Tensor, ...]]:
        own = [*zip(functions, maps)]
        for index, side in sides.items():
            own[index] = side.restricted() if side.held.any() else own[index]
        result = solve(*map(list, zip(*own)))
        pulls = couplings(result) if large else ()
        for index in large:
            x, pull = (result.x, result.dual)[index], pulls[index].detach()
            result = _unless_swamped(result, own[index][0], x, pull, batched)
        return result, pulls

    result, pulls = attempt()
    if not any((side.held & side.costs.isfinite()).any() for side in sides.values()):
        return result
    statuses: Any = result.status if batched else [result.status]
    wrong = torch.tensor([[own not in _DECIDED] for own in statuses], device=pulls[0].device)
    for index, side in sides.items():
        # With a margin for the other costs, and for a simplex's own multiplier.
        strongest = (pulls[index].abs() + side.costs.abs().masked_fill(side.held, 0)).amax(1, True)
        wrong = wrong | (side.held & (side.costs.abs() < 2 * strongest)).any(1, keepdim=True)
    released = [side.release(wrong) for side in sides.values()]
    return attempt()[0] if any(released) else result
