"""The operators F whose zeros are sought, as vector fields on flat vectors.

A field is an `Oracle`, and a sample's `gradient` holds F(x).
"""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox.core.graph import DOMAIN_ERRORS
from torchprox.core.oracle import Meter, Oracle, Sample
from torchprox.core.precision import with_callers_autocast
from torchprox.core.rows import Rows
from torchprox.core.space import Space
from torchprox.prox.term import Term


class Resolvent:
    """Marks a function as a resolvent for `find_zero`, whatever its signature.

    The resolvent of an operator F takes an implicit step: it maps x to the point u with::

        u + step F(u) = x

    A projection is a resolvent, and so is a proximal map. See Combettes and Pennanen,
    https://doi.org/10.1137/S0363012903427336.

    Args:
        function: Called as `function(x, step)`. It returns u, structured like x.

    Example:
        >>> import torch, torchprox
        >>> toward_three = torchprox.Resolvent(lambda x, t=1.0: (x + 3 * t) / (1 + t))
        >>> torchprox.find_zero(toward_three, torch.zeros(1)).x.round(decimals=3)
        tensor([3.])
    """

    _is_resolvent = True

    def __init__(self, function: Callable[[Any, float], Any]) -> None:
        if not callable(function):
            raise TypeError(f"Resolvent needs a function; got {type(function).__name__}.")
        self._function = function

    def __call__(self, x: Any, step: float = 1.0) -> Any:
        return self._function(x, step)


class GameField(Oracle):
    """A loss's gradient, negated for the maximising player."""

    def __init__(self, oracle: Oracle, ascends: list[bool]) -> None:
        super().__init__(oracle.space, oracle.meter)
        self._oracle = oracle
        self.signs = self.space.per_tensor([-1 if up else 1 for up in ascends])

    def evaluate(self, x: Tensor) -> Sample:
        sample = self._oracle.evaluate(x)
        self.eps = self._oracle.eps
        return sample._replace(gradient=sample.gradient * self.signs)


class FunctionField(Oracle):
    """A user's operator F, or `x - J(x, 1)` for a resolvent J. A sample's value is |F(x)|.

    Attributes:
        is_negated: Whether it stands for -F, which has the same zeros.
    """

    def __init__(self, function: Callable[..., Any], space: Space, meter: Meter) -> None:
        super().__init__(space, meter)
        self.is_resolvent = _resolves(function)
        self._function = with_callers_autocast(function, space.device)
        self._past_start = self.is_negated = False

    def _apply(self, x: Tensor, *step: float) -> Tensor:
        self.meter.charge(gradient=False)
        point = self.space.to_user(x)
        try:
            with torch.enable_grad():  # an operator may well be a gradient
                image = self._function(point, *step)
            self.meter.note(image)
        except DOMAIN_ERRORS:
            if not self._past_start:
                raise
            return torch.full_like(x, math.nan)
        self._past_start = True
        return self.space.from_user(image, "The operator's value")

    def evaluate(self, x: Tensor) -> Sample:
        image = x - self._apply(x, 1.0) if self.is_resolvent else self._apply(x)
        return Sample(norm := self.space.norm(image), -image if self.is_negated else image, norm)

    def resolve(self, x: Tensor, gamma: float) -> Tensor | None:
        point = self._apply(x, gamma)
        return point if math.isfinite(self.space.norm(point)) else None


def on_rows(operators: Sequence[Any], rows: Rows) -> Callable[[Any], Tensor]:
    """All the operators' values with their graph, of shape (problems, operators, variables)."""
    maps = [Term(rows, own, whole=True) if _resolves(own) else None for own in operators]

    def image(operator: Any, resolvent: Term | None, x: Any) -> Tensor:
        z = rows.from_user(x, "x")
        if resolvent is None:
            return rows.from_user(operator(rows.to_user(z)), "The operator's value")
        return z - resolvent(z, torch.ones_like(z[:, :1]))

    return lambda x: torch.stack([image(*pair, x) for pair in zip(operators, maps)], 1)


def _resolves(operator: Any) -> bool:
    if not callable(operator):
        raise TypeError(
            f"An operator must be a function F(x) or a resolvent J(x, step); got "
            f"{type(operator).__name__}."
        )
    if getattr(operator, "_is_resolvent", False):
        return True
    try:
        parameters = list(inspect.signature(operator).parameters.values())
    except (TypeError, ValueError):  # torch's built-in functions have no signature
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(positional) < 2:
        return False
    second = positional[1]
    if second.default is second.empty:
        return True
    if second.name in ("step", "gamma"):
        warnings.warn(
            f"find_zero takes this function for a resolvent J(x, {second.name}), because its "
            f"second parameter is named {second.name!r}. If it is one, pass "
            "torchprox.Resolvent(function). If it is an operator, pass lambda x: function(x).",
            stacklevel=5,
        )
        return True
    return False
