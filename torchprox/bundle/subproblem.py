"""The candidate: the minimiser of the model plus the proximal term, which is problem (10).

It is found through the dual, whose unknowns are convex weights on the cuts. Without constraints
that is one quadratic program. With bounds or a proximal map, the best move for given weights is a
proximal step along their aggregate subgradient. The nominal decrease is then a convex function of
the weights, which Newton's method minimises.
"""

import contextlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.bundle.cuts import Cuts
from torchprox.bundle.simplex_qp import solve_simplex_qp
from torchprox.core.space import Space
from torchprox.prox.term import Term

_MAX_NEWTON_STEPS = 30  # any weights give a valid candidate, so stopping early is safe
_MAX_BISECTIONS = 60  # enough to exhaust float64
_LEAST_NORM = 1e-30  # keeps a zero direction from giving NaN
_ACCURACY = 1e-3  # relative, of the nominal decrease and of a line search on it


@dataclass
class Candidate:
    """A solution of (10) for one step size.

    Attributes:
        weights: One for each cut. What they lack of 1 is on the floor, a constant under the model.
        error: The aggregate cut's linearisation error, the paper's epsilon.
        quadratic: `<G, W G>`, for the aggregate subgradient G and the inverse metric W.
        move: The step from the centre, if constraints made it necessary to compute it.
        point: Where that step ends, if a proximal map gave it.
    """

    weights: np.ndarray
    step_size: float
    error: float
    quadratic: float
    move: Tensor | None = None
    point: Tensor | None = None

    @property
    def predicted(self) -> float:
        """The model's decrease."""
        return self.error + self.quadratic

    @property
    def nominal(self) -> float:
        """The nominal decrease (13), the paper's delta."""
        return self.error + self.quadratic / 2


def _solve_dual(
    hessian: np.ndarray, linear: np.ndarray, floor: float | None, start: np.ndarray
) -> tuple[np.ndarray, float]:
    """The cuts' weights, and the floor's part of the error. The floor is a horizontal cut."""
    if floor is None:
        return solve_simplex_qp(hessian, linear, start), 0.0
    start = np.append(start, max(0.0, 1 - start.sum()) if start.any() else 0.0)
    weights = solve_simplex_qp(np.pad(hessian, (0, 1)), np.append(linear, floor), start)
    return weights[:-1], weights[-1] * floor


def free_candidate(
    gram: np.ndarray, step_size: float, errors: np.ndarray, floor: float | None, start: np.ndarray
) -> Candidate:
    """The candidate without constraints. `floor` is how far the floor is under the centre."""
    weights, on_floor = _solve_dual(step_size * gram, errors, floor, start)
    quadratic = step_size * max(0.0, weights @ gram @ weights)
    return Candidate(weights, step_size, float(weights @ errors + on_floor), float(quadratic))


class _Dual(NamedTuple):
    """A point of the dual problem. `on_floor` is the floor's part of the candidate's error."""

    candidate: Candidate
    move: Tensor
    on_floor: float


