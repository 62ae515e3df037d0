"""A second look at a possible solution, in units that make all variables equally curved.

A gradient's norm and a round trust region both depend on the variables' units, so neither can say
that a point is a solution. Nothing here depends on them.
"""

import math

import torch
from torch import Tensor

from torchprox.core.lanczos import Spectrum
from torchprox.core.oracle import Oracle, Product
from torchprox.core.space import Space
from torchprox.core.verdict import product_terms, worst_error
from torchprox.trust_region.quadratic import Quadratic, restrict
from torchprox.trust_region.state import TrustRegionState
from torchprox.trust_region.subproblem import Step

_ROUNDS = 6  # each takes the square root of the imbalance
_EVEN = 1e3  # rows this close in size are balanced, as random probes can tell no better
_NOISY = 0.01  # a row that is this far from linear is rounding error, not curvature
_FORCING = 1e-6  # a loose solve can miss a flat valley
_MAX_CG_STEPS = 100


def resolution(tol: float, eps: float) -> float:
    """The relative size that counts as zero: far under `tol`, but over rounding."""
    return max(tol**1.5, 10 * eps)


def equilibrate(space: Space, product: Product) -> tuple[Tensor, Tensor, Tensor]:
    """Units in which a symmetric matrix's rows have a norm near 1, by Ruiz's iteration on probes.

    Also returns the rows that could be measured, and those that are exactly zero. All but the
    measured ones get the smallest unit.
    """
    units = space.zeros().add_(1)
    for count in range(_ROUNDS):
        first, second = (units * space.random(2 * count + seed) for seed in (2, 3))
        images = product(first), product(second)
        sizes = torch.hypot(*images).mul_(units)
        if count == 0:
            error = (product(first + second) - images[0]).sub_(images[1]).abs_()
            measured, zero = error < _NOISY * sizes, sizes == 0
        sizes = torch.where(measured & (sizes > 0) & sizes.isfinite(), sizes, math.nan)
        units *= sizes.rsqrt().nan_to_num_(1.0)
        largest, inverse = (space.max_abs(s.nan_to_num(0.0)) for s in (sizes, sizes.reciprocal()))
        if largest * inverse < _EVEN:
            break
    smallest = 1 / (space.max_abs(measured / units) or 1.0)
    return torch.where(measured, units, smallest), measured, zero


class Balanced:
    """The Newton model at a state's point, in the units of `equilibrate`.

    Attributes:
        error: The largest of the free gradient entries, each over the size of its own terms.
        radius: The point's own length in these units, which bounds a step.
        floor: A gain so small that it is negligible beside x or beside f.
        stiffness: About the Hessian's largest diagonal entry.
    """

    def __init__(
        self,
        oracle: Oracle,
        state: TrustRegionState,
        hessian: Product,
        free: Tensor | None,
        tol: float,
    ) -> None:
        self._space = space = oracle.space
        self._x, self._gradient, self._hessian = state.x, state.gradient, hessian
        gradient = state.gradient if free is None else state.gradient * free
        units, measured, zero = equilibrate(space, restrict(hessian, free))
        self.stiffness = space.max_abs(measured / units) ** 2
        size = space.norm(state.x * measured / units)

        # All of an entry's terms vanish where its answer is 0. It then passes once it offers a gain
        # of `finest**2` times f, or times the run's decrease if the gradient's norm is small.
        finest = resolution(tol, oracle.eps)
        decrease = max(state.first_value - state.value, 0.0)
        height = abs(state.value) + decrease * (space.norm(gradient) <= tol)
        terms = product_terms(space, hessian, state.x)
        terms += finest / (tol or 1.0) * math.sqrt(height) / units
        if abs(state.value) <= finest**2 * decrease:  # f is 0, so x may be rounding error
            terms += product_terms(space, hessian, torch.full_like(terms, tol**0.5 * state.reach))
            size += tol**0.5 * state.reach * self.stiffness**0.5
        self.error = worst_error(space, gradient, torch.where(measured | zero, terms * measured, 1))

        # A variable in which f is linear gets the unit in which it changes f noticeably.
        root = math.sqrt(abs(state.value) + decrease) or 1.0
        self.units = torch.where(zero & (gradient != 0), root / gradient.abs(), units)
        self.radius = size + root
        self.floor = (finest * size / 10) ** 2 + finest**2 * height
        self._noise = oracle.eps * (size + math.sqrt(space.size * abs(state.value)))
        self._norm = space.norm(gradient * self.units)

    def step(self, radius: float, box: tuple[Tensor, Tensor] | None) -> Step:
        """The Newton step. Solving beyond the gradient's rounding would follow flat directions."""
        space = self._space
        return Quadratic(
            space,
            self._gradient,
            self._norm,
            self._hessian,
            units=self.units,
            target=max(_FORCING * self._norm, self._noise),
            steps=(1, min(10 * space.size, _MAX_CG_STEPS)),
        ).step(radius, self._x, box)

    def product(self, direction: Tensor) -> Tensor:
        return self.units * self._hessian(self.units * direction)

    def in_user_units(self, spectrum: Spectrum) -> Spectrum:
        if spectrum.direction is None:
            return spectrum
        direction = spectrum.direction * self.units
        length = self._space.norm(direction)
        return Spectrum(spectrum.norm, direction / length, spectrum.curvature / length**2)
