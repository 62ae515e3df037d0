"""A bilinear saddle problem over flat vectors x = (w, v), and its KKT residual."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core.oracle import AutogradOracle, FunctionOracle, Meter, as_loss
from torchprox.core.space import Space
from torchprox.prox import Box
from torchprox.saddle.operator import Coupling


class Side:
    """One player's space and proximal map."""

    def __init__(self, space: Space, prox: Any, name: str, dtype: torch.dtype) -> None:
        if prox is not None and not callable(prox):
            raise TypeError(f"{name} must be callable as p(x, step); got {type(prox).__name__}.")
        self.space, self.free, self._prox, self._name, self._dtype = (
            space,
            prox is None,
            prox,
            name,
            dtype,
        )
        self.box: tuple[Tensor, Tensor] | None = None
        if type(prox) is Box:
            lower, upper = (
                space.from_user(s, name, broadcast=True) for s in (prox.lower, prox.upper)
            )
            self.box = lower.to(dtype), upper.to(dtype)

    def prox(self, x: Tensor, step: float) -> Tensor:
        if self.free:
            return x
        if self.box is not None:
            return x.clamp(*self.box)
        image = self._prox(self._for_user(x), step)
        return self.space.from_user(image, f"The result of {self._name}").to(self._dtype)

    def _for_user(self, x: Tensor) -> Any:
        value = self.space.to_user(x)
        return value[0] if isinstance(value, list) and len(value) == 1 else value

    def penalty(self, x: Tensor) -> float:
        """The value of the function behind the map, if the map tells."""
        known = self.box is None and hasattr(self._prox, "value")
        return float(self._prox.value(self._for_user(x))) if known else 0.0

    def residual(self, x: Tensor, slope: Tensor, step: float) -> Tensor:
        """The proximal gradient: zero just where `x` is optimal for `slope`."""
        if self.free:
            return slope
        if self.box is not None:  # the same, without cancellation
            return slope.clamp((x - self.box[1]) / step, (x - self.box[0]) / step)
        return (x - self.prox(torch.add(x, slope, alpha=-step), step)) / step


class Balance(NamedTuple):
    """The norms behind one side's KKT residual."""

    residual: float
    gradient: float
    coupling: float
    point: float


class PotentialOracle(FunctionOracle):
    """The value of f - h, with the gradient of f + h. Each may be None, or a tensor if linear."""

    def __init__(self, f: Any, h: Any, space: Space, meter: Meter) -> None:
        for name, function in (("f", f), ("h", h)):
            if not (function is None or callable(function) or isinstance(function, Tensor)):
                raise TypeError(
                    f"{name} must be a function, a tensor or None; got {type(function).__name__}."
                )
        super().__init__(lambda x: self._potential(f, h, x), space, meter)
        self._checked = True  # a constant is a legitimate f or h

    def _potential(self, f: Any, h: Any, x: Any) -> Any:
        values = []
        for function, point in zip((f, h), x):
            if isinstance(function, Tensor):
                value = (function * point).sum()
            else:
                value = 0.0 if function is None else function(point)
            plain = as_loss(value, self.space.device)
            values.append(value)
        total = values[0] + values[1]
        return total if h is None else total - 2 * plain


class Problem:
    def __init__(
        self,
        oracle: AutogradOracle,
        spaces: tuple[Space, Space],
        operator: Any,
        primal_prox: Any,
        dual_prox: Any,
    ) -> None:
        space = oracle.space
        if space.sharded or any(tensor.is_complex() for tensor in space.tensors):
            raise ValueError("Bilinear saddle problems take neither complex nor sharded variables.")
        self.oracle, self.space = oracle, space
        self.primal = Side(spaces[0], primal_prox, "primal_prox", space.dtype)
        self.dual = Side(spaces[1], dual_prox, "dual_prox", space.dtype)
        self.A = Coupling(operator, *spaces, space, oracle.meter)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split_with_sizes(self.A.shape)

    def products(self, first: Tensor, second: Tensor) -> list[list[float]]:
        """For w, then for v, the inner products of two stacks' rows. One read."""
        sides = (first * second).split_with_sizes(self.A.shape, -1)
        return torch.stack([side.sum(-1) for side in sides]).tolist()

    def squares(self, vector: Tensor) -> list[float]:
        """The squared norms of the two sides."""
        return self.space.dots(*((part, part) for part in self.split(vector)))

    def skew(self, x: Tensor) -> Tensor:
        """Q x = (A v, -A'w)."""
        w, v = self.split(x)
        return torch.cat([self.A.times(v), -self.A.adjoint(w)])

    def prox(self, x: Tensor, step: float) -> Tensor:
        if self.primal.free and self.dual.free:
            return x
        w, v = self.split(x)
        return torch.cat([self.primal.prox(w, step), self.dual.prox(v, step)])

    def balances(self, x: Tensor, gradient: Tensor, skew: Tensor) -> list[Balance]:
        rows = torch.stack([gradient + skew, gradient, skew, x])
        balances = [Balance(*map(math.sqrt, squares)) for squares in self.products(rows, rows)]
        for index, side in enumerate((self.primal, self.dual)):
            if not side.free:
                # With a unit step, a bounded set would cap the residual of a steep problem.
                own, slope, point = (
                    balances[index],
                    self.split(rows[0])[index],
                    self.split(x)[index],
                )
                step = min(1.0, 10 * (1 + own.point) / (1 + max(own.gradient, own.coupling)))
                if step > 0:
                    balances[index] = own._replace(
                        residual=self.space.norm(side.residual(point, slope, step))
                    )
        return balances

    def value(self, x: Tensor, potential: float, skew: Tensor) -> float:
        """The saddle function. Of a closure, only f + h is known."""
        if not isinstance(self.oracle, PotentialOracle):
            return potential
        w, v = self.split(x)
        coupled = self.space.dot(w, skew[: len(w)])
        return potential + coupled + self.primal.penalty(w) - self.dual.penalty(v)
