"""What the methods of multipliers carry from step to step."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from torchprox.core.method import RAGGED, State
from torchprox.core.steadiness import Steadiness
from torchprox.multipliers.program import Terms
from torchprox.trust_region import WarmStart


@dataclass(kw_only=True)
class DualState(State):
    """A point with its multipliers, in the user's units: equalities, then inequalities."""

    dual: Tensor = field(metadata=RAGGED)
    violation: float = math.inf

    def check_constraints(self, terms: Terms) -> None:
        if len(terms.constraints) != len(self.dual):
            raise ValueError(
                f"The number of constraints changed from {len(self.dual)} to "
                f"{len(terms.constraints)}."
            )


@dataclass(kw_only=True)
class MultiplierState(DualState):
    """`x` and `dual` are the latest half step, whose multipliers have the right signs.

    "Scaled" means that the loss is multiplied by `loss_scale` and the constraints by
    `constraint_scales`, which gives each of them a slope near 1.

    Attributes:
        center: The paper's x_n, and `dual_center` its y_n.
        constraints: Their values at `x`, by which a changed objective is noticed.
        primal_gamma: gamma for x, and `dual_gamma` for the multipliers. They are for the scaled
            problem, unless the user gave a list.
        scaled_at: |x| where the constraints' slopes were last measured.
        first_slope: The loss's slope at the start; 0 before the first call.
        start_norm: The norm of the start, or 1 if that is more.
        gradient_scale: What the Lagrangian's gradient is compared with.
        primal_move: The last half step's length over gamma, and `dual_move` the same for the scaled
            multipliers. Both are inf at the start and after a Newton step.
        idle_steps: Successive iterations in which the inner solver gave up, with no progress.
        stuck_steps: Successive iterations at an infeasible stationary point of the violation.
    """

    center: Tensor
    dual_center: Tensor = field(metadata=RAGGED)
    constraints: Tensor = field(metadata=RAGGED)
    inner: WarmStart
    steadiness: Steadiness = field(default_factory=Steadiness)
    primal_gamma: float
    dual_gamma: float
    constraint_scales: Tensor = field(metadata=RAGGED)
    loss_scale: float = 1.0
    scaled_at: float = 0.0
    first_slope: float = 0.0
    start_norm: float = 1.0
    gradient_scale: float = 1.0
    scaled_violation: float = math.inf
    primal_move: float = math.inf
    dual_move: float = math.inf
    best_residual: float = math.inf
    idle_steps: int = 0
    stuck_steps: int = 0


def largest(values: Tensor) -> Tensor:
    """The infinity norm, on the device; 0 of nothing."""
    return values.abs().max() if values.numel() else values.new_zeros(())
