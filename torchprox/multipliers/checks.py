"""The checks behind each status of the method of multipliers. None of them forms a Jacobian."""

import math

import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.rounding import FUNCTION_EPSILONS, default_tol
from torchprox.core.space import Box
from torchprox.core.verdict import product_terms
from torchprox.multipliers.program import Program, Terms, constraint_gradient, gradient
from torchprox.multipliers.state import MultiplierState, largest
from torchprox.numerics.equilibrate import inverse_root
from torchprox.numerics.kkt import (
    Player,
    box_support,
    candidate_rays,
    descends,
    kkt_error,
    ray_tolerance,
    stays_linear,
)
from torchprox.trust_region import free_mask

_NOISE = 10  # machine epsilons in the Lagrangian's gradient, where the penalty adds to the rounding
_ENTRY_SLACK, _ENTRY_TOL = 100, 1e-6  # terms are only estimated, so entries get 100 tol, up to 1e-6
CLEAR_PASS = 1e-3  # of the tolerance: entries this good need no support from the norms
_NEAR = 0.25  # the power of the machine epsilon below which a residual may be only rounding
_PROBES = 3  # random sums of the constraints' gradients, which stand in for their sizes
_LEAST_ENTRY = 1e-2  # of a typical entry of x; a constraint on entries near 0 has no other terms

_NEGLIGIBLE, _NEGLIGIBLE_TOLS = 1e-6, 100  # a scaled violation below either is as good as none
_STATIONARY = 1e-4  # the violation's relative slope, below which infeasibility is suspected
_NEARBY = 1e-2  # of the size of x: the length of a secant that shows whether a function bends
_SUSPECT_GROWTH = 0.3  # the power of the space's horizon from which a ray is looked for


