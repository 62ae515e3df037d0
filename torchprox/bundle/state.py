"""What the bundle method carries from step to step, and how to read its older checkpoints."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchprox.bundle.cuts import Cuts
from torchprox.bundle.metric import Matrix
from torchprox.core.method import State
from torchprox.core.steadiness import Steadiness
from torchprox.optim.checkpoint import rename_entries


@dataclass(kw_only=True)
class BundleState(State):
    """The centre `x`, the cuts around it, and the inverse metric `step_size * matrix`.

    Points are always in the user's variables. Moves, distances and subgradients are in the
    variables `x / scales`, which differ from them only once a stalled run has been `rescaled`.

    Attributes:
        origin: Where the run on this objective began. The `first_` fields were measured there.
        first_norm: The norm of the origin, or 1 if that is zero.
        distance: From the origin to the centre.
        test_weights: The dual solution of the optimality test.
        longest_step_size: The largest `|move|^2 / decrease` of a descent step.
        last_decrease: That of the latest descent step, which places the safeguard (17).
        degenerate: Whether the scalar metric has become zero.
        concavity: The largest downward curvature that a cut has shown.
        recent_null_steps: Those since the centre last moved or the step size last shrank.
        calls_without_progress: Those since the value or the residual last fell usefully, to
            `value_at_progress` and `residual_at_progress`.
    """

    cuts: Cuts
    matrix: Matrix
    scales: Tensor
    origin: Tensor
    test_weights: np.ndarray
    convex: bool
    steadiness: Steadiness = field(default_factory=Steadiness)
    rescaled: bool = False
    value_at_rescaling: float = math.inf
    step_size: float = 0.0
    longest_step_size: float = 0.0
    first_value: float = 0.0
    first_gradient_norm: float = 0.0
    first_norm: float = 1.0
    distance: float = 0.0
    last_decrease: float = 0.0
    degenerate: bool = False
    concavity: float = 0.0
    recent_null_steps: int = 0
    null_steps: int = 0
    calls_without_progress: int = 0
    value_at_progress: float = 0.0
    residual_at_progress: float = 0.0

    @property
    def total_decrease(self) -> float:
        return self.first_value - self.value

    @property
    def mean_step_size(self) -> float:
        """That of the single proximal step that would have made the whole run's progress."""
        return self.distance**2 / self.total_decrease if self.total_decrease > 0 else 0.0

    def scaled(self, difference: Tensor) -> Tensor:
        """A difference of points as a move."""
        return difference / self.scales if self.rescaled else difference

    def point_at(self, move: Tensor, fraction: float = 1.0) -> Tensor:
        """The point at a fraction of a move from the centre."""
        return self.x.add(move * self.scales if self.rescaled else move, alpha=fraction)


_RENAMED_IN_FORMAT_2 = {
    "cuts/slopes": "cuts/subgradients",
    "shape/basis": "matrix/basis",
    "shape/spectrum": "matrix/spectrum",
    "shape/rank": "matrix/rank",
    "units": "scales",
    "rescaled_at": "value_at_rescaling",
    "step": "step_size",
    "longest_step": "longest_step_size",
    "first_slope": "first_gradient_norm",
    "reach": "first_norm",
    "travel": "distance",
    "curvature": "concavity",
    "recent_nulls": "recent_null_steps",
    "fruitless": "calls_without_progress",
    "marked_value": "value_at_progress",
    "marked_residual": "residual_at_progress",
}


def from_format_1(saved: dict[Tensor, Any]) -> None:
    """Bring a checkpoint's entries to format 2. What is damaged is left for the loader."""
    rename_entries(saved, _RENAMED_IN_FORMAT_2)
    for entries in saved.values():
        if not isinstance(entries, dict):
            continue
        origin, scales = entries.get("origin"), entries.get("scales")
        if (
            isinstance(origin, Tensor)
            and isinstance(scales, Tensor)
            and origin.shape == scales.shape
        ):
            entries["origin"] = origin * scales  # it was kept in the scaled variables
