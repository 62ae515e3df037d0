"""What the methods for zeros share: the test on |F|, and the split into two players."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from torchprox.core.method import Method, State
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.result import Record, Status
from torchprox.core.steadiness import Steadiness, same_sample
from torchprox.core.verdict import confirm, product_terms, worst_error

_PATIENCE = 50
_SECANT = 1e-3  # relative length; long enough to see that F rises beside a multiple root
_ENTRY_SLACK = 10.0  # the entries' terms are underestimated, and |F| has passed already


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
        self._fields: Sequence[Oracle] = [field]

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
        state.idle = 0 if state.residual < 0.99 * state.best_residual else state.idle + 1
        state.best_residual = state.best_residual if state.idle else state.residual
        if self._diverged(state):
            state.status = Status.UNBOUNDED
        elif state.residual <= self.threshold(state):
            if state.steadiness.trusted:
                self._check_entries(state)
        elif state.idle > _PATIENCE and state.residual < 1e3 * self.field.eps * state.scale:
            self.stop_at_rounding(state)

    def _diverged(self, state: S) -> bool:
        """Far from the start, and still driven outwards much farther along the same ray.

        A monotone operator then has no zero before that point. Any run ends beyond the horizon.
        """
        growth, horizon = self.space.norm(state.x) / state.reach, self.space.horizon
        if not horizon**0.6 < growth <= horizon:
            return growth > horizon
        far = state.x / math.sqrt(self.field.eps)
        return any(self.space.dot(own.evaluate(far).gradient, state.x) < 0 for own in self._fields)

    def stop_at_rounding(self, state: S) -> None:
        """In large units, rounding keeps |F| above `tol` at a zero. Its entries still tell."""
        state.status = Status.PRECISION_LIMIT
        if self._entry_error(state, least_size=0.0) <= self.field.tolerance(self._tol):
            self._confirm(state)

    def _check_entries(self, state: S) -> None:
        """A small |F| says nothing of an entry in small units. If one fails, ask for a smaller."""
        error = self._entry_error(state, least_size=1.0) / _ENTRY_SLACK if state.residual else 0.0
        if error <= self.field.tolerance(self._tol):
            self._confirm(state)
        else:
            state.scale = state.residual / min(error, 1.0)

    def _confirm(self, state: S) -> None:
        confirm(state, state.steadiness, lambda: self.repeats(state, self.field.evaluate(state.x)))

    def _entry_error(self, state: S, least_size: float) -> float:
        """The worst entry of any operator, over how much it changes across the size of x."""
        x, worst = state.x, 0.0
        length, tol = max(_SECANT, math.sqrt(self.field.eps)), self.field.tolerance(self._tol)
        for operator in self._fields:
            image = state.image if operator is self.field else operator.evaluate(x).gradient

            def secant(move: Tensor, operator: Oracle = operator, image: Tensor = image) -> Tensor:
                return (operator.evaluate(x + length * move).gradient - image) / length

            terms = product_terms(self.space, secant, x.abs() + least_size)
            rounding = self.space.max_abs(terms) * self.field.eps / max(tol, self.field.eps)
            worst = max(worst, worst_error(self.space, image, terms, rounding))
        return worst

    def scalars(self, state: S) -> Record:
        return {"step_size": state.step_size}

    def explain(self, state: S) -> str:
        if state.status is not Status.UNBOUNDED:
            return super().explain(state)
        return "The iterates diverged. There may be no zero; check the signs, or try another start."

    def answer(self, state: S) -> tuple[Any, Any]:
        point = self.space.to_user(state.x)
        return point if self._two_players else (point, None)
