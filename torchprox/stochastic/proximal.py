"""A proximal step after the gradient step. Both must use one metric, or the fixed points are wrong.

A map that acts entry by entry can take a step for each entry, and so Adam's diagonal metric. Any
other map takes one step, so the tensor gets a scalar metric: the mean of Adam's second moment.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchprox.prox import L1, Box
from torchprox.stochastic.pieces import Piece

Prox = Callable[[Tensor, Any], Tensor]


def metric_and_direction(piece: Piece, direction: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """The metric that suits the group's map, and Adam's `direction` changed over to it."""
    group = piece.stack.group
    square = piece.entry("exp_avg_sq") / (1 - group["betas"][1] ** piece.stack.step)
    diagonal = square.sqrt().add_(eps)
    if type(group["prox"]) in (L1, Box):
        return diagonal, direction
    scalar = square.mean().sqrt().add_(eps)
    return scalar, direction.mul_(diagonal).div_(scalar)


def apply(piece: Piece, point: Tensor, step: Tensor) -> Tensor:
    """Under a proximal map a piece is one tensor, which the map sees in its own shape."""
    shape = piece.stack.parameters[0].shape
    image = piece.stack.group["prox"](point.view(shape), step.view(shape) if step.ndim else step)
    if getattr(image, "shape", None) != shape:
        raise ValueError(f"prox must return a tensor shaped like its argument, {tuple(shape)}.")
    return image.reshape(point.shape)
