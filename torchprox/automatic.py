"""What `minimize` runs when no method is named: the trust region or the bundle method, by turns.

The first call's operations decide which begins. The bundle method gives way once its function turns
out to be smooth where it matters, and either gives way when it stalls. The trust region has at most
one turn.
"""

from typing import Any

from torch import Tensor

from torchprox.bundle import bundle_method
from torchprox.core.method import Method, State
from torchprox.core.prox_term import ProxTerm
from torchprox.core.result import Record, Status
from torchprox.core.smoothness import InspectedOracle, is_smooth_between
from torchprox.trust_region import smooth_method
from torchprox.trust_region.quadratic import free_mask

_FIRST_PROBE = 50  # calls; most small problems with kinks end sooner. The wait then doubles


class Automatic(Method[State]):
    """Its state mirrors that of the method whose turn it is."""

    def __init__(
        self,
        oracle: InspectedOracle,
        options: dict[str, Any],
        box: tuple[Tensor, Tensor] | None,
        term: ProxTerm | None,
    ) -> None:
        super().__init__(oracle.space, oracle.meter)
        self._oracle, self._box, self._term = oracle, box, term
        self._methods: dict[str, Method[Any]] = {
            "trust-region": smooth_method(oracle, options, box, term)
        }
        if self._term is None or self._term.valued:
            self._methods["bundle"] = bundle_method(oracle, options, box, term)
        self._name, self._inner = "", State(x=self.space.zeros(size=0))
        self._smooth_tried, self._next_probe, self._convex = False, _FIRST_PROBE, True

    def init(self, x: Tensor) -> State:
        return State(x=x)

    def start(self, state: State) -> None:
        self._oracle.inspect(self._confine(state.x))
        kinked = self._oracle.may_kink and "bundle" in self._methods
        self._hand_over(state, "bundle" if kinked else "trust-region")

    def step(self, state: State) -> None:
        before, value, inner = state.x, state.value, self._inner
        slope = getattr(inner, "gradient", None)
        try:
            self._methods[self._name].step(inner)
        finally:
            self._mirror(state)
        stuck = state.status in (Status.STALLED, Status.PRECISION_LIMIT)
        if self._name == "trust-region":
            self._watch_convexity(state, before, value, slope)
            if stuck and "bundle" in self._methods:
                self._hand_over(state, "bundle")
        elif not self._smooth_tried and (stuck or self._turns_out_smooth(state, before)):
            self._hand_over(state, "trust-region")

    def _confine(self, x: Tensor) -> Tensor:
        return self._term.nearest(x) if self._term else self.space.confine(x, self._box)

    def _hand_over(self, state: State, name: str) -> None:
        self._convex &= getattr(self._inner, "convex", True)
        inner = self._methods[name].init(state.x)
        inner.value = state.value  # in case the budget ends before the next call
        self._name, self._inner = name, inner
        self._smooth_tried |= name == "trust-region"
        try:
            self._methods[name].start(inner)
        finally:
            self._mirror(state)

    def _mirror(self, state: State) -> None:
        inner = self._inner
        state.x, state.value, state.residual = inner.x, inner.value, inner.residual
        state.status = inner.status

    def _turns_out_smooth(self, state: State, before: Tensor) -> bool:
        """Test a segment through the centre, which crosses any kink that the run is following."""
        due = self.meter.counts.values >= self._next_probe and state.x is not before
        if state.status is not Status.RUNNING or not due:
            return False
        self._next_probe = 2 * self.meter.counts.values
        return is_smooth_between(self._oracle, before, self._confine(before.lerp(state.x, 2.0)))

    def _watch_convexity(self, state: State, before: Tensor, value: float, slope: Any) -> None:
        """A value below the last point's tangent plane disproves convexity, as a cut would."""
        if self._convex and self._term is None:
            move = state.x - before
            rise, size = self.space.dots((slope, move), (slope.abs(), move.abs() + before.abs()))
            rounding = self._oracle.eps**0.5 * (abs(value) + size)
            self._convex = state.value >= value + rise - rounding

    # Whichever method ran, records and `info` have the bundle method's keys.

    def scalars(self, state: State) -> Record:
        own = self._methods[self._name].scalars(self._inner)
        shared = {"active_cuts": 1, "null_steps": 0, "convex": self._convex}
        return shared | own

    def extras(self, state: State) -> dict[str, Any]:
        inner: Any = self._inner
        info = {"method": self._name, "convex": self._convex}
        if self._name == "trust-region" and state.status is not Status.NON_FINITE:
            slope = inner.gradient
            if self._term is not None:
                slope = slope + inner.pull
            elif self._box is not None:
                slope = slope * free_mask(state.x, slope, self._box)
            if state.residual < float("inf"):
                info |= {"subgradient": self.space.to_user(slope), "epsilon": 0.0}
        return {"info": info | self._methods[self._name].extras(inner)["info"]}

    def explain(self, state: State) -> str:
        self._inner.status = state.status
        return self._methods[self._name].explain(self._inner)
