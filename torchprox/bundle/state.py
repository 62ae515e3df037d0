"""What the bundle method carries from step to step."""

import math
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from torchprox.bundle.cuts import Cuts
from torchprox.bundle.metric import Shape
from torchprox.core.method import State
from torchprox.core.steadiness import Steadiness


@dataclass(kw_only=True)
class BundleState(State):
    """The centre `x`, the model around it, and the inverse metric `step * shape`.

    Attributes:
        units: What each variable is measured in, which is 1 until `rescaled`.
        rescaled_at: The value at the latest change of units on this objective.
        origin: Where the run on this objective began; `travel` is the distance from there.
        reach: The problem's own length at the origin, and `first_slope` the subgradient's norm.
        longest_step: The largest `step` that gave a descent.
        last_decrease: That of the latest descent, which places the safeguard (17).
        degenerate: Whether the scalar metric has become zero.
        curvature: The largest downward curvature seen in nonconvex mode.
        test_weights: The dual solution behind `residual` and the certificate.
        fruitless: Calls since the value or the residual last fell by a useful amount.
    """

    cuts: Cuts
    shape: Shape
    units: Tensor
    origin: Tensor
    test_weights: np.ndarray
    convex: bool
    steadiness: Steadiness = field(default_factory=Steadiness)
    rescaled: bool = False
    rescaled_at: float = math.inf
    step: float = 0.0
    longest_step: float = 0.0
    first_value: float = 0.0
    first_slope: float = 0.0
    reach: float = 1.0
    travel: float = 0.0
    last_decrease: float = 0.0
    degenerate: bool = False
    curvature: float = 0.0
    recent_nulls: int = 0
    null_steps: int = 0
    fruitless: int = 0
    marked_value: float = 0.0
    marked_residual: float = 0.0
