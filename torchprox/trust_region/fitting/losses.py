"""What a residual r costs. Each loss is r^2 / 2 for residuals well below the outlier scale."""

from typing import NamedTuple

import torch
from torch import Tensor

LOSSES = ("squared", "huber", "cauchy")


class Loss(NamedTuple):
    name: str
    scale: float

    def costs(self, residuals: Tensor) -> Tensor:
        if self.name == "cauchy":
            return torch.log1p((residuals / self.scale).square()) * (self.scale**2 / 2)
        slopes = self.slopes(residuals)
        return slopes * (residuals - slopes / 2)

    def slopes(self, residuals: Tensor) -> Tensor:
        """The costs' derivatives."""
        if self.name == "cauchy":
            return residuals / (1 + (residuals / self.scale).square())
        return residuals.clamp(-self.scale, self.scale) if self.name == "huber" else residuals

    def bends(self, residuals: Tensor) -> Tensor:
        """The costs' second derivatives."""
        squares = (residuals / self.scale).square()
        if self.name == "cauchy":
            return (1 - squares) / (1 + squares).square()
        return (
            (squares <= 1).to(squares.dtype) if self.name == "huber" else torch.ones_like(squares)
        )

    def row_weights(self, residuals: Tensor) -> Tensor | None:
        """The derivatives of `sqrt(2 costs)`, whose plain least squares is the same problem."""
        if self.name == "squared":
            return None
        roots = (2 * self.costs(residuals)).sqrt()
        return torch.where(roots > 0, self.slopes(residuals).abs() / roots, 1.0)
