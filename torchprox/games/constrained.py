"""A game's field with a proximal map on some tensors, such as a player's simplex."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox.core.oracle import Oracle, Sample
from torchprox.core.rounding import OPERATION_EPSILONS
from torchprox.games.fields import GameField


class ConstrainedField(Oracle):
    """A sample holds the proximal gradient `(x - prox(x - t F)) / t`, which is 0 at a solution.

    `maps` gives each variable's present map, or None.

    Attributes:
        raw: F itself, at the latest call.
    """

    raw: Tensor

    def __init__(self, field: GameField, maps: Callable[[], Sequence[Any]] = tuple) -> None:
        super().__init__(field.space, field.meter)
        self._field, self._maps, self.signs = field, maps, field.signs

    def evaluate(self, x: Tensor) -> Sample:
        sample = self._field.evaluate(x)
        self.eps, self.raw = self._field.eps, sample.gradient
        if not sample.finite or all(item is None for item in self._maps()):
            return sample
        # One step shows an F in small units. The other shows a penalty's own slope, and the entries
        # beside a huge one that a bound holds.
        scaled = (1 + self.space.norm(x)) / (sample.gradient_norm or 1.0)
        first, second = self._gradient(x, scaled, torch.amax), self._gradient(x, 1.0, torch.clone)
        gradient = torch.where(first.abs() > second.abs(), first, second)
        return Sample(sample.value, gradient, self.space.norm(gradient))

    def _gradient(self, x: Tensor, step: float, size: Callable[[Tensor], Tensor]) -> Tensor:
        """Moves within the rounding of a tensor's `size` do not count."""
        gradient = self.raw.clone()
        moves = x - self.prox(torch.add(x, self.raw, alpha=-step), [step] * len(self._maps()))
        for own, move, point in zip(*map(self._mapped, (gradient, moves, x))):
            own.copy_(
                move * (move.abs() > OPERATION_EPSILONS * self.space.eps * size(point.abs())) / step
            )
        return gradient

    def _mapped(self, vector: Tensor) -> list[Tensor]:
        parts = zip(self.space.split(vector), self._maps())
        return [part for part, item in parts if item is not None]

    def prox(self, x: Tensor, steps: Sequence[float]) -> Tensor:
        """In place, with a step for each variable."""
        for part, item, step in zip(self.space.split(x), self._maps(), steps):
            if item is not None:
                image = item(part.clone(), step)
                if getattr(image, "shape", None) != part.shape:
                    raise ValueError(f"prox must return a tensor of shape {tuple(part.shape)}.")
                part.copy_(image)
        return x

    def even_out(self, metric: Tensor) -> list[float]:
        """Give each mapped variable one scale in place, since a map is right in no other metric.

        Returns each variable's scale, or NaN where it has no map.
        """
        parts = zip(self.space.split(metric), self._maps())
        return [math.nan if item is None else _even_out(part) for part, item in parts]


def _even_out(part: Tensor) -> float:
    scale = part.square().mean().sqrt().item()
    part.fill_(scale)
    return scale
