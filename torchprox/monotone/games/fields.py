"""The operators whose zeros are sought, on flat vectors."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core.oracle import Meter, Oracle, Sample
from torchprox.core.precision import with_callers_autocast
from torchprox.core.space import Space


class GameField(Oracle):
    """A loss's gradient, negated for the maximising player."""

    def __init__(self, oracle: Oracle, ascends: list[bool]) -> None:
        super().__init__(oracle.space, oracle.meter)
        self._oracle, self._signs = (
            oracle,
            self.space.per_tensor([-1 if up else 1 for up in ascends]),
        )

    def evaluate(self, x: Tensor) -> Sample:
        sample = self._oracle.evaluate(x)
        self.eps = self._oracle.eps
        return sample._replace(gradient=sample.gradient * self._signs)


class FunctionField(Oracle):
    """A user's operator F. A sample's value is |F(x)|."""

    def __init__(self, function: Callable[..., Any], space: Space, meter: Meter) -> None:
        super().__init__(space, meter)
        self._function = with_callers_autocast(function, space.device)

    def _apply(self, x: Tensor, *step: float) -> Tensor:
        self.meter.charge(gradient=False)
        point = self.space.to_user(x)
        with torch.enable_grad():  # an operator may well be a gradient
            return self.space.from_user(self._function(point, *step), "The operator's value")

    def _sample(self, image: Tensor) -> Sample:
        norm = self.space.norm(image)
        return Sample(norm, image, norm)

    def evaluate(self, x: Tensor) -> Sample:
        return self._sample(self._apply(x))


class ResolventField(FunctionField):
    """An operator known by its resolvent J. Its zeros are those of x - J(x, 1)."""

    def evaluate(self, x: Tensor) -> Sample:
        return self._sample(x - self._apply(x, 1.0))

    def resolve(self, x: Tensor, gamma: float) -> Tensor | None:
        point = self._apply(x, gamma)
        return point if math.isfinite(self.space.norm(point)) else None


def field_of(operator: Any, space: Space, meter: Meter) -> FunctionField:
    """`F(x)` is an operator, and `J(x, step)` a resolvent."""
    if not callable(operator):
        raise TypeError(
            f"An operator must be a function F(x) or a resolvent J(x, step); got "
            f"{type(operator).__name__}."
        )
    try:
        parameters = list(inspect.signature(operator).parameters.values())
    except (TypeError, ValueError):  # torch's built-in functions have no signature
        parameters = []
    second = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:2]
    resolves = any(p.default is p.empty or p.name in ("step", "gamma") for p in second)
    return (ResolventField if resolves else FunctionField)(operator, space, meter)
