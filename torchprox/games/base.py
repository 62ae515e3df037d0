"""What the methods for zeros share: their state, and the tests that end a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from torchprox.core.method import Method, State
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.result import Record, Status
from torchprox.core.rounding import COARSEST_EPS, SUM_EPSILONS
from torchprox.core.steadiness import Steadiness
from torchprox.core.verdict import confirm, product_terms, worst_error

_PROGRESS = 0.99  # a step is idle unless it brings the residual below this fraction of the best
_PATIENCE = 50  # idle steps near rounding; with no limit, a run in large units never ends
_NEAR_ROUNDING = 1e3  # machine epsilons of F's scale
SECANT_LENGTH = 1e-3  # relative to x; long enough to see that F rises beside a multiple root
_ENTRY_SLACK = 10.0  # secants underestimate an entry's terms, so at `tol` true zeros would fail
_SUSPECT_GROWTH = 0.6  # the power of the space's horizon from which divergence is looked for


@dataclass(kw_only=True)
class ZeroState(State):
    """`residual` is |F(x)|, the largest if there are several operators.

    Attributes:
        image: F(x), for the first operator.
        scale: How large F is in this problem. Below 1 it tightens the test.
        start_norm: The norm of the start, or 1 if that is more.
    """

    image: Tensor
    steadiness: Steadiness = field(default_factory=Steadiness)
    started: bool = False
    scale: float = 0.0
    start_norm: float = 1.0
    step_size: float = 0.0
    best_residual: float = math.inf
    idle_steps: int = 0


S = TypeVar("S", bound=ZeroState)


class ZeroMethod(Method[S]):
    """With `two_players`, the space is a pair (x, y), and y is reported as the dual."""

    def __init__(self, fields: Sequence[Oracle], tol: float | None, two_players: bool) -> None:
        super().__init__(fields[0].space, fields[0].meter)
        self.fields, self.field = fields, fields[0]
        self._given_tol, self._two_players = tol, two_players

    @property
    def tol(self) -> float:
        return self.field.tolerance(self._given_tol)

    def move(self, state: S, x: Tensor) -> S:
        state.x, state.started = x, False
        return state

    def begin(self, state: S, sample: Sample) -> bool:
        """Take in the sample at `state.x`. Returns whether it is that of a new objective."""
        if not sample.finite:
            state.value, state.residual, state.status = sample.value, math.inf, Status.NON_FINITE
            state.started = False
            return False
        if state.started and self._repeats(state, sample):
            return False
        self.adopt(state, state.x, sample)
        if not state.scale:
            state.start_norm = max(1.0, self.space.norm(state.x))
        state.scale = max(state.scale, state.residual)
        state.started, state.status = True, Status.RUNNING
        return True

    def adopt(self, state: S, x: Tensor, sample: Sample) -> None:
        state.x, state.value, state.image = x, sample.value, sample.gradient
        state.residual = sample.gradient_norm

    def secant_slope(self, move: Tensor, change: Tensor) -> float:
        """|change of F| / |move|, which estimates F's Lipschitz constant."""
        rise, run = self.space.dots((change, change), (move, move))
        return math.sqrt(rise / run) if run else 0.0

    # The tests that end a run

    def is_small(self, state: S) -> bool:
        """Whether |F| passes its test."""
        if state.residual <= self.tol * min(1.0, state.scale):
            return True
        # The norm of the entries' rounding grows with their number, which a default must allow for.
        rounding = SUM_EPSILONS * min(self.field.eps, COARSEST_EPS) * (self._given_tol is None)
        if not state.residual <= rounding * state.scale:
            return False
        return state.residual <= rounding * max(self.space.size**0.5, self.space.norm(state.x))

    def judge(self, state: S) -> None:
        """Set the status after an iteration."""
        if state.residual < _PROGRESS * state.best_residual:
            state.best_residual, state.idle_steps = state.residual, 0
        else:
            state.idle_steps += 1
        near_rounding = state.residual < _NEAR_ROUNDING * self.field.eps * state.scale
        if self._has_diverged(state):
            state.status = Status.UNBOUNDED
        elif self.is_small(state):
            if state.steadiness.trusted:
                self._check_entries(state)
        elif state.idle_steps > _PATIENCE and near_rounding:
            self.stop_at_rounding(state)

    def _has_diverged(self, state: S) -> bool:
        """Whether x is far from the start, and F still drives it out much farther along its ray.

        A monotone operator then has no zero before that point. Any run ends beyond the horizon.
        """
        growth, horizon = self.space.norm(state.x) / state.start_norm, self.space.horizon
        if not horizon**_SUSPECT_GROWTH < growth <= horizon:
            return growth > horizon
        far = state.x / math.sqrt(self.field.eps)
        return any(self.space.dot(own.evaluate(far).gradient, state.x) < 0 for own in self.fields)

    def _check_entries(self, state: S) -> None:
        """Test each entry of F, since a small |F| says nothing about an equation in small units.

        If one fails, the run goes on with a tighter test on |F|.
        """
        error = self._entry_error(state, least_size=1.0) / _ENTRY_SLACK if state.residual else 0.0
        if error <= self.tol:
            self._confirm(state)
        else:
            state.scale = state.residual / min(error, 1.0)

    def stop_at_rounding(self, state: S) -> None:
        """In large units rounding keeps |F| above `tol` even at a zero, so the entries decide."""
        state.status = Status.PRECISION_LIMIT
        if self._entry_error(state, least_size=0.0, epsilons=SUM_EPSILONS) <= self.tol:
            self._confirm(state)

    def _entry_error(self, state: S, least_size: float, epsilons: float = 1.0) -> float:
        """The worst entry of any operator, over how much it changes across the size of x."""
        x, eps, worst = state.x, self.field.eps, 0.0
        length = max(SECANT_LENGTH, math.sqrt(eps))
        for operator in self.fields:
            image = state.image if operator is self.field else operator.evaluate(x).gradient

            def secant(move: Tensor, operator: Oracle = operator, image: Tensor = image) -> Tensor:
                return (operator.evaluate(x + length * move).gradient - image) / length

            terms = product_terms(self.space, secant, x.abs() + least_size)
            rounding = self.space.max_abs(terms) * epsilons * eps / max(self.tol, eps)
            worst = max(worst, worst_error(self.space, image, terms, rounding))
        return worst

    def _confirm(self, state: S) -> None:
        confirm(state, state.steadiness, lambda: self._repeats(state, self.field.evaluate(state.x)))

    def _repeats(self, state: S, sample: Sample) -> bool:
        return state.steadiness.repeats(self.field, sample, state.value, state.image, state.scale)

    # What a run reports

    def scalars(self, state: S) -> Record:
        return {"step_size": state.step_size}

    def explain(self, state: S) -> str:
        if state.status is not Status.UNBOUNDED:
            return super().explain(state)
        return "The iterates diverged. There may be no zero; check the signs, or try another start."

    def answer(self, state: S) -> tuple[Any, Any]:
        point = self.space.to_user(state.x)
        return point if self._two_players else (point, None)
