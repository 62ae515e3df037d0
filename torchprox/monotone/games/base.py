"""What the methods for zeros share: the test on |F|, and the split into two players."""

import math
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from torchprox.core.method import Method, State
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.result import Record, Status
from torchprox.core.steadiness import Steadiness, same_sample

_PATIENCE = 50


@dataclass(kw_only=True)
class ZeroState(State):
    """`residual` is |F(x)|, and `image` is F(x), for the first operator if there are several.

    Attributes:
        scale: How large F is in this problem. Below 1 it tightens the test.
    """

    image: Tensor
    steadiness: Steadiness = field(default_factory=Steadiness)
    started: bool = False
    scale: float = 0.0
    reach: float = 1.0
    step_size: float = 0.0
    best_residual: float = math.inf
    idle: int = 0


S = TypeVar("S", bound=ZeroState)


class ZeroMethod(Method[S]):
    """With `two_players`, the space is a pair (x, y), and y is reported as the dual."""

    def __init__(self, field: Oracle, tol: float | None, two_players: bool) -> None:
        super().__init__(field.space, field.meter)
        self.field, self._tol, self._two_players = field, tol, two_players

    def move(self, state: S, x: Tensor) -> S:
        state.x, state.started = x, False
        return state

    def threshold(self, state: S) -> float:
        return self.field.tolerance(self._tol) * min(1.0, state.scale)

    def adopt(self, state: S, x: Tensor, sample: Sample) -> None:
        state.x, state.value, state.image = x, sample.value, sample.gradient
        state.residual = sample.gradient_norm

    def begin(self, state: S, sample: Sample) -> None:
        """Take up a finite sample of a new objective at `state.x`."""
        self.adopt(state, state.x, sample)
        if not state.scale:
            state.reach = max(1.0, self.space.norm(state.x))
        state.scale = max(state.scale, state.residual)
        state.started, state.status = True, Status.RUNNING

    def refuse(self, state: S, sample: Sample) -> None:
        state.value, state.residual, state.status = sample.value, math.inf, Status.NON_FINITE
        state.started = False

    def repeats(self, state: S, sample: Sample) -> bool:
        same = same_sample(self.field, sample, state.value, state.image, state.scale)
        state.steadiness.observe(same=same, flat=sample.gradient_norm == 0)
        return same

    def judge(self, state: S) -> None:
        size = self.space.norm(state.x)
        state.idle = 0 if state.residual < 0.99 * state.best_residual else state.idle + 1
        state.best_residual = state.best_residual if state.idle else state.residual
        if size > self.space.horizon**0.6 * state.reach:
            state.status = Status.UNBOUNDED
        elif state.residual <= self.threshold(state):
            if state.steadiness.trusted:
                same = self.repeats(state, self.field.evaluate(state.x))
                state.status = Status.CONVERGED if same else Status.STALLED
        elif state.idle > _PATIENCE and state.residual < 1e3 * self.field.eps * state.scale:
            state.status = Status.PRECISION_LIMIT

    def scalars(self, state: S) -> Record:
        return {"step_size": state.step_size}

    def explain(self, state: S) -> str:
        if state.status is not Status.UNBOUNDED:
            return super().explain(state)
        return "The iterates diverged. There may be no zero; check the signs, or try another start."

    def answer(self, state: S) -> tuple[Any, Any]:
        point = self.space.to_user(state.x)
        return point if self._two_players else (point, None)
