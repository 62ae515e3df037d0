"""The minimiser of the penalised model, problem (10), with its predicted decrease."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchprox.bundle.simplex_qp import solve_simplex_qp


@dataclass
class Candidate:
    """A dual solution. The aggregate cut has the error `error` and the slope G, with q = G'WG.

    Attributes:
        weights: One per cut; what they lack of 1 is on the floor.
        move: The step from the centre, where the bounds made it necessary to compute it.
        point: Where that step ends, if a proximal map gave it.
    """

    weights: np.ndarray
    step: float
    error: float
    q: float
    move: Tensor | None = None
    point: Tensor | None = None

    @property
    def predicted(self) -> float:
        """The model's decrease."""
        return self.error + self.q

    @property
    def nominal(self) -> float:
        """The paper's delta, (13)."""
        return self.error + self.q / 2


def solve_dual(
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
    weights, on_floor = solve_dual(gram, step, errors, floor, start)
    q = step * max(0.0, weights @ gram @ weights)
    return Candidate(weights, step, float(weights @ errors + on_floor), float(q))
