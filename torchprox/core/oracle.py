"""Counting oracles: what an algorithm may ask about the objective."""

import abc
import math
import numbers
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core import tf32
from torchprox.core.devices import send
from torchprox.core.distributed import Ranks
from torchprox.core.graph import (
    DOMAIN_ERRORS,
    NoSecondDerivative,
    differentiate,
    gradient_of,
    has_node,
)
from torchprox.core.precision import autocast_eps, with_callers_autocast
from torchprox.core.result import Evaluations, Status
from torchprox.core.rounding import default_tol
from torchprox.core.space import Box, Space
from torchprox.core.torch_private import pytree

Product = Callable[[Tensor], Tensor]


class BudgetSpent(Exception):
    """Raised in place of a call that would exceed `max_evals` or `max_time`."""

    def __init__(self, status: Status = Status.MAX_EVALS) -> None:
        super().__init__(status)
        self.status = status


class Sample(NamedTuple):
    """The objective at one point."""

    value: float
    gradient: Tensor
    gradient_norm: float

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value) and math.isfinite(self.gradient_norm)


class Meter:
    """Counts the work of one run, and enforces its budgets of calls and of time."""

    def __init__(self, max_evals: int | None = None, max_time: float | None = None) -> None:
        self.counts = Evaluations()
        self.limit = max_evals
        self._uses_cudnn: bool | None = None
        self._deadline = None if max_time is None else time.monotonic() + max_time

    @property
    def spent(self) -> bool:
        """Whether another call would be refused."""
        return self._late or (self.limit is not None and self.counts.values >= self.limit)

    @property
    def _late(self) -> bool:
        return self._deadline is not None and time.monotonic() >= self._deadline

    def check_time(self) -> None:
        """For long loops that do not call the user's function."""
        if self._late:
            raise BudgetSpent(Status.MAX_TIME)

    def note(self, output: Any) -> None:
        """See what kernels are behind the first output of the user's function."""
        if self._uses_cudnn is None:
            tensors = [leaf for leaf in pytree.tree_leaves(output) if isinstance(leaf, Tensor)]
            self._uses_cudnn = has_node(tensors, *tf32.CUDNN_NODES)

    def precision_advice(self, status: Status, space: Space) -> str:
        return tf32.advice(status, space.device, space.dtype, bool(self._uses_cudnn))

    def charge(self, *, gradient: bool = True) -> None:
        """Account for one call of the user's function, before it is made."""
        if self.counts.values:  # the start is always evaluated, so that the result has a value
            self.check_time()
        if self.limit is not None and self.counts.values >= self.limit:
            raise BudgetSpent(Status.MAX_EVALS)
        self.counts.values += 1
        self.counts.gradients += gradient


class Oracle(abc.ABC):
    """Values and gradients at vectors of `space`.

    Attributes:
        eps: The relative precision of values: the coarser of the variables' and the loss's.
    """

    def __init__(self, space: Space, meter: Meter, ranks: Ranks | None = None) -> None:
        self.space, self.meter, self.ranks = space, meter, ranks or Ranks()
        self.eps = max(space.eps, autocast_eps(space.device))

    def tolerance(self, given: float | None) -> float:
        """The user's `tol`, or the default for this precision."""
        return default_tol(self.eps) if given is None else given

    @abc.abstractmethod
    def evaluate(self, x: Tensor) -> Sample:
        """One call of the user's function."""


