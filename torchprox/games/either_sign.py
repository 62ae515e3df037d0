"""The proximal point method for equations, whose signs mean nothing. This rule is our heuristic.

F and -F have the same zeros, but the method needs the one that rises away from them.
"""

import dataclasses
from collections.abc import Sequence

from torch import Tensor

from torchprox.core.result import Status
from torchprox.games.fields import FunctionField
from torchprox.games.proximal_point import (
    RUNAWAY,
    Control,
    ProximalPointMethod,
    ProximalPointOptions,
    ProximalPointState,
)

_FALLING = -0.01  # the cosine of a move and F's change; above it, a rotation's rounding may be all
_PATIENCE = 50  # idle steps with a sign that we chose
_FAILURES = Status.STALLED, Status.UNBOUNDED, Status.INFEASIBLE


class EitherSign(ProximalPointMethod):
    """Negates each operator that falls at the start. If that run fails, it tries other signs."""

    # No sign suits a mix of rising and falling equations, but a long step, as Newton's, needs none
    rise_for_long_step = 1.5

    def __init__(
        self, fields: Sequence[FunctionField], options: ProximalPointOptions, control: Control
    ) -> None:
        super().__init__(fields, options, control)
        self._equations = [field for field in fields if not field.is_resolvent]
        self._first_run: ProximalPointState | None = None

    def start(self, state: ProximalPointState) -> None:
        self._x0 = state.x
        super().start(state)

    def orient(self, state: ProximalPointState, index: int, cosine: float) -> bool:
        field = self.fields[index]
        assert isinstance(field, FunctionField)
        if self._first_run is not None or not cosine < _FALLING:
            return False
        field.is_negated = True
        if index == 0:
            state.image = -state.image
        return True

    def step(self, state: ProximalPointState) -> None:
        super().step(state)
        if self._first_run is None:
            if self._may_have_the_wrong_signs(state):
                self._first_run = dataclasses.replace(state)
                self._start_again(state, self._x0)
        elif state.status in _FAILURES and self._first_run.status in _FAILURES:
            vars(state).update(vars(self._first_run), iterations=state.iterations)

    def _may_have_the_wrong_signs(self, state: ProximalPointState) -> bool:
        if not any(field.is_negated for field in self._equations):
            return state.status in _FAILURES and len(self._equations) == len(self.fields) == 1
        lost = state.residual > RUNAWAY * state.best_residual or state.idle_steps > _PATIENCE
        return state.status in _FAILURES or (lost and state.status is Status.RUNNING)

    def _start_again(self, state: ProximalPointState, x0: Tensor) -> None:
        """One operator gets its other sign, and several get the user's."""
        for field in self._equations:
            field.is_negated = len(self.fields) == 1 and not field.is_negated
        vars(state).update(vars(self.init(x0)), iterations=state.iterations)
        super().start(state)
