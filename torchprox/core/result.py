"""What a run reports: its status, its counts, one record per iteration, and the result."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from torch import Tensor

Record = dict[str, float]
Point = TypeVar("Point")
Dual = TypeVar("Dual")


class Status(enum.Enum):
    """Why a run stopped. Only `CONVERGED` means that the optimality test held."""

    RUNNING = "running"
    """An optimizer has more to do."""
    CONVERGED = "converged"
    """The optimality test held at the returned point."""
    MAX_ITER = "max_iter"
    """The budget of iterations ran out."""
    MAX_EVALS = "max_evals"
    """The budget of calls ran out."""
    MAX_TIME = "max_time"
    """The budget of seconds ran out."""
    CALLBACK = "callback"
    """A callback stopped the run."""
    PRECISION_LIMIT = "precision_limit"
    """Rounding hides any further progress."""
    STALLED = "stalled"
    """Progress stopped well above rounding."""
    NON_FINITE = "non_finite"
    """The function or its gradient is not finite at the present point."""
    UNBOUNDED = "unbounded"
    """The objective falls without limit."""
    INFEASIBLE = "infeasible"
    """The constraints allow no point."""


ADVICE = {
    Status.RUNNING: "The optimality test does not hold yet.",
    Status.CONVERGED: "The optimality test held at the returned point.",
    Status.MAX_ITER: "Stopped at max_iter before the optimality test held. Raise max_iter or tol.",
    Status.MAX_EVALS: (
        "Stopped at max_evals before the optimality test held. Raise max_evals or tol."
    ),
    Status.MAX_TIME: "Stopped at max_time before the optimality test held. Raise max_time or tol.",
    Status.CALLBACK: "A callback stopped the run before the optimality test held.",
    Status.PRECISION_LIMIT: (
        "Rounding error hides any further progress, and the optimality test does not hold. "
        "Use float64, or raise tol."
    ),
    Status.STALLED: (
        "The method stopped making progress before the optimality test held. Check that the "
        "function is deterministic, that its gradient is right, and that the method suits it."
    ),
    Status.NON_FINITE: (
        "The function or its gradient is not finite (NaN, inf, or too large to square) at the "
        "current point. Start inside its domain."
    ),
    Status.UNBOUNDED: (
        "The problem appears to be unbounded. Check the objective's sign, or add bounds or a "
        "penalty."
    ),
    Status.INFEASIBLE: (
        "The constraints appear to be infeasible: the violation stopped falling. Check them, or "
        "try another start."
    ),
}

RAN_AWAY = " The point is very far from the start, so the problem may have no minimiser."


@dataclass
class Evaluations:
    """Counts of the work done so far.

    Attributes:
        values: Calls of your function.
        gradients: Gradients of it.
        hessian_products: Products with its Hessian.
        operator_products: Products with a saddle problem's matrix or its transpose.
    """

    values: int = 0
    gradients: int = 0
    hessian_products: int = 0
    operator_products: int = 0


class Iteration(dict[str, float]):
    """What a callback receives: the iteration's record of scalars, with the point on request.

    `x` and `dual` are copies of the current point, so read them during the callback.
    """

    def __init__(
        self, record: Record, answer: Callable[[], tuple[Any, Any]], tol: float = math.nan
    ) -> None:
        super().__init__(record)
        self._answer, self._tol = answer, tol

    @property
    def x(self) -> Any:
        """A copy of the present point, structured like the start."""
        return self._answer()[0]

    @property
    def dual(self) -> Any:
        """A copy of the maximising player or the multipliers; None where there is neither."""
        return self._answer()[1]


@dataclass(frozen=True, kw_only=True)
class Result(Generic[Point, Dual]):
    """A solver's answer.

    With `differentiable=True`, `fun` is a tensor. With `batched=True`, `fun`, `residual`,
    `iterations` and `success` are tensors over the batch, and `status` is a list.

    Attributes:
        x: The last accepted point, with the structure, dtype and device of the start.
        dual: The maximising player or the multipliers; None where there is neither.
        fun: The objective at `x`.
        residual: The quantity that the optimality test compares with `tol`.
        status: Why the run stopped.
        message: The cause in words, and what to try.
        iterations: Iterations done.
        evaluations: Calls and products made.
        history: One record of scalars per iteration.
        violation: The largest constraint violation; None without constraints.
        info: What only some methods report, such as the bundle method's certificate.
    """

    x: Point
    dual: Dual
    fun: float | Tensor
    residual: float | Tensor
    status: Status | list[Status]
    message: str
    iterations: int | Tensor
    evaluations: Evaluations
    history: list[Record] = field(repr=False)
    violation: float | None = None
    info: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def success(self) -> bool | Tensor:
        """Whether the optimality test held at `x`."""
        return self.status is Status.CONVERGED
