"""The candidate under bounds, or with a proximal map's function added, for a scalar metric.

For weights w on the cuts, the best move is a proximal step along their aggregate slope. The nominal
decrease is then a convex function of w, which Newton's method minimises over the simplex.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.bundle.candidate import Candidate, solve_dual
from torchprox.bundle.cuts import Cuts
from torchprox.core.prox_term import ProxTerm
from torchprox.core.space import Space

_NEWTON_ROUNDS = 30
_GAP = 1e-3  # of the nominal decrease; a candidate this near the model's best will do


class _Dual(NamedTuple):
    """A point of the dual problem. `on_floor` is the floor's share of the candidate's error."""

    candidate: Candidate
    move: Tensor
    on_floor: float


@dataclass
class InBox:
    """Moves confined to `room`. The dual is piecewise quadratic."""

    space: Space
    cuts: Cuts
    step: float
    room: tuple[Tensor, Tensor]

    def move(self, slope: Tensor) -> tuple[Tensor, Tensor | None]:
        return (slope * -self.step).clamp_(*self.room), None

    def rise(self, point: Tensor | None) -> float:
        return 0.0

    def _free(self, dual: _Dual) -> Tensor:
        return (dual.move > self.room[0]) & (dual.move < self.room[1])

    def piece(self, dual: _Dual) -> tuple[np.ndarray, np.ndarray]:
        """The Gram matrix of the dual's quadratic model, and what it takes off the errors."""
        free, slopes = self._free(dual), self.cuts.live
        products = self.space.read(torch.cat([slopes * free, (dual.move * ~free)[None]]) @ slopes.T)
        return products[:-1], products[-1]

    def solved(self, dual: _Dual, modelled_at: _Dual | None, errors: np.ndarray) -> bool:
        """Whether `dual`, which minimises one piece or else the free problem, lies on it."""
        if modelled_at is None:
            return not self.space.any(~self._free(dual))
        left = torch.where(
            self._free(modelled_at), ~self._free(dual), dual.move != modelled_at.move
        )
        return not self.space.any(left)


class WithProx:
    """Moves from `centre` to an output of the map. Its methods are those of `InBox`."""

    def __init__(
        self, space: Space, cuts: Cuts, step: float, term: ProxTerm, centre: Tensor
    ) -> None:
        self.space, self.cuts, self.step = space, cuts, step
        self._term, self._centre, self._value = term, centre, term.value(centre)

    def move(self, slope: Tensor) -> tuple[Tensor, Tensor | None]:
        point = self._term(torch.add(self._centre, slope, alpha=-self.step), self.step)
        return point - self._centre, point

    def rise(self, point: Tensor | None) -> float:
        assert point is not None
        return self._term.value(point) - self._value

    def piece(self, dual: _Dual) -> tuple[np.ndarray, np.ndarray]:
        slopes, weights = self.cuts.live, dual.candidate.weights
        shifted = self._centre - self.step * self.cuts.combine(self.space, weights)
        images = self._term.derivatives(shifted, self.step, slopes)
        products = self.space.read(torch.cat([images, dual.move[None]]) @ slopes.T)
        gram = (products[:-1] + products[:-1].T) / 2
        # The map may flatten a slope altogether, and rounding must not make that negative.
        gram += np.diag(10 * self.space.eps * self.cuts.gram.diagonal()[: len(gram)])
        return gram, products[-1] + self.step * gram @ weights

    def solved(self, dual: _Dual, modelled_at: _Dual | None, errors: np.ndarray) -> bool:
        heights = self.space.read(self.cuts.live @ dual.move) - errors
        return heights.max() - dual.candidate.weights @ heights <= _GAP * dual.candidate.nominal


def constrained_candidate(
    constraint: InBox | WithProx, errors: np.ndarray, floor: float | None, start: np.ndarray
) -> Candidate:
    """The candidate's slope includes the box's normal, or the function's subgradient.

    Each round solves the quadratic model at the present weights, then searches towards that answer.
    """
    space, cuts, step = constraint.space, constraint.cuts, constraint.step

    def evaluate(weights: np.ndarray, on_floor: float) -> _Dual:
        slope = cuts.combine(space, weights)
        move, point = constraint.move(slope)
        square, gain = space.dots((move, move), (slope, move))
        error = weights @ errors + on_floor - gain - constraint.rise(point) - square / step
        candidate = Candidate(weights, step, max(0.0, float(error)), square / step, move, point)
        return _Dual(candidate, move, on_floor)

    gram = cuts.gram[: cuts.count, : cuts.count]
    best = evaluate(*solve_dual(gram, step, errors, floor, start))
    if constraint.solved(best, None, errors):
        return best.candidate
    if start.any():
        best = min(best, evaluate(start / start.sum(), 0.0), key=lambda d: d.candidate.nominal)
    for _ in range(_NEWTON_ROUNDS):
        weights, (gram, offsets) = best.candidate.weights, constraint.piece(best)
        target, on_floor = solve_dual(gram, step, errors - offsets, floor, weights)
        trial, share = evaluate(target, on_floor), 1.0
        if trial.candidate.nominal > best.candidate.nominal:
            change, floor_change = target - weights, on_floor - best.on_floor
            share = _bisect(constraint, weights, change, change @ errors + floor_change)
            trial = evaluate(weights + share * change, best.on_floor + share * floor_change)
        if not trial.candidate.nominal < best.candidate.nominal:
            break
        best, modelled_at = trial, best
        if share == 1 and constraint.solved(best, modelled_at, errors):
            break
    return best.candidate


def _bisect(
    constraint: InBox | WithProx, weights: np.ndarray, change: np.ndarray, rise: float
) -> float:
    """The share of a dual move that minimises the nominal decrease, to a thousandth of itself."""
    space = constraint.space
    slope, turn = (constraint.cuts.combine(space, w) for w in (weights, change))
    low, high = 0.0, 1.0
    for _ in range(60):
        share = (low + high) / 2
        move = constraint.move(torch.add(slope, turn, alpha=share))[0]
        low, high = (share, high) if rise < space.dot(turn, move) else (low, share)
        if high - low < 1e-3 * high:
            break
    return high