class Checks:
    def __init__(self, program: Program, box: Box | None, tol: float | None) -> None:
        self._program, self._space, self._box, self._given_tol = program, program.space, box, tol

    @property
    def tol(self) -> float:
        given = self._given_tol
        return default_tol(_NOISE * self._program.eps) if given is None else given

    # Optimality

    def measure(self, state: MultiplierState, x: Tensor, dual: Tensor, terms: Terms) -> None:
        """Make (x, dual) the answer, with its KKT residual: first in norm, then entry by entry."""
        rows, scales, count = terms.constraints.detach(), state.constraint_scales, terms.equalities
        slope = gradient(self._program, terms.loss, terms)
        lagrangian_slope = slope + constraint_gradient(self._program, terms, dual)
        violation = terms.project(rows)
        # Complementarity: an inequality may be slack only as far as its multiplier is negligible.
        limits = -dual * state.loss_scale / scales.square()
        slack = torch.cat([rows[:count], torch.maximum(rows, limits)[count:]])
        vectors = (
            # A large cost on an entry that its bound holds would hide the other entries.
            self._free_part(slope, x, lagrangian_slope),
            self._free_part(lagrangian_slope, x, lagrangian_slope),
            slack * scales.clamp_min(1),
            violation,
            violation * scales,
        )
        numbers = torch.stack([terms.loss.detach(), *map(largest, vectors)]).tolist()
        state.value, steepest, stationarity, unmet, state.violation, state.scaled_violation = (
            numbers
        )
        state.x, state.dual, state.constraints = x, dual, rows
        state.gradient_scale = max(steepest, min(1.0, state.first_slope))
        finite = math.isfinite(stationarity + state.value + unmet)
        error = max(stationarity / state.gradient_scale, unmet) if finite else math.inf
        if error > self.tol:
            state.residual = error
            return
        state.residual = math.inf  # until the second test, which may run out of calls, is through
        state.residual = max(error, self._entry_error(state))
        if state.residual > self.tol and stationarity:  # so the inner solver must go further
            state.gradient_scale = min(state.gradient_scale, stationarity / state.residual)

    def is_near(self, state: MultiplierState) -> bool:
        """Whether the test fails by so little that rounding may be the cause."""
        return self.tol < state.residual < self._program.eps**_NEAR

    def pass_by_entries(self, state: MultiplierState) -> None:
        """In large units rounding keeps the norms above `tol`, so a clear pass by entry counts."""
        error = self._entry_error(state)
        if error <= min(
            max(CLEAR_PASS * self.tol, FUNCTION_EPSILONS * self._program.eps), self.tol
        ):
            state.residual = error

    def _entry_error(self, state: MultiplierState) -> float:
        """The worst KKT condition relative to its own terms, on the scale of `tol`.

        The norms alone would let a variable in small units stop anywhere.
        """
        program, space, length = self._program, self._space, math.sqrt(self._program.eps)
        x, dual, scales = state.x, state.dual, state.constraint_scales
        tol = max(self.tol, min(_ENTRY_SLACK * self.tol, _ENTRY_TOL))
        terms = program.terms(x)
        slope, rows = gradient(program, terms.loss, terms), terms.constraints.detach()
        lagrangian_slope = slope + constraint_gradient(program, terms, dual)
        coupled, columns = self._gradient_terms(terms, dual), self._column_scales(terms, scales)

        def secant(move: Tensor) -> Tensor:
            """The products of the Lagrangian's Hessian H and of the Jacobian J, joined."""
            near = program.terms(space.confine(x + length * move, self._box))
            there = gradient(program, near.loss, near) + constraint_gradient(program, near, dual)
            return torch.cat([there - lagrangian_slope, near.constraints.detach() - rows]) / length

        # The sizes of the terms, |H| |x| and |J| |x|, where no entry of x counts as quite 0.
        typical = (x / columns).abs().masked_fill(x == 0, math.nan).nanmedian().nan_to_num(0.0)
        origin = _LEAST_ENTRY * self._length_at_origin(x, slope, secant, tol)
        extent, sizes = x.abs() + _LEAST_ENTRY * typical * columns + origin, [len(x), len(rows)]
        probed = product_terms(space, lambda move: secant(self._inward(x, move, length)), extent)
        hessian_terms, row_terms = probed.split_with_sizes(sizes)

        # The local program: the objective's quadratic part x'H x, and the constraints' limits.
        hessian_x, jacobian_x = (-secant(-x)).nan_to_num(0.0, 0.0, 0.0).split_with_sizes(sizes)
        quadratic = hessian_x.dot(x).abs() + origin * slope.abs().sum()
        limits = jacobian_x - rows
        limits = limits * (limits.abs() > FUNCTION_EPSILONS * length * row_terms)

        past = min(1.0, state.first_slope), min(1.0, max(state.scaled_at, space.norm(x)))
        primal = x, lagrangian_slope, slope, hessian_terms, quadratic, coupled, self._box, columns
        players = [Player(*primal, *past)]
        if len(rows):
            multipliers = dual, -rows, limits, 0.0, 0.0, row_terms, terms.multiplier_box(), scales
            players.append(Player(*multipliers, *past[::-1]))
        error = space.max_abs(kkt_error(players, tol, program.eps))
        return error * self.tol / tol if tol else error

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

    # Infeasibility

    @property
    def _negligible(self) -> float:
        return max(_NEGLIGIBLE, _NEGLIGIBLE_TOLS * self.tol)

    def is_feasible(self, state: MultiplierState) -> bool:
        return state.scaled_violation <= self._negligible * max(1.0, self._space.norm(state.x))

    def is_stuck(self, state: MultiplierState, x: Tensor, terms: Terms, penalties: Tensor) -> bool:
        """Whether `x` is infeasible, and yet a stationary point of the penalised violation."""
        violation, scales = terms.project(terms.constraints.detach()), state.constraint_scales
        weights = _normalized(violation * penalties)
        slope = constraint_gradient(self._program, terms, weights)
        sizes = self._free_part(slope, x, slope).norm(), (weights / scales).norm()
        steepness, size, worst = torch.stack([*sizes, largest(violation * scales)]).tolist()
        flat = max(_STATIONARY, _NOISE * math.sqrt(self._program.eps))
        return worst > self._negligible and steepness <= flat * size

    def infeasible(
        self, x: Tensor, weights: Tensor, scales: Tensor, penalties: Tensor | None = None
    ) -> bool:
        """Whether a sum of the constraints near `weights` is positive all over the box.

        The sum's tangent at `x` is checked, which is a proof if the sum is convex. It must be
        linear, unless `x` is a stationary point of the violation as weighted by `penalties`.
        """
        program, space, eps = self._program, self._space, self._program.eps
        move = self._inward(x, (x.abs() + 1) * space.random(1), _NEARBY)
        near = program.terms(space.confine(x + _NEARBY * move, self._box))
        rays = list(candidate_rays(weights, near.multiplier_box(), scales))
        slopes_nearby = [constraint_gradient(program, near, ray) for ray in rays]
        terms = program.terms(x)
        if penalties is not None:
            here, there = (own.project(own.constraints.detach()) for own in (terms, near))
            if space.any(penalties @ there.square() < (1 - eps**0.5) * (penalties @ here.square())):
                return False  # a maximum of the violation is stationary too
        for ray, nearby in zip(rays, slopes_nearby):
            slope, sizes = (
                constraint_gradient(program, terms, ray),
                self._gradient_terms(terms, ray),
            )
            bend = (nearby - slope).abs()
            if penalties is None and space.any(~(bend <= ray_tolerance(eps) * sizes)):
                continue
            # A stationary point is only known to the root of the precision.
            slack = 1.0 if penalties is None else math.sqrt(eps) / ray_tolerance(eps)
            box = self._box and (self._box[0] - x, self._box[1] - x)
            gains = box_support(-slope, slack * (sizes + bend / _NEARBY), box, eps)
            rounding = ray_tolerance(eps) * sizes.dot(x.abs())  # at a large x, it looks like a gap
            rates = torch.cat([-ray * terms.constraints.detach(), gains, rounding[None]])
            if descends(rates, 0.0, eps):
                return True
        return False

    def locally_infeasible(self, state: MultiplierState, penalties: Tensor) -> bool:
        """`infeasible`, at a point that `is_stuck`."""
        penalties = _normalized(penalties)
        weights = state.constraints * penalties
        return self.infeasible(state.x, weights, state.constraint_scales, penalties)

    # Unboundedness

    def has_diverged(self, state: MultiplierState, size: float) -> bool:
        """Whether a feasible x of norm `size` is far out on a ray, or else beyond the horizon."""
        growth, horizon = size / state.start_norm, self._space.horizon
        if growth < horizon**_SUSPECT_GROWTH or not self.is_feasible(state):
            return False
        return growth > horizon or self.unbounded(state.x, state.x, state.constraint_scales)

    def unbounded(self, x: Tensor, direction: Tensor, scales: Tensor) -> bool:
        """Whether the loss keeps its rate of fall along a ray on which no constraint rises."""
        program, space, eps = self._program, self._space, self._program.eps
        terms = program.terms(x)
        slope, rows = gradient(program, terms.loss, terms), terms.constraints.detach()
        columns = self._column_scales(terms, scales)
        far = max(space.max_abs(x / columns), space.max_abs(direction / columns)) / math.sqrt(eps)

        def changes(move: Tensor) -> tuple[Tensor, Tensor]:
            """Of the gradient and of the constraints; NaN outside the loss's domain."""
            there = program.terms(x + move)
            change = gradient(program, there.loss, there) - slope + 0 * there.loss.detach()
            return change, there.constraints.detach() - rows

        for ray in candidate_rays(direction, self._box, columns):
            if not descends(slope * ray, 0.0, eps):
                continue
            # Terms cancel along the ray. Random fractions of its entries show how large they are.
            move = ray * far
            bend, rise = changes(move)
            uneven_bend, uneven_rise = changes(move * space.random(seed=4).sigmoid())
            level = terms.project(rise).abs() <= ray_tolerance(eps) * uneven_rise.abs()
            if not space.any(~level) and stays_linear(slope, move, bend, uneven_bend, eps):
                return True
        return False

    # Estimates that the checks share

    def _gradient_terms(self, terms: Terms, weights: Tensor) -> Tensor:
        """An estimate of `|J|' |weights|`."""
        generator = torch.Generator().manual_seed(0)
        normal = torch.randn(_PROBES, len(weights), generator=generator, device="cpu")
        mixtures = self._space.to_device(normal) * weights
        sums = [constraint_gradient(self._program, terms, row) for row in mixtures]
        return torch.stack(sums).square().mean(0).sqrt()

    def _column_scales(self, terms: Terms, scales: Tensor) -> Tensor:
        """Factors that make the Jacobian's columns comparable, as `scales` does its rows."""
        return inverse_root(self._gradient_terms(terms, scales).square())

    def _free_part(self, vector: Tensor, x: Tensor, slope: Tensor) -> Tensor:
        """`vector`, with zeros where a bound holds `x` against `slope`."""
        return vector if self._box is None else vector * free_mask(x, slope, self._box)

    def _inward(self, x: Tensor, move: Tensor, length: float) -> Tensor:
        """`move`, turned round where a bound blocks it. A blocked secant would see no bending."""
        return torch.where(self._space.confine(x + length * move, self._box) == x, -move, move)


def _normalized(weights: Tensor) -> Tensor:
    """Weights of which only the ratios matter, at a size whose squares cannot overflow."""
    return weights / largest(weights).clamp_min(torch.finfo(weights.dtype).tiny)
