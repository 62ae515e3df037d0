"""The minimiser of the penalised model, problem (10), with its predicted decrease."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchprox.bundle.cuts import Cuts
from torchprox.bundle.simplex_qp import solve_simplex_qp
from torchprox.core.space import Space

_BOX_ROUNDS = 30


@dataclass
class Candidate:
    """A dual solution. The aggregate cut has the error `error` and the slope G, with q = G'WG.

    Attributes:
        weights: One per cut; what they lack of 1 is on the floor.
        move: The step from the centre, where the bounds made it necessary to compute it.
    """

    weights: np.ndarray
    step: float
    error: float
    q: float
    move: Tensor | None = None

    @property
    def predicted(self) -> float:
        """The model's decrease."""
        return self.error + self.q

    @property
    def nominal(self) -> float:
        """The paper's delta, (13)."""
        return self.error + self.q / 2


def _dual(
    gram: np.ndarray, step: float, linear: np.ndarray, floor: float | None, start: np.ndarray
) -> tuple[np.ndarray, float]:
    """The cuts' weights, and the floor's share of the error. The floor is a cut with no slope."""
    if floor is None:
        return solve_simplex_qp(step * gram, linear, start), 0.0
    start = np.append(start, max(0.0, 1 - start.sum()) if start.any() else 0.0)
    weights = solve_simplex_qp(np.pad(step * gram, (0, 1)), np.append(linear, floor), start)
    return weights[:-1], weights[-1] * floor


def free_candidate(
    gram: np.ndarray, step: float, errors: np.ndarray, floor: float | None, start: np.ndarray
) -> Candidate:
    """Needs the host alone. `floor` is how far a lower bound lies under the centre's value."""
    weights, on_floor = _dual(gram, step, errors, floor, start)
    q = step * max(0.0, weights @ gram @ weights)
    return Candidate(weights, step, float(weights @ errors + on_floor), float(q))


def boxed_candidate(
    space: Space,
    cuts: Cuts,
    room: tuple[Tensor, Tensor],
    step: float,
    errors: np.ndarray,
    floor: float | None,
    start: np.ndarray,
) -> Candidate:
    """With the move confined to `room`, for a scalar metric. The slope includes the box's normal.

    The dual is piecewise quadratic. Each round solves the piece on which the present weights lie,
    then searches towards that answer on the dual value, which is the nominal decrease.
    """

    def evaluate(weights: np.ndarray, on_floor: float) -> tuple[Candidate, Tensor, float]:
        slope = cuts.combine(space, weights)
        move = (slope * -step).clamp_(*room)
        square, gain = space.dots((move, move), (slope, move))
        error = max(0.0, weights @ errors + on_floor - gain - square / step)
        free = (move > room[0]) & (move < room[1])
        return Candidate(weights, step, float(error), square / step, move), free, on_floor

    best, free, on_floor = evaluate(
        *_dual(cuts.gram[: cuts.count, : cuts.count], step, errors, floor, start)
    )
    if not space.any(~free):
        return best
    if start.any():
        warm = evaluate(start / start.sum(), 0.0)
        best, free, on_floor = min((best, free, on_floor), warm, key=lambda c: c[0].nominal)
    for _ in range(_BOX_ROUNDS):
        assert best.move is not None
        sides = torch.cat([cuts.live * free, (best.move * ~free)[None]])
        products = space.read(sides @ cuts.live.T)
        weights, target = _dual(products[:-1], step, errors - products[-1], floor, best.weights)
        trial, share = evaluate(weights, target), 1.0
        if trial[0].nominal > best.nominal:
            slopes = (cuts.combine(space, w) for w in (best.weights, weights - best.weights))
            rise = (weights - best.weights) @ errors + target - on_floor
            share = _bisect(space, *slopes, rise=rise, step=step, room=room)
            trial = evaluate(
                best.weights + share * (weights - best.weights),
                on_floor + share * (target - on_floor),
            )
        if not trial[0].nominal < best.nominal:
            break
        settled = share == 1 and not space.any(
            torch.where(free, ~trial[1], trial[0].move != best.move)
        )
        best, free, on_floor = trial
        if settled:
            break
    return best


def _bisect(
    space: Space,
    slope: Tensor,
    change: Tensor,
    *,
    rise: float,
    step: float,
    room: tuple[Tensor, Tensor],
) -> float:
    """The share of a dual move that minimises the nominal decrease, to a thousandth of itself."""
    low, high = 0.0, 1.0
    for _ in range(60):
        share = (low + high) / 2
        move = torch.add(slope, change, alpha=share).mul_(-step).clamp_(*room)
        low, high = (share, high) if rise < space.dot(change, move) else (low, share)
        if high - low < 1e-3 * high:
            break
    return high
