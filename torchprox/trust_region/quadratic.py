"""The quadratic model at one point, and its step within the ball and the bounds."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.space import Space
from torchprox.trust_region.subproblem import Exit, Step, cauchy_point, exact_step, steihaug

CAREFUL_CG_STEPS = 20  # near a verdict CG goes on past its target, for this many steps
_FACES = 4
_BACKTRACKS = 12


def free_mask(x: Tensor, gradient: Tensor, box: tuple[Tensor, Tensor]) -> Tensor:
    """False where a bound holds the variable against the gradient."""
    return ~(((x <= box[0]) & (gradient >= 0)) | ((x >= box[1]) & (gradient <= 0)))


def restrict(product: Product, free: Tensor | None) -> Product:
    return product if free is None else lambda v: product(v * free) * free


class Quadratic:
    """Keeps what does not depend on the radius, for use after a rejected step.

    With `units`, the ball is round in the variables `x / units`, and `norm` and `target` refer to
    the gradient in those. Steps are always returned in the variables x.
    """

    def __init__(
        self,
        space: Space,
        gradient: Tensor,
        norm: float,
        product: Product,
        *,
        units: Tensor | None = None,
        solver: str = "cg",
        target: float = 0.0,
        steps: tuple[int, int] = (1, 1),
        precondition: Product | None = None,
        remember: Callable[[Tensor, Tensor], None] | None = None,
    ) -> None:
        self.space, self.norm, self.units = space, norm, units
        self.gradient = gradient if units is None else gradient * units
        self._product = product if units is None else lambda v: product(v * units) * units
        self._gradient_image: Tensor | None = None
        self._solver, self._target, self._steps = solver, target, steps
        self._precondition, self._remember = precondition, remember
        self._last: Step | None = None
        self._matrix: np.ndarray | None = None

    def product(self, vector: Tensor) -> Tensor:
        if vector is not self.gradient:
            return self._product(vector)
        if self._gradient_image is None:
            self._gradient_image = self._product(vector)
        return self._gradient_image

    def steepest(self) -> tuple[float, float]:
        """|g|, and the curvature along g."""
        return self._along(self.gradient)

    def _along(self, vector: Tensor) -> tuple[float, float]:
        square, bend = self.space.dots((vector, vector), (vector, self.product(vector)))
        return math.sqrt(square), bend / square if square else 0.0

    def step(self, radius: float, x: Tensor, box: tuple[Tensor, Tensor] | None) -> Step:
        """The step from `x` within the ball and the box."""
        if not self.norm:
            return Step(torch.zeros_like(x), 0.0, Exit.INTERIOR)
        if (units := self.units) is None:
            return self._free_step(radius) if box is None else self._boxed_step(radius, x, box)
        if box is None:
            step = self._free_step(radius)
        else:  # a little more room, so that rounding leaves no step just short of a bound
            lower, upper = ((side - x) / units * (1 + 4 * self.space.eps) for side in box)
            step = self._boxed_step(radius, torch.zeros_like(x), (lower, upper))
        return step._replace(vector=step.vector * units)

    def _free_step(self, radius: float) -> Step:
        if self._last and self._solver == "cg":
            step = self._shortened(self._last, radius)
        else:
            step = self._solve(self.gradient, None, radius)
        # Preconditioning and shortening forfeit the Cauchy decrease, which convergence needs.
        if self._solver == "cg" and step.exit in (Exit.BOUNDARY, Exit.TRUNCATED):
            reach = min(radius, self.norm / step.stretch) if step.stretch else radius
            if step.decrease < 0.5 * self.norm * reach:
                cauchy = cauchy_point(self.gradient, *self.steepest(), radius)
                step = cauchy if cauchy.decrease > step.decrease else step
        self._last = step
        return step

    def _shortened(self, step: Step, radius: float) -> Step:
        """A rejected step cut back to the new radius, which needs no further product."""
        square, slope = self.space.dots((step.vector, step.vector), (self.gradient, step.vector))
        share = min(1.0, radius / math.sqrt(square))
        decrease = share * (share * (step.decrease + slope) - slope)
        return Step(step.vector * share, decrease, Exit.BOUNDARY, step.stretch)

    def _solve(self, gradient: Tensor, free: Tensor | None, radius: float) -> Step:
        if self._solver == "exact":
            return self._exact(gradient, free, radius)
        if self._solver == "cauchy":
            norm, curvature = self._along(gradient)
            if not (math.isfinite(curvature) and norm):
                return Step(gradient * 0, 0.0, Exit.NON_FINITE if norm else Exit.INTERIOR)
            return cauchy_point(gradient, norm, curvature, radius)
        return steihaug(
            self.space,
            gradient,
            restrict(self.product, free),
            radius,
            target=self._target,
            min_steps=self._steps[0],
            max_steps=self._steps[1],
            precondition=self._precondition and restrict(self._precondition, free),
            remember=self._remember,
        )

    def _exact(self, gradient: Tensor, free: Tensor | None, radius: float) -> Step:
        space = self.space
        if self._matrix is None:
            units = space.to_device(np.eye(space.size))
            columns = space.read(torch.stack([self.product(unit) for unit in units]))
            self._matrix = (columns + columns.T) / 2
        if not np.isfinite(self._matrix).all():
            return Step(gradient * 0, 0.0, Exit.NON_FINITE)
        rows = np.arange(space.size) if free is None else np.flatnonzero(space.read(free))
        vector, decrease, multiplier = np.zeros(space.size), 0.0, 0.0
        if len(rows):
            vector[rows], decrease, multiplier = exact_step(
                space.read(gradient)[rows], self._matrix[rows[:, None], rows], radius
            )
        return Step(
            space.to_device(vector), decrease, Exit.BOUNDARY if multiplier else Exit.INTERIOR
        )

    def _boxed_step(self, radius: float, x: Tensor, box: tuple[Tensor, Tensor]) -> Step:
        """Minimise over one face of the box after another, with projected searches between."""
        room = box[0] - x, box[1] - x
        first_free = free = free_mask(x, self.gradient, box)
        total, slope, decrease = torch.zeros_like(x), self.gradient, 0.0
        for face in range(_FACES):
            left = radius - self.space.norm(total) if face else radius
            step = self._solve(slope * free, free, max(left, 1e-3 * radius))
            target = total + step.vector
            if not self.space.any((target < room[0]) | (target > room[1])):
                total, decrease = target, decrease + step.decrease
                if face == 0 and step.exit in (Exit.INTERIOR, Exit.NON_FINITE):
                    return step
                break
            move, image, gain = self._projected_search(total, slope, step.vector, room)
            total, slope, decrease = (total + move).clamp(*room), slope + image, decrease + gain
            free = free & ~(
                ((total <= room[0]) & (target < total)) | ((total >= room[1]) & (target > total))
            )

        norm, curvature = self._along(self.gradient * first_free)
        ray = cauchy_point(self.gradient * first_free, norm, curvature, radius).vector
        move, _, gain = self._projected_search(total * 0, self.gradient, ray, room)
        if gain > decrease:
            total, decrease = move, gain
        long = self.space.norm(total) > 0.5 * radius
        return Step(total, decrease, Exit.BOUNDARY if long else Exit.TRUNCATED)

    def _projected_search(
        self, start: Tensor, slope: Tensor, ray: Tensor, room: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, Tensor, float]:
        """A move along the bent ray that lowers the model enough, B times it, and the gain."""
        for _ in range(_BACKTRACKS):
            move = (start + ray).clamp(*room) - start
            image = self.product(move)
            linear, bend = self.space.dots((slope, move), (move, image))
            if linear < 0 and linear + bend / 2 <= 0.01 * linear:
                return move, image, -linear - bend / 2
            if linear >= 0 and not self.space.any(
                (move != 0) & (start + ray != (start + ray).clamp(*room))
            ):
                break  # only variables that start on a bound are clipped, so shorter is no better
            ray = ray / 4
        return ray * 0, ray * 0, 0.0
