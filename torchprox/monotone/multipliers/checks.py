"""The checks behind each status of the method of multipliers. None of them forms a Jacobian."""

import math

import torch
from torch import Tensor

from torchprox.core.equilibrate import inverse_root
from torchprox.core.kkt import (
    Box,
    Player,
    box_support,
    candidate_rays,
    descends,
    kkt_error,
    ray_tolerance,
    stays_linear,
)
from torchprox.core.oracle import Product
from torchprox.core.verdict import product_terms
from torchprox.monotone.multipliers.program import Program, Terms, gradient, pull

_PROBES = 3  # random sums of the constraints' gradients, which stand in for their sizes
_LEAST_ENTRY = 1e-2  # of a typical entry of x
_NEARBY = 1e-2  # of the size of x: the length of a secant that shows whether a function bends


class Checks:
    def __init__(self, program: Program, box: Box | None) -> None:
        self._program, self._space, self._box = program, program.space, box

    def _pull_terms(self, terms: Terms, weights: Tensor) -> Tensor:
        """An estimate of `|J|' |weights|`."""
        generator = torch.Generator().manual_seed(0)
        normal = torch.randn(_PROBES, len(weights), generator=generator, device="cpu")
        sums = [pull(self._program, terms, row) for row in self._space.to_device(normal) * weights]
        return torch.stack(sums).square().mean(0).sqrt()

    def _units(self, terms: Terms, scales: Tensor) -> Tensor:
        """Factors that make the Jacobian's columns comparable, as `scales` does its rows."""
        return inverse_root(self._pull_terms(terms, scales).square())

    def _inward(self, x: Tensor, move: Tensor, length: float) -> Tensor:
        """`move`, turned round in each entry that is on a bound and points out of the box."""
        return torch.where(self._space.confine(x + length * move, self._box) == x, -move, move)

    def _length_at_origin(self, x: Tensor, slope: Tensor, secant: Product, tol: float) -> float:
        """A scale for x where all of it is 0 to within `tol`, and so gives none; elsewhere 0.

        It is how far the loss would take x with no constraints, up to 1.
        """
        size, steepest = self._space.max_abs(x), self._space.max_abs(slope)
        if size > tol or not steepest:
            return 0.0
        downhill = self._inward(x, -slope / steepest, math.sqrt(self._program.eps))
        length = steepest / max(steepest, self._space.max_abs(secant(downhill)[: len(x)]))
        return length if size <= tol * length else 0.0

    def entry_error(
        self, x: Tensor, dual: Tensor, scales: Tensor, past: tuple[float, float], tol: float
    ) -> float:
        """The KKT error entry by entry. `past` has the sizes of the first gradient and of x."""
        program, space, length = self._program, self._space, math.sqrt(self._program.eps)
        terms = program.terms(x)
        slope, rows = gradient(program, terms.loss, terms), terms.constraints.detach()
        balance = slope + pull(program, terms, dual)
        coupled, units = self._pull_terms(terms, dual), self._units(terms, scales)

        def secant(move: Tensor) -> Tensor:
            """The products of the Lagrangian's Hessian and of the Jacobian."""
            near = program.terms(space.confine(x + length * move, self._box))
            there = gradient(program, near.loss, near) + pull(program, near, dual)
            return torch.cat([there - balance, near.constraints.detach() - rows]) / length

        sizes = [len(x), len(rows)]
        # A constraint on entries that tend to 0 has no terms, so none counts as quite that small.
        typical = (x / units).abs().masked_fill(x == 0, math.nan).nanmedian().nan_to_num(0.0)
        origin = _LEAST_ENTRY * self._length_at_origin(x, slope, secant, tol)
        extent = x.abs() + _LEAST_ENTRY * typical * units + origin
        probed = product_terms(space, lambda move: secant(self._inward(x, move, length)), extent)
        curved, row_terms = probed.split_with_sizes(sizes)
        bent, reached = (-secant(-x)).nan_to_num(0.0, 0.0, 0.0).split_with_sizes(sizes)
        row_terms = row_terms.maximum(reached.abs())
        limits = reached - rows
        limits = limits * (limits.abs() > 100 * length * row_terms)  # the secant's error
        energy, (past_slope, past_size) = bent.dot(x).abs(), (min(1.0, own) for own in past)
        energy = energy + origin * slope.abs().sum()
        players = [
            Player(
                x, balance, slope, curved, energy, coupled, self._box, units, past_slope, past_size
            )
        ]
        if len(rows):
            signs = terms.multiplier_box()
            players.append(
                Player(
                    dual, -rows, limits, 0.0, 0.0, row_terms, signs, scales, past_size, past_slope
                )
            )
        return space.max_abs(kkt_error(players, tol, program.eps))

    def infeasible(self, x: Tensor, weights: Tensor, scales: Tensor, *, stationary: bool) -> bool:
        """Whether a sum of the constraints near `weights` is positive all over the box.

        The sum's tangent at `x` is checked, which is a proof if it is convex. Unless `x` is a
        `stationary` point of the violation, the sum must be linear.
        """
        program, space, eps = self._program, self._space, self._program.eps
        move = self._inward(x, (x.abs() + 1) * space.random(1), _NEARBY)
        near = program.terms(space.confine(x + _NEARBY * move, self._box))
        rays = list(candidate_rays(weights, near.multiplier_box(), scales))
        pulls_nearby = [pull(program, near, ray) for ray in rays]
        terms = program.terms(x)
        for ray, nearby in zip(rays, pulls_nearby):
            slope, sizes = pull(program, terms, ray), self._pull_terms(terms, ray)
            curved = (nearby - slope).abs()
            if not stationary and space.any(~(curved <= ray_tolerance(eps) * sizes)):
                continue
            # A stationary point is only known to the root of the precision.
            slack = math.sqrt(eps) / ray_tolerance(eps) if stationary else 1.0
            box = self._box and (self._box[0] - x, self._box[1] - x)
            gains = box_support(-slope, slack * (sizes + curved / _NEARBY), box, eps)
            rounding = ray_tolerance(eps) * sizes.dot(x.abs())
            rates = torch.cat([-ray * terms.constraints.detach(), gains, rounding[None]])
            if descends(rates, 0.0, eps):
                return True
        return False

    def unbounded(self, x: Tensor, direction: Tensor, scales: Tensor) -> bool:
        """Whether the loss keeps its rate of fall along a ray on which no constraint rises."""
        program, space, eps = self._program, self._space, self._program.eps
        terms = program.terms(x)
        slope, rows = gradient(program, terms.loss, terms), terms.constraints.detach()
        units = self._units(terms, scales)
        far = max(space.max_abs(x / units), space.max_abs(direction / units)) / math.sqrt(eps)

        def changes(move: Tensor) -> tuple[Tensor, Tensor]:
            """Of the gradient and of the constraints; NaN outside the loss's domain."""
            there = program.terms(x + move)
            change = gradient(program, there.loss, there) - slope + 0 * there.loss.detach()
            return change, there.constraints.detach() - rows

        for ray in candidate_rays(direction, self._box, units):
            if not descends(slope * ray, 0.0, eps):
                continue
            move = ray * far
            (bend, rise), (uneven_bend, uneven_rise) = map(
                changes, (move, move * space.random(4).sigmoid())
            )
            rises = space.any(
                ~(terms.project(rise).abs() <= ray_tolerance(eps) * uneven_rise.abs())
            )
            if not rises and stays_linear(space, slope, move, bend, uneven_bend, eps):
                return True
        return False