@dataclass
class InBox:
    """Moves confined to `box`, which is relative to the centre. The dual is piecewise quadratic."""

    space: Space
    cuts: Cuts
    step_size: float
    box: tuple[Tensor, Tensor]

    def move(self, aggregate: Tensor) -> tuple[Tensor, Tensor | None]:
        return (aggregate * -self.step_size).clamp_(*self.box), None

    def term_change(self, point: Tensor | None) -> float:
        return 0.0

    def _free(self, dual: _Dual) -> Tensor:
        return (dual.move > self.box[0]) & (dual.move < self.box[1])

    def piece(self, dual: _Dual) -> tuple[np.ndarray, np.ndarray]:
        """The Gram matrix of the dual's quadratic model, and what it takes off the errors."""
        free, subgradients = self._free(dual), self.cuts.live
        products = self.space.read(
            torch.cat([subgradients * free, (dual.move * ~free)[None]]) @ subgradients.T
        )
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
        self, space: Space, cuts: Cuts, step_size: float, term: Term, centre: Tensor
    ) -> None:
        self.space, self.cuts, self.step_size = space, cuts, step_size
        self._term, self._centre, self._value = term, centre, term.value(centre)

    def move(self, aggregate: Tensor) -> tuple[Tensor, Tensor | None]:
        point = self._term(
            torch.add(self._centre, aggregate, alpha=-self.step_size), self.step_size
        )
        return point - self._centre, point

    def term_change(self, point: Tensor | None) -> float:
        assert point is not None
        return self._term.value(point) - self._value

    def piece(self, dual: _Dual) -> tuple[np.ndarray, np.ndarray]:
        subgradients, weights = self.cuts.live, dual.candidate.weights
        shifted = self._centre - self.step_size * self.cuts.combine(self.space, weights)
        images = self._derivatives(shifted, subgradients)
        products = self.space.read(torch.cat([images, dual.move[None]]) @ subgradients.T)
        gram = (products[:-1] + products[:-1].T) / 2
        return gram, products[-1] + self.step_size * gram @ weights

    def _derivatives(self, x: Tensor, directions: Tensor) -> Tensor:
        """The map's derivative at `x` along each of a stack. Its Jacobian is symmetric."""
        space, term, step = self.space, self._term, self.step_size
        with contextlib.suppress(RuntimeError, ValueError):  # a map that autograd cannot follow
            with torch.enable_grad():
                image = term(leaf := x.detach().requires_grad_(), step)
            (rows,) = torch.autograd.grad(image, leaf, directions, is_grads_batched=True)
            if space.is_finite(rows):
                return rows
        lengths = torch.linalg.vector_norm(directions, dim=1).clamp_min(_LEAST_NORM)
        shifts = space.eps**0.5 * (space.norm(x) or 1.0) / lengths
        moved = [term(point, step) for point in x + directions * shifts[:, None]]
        return (torch.stack(moved) - term(x, step)) / shifts[:, None]

    def solved(self, dual: _Dual, modelled_at: _Dual | None, errors: np.ndarray) -> bool:
        heights = self.space.read(self.cuts.live @ dual.move) - errors
        return (
            heights.max() - dual.candidate.weights @ heights <= _ACCURACY * dual.candidate.nominal
        )


def constrained_candidate(
    constraint: InBox | WithProx, errors: np.ndarray, floor: float | None, start: np.ndarray
) -> Candidate:
    """The candidate for a scalar metric, under bounds or with a proximal map's function added.

    Each Newton step solves the dual's quadratic model at the present weights, then searches
    towards that answer.
    """
    space, cuts, step_size = constraint.space, constraint.cuts, constraint.step_size

    def evaluate(weights: np.ndarray, on_floor: float) -> _Dual:
        aggregate = cuts.combine(space, weights)
        move, point = constraint.move(aggregate)
        square, gain = space.dots((move, move), (aggregate, move))
        quadratic = square / step_size
        error = weights @ errors + on_floor - gain - constraint.term_change(point) - quadratic
        candidate = Candidate(weights, step_size, max(0.0, float(error)), quadratic, move, point)
        return _Dual(candidate, move, on_floor)

    gram = cuts.gram[: cuts.count, : cuts.count]
    best = evaluate(*_solve_dual(step_size * gram, errors, floor, start))
    if constraint.solved(best, None, errors):
        return best.candidate
    if start.any():  # starting from the last weights halves the time
        best = min(best, evaluate(start / start.sum(), 0.0), key=lambda d: d.candidate.nominal)
    for _ in range(_MAX_NEWTON_STEPS):
        weights, (gram, offsets) = best.candidate.weights, constraint.piece(best)
        target, on_floor = _solve_dual(step_size * gram, errors - offsets, floor, weights)
        trial, fraction = evaluate(target, on_floor), 1.0
        if trial.candidate.nominal > best.candidate.nominal:
            change, floor_change = target - weights, on_floor - best.on_floor
            fraction = _bisect(constraint, weights, change, change @ errors + floor_change)
            trial = evaluate(weights + fraction * change, best.on_floor + fraction * floor_change)
        if not trial.candidate.nominal < best.candidate.nominal:
            break
        best, modelled_at = trial, best
        if fraction == 1 and constraint.solved(best, modelled_at, errors):
            break
    return best.candidate


def _bisect(
    constraint: InBox | WithProx, weights: np.ndarray, change: np.ndarray, error_change: float
) -> float:
    """The fraction of a dual move that minimises the nominal decrease. Whole moves can cycle."""
    space = constraint.space
    aggregate, direction = (constraint.cuts.combine(space, w) for w in (weights, change))
    low, high = 0.0, 1.0
    for _ in range(_MAX_BISECTIONS):
        fraction = (low + high) / 2
        move = constraint.move(torch.add(aggregate, direction, alpha=fraction))[0]
        low, high = (
            (fraction, high) if error_change < space.dot(direction, move) else (low, fraction)
        )
        if high - low < _ACCURACY * high:
            break
    return high