class AutogradOracle(Oracle):
    """An oracle that runs torch code, and so can leave results on the device or keep a graph.

    Attributes:
        past_start: Whether a call has returned. From then on, one of `DOMAIN_ERRORS` marks a trial
            point to reject, as NaN does. At the start it is the user's to see.
        box: The bounds that finite differences must keep to.
    """

    past_start = False
    box: Box | None = None

    @abc.abstractmethod
    def call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and a new gradient vector, both left on the device."""

    @abc.abstractmethod
    def call_with_graph(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor | None], list[Tensor]]:
        """The value, this rank's differentiable gradients, and the leaves they depend on."""

    def evaluate(self, x: Tensor) -> Sample:
        """One call, and one read by the host."""
        return self._read(*self.attempt(x))

    def attempt(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`call`, with NaN for a point outside the function's domain."""
        try:
            return self.call(x)
        except DOMAIN_ERRORS:
            return self._undefined(x)

    def _undefined(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """While handling one of `DOMAIN_ERRORS`."""
        if not self.past_start or self.ranks.size > 1:  # the other ranks may not have raised
            raise
        return x.new_full((), math.nan), torch.full_like(x, math.nan)

    def expand(self, x: Tensor, *, inspect: bool = False) -> tuple[Sample, Product]:
        """Like `evaluate`, with the Hessian at `x` as a function. That function holds a graph.

        With `inspect`, refuse a graph that is known to give wrong products without raising.
        """
        try:
            value, gradients, leaves = self.call_with_graph(x)
        except DOMAIN_ERRORS:
            return self._read(*self._undefined(x)), lambda direction: direction * math.nan
        curved = [i for i, g in enumerate(gradients) if g is not None and g.requires_grad]
        outputs: list[Any] = [gradients[i] for i in curved]
        if inspect and has_node(outputs, "WeightNorm"):
            raise NoSecondDerivative("The fused weight_norm has a wrong second derivative.")

        def product(direction: Tensor) -> Tensor:
            self.meter.check_time()
            self.meter.counts.hessian_products += 1
            parts: Sequence[Tensor | None] = [None] * len(leaves)
            if curved:
                self.return_to(x)
                weights = self.space.unflatten(direction)
                parts = differentiate(outputs, leaves, [weights[i] for i in curved], graph=False)
            return self.ranks.mean(self.space.flatten(parts))

        return self._read(value, self.ranks.mean(self.space.flatten(gradients))), product

    def return_to(self, x: Tensor) -> None:
        """Make the graph that was built at `x` usable again."""

    def _read(self, value: Tensor, gradient: Tensor) -> Sample:
        self.past_start = True
        square = self.space.total(torch.dot(gradient, gradient))
        if value.is_cpu:
            number, square_norm = value.item(), square.item()
        else:
            number, square_norm = torch.stack([value, square]).tolist()
        return Sample(number, gradient, math.sqrt(square_norm))

    def scalar(self, value: Any) -> Tensor:
        """Check a returned loss, and detach it."""
        loss = as_loss(value, self.space.device)
        self.eps = max(self.eps, torch.finfo(loss.dtype).eps)
        return loss


def as_loss(value: Any, device: torch.device) -> Tensor:
    """A user's loss as a detached 0-d tensor, or an error that says what is wrong with it."""
    if not isinstance(value, Tensor):
        if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
            raise TypeError(f"The loss must be a real scalar; got {type(value).__name__}.")
        dtype = torch.float64 if device.type == "cpu" else torch.float32
        return send(torch.tensor(float(value), dtype=dtype), device)
    if value.numel() != 1:
        raise ValueError(
            f"The loss must be a scalar; got shape {tuple(value.shape)}. Reduce it with sum() or "
            "mean()."
        )
    if not value.is_floating_point():
        raise TypeError(f"The loss must be a real floating-point scalar; got {value.dtype}.")
    loss = value.detach()
    return (loss.reshape(()) if loss.ndim else loss).to(device)


class FunctionOracle(AutogradOracle):
    """A plain function of the variables that returns a scalar, or `(value, subgradient)`."""

    def __init__(self, fun: Callable[[Any], Any], space: Space, meter: Meter) -> None:
        super().__init__(space, meter)
        if not callable(fun):
            raise TypeError(f"The objective must be a function; got {type(fun).__name__}.")
        self._fun = with_callers_autocast(fun, space.device)
        self._track = True
        self._checked = False
        self.black_box = False

    def call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._value_and_gradient(*self.run(x))

    def _value_and_gradient(self, output: Any, leaves: list[Tensor]) -> tuple[Tensor, Tensor]:
        if self.black_box:
            return self.scalar(output[0]), self.space.from_user(output[1], "The subgradient")
        return self.scalar(output), self.space.flatten(self._differentiate(output, leaves, False))

    def call_with_graph(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor | None], list[Tensor]]:
        if not self.black_box:
            output, leaves = self.run(x)
        if self.black_box:
            raise NoSecondDerivative("A (value, gradient) black box has no second derivatives.")
        return self.scalar(output), self._differentiate(output, leaves, True), leaves

    def run(self, x: Tensor) -> tuple[Any, list[Tensor]]:
        self.meter.charge()
        leaves = [leaf.requires_grad_(self._track) for leaf in self.space.unflatten(x)]
        try:
            with torch.enable_grad():
                output = self._fun(self.space.nest(leaves))
        except RuntimeError as error:
            if self._checked or not self._track or "requires grad" not in str(error):
                raise
            self._track = False  # a black box that calls x.numpy()
            return self.run(x)
        self.meter.note(output)
        self.black_box = isinstance(output, (tuple, list)) and len(output) == 2
        return output, leaves

    def _differentiate(
        self, output: Any, leaves: list[Tensor], graph: bool
    ) -> Sequence[Tensor | None]:
        gradients: Sequence[Tensor | None] = [None] * len(leaves)
        if self._track and getattr(output, "requires_grad", False):
            gradients = gradient_of(output, leaves, graph=graph)
        # A constant branch further on is legitimate; a constant at the start is a broken graph.
        if not self._checked and all(g is None for g in gradients) and math.isfinite(output):
            raise ValueError(
                "The loss does not depend on x through autograd. Compute it from the function's "
                "argument without detach(), item() or numpy(), or return (value, subgradient)."
            )
        self._checked = True
        return gradients
