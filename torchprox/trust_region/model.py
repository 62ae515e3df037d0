"""The quadratic model at one point, and its step within the ball and the bounds.

`QuadraticModel` deals with the variables' scales and bounds. Each subclass adds one solver from
`subproblem.py`, and keeps what does not depend on the radius, for use after a rejected step.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.space import Box, Space
from torchprox.trust_region.per_problem import Scalar, anywhere, divide, maximum, negate, where
from torchprox.trust_region.subproblem import Step, cauchy_point, exact_step, steihaug

_BACKTRACKS, _BACKTRACK_FACTOR = 12, 0.25  # a projected search ends at 1e-7 of its first length
_ARMIJO = 0.01  # the fraction of the linear decrease that it asks for, as in Lin and Moré's TRON
_BOUND_SLACK = 4  # machine epsilons, so that scaling leaves no step just short of a bound


def free_mask(x: Tensor, gradient: Tensor, box: Box) -> Tensor:
    """False where a bound holds the variable against the gradient."""
    return ~(((x <= box[0]) & (gradient >= 0)) | ((x >= box[1]) & (gradient <= 0)))


def restrict(product: Product, free: Tensor | None) -> Product:
    return product if free is None else lambda v: product(v * free) * free


class QuadraticModel(abc.ABC):
    """`<g, s> + <s, B s> / 2`, for `|scales * s| <= radius` and `x + s` within the box.

    `gradient` and `product` are g and B in the user's variables, and so is the step. Everything
    else is in the scaled variables, in which the trust region is round.

    Attributes:
        room: The box that holds the step; None without bounds.
        free: The variables that no bound holds at `x`; None without bounds.
    """

    def __init__(
        self,
        space: Space,
        x: Tensor,
        gradient: Tensor,
        product: Product,
        box: Box | None,
        scales: Tensor | None = None,
    ) -> None:
        self.space, self.scales = space, scales
        self.gradient = gradient if scales is None else gradient / scales
        self._product = product if scales is None else lambda v: product(v / scales) / scales
        self._gradient_image: Tensor | None = None
        self.room = self.free = None
        if box is not None:
            factor = 1 if scales is None else scales * (1 + _BOUND_SLACK * space.eps)
            self.room = (box[0] - x) * factor, (box[1] - x) * factor
            self.free = free_mask(x, gradient, box)

    def product(self, vector: Tensor) -> Tensor:
        """B times a vector. Several callers ask for `B g`, which is computed once."""
        if vector is not self.gradient:
            return self._product(vector)
        if self._gradient_image is None:
            self._gradient_image = self._product(vector)
        return self._gradient_image

    def along(self, vector: Tensor) -> tuple[Scalar, Scalar]:
        """The vector's norm, and the model's curvature in its direction."""
        square, curvature = self.space.dots((vector, vector), (vector, self.product(vector)))
        return square**0.5, where(square > 0, divide(curvature, square), 0.0)

    def step(self, radius: Scalar) -> Step:
        step = self._step_in_ball(radius) if self.room is None else self._step_in_box(radius)
        if self.scales is None:
            return step
        return dataclasses.replace(step, vector=step.vector / self.scales)

    @abc.abstractmethod
    def _solve(self, gradient: Tensor, free: Tensor | None, radius: Scalar) -> Step:
        """The step in the ball for this gradient, with only the `free` variables moving."""

    def _step_in_ball(self, radius: Scalar) -> Step:
        return self._solve(self.gradient, None, radius)

    def _step_in_box(self, radius: Scalar) -> Step:
        """Minimise over the variables that are free. If bounds block that, do so once more.

        With only one such pass, a fit finds its bounds up to three times as slowly.
        """
        assert self.room is not None
        assert self.free is not None
        space, (lower, upper) = self.space, self.room
        first = self._solve(self.gradient * self.free, self.free, radius)
        total, reduction = first.vector, first.predicted_reduction
        blocked = space.any((total < lower) | (total > upper))
        cut_short = (blocked | first.on_boundary | first.truncated) & (reduction > 0)
        if not anywhere(cut_short):
            return first
        if anywhere(blocked):
            move, image, gain = self._projected_search(total * 0, self.gradient, total * blocked)
            left = radius - space.norm(move)
            if anywhere(again := blocked & (left > 0)):
                free, gradient = (
                    self.free & free_mask(move, move - total, self.room),
                    self.gradient + image,
                )
                second = self._solve(gradient * free * again, free, where(again, left, radius))
                further, _, more = self._projected_search(move, gradient, second.vector)
                move, gain = move + further, gain + more
            total, reduction = where(blocked, move, total), where(blocked, gain, reduction)

        # That may gain less than the projected Cauchy step, on which convergence rests.
        steepest = self.gradient * self.free
        ray = cauchy_point(steepest, *self.along(steepest), radius).vector
        move, _, gain = self._projected_search(total * 0, self.gradient, ray)
        total, reduction = where(gain > reduction, move, total), maximum(gain, reduction)
        long = space.norm(total) > radius / 2
        return where(cut_short, Step(total, reduction, long, negate(long), first.damping), first)

    def _projected_search(
        self, start: Tensor, gradient: Tensor, ray: Tensor
    ) -> tuple[Tensor, Tensor, Scalar]:
        """A move along the projected ray that lowers the model enough, B times it, and the gain."""
        assert self.room is not None
        space = self.space
        for _ in range(_BACKTRACKS):
            move = (start + ray).clamp(*self.room) - start
            image = self.product(move)
            linear, curvature = space.dots((gradient, move), (move, image))
            gain = -linear - curvature / 2
            found = (linear < 0) & (gain >= -_ARMIJO * linear)
            if not anywhere(shorten := negate(found) & space.any(move != 0)):
                break
            ray = where(shorten, ray * _BACKTRACK_FACTOR, ray)
        return where(found, move, move * 0), where(found, image, move * 0), where(found, gain, 0.0)


class CauchyModel(QuadraticModel):
    def _solve(self, gradient: Tensor, free: Tensor | None, radius: float) -> Step:
        return cauchy_point(gradient, *self.along(gradient), radius)


class ExactModel(QuadraticModel):
    @functools.cached_property
    def _matrix(self) -> np.ndarray:
        basis = self.space.to_device(np.eye(self.space.size))
        columns = self.space.read(torch.stack([self.product(vector) for vector in basis]))
        return (columns + columns.T) / 2

    def _solve(self, gradient: Tensor, free: Tensor | None, radius: float) -> Step:
        space = self.space
        if not np.isfinite(self._matrix).all():
            return Step(gradient * 0, math.nan)
        rows = np.arange(space.size) if free is None else np.flatnonzero(space.read(free))
        vector, reduction, damping = np.zeros(space.size), 0.0, 0.0
        if len(rows):
            vector[rows], reduction, damping = exact_step(
                space.read(gradient)[rows], self._matrix[rows[:, None], rows], radius
            )
        return Step(space.to_device(vector), reduction, damping > 0, damping=damping)


class ConjugateGradientModel(QuadraticModel):
    """The keywords are those of `steihaug`. `norm` is that of the scaled gradient."""

    def __init__(
        self,
        space: Space,
        x: Tensor,
        gradient: Tensor,
        product: Product,
        box: Box | None,
        scales: Tensor | None = None,
        *,
        norm: float,
        target: float,
        max_steps: int,
        min_steps: int = 1,
        precondition: Product | None = None,
        remember: Callable[[Tensor, Tensor], None] | None = None,
    ) -> None:
        super().__init__(space, x, gradient, product, box, scales)
        self._steihaug = functools.partial(
            steihaug, target=target, max_steps=max_steps, min_steps=min_steps, remember=remember
        )
        self._norm, self._precondition = norm, precondition
        self._rejected: tuple[Step, float] | None = None

    def _solve(self, gradient: Tensor, free: Tensor | None, radius: float) -> Step:
        return self._run(gradient, free, radius)[0]

    def _run(self, gradient: Tensor, free: Tensor | None, radius: float) -> tuple[Step, float]:
        product = restrict(self.product, free)
        precondition = self._precondition and restrict(self._precondition, free)
        return self._steihaug(self.space, gradient, product, radius, precondition=precondition)

    def _step_in_ball(self, radius: float) -> Step:
        if self._rejected is None:
            step, matrix_norm = self._run(self.gradient, None, radius)
        else:
            step, matrix_norm = self._shortened(self._rejected[0], radius), self._rejected[1]
        if not step.predicted_reduction > 0:
            return step
        # Preconditioning and shortening forfeit the Cauchy decrease (8), which convergence needs.
        required = self._norm * min(radius, divide(self._norm, matrix_norm)) / 2
        if (step.on_boundary or step.truncated) and step.predicted_reduction < required:
            cauchy = cauchy_point(self.gradient, *self.along(self.gradient), radius)
            step = cauchy if cauchy.predicted_reduction > step.predicted_reduction else step
        self._rejected = step, matrix_norm  # if this is called again, it was
        return step

    def _shortened(self, step: Step, radius: float) -> Step:
        """A rejected step cut back to the new radius, which needs no further product."""
        square, slope = self.space.dots((step.vector, step.vector), (self.gradient, step.vector))
        fraction = min(1.0, divide(radius, math.sqrt(square)))
        reduction = fraction * (fraction * (step.predicted_reduction + slope) - slope)
        return Step(step.vector * fraction, reduction, on_boundary=True)
