"""The shape of an algorithm, which both the solver driver and the optimizer adapter run."""

import abc
import math
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torch import Tensor

from torchprox.core.oracle import Meter
from torchprox.core.result import ADVICE, Record, Status
from torchprox.core.space import Space

_LEAST_RESIDUAL = 1e-20  # gives an exact solution a logarithm

DENSE = {"dense": True}
"""Field metadata for a tensor that is not made of vectors, and is the same on every rank."""

RAGGED = {"ragged": True}
"""Field metadata for a 1-d tensor whose length is unknown until the first call."""


@dataclass(kw_only=True)
class State:
    """All that an algorithm carries from step to step.

    A subclass's fields are vectors or stacks of them (last dimension `space.local_size`), NumPy
    arrays, numbers, strings, enums, or dataclasses of these. `init` fixes every shape and type,
    because distributed checkpoints load into a fresh state.
    """

    x: Tensor
    value: float = math.nan
    residual: float = math.inf
    status: Status = Status.RUNNING
    iterations: int = 0


S = TypeVar("S", bound=State)


class Method(abc.ABC, Generic[S]):
    """An algorithm bound to its options and its oracle.

    Any oracle call may raise, so `state.x` is always the last accepted point, `state.value` its
    value, and the rest of the state is fit to go on from. `state.x` is replaced, never modified.
    """

    def __init__(self, space: Space, meter: Meter) -> None:
        self.space, self.meter = space, meter

    @abc.abstractmethod
    def init(self, x: Tensor) -> S:
        """Allocate the state at `x`, without calling the oracle."""

    @abc.abstractmethod
    def start(self, state: S) -> None:
        """Evaluate at `state.x`, and set the status if that settles it.

        A solver calls this once. An optimizer calls it before every step, with a closure that may
        be a different function by now: then what was learnt of the old one, its status included,
        must go.
        """

    @abc.abstractmethod
    def step(self, state: S) -> None:
        """One iteration, which sets `state.status` when the run is over."""

    def move(self, state: S, x: Tensor) -> S:
        """The state to go on from after the user changed the parameters to `x`."""
        return self.init(x)

    def point(self, state: S) -> Tensor:
        """`state.x` in the user's units, for an optimizer's parameters."""
        return state.x

    def release(self) -> None:
        """Drop any autograd graph. An optimizer calls this after every step."""

    def scalars(self, state: S) -> Record:
        """The method's own entries in an iteration's record, such as `step_size`."""
        return {}

    def answer(self, state: S) -> tuple[Any, Any]:
        """New copies of the primal and the dual solution, structured as the user gave them."""
        return self.space.to_user(state.x), None

    def extras(self, state: S) -> dict[str, Any]:
        """Further fields of the `Result`: `violation` and `info`."""
        return {}

    def tolerance(self, state: S) -> float:
        """What `state.residual` is compared with; NaN without an optimality test."""
        return getattr(self, "tol", math.nan)

    def explain(self, state: S) -> str:
        """The cause of `state.status`, and what to try."""
        return ADVICE[state.status]

    def message(self, state: S) -> str:
        return self.explain(state) + self.meter.precision_advice(state.status, self.space)

    def record(self, state: S) -> Record:
        record = {
            "iteration": state.iterations,
            "loss": state.value,
            "residual": state.residual,
            # TensorBoard's axes start out linear.
            "log10_residual": math.log10(max(state.residual, _LEAST_RESIDUAL)),
            **self.scalars(state),
            "evaluations": self.meter.counts.values,
        }
        return {key: float(value) for key, value in record.items()}
