"""An oracle made of an LBFGS-style closure and the parameters that it reads."""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchprox.core import torch_private
from torchprox.core.distributed import Ranks
from torchprox.core.graph import NoSecondDerivative, differentiate
from torchprox.core.oracle import AutogradOracle, Meter
from torchprox.core.precision import autocast_eps
from torchprox.core.space import Space
from torchprox.optim.replay import Replay

Closure = Callable[[], Any]

SCALER_REFUSAL = (
    "A closure optimizer cannot run under GradScaler: it compares losses with gradients, and the "
    "scaler multiplies only the gradients. Use bfloat16 autocast, which needs no scaler."
)
ACCUMULATION_REFUSAL = (
    "Gradient accumulation cannot work with a closure optimizer: it evaluates the loss several "
    "times a step, and this closure adds to gradients from earlier batches. Call zero_grad() in "
    "the closure and loop over the micro-batches there, or use StochasticBundle."
)
_LEAST_SCALER = 128  # a smaller power of two may be the user's own factor, such as a batch size
_ACCUMULATED = 1e-2  # of the old gradient's square; a closure that leaves more of it accumulates


class SkippedBatch(Exception):
    """The closure returned None and left no gradient, which is how Lightning skips a batch."""


class _DifferentiableBackward(TorchFunctionMode):
    """Turns the closure's `backward()` into `autograd.grad(create_graph=True)`."""

    def __init__(self, parameters: list[Tensor]) -> None:
        super().__init__()
        self.parameters = parameters
        self.gradients: list[Tensor | None] = [None] * len(parameters)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not Tensor.backward and func is not torch.autograd.backward:
            return func(*args, **kwargs)
        weights = kwargs.get("gradient", kwargs.get("grad_tensors"))
        parts = differentiate(args[0], self.parameters, weights, graph=True)
        for index, (total, part) in enumerate(zip(self.gradients, parts)):
            if part is not None:
                self.gradients[index] = summed = part if total is None else total + part
                self.parameters[index].grad = summed.detach().clone()
        return None


class SkippedBackward(TorchFunctionMode):
    """Calls `instead` in place of the closure's `backward()`, where only the loss is needed."""

    def __init__(self, instead: Callable[[], None]) -> None:
        super().__init__()
        self._instead = instead

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.backward or func is torch.autograd.backward:
            return self._instead()
        return func(*args, **(kwargs or {}))


class _PrecisionWatch(TorchFunctionMode):
    """Notes any autocast within the closure, and the values on which it calls `backward()`."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self.eps = device, 0.0
        self.values: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.compiler.is_compiling():
            return func(*args, **(kwargs or {}))
        self.eps = max(self.eps, autocast_eps(self.device))
        if func is Tensor.backward and args[0].numel() == 1:
            self.values.append(args[0])
        return func(*args, **(kwargs or {}))

    def check(self, loss: Any) -> None:
        """Raise if the gradient is that of the loss times a large power of two."""
        if len(self.values) == 1 and isinstance(loss, Tensor) and loss.numel() == 1:
            fraction, exponent = math.frexp((self.values[0].detach() / loss.detach()).item())
            if fraction == 0.5 and 2 ** (exponent - 1) >= _LEAST_SCALER:
                raise RuntimeError(
                    f"The closure calls backward() on {2 ** (exponent - 1)} times the loss that it "
                    f"returns. {SCALER_REFUSAL}"
                )


class ClosureOracle(AutogradOracle):
    """Writes each point into the parameters, and calls the closure of the step under way.

    Attributes:
        first_loss: The loss at the step's first call, averaged over ranks.
    """

    def __init__(self, space: Space, meter: Meter, ranks: Ranks) -> None:
        super().__init__(space, meter, ranks)
        self.first_loss: Tensor | None = None
        self._closure: Closure | None = None
        self._replay = Replay([tensor.device for tensor in space.tensors])
        self._loaded: Tensor | None = None
        self._checked = False
        self._left_behind: list[tuple[weakref.ref[Tensor], int] | None] = []

    @contextlib.contextmanager
    def stepping(self, closure: Closure) -> Iterator[None]:
        """Surrounds one optimizer step."""
        self._closure, self.first_loss, self.past_start = closure, None, False
        try:
            yield
        finally:
            self._closure = self._loaded = None
            self._replay.end_step()
            gradients = (parameter.grad for parameter in self.space.tensors)
            self._left_behind = [
                None if g is None else (weakref.ref(g), torch_private.version(g)) for g in gradients
            ]

    def run(self, x: Tensor, *, clear: bool = True, mode: TorchFunctionMode | None = None) -> Any:
        """Call the closure at `x`, and return what it returns."""
        assert self._closure is not None
        self.meter.charge()
        self.return_to(x)
        torch.clear_autocast_cache()  # it holds casts of the weights as they were at the last call
        if clear:
            for parameter in self.space.tensors:
                parameter.grad = None
        watch = _PrecisionWatch(self.space.device)
        watching = contextlib.nullcontext() if self._checked else watch
        with self._replay.call(), torch.enable_grad(), mode or contextlib.nullcontext(), watching:
            output = self._closure()
        watch.check(output)
        self.meter.note([output, *watch.values])
        self.eps = max(self.eps, watch.eps)
        return output

    def call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        output = self.run(x)
        gradients = [parameter.grad for parameter in self.space.tensors]
        return self._loss(output, gradients), self.space.flatten(gradients)

    def call_with_graph(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor | None], list[Tensor]]:
        if self.space.sharded:
            raise NoSecondDerivative("FSDP2 gives no differentiable gradient.")
        backward = _DifferentiableBackward(self.space.tensors)
        output = self.run(x, mode=backward)
        gradients = [parameter.grad for parameter in self.space.tensors]
        if any(g is not None for g in gradients) and all(g is None for g in backward.gradients):
            raise NoSecondDerivative("The closure sets its gradients without backward().")
        return self._loss(output, gradients), backward.gradients, self.space.tensors

    def refuse_accumulation(self, x: Tensor) -> None:
        """Raise if the closure adds to gradients of earlier batches, which it cannot redo."""
        parameters = self.space.tensors
        earlier = [parameter.grad for parameter in parameters]
        ours = self._left_behind or [None] * len(earlier)
        if all(
            g is None
            or (mark is not None and mark[0]() is g and mark[1] == torch_private.version(g))
            for g, mark in zip(earlier, ours)
        ):
            return
        before = self.space.flatten(earlier)
        size = self.ranks.mean(self.space.total(before.dot(before))).item()
        if not size > 0:
            return
        self.run(x, clear=False)
        surplus = self.space.flatten([parameter.grad for parameter in parameters]) - self.call(x)[1]
        if self.ranks.mean(self.space.total(surplus.dot(surplus))).item() > _ACCUMULATED * size:
            raise RuntimeError(ACCUMULATION_REFUSAL)

    def return_to(self, x: Tensor) -> None:
        if x is not self._loaded:
            self._loaded = None
            self.space.scatter(x)
            self._loaded = x

    def _loss(self, output: Any, gradients: Sequence[Tensor | None]) -> Tensor:
        no_gradient = all(gradient is None for gradient in gradients)
        if output is None:
            if no_gradient:
                raise SkippedBatch
            raise TypeError("The closure must return the loss; it returned None.")
        loss = self.ranks.mean(self.scalar(output))
        if no_gradient and not self._checked and loss.isfinite():
            raise ValueError(
                "The closure left no gradient on any parameter: either it does not call "
                "loss.backward(), or the loss does not depend on the parameters."
            )
        self._checked = True
        if self.first_loss is None:
            self.first_loss = loss
        return loss
