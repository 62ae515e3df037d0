"""What `minimize` runs when no method is named: the trust region or the bundle method, by turns.

The operations of the first call decide which begins. If they allow a kink, occasional probes tell
whether one is near, and the other method takes over if it suits better. It also takes over when
the first one stalls. The trust region has at most one turn, so the two cannot alternate for ever.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchprox.bundle import bundle_method
from torchprox.core.method import Method, State
from torchprox.core.oracle import BudgetSpent
from torchprox.core.result import Record, Status
from torchprox.core.space import Box
from torchprox.minimize.smoothness import InspectedOracle, is_smooth_between
from torchprox.prox.term import Term
from torchprox.trust_region import free_mask, smooth_method

BUNDLE, TRUST_REGION = "bundle", "trust-region"

_FIRST_PROBE = 50  # calls; most small problems with kinks end sooner. The wait then doubles
_PROBE_LENGTH = 30  # latest decreases: a kink that holds a method back is nearer than that
_MAX_SLOW_STEPS = 30  # of the trust region, which can creep along a kink without ever stalling


@dataclass(kw_only=True)
class AutomaticState(State):
    """Its point, value, residual and status are copies of those in `inner`.

    Attributes:
        method: Whose turn it is; `inner` is that method's state.
        paused: The bundle method's state during the trust region's turn. Starting afresh would
            lose the run's decrease, to which its tolerance is relative.
        may_kink: False if the first call used smooth operations only.
        slow_steps: Trust-region steps in a row that lowered f by less than the tolerance.
        next_probe: The number of calls at which the next probe is due.
        convex: False once either method has seen that f is not convex.
    """

    method: str = TRUST_REGION
    inner: Any = None
    paused: Any = None
    may_kink: bool = True
    tried_trust_region: bool = False
    slow_steps: int = 0
    next_probe: int = _FIRST_PROBE
    convex: bool = True

    def follow(self, method: str, inner: State) -> None:
        self.method, self.inner = method, inner
        self.x, self.value = inner.x, inner.value
        self.residual, self.status = inner.residual, inner.status


class Automatic(Method[AutomaticState]):
    def __init__(
        self,
        oracle: InspectedOracle,
        options: dict[str, Any],
        box: Box | None,
        term: Term | None,
    ) -> None:
        super().__init__(oracle.space, oracle.meter)
        self._oracle, self._box, self._term, self._tol = oracle, box, term, options["tol"]
        self._smooth = smooth_method(oracle, options, box, term)
        self._methods: dict[str, Any] = {TRUST_REGION: self._smooth}
        if term is None or term.valued:  # the bundle method needs the value of a map's function
            self._methods[BUNDLE] = bundle_method(oracle, options, box, term)

    def init(self, x: Tensor) -> AutomaticState:
        return AutomaticState(x=x)

    def start(self, state: AutomaticState) -> None:
        # A map applied twice may move a point by rounding, so the methods get the start as given.
        state.may_kink = self._oracle.inspect(self._confine(state.x))
        if BUNDLE not in self._methods:
            self._switch(state, TRUST_REGION)
        elif state.may_kink:
            self._switch(state, BUNDLE)
        else:
            try:
                self._switch(state, TRUST_REGION)
            except BudgetSpent:
                self._switch(state, BUNDLE)  # its start takes no further call
                raise

    def step(self, state: AutomaticState) -> None:
        """One iteration of the method whose turn it is, then perhaps a switch to the other."""
        last_x, last_value, inner = state.x, state.value, state.inner
        last_gradient = inner.gradient if state.method == TRUST_REGION else None
        try:
            self._methods[state.method].step(inner)
        finally:  # a budget may end the run after the step has moved
            state.follow(state.method, inner)
        stalled = state.status in (Status.STALLED, Status.PRECISION_LIMIT)

        if state.method == BUNDLE:
            if not state.tried_trust_region and (stalled or self._probe(state, last_value)):
                state.paused, state.convex = None if stalled else inner, inner.convex
                self._switch(state, TRUST_REGION)
            return
        if state.convex and self._term is None:
            state.convex = self._above_tangent(state, last_x, last_value, last_gradient)
        slow = last_value - state.value <= self._oracle.tolerance(self._tol) * abs(last_value)
        state.slow_steps = state.slow_steps + 1 if slow else 0
        stalled |= state.slow_steps > _MAX_SLOW_STEPS and state.status is Status.RUNNING
        if BUNDLE in self._methods and (stalled or self._probe(state, last_value) is False):
            self._switch(state, BUNDLE)

    def _switch(self, state: AutomaticState, name: str) -> None:
        state.tried_trust_region |= name == TRUST_REGION
        method = self._methods[name]
        if name == BUNDLE and state.paused is not None:
            method.offer(inner := state.paused, state.x)
        else:
            method.start(inner := method.init(state.x))
        state.follow(name, inner)

    def _confine(self, x: Tensor) -> Tensor:
        return self._term.nearest(x) if self._term else self.space.confine(x, self._box)

    def _probe(self, state: AutomaticState, last_value: float) -> bool | None:
        """Whether f is smooth along a short steepest-descent step; None if no probe is due."""
        due = self.meter.counts.values >= state.next_probe and state.value < last_value
        if state.status is not Status.RUNNING or not (due and state.may_kink):
            return None
        state.next_probe = 2 * self.meter.counts.values
        sample = self._oracle.evaluate(state.x)
        gradient = sample.gradient
        if self._box is not None:
            gradient = gradient * free_mask(state.x, gradient, self._box)
        square, variation = self.space.dots((gradient, gradient), (gradient.abs(), state.x.abs()))
        # The least decrease at which rounding does not look like kinks. The trust region stops
        # right at a kink, and along one of its long steps the change of curvature looks like one.
        decrease = math.sqrt(self._oracle.eps) * variation
        if state.method == BUNDLE:
            decrease = max(decrease, last_value - state.value)
        step_size = _PROBE_LENGTH * decrease / (square or math.inf)
        end = self._confine(torch.add(state.x, gradient, alpha=-step_size))
        return is_smooth_between(self._oracle, state.x, sample, end)

    def _above_tangent(self, state: State, x: Tensor, value: float, gradient: Any) -> bool:
        """Whether the new value is above the tangent plane at `x`, as convexity demands."""
        move = state.x - x
        change, size = self.space.dots((gradient, move), (gradient.abs(), move.abs() + x.abs()))
        return state.value >= value + change - math.sqrt(self._oracle.eps) * (abs(value) + size)

    # Whichever method ran, records and `info` have the bundle method's keys.

    def scalars(self, state: AutomaticState) -> Record:
        shared = {"active_cuts": 1, "null_steps": 0, "convex": state.convex}
        return shared | self._methods[state.method].scalars(state.inner)

    def extras(self, state: AutomaticState) -> dict[str, Any]:
        info = {"method": state.method, "convex": state.convex}
        if state.method == TRUST_REGION and state.status is not Status.NON_FINITE:
            subgradient = self.space.to_user(self._smooth.subgradient(state.inner))
            info |= {"subgradient": subgradient, "epsilon": 0.0}
        return {"info": info | self._methods[state.method].extras(state.inner)["info"]}

    def tolerance(self, state: AutomaticState) -> float:
        return self._methods[state.method].tolerance(state.inner)

    def explain(self, state: AutomaticState) -> str:
        inner = replace(state.inner, status=state.status)
        return self._methods[state.method].explain(inner)
