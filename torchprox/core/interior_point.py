"""The proximal method of multipliers with interior-point steps, for a quadratic saddle function.

Over z = (w, v) in a box, it finds where the field F(z) = c + (P w + A v, R v - A'w) is balanced by
the bounds' multipliers. A linear or quadratic program is the case R = 0, with its multipliers as v.

Each iteration is one Newton step, with Mehrotra's predictor and corrector, on a proximal subproblem
that is centred at the present point (Pougkakiotis and Gondzio, 2021). The proximal term makes the
system regular whatever the rank of A, and leaves the solution where it is. The units, the start and
the schedule of the proximal weight are our heuristics.

`InteriorPoint`'s tensors may have leading batch dimensions, and it never reads from the device.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchprox.core.batch import times
from torchprox.core.equilibrate import geometric_mean, inverse_root
from torchprox.core.kkt import NOISE, Box
from torchprox.core.oracle import Meter
from torchprox.core.rows import probe_like

PRODUCTS_PER_STEP = 6  # with A or a scaled copy, apart from the factorisation
_TO_BOUNDARY = 0.995  # the share of the way to the nearest bound that a step may go
_PROXIMAL_RANGE = 1e-13, 1e-9  # the weight follows the barrier parameter within these limits
_NEGLIGIBLE = 1e-7  # beside the typical size of 1
_AFTER_FAILURE = 100.0  # the weight's growth when a factorisation fails
_NEAR_MARGIN = 1e-2  # how far inside the box a given start is moved, in the problem's units
_FAR_BOUND = 1e15  # a bound beyond this stands for infinity, and says nothing of the units
_SMALL = 110  # variables up to which LU costs less than the extra operations of an elimination
BLOCK = 20  # steps at most between two tests, each of which costs as much as three steps
OVERSHOOT = 0.1  # of the tolerance; one more step costs less than a failed test
_NEAR_SINGULAR = 1e5  # the norm of an inverse, well below that of the proximal term's
_FIXED = 1e30  # the curvature that keeps an entry with equal bounds where it is


class Model(NamedTuple):
    """The players' own gradient, `linear + (P w, R v)`. P and R are matrices or diagonals."""

    linear: Tensor
    curvatures: tuple[Tensor, Tensor]

    @classmethod
    def through(cls, z: Tensor, gradient: Tensor, curvatures: tuple[Tensor, Tensor]) -> "Model":
        return cls(gradient - bend(curvatures, z), curvatures)


def bend(curvatures: tuple[Tensor, Tensor], z: Tensor) -> Tensor:
    """(P w, R v)."""
    sides = z.split_with_sizes([block.shape[-1] for block in curvatures], -1)
    return torch.cat([_times(block, side) for block, side in zip(curvatures, sides)], -1)


def _times(block: Tensor, x: Tensor) -> Tensor:
    return block * x if block.ndim == x.ndim else _mv(block, x)


def _mv(matrix: Tensor, x: Tensor) -> Tensor:
    return matrix.mv(x) if x.ndim == 1 else times(matrix, x)


def _diagonal(block: Tensor, like: Tensor) -> Tensor:
    return block if block.ndim == like.ndim else block.diagonal(dim1=-2, dim2=-1)


def convex(block: Tensor, eps: float, *, batched: bool = False) -> Tensor:
    """Whether P or R has no negative curvature beyond rounding, in any units."""
    if block.ndim == 1 + batched:
        return (block >= 0).all(-1)
    scale = inverse_root(block.diagonal(dim1=-2, dim2=-1).abs())
    evened = block * scale.unsqueeze(-2) * scale.unsqueeze(-1)
    evened.diagonal(dim1=-2, dim2=-1).add_(block.shape[-1] * 100 * eps)
    return torch.linalg.cholesky_ex(evened).info == 0


def field_matrix(coupling: Tensor, curvatures: tuple[Tensor, Tensor]) -> Tensor:
    """`[[P, A], [-A', R]]`."""
    P, R = (own.diag_embed() if own.ndim < coupling.ndim else own for own in curvatures)
    return torch.cat([torch.cat([P, coupling], -1), torch.cat([-coupling.mT, R], -1)], -2)


class WholeSystem:
    """Solves with `[[P, A], [-A', R]] + diag(diagonal)`, by LU with pivoting.

    The transpose is the same system with the sign of v turned, so a factorisation also serves a
    backward pass.

    Attributes:
        failed: For each problem, whether the last factorisation broke down.
    """

    def __init__(self, coupling: Tensor, model: Model) -> None:
        self._linear = model.linear
        self._matrix = field_matrix(coupling, model.curvatures)

    def field(self, z: Tensor) -> Tensor:
        return _mv(self._matrix, z).add_(self._linear)

    def factor(self, diagonal: Tensor) -> None:
        matrix = self._matrix + diagonal.diag_embed()
        self._factors, self._pivots, info = torch.linalg.lu_factor_ex(matrix)
        self.failed = info.unsqueeze(-1) > 0

    def solve(self, side: Tensor) -> Tensor:
        return torch.linalg.lu_solve(self._factors, self._pivots, side.unsqueeze(-1)).squeeze(-1)


class ReducedSystem:
    """The same, by eliminating w (`side` 0) or v (1), whose curvature must be diagonal."""

    def __init__(self, coupling: Tensor, model: Model, side: int) -> None:
        self._linear, self._sizes = model.linear, list(coupling.shape[-2:])
        self._order = -1 if side else 1  # the eliminated side comes first
        self._first, self._second = model.curvatures[:: self._order]
        self._coupling = -coupling.mT if side else coupling
        self._transposed = self._coupling.mT
        self._kept: list[Any] = [None] * 3  # a batch's large results, whose pages are dear

    def _split(self, z: Tensor) -> tuple[Tensor, ...]:
        return z.split_with_sizes(self._sizes, -1)[:: self._order]

    def field(self, z: Tensor) -> Tensor:
        first, second = self._split(z)
        sides = [
            _mv(self._coupling, second).addcmul_(self._first, first),
            _times(self._second, second).sub_(_mv(self._transposed, first)),
        ]
        return torch.cat(sides[:: self._order], -1).add_(self._linear)

    def factor(self, diagonal: Tensor) -> None:
        first, second = self._split(diagonal)
        self._pivots = self._first + first
        self._solved = torch.div(self._coupling, self._pivots.unsqueeze(-1), out=self._kept[0])
        schur = torch.matmul(self._transposed, self._solved, out=self._kept[1])
        if self._second.ndim == diagonal.ndim:
            second = second + self._second
        else:
            schur.add_(self._second)
        rounding = 10 * torch.finfo(schur.dtype).eps  # which could otherwise make it indefinite
        schur.diagonal(dim1=-2, dim2=-1).mul_(1 + rounding).add_(second)
        self._factor, info = factors = torch.linalg.cholesky_ex(schur, out=self._kept[2])
        self.failed = info.unsqueeze(-1) > 0
        if schur.ndim > 2:
            self._kept = [self._solved, schur, tuple(factors)]

    def solve(self, side: Tensor) -> Tensor:
        first, second = self._split(side)
        first = first / self._pivots
        second = _mv(self._transposed, first).add_(second).unsqueeze(-1)
        if second.ndim > 2:  # `cholesky_solve` would copy the factors
            half = torch.linalg.solve_triangular(self._factor, second, upper=False)
            second = torch.linalg.solve_triangular(self._factor.mT, half, upper=True).squeeze(-1)
        else:
            second = torch.cholesky_solve(second, self._factor).squeeze(-1)
        return torch.cat([first - _mv(self._solved, second), second][:: self._order], -1)


def reduces(sizes: Sequence[int], dense: Sequence[bool]) -> bool:
    """Whether to eliminate a side. That loses accuracy, so it has to save real work."""
    larger = int(sizes[0] < sizes[1])
    if sum(sizes) <= _SMALL or dense[larger]:
        return False
    return not dense[1 - larger] or sizes[larger] > 2 * sizes[1 - larger]


class Iterate(NamedTuple):
    """A point in the solver's units. The first dimension of the next two is (lower, upper).

    Attributes:
        slack: The distance to each bound; 1 where there is none.
        force: Each bound's multiplier; 0 where there is none.
        caution: A factor on the proximal weight, raised by failed factorisations.
    """

    z: Tensor
    slack: Tensor
    force: Tensor
    caution: Tensor

    def moved(self, step: "Iterate", length: Tensor) -> "Iterate":
        moved = (torch.addcmul(now, change, length) for now, change in zip(self[:3], step[:3]))
        return Iterate._make([*moved, step.caution])


class InteriorPoint:
    """One problem, or a batch. `units` are the factors that equilibrate A's rows and columns.

    Attributes:
        scale: The user's point is `scale` times an iterate's.
        system: The Newton system, with its latest factorisation.
        hasty: Whether to eliminate any side that allows it. That pays in a batch, where the extra
            operations cost nothing. A larger proximal weight then keeps the pivots from vanishing.
    """

    system: WholeSystem | ReducedSystem

    def __init__(
        self, coupling: Tensor, model: Model, box: Box, units: Tensor, *, hasty: bool = False
    ) -> None:
        self.hasty = hasty
        self._sizes, self._box = list(coupling.shape[-2:]), box
        self.scale, self._value_scale = self._choose_units(model, box, units)
        rows, columns = self._split(self.scale)
        self._coupling = coupling * (rows / self._value_scale).unsqueeze(-1)
        self._coupling *= columns.unsqueeze(-2)
        self.set_model(model)
        self._bounds = torch.stack(box) / self.scale
        self._is_fixed = fixed = box[0] == box[1]
        self._bounded = (self._bounds.isfinite() & ~fixed).to(units.dtype)
        self._signs = torch.stack([self._bounded[0], -self._bounded[1]])
        self._count = self._bounded.sum((0, -1)).unsqueeze(-1).clamp_min(1)
        self._fixed, self._movable = fixed.to(units.dtype) * _FIXED, (~fixed).to(units.dtype)

    def _split(self, z: Tensor) -> tuple[Tensor, ...]:
        return z.split_with_sizes(self._sizes, -1)

    def _per_side(self, for_w: Tensor, for_v: Tensor) -> Tensor:
        pairs = zip((for_w, for_v), self._sizes)
        return torch.cat([value.expand(*value.shape[:-1], size) for value, size in pairs], -1)

    def _choose_units(self, model: Model, box: Box, units: Tensor) -> tuple[Tensor, Tensor]:
        """Sizes for w and v at which a typical cost, limit and curvature are 1."""
        sizes = self._split((model.linear * units).abs())
        costs = [side * (side > NOISE * side.amax(-1, keepdim=True)) for side in sizes]
        diagonals = torch.cat([_diagonal(block, units) for block in model.curvatures], -1)
        curved = self._split(diagonals * units.square())
        ends = torch.stack(box, -2)
        bounds = self._split((ends / units.unsqueeze(-2)).masked_fill(ends.abs() > _FAR_BOUND, 0))
        # One player's costs are the limits on the other.
        w, v = (
            geometric_mean(torch.cat([costs[1 - i], bounds[i].flatten(-2)], -1)) for i in (0, 1)
        )
        steep_w, steep_v = (geometric_mean(side) for side in curved)
        w = torch.where(w > 0, w, (v / steep_w).nan_to_num(1.0))
        v = v.fmax(steep_w * w).nan_to_num(1.0)
        w = w.fmax(steep_v * v)
        return units * self._per_side(w, v), w * v

    def set_model(self, model: Model) -> None:
        """Take up a new quadratic model, in the user's units."""
        blocks = []
        for block, scale in zip(model.curvatures, self._split(self.scale)):
            left = scale / self._value_scale
            dense = block.ndim > scale.ndim
            blocks.append(
                block * (left.unsqueeze(-1) * scale.unsqueeze(-2) if dense else left * scale)
            )
        self._model = Model(model.linear * self.scale / self._value_scale, (blocks[0], blocks[1]))
        matrices = [block.ndim > self.scale.ndim for block in blocks]
        larger = int(self._sizes[0] < self._sizes[1])
        side = 1 - larger if matrices[larger] else larger
        if reduces(self._sizes, matrices) or (self.hasty and not matrices[side]):
            self.system = ReducedSystem(self._coupling, self._model, side)
        else:
            self.system = WholeSystem(self._coupling, self._model)

    def start(self, x: Tensor, *, near: bool = False) -> Iterate:
        """A centred point, as far inside the box as a first guess at the solution is large.

        With `near`, a point close to `x`, for a model that only holds there.
        """
        z, (lower, upper) = x / self.scale, self._bounds
        if not near:
            diagonal = self._fixed + self._bounded.amax(0).clamp_min(_NEGLIGIBLE)
            self.system.factor(diagonal)
            z = z - self.system.solve(self.system.field(z)).masked_fill(self.system.failed, 0)
        points, slopes = self._split(z), self._split(self.system.field(z) * self._movable)
        w, v = (
            torch.cat([points[i], slopes[1 - i]], -1)
            .square()
            .mean(-1, keepdim=True)
            .sqrt()
            .clamp_min(1)
            for i in (0, 1)
        )
        margin = self._per_side(w, v)
        margin = torch.minimum(margin * (_NEAR_MARGIN if near else 1), (upper - lower) / 3)
        z = z.clamp(lower + margin, upper - margin)
        slack = torch.where(self._bounded > 0, (z - self._bounds).abs(), 1)
        barrier = w * v * (_NEAR_MARGIN if near else 1)
        return Iterate(z, slack, self._bounded * barrier / slack, torch.ones_like(barrier))

    def barrier(self, point: Iterate) -> Tensor:
        """The mean product of a slack and its multiplier."""
        return self._mean(point.slack * point.force)

    def _mean(self, products: Tensor) -> Tensor:
        return products.sum((0, -1)).unsqueeze(-1) / self._count

    def direction(self, point: Iterate, damping: float = 0.0) -> tuple[Iterate, Tensor]:
        """Mehrotra's step, and the share of it that stays inside the box.

        `damping` adds to the proximal weight.
        """
        (z, slack, force, caution), system = point, self.system
        stiffness, products = force / slack, slack * force
        barrier, downhill = self._mean(products), -self.system.field(z)
        least, most = _PROXIMAL_RANGE
        proximal = caution * barrier.clamp(most if self.hasty else least, most)
        diagonal = stiffness.sum(0) + self._fixed + (proximal + damping)
        system.factor(diagonal)

        # The predictor aims at products of zero. How near it gets sets the corrector's aim.
        growth = self._signs * system.solve(downhill) / slack
        decay = 1 + growth
        length = 1 / self._worst(torch.maximum(-growth, decay)).clamp_min(1)
        predicted = self._mean(products * (1 + length * growth) * (1 - length * decay))
        aim = barrier * ((predicted / barrier) ** 3).nan_to_num_(0.0)
        target = torch.addcmul(self._bounded * aim, products * growth, decay) / slack

        move = system.solve(downhill + (self._signs * target).sum(0))
        move = move.masked_fill_(system.failed | self._is_fixed, 0)
        widening = self._signs * move
        change = torch.addcmul(target - force, stiffness, widening, value=-1)
        change = change.masked_fill_(system.failed, 0)
        shrinkage = torch.fmin(widening / slack, change / force).neg_()
        length = _TO_BOUNDARY / self._worst(shrinkage).clamp_min_(_TO_BOUNDARY)
        caution = torch.where(system.failed, caution * _AFTER_FAILURE, caution)
        return Iterate(move, widening, change, caution), length

    @staticmethod
    def _worst(rates: Tensor) -> Tensor:
        return rates.amax((0, -1)).unsqueeze(-1)

    def gap(self, point: Iterate) -> Tensor:
        """The duality gap that the barrier leaves, over the size of the objective's terms."""
        linear, curvatures = self._model
        size = vecdot(linear.abs() + bend(curvatures, point.z).abs(), point.z.abs()) + _NEGLIGIBLE
        return (point.slack * point.force).sum((0, -1)) / size

    def imbalance(self, point: Iterate) -> Tensor:
        """The norm of the part of the field that the bounds' multipliers do not balance."""
        residual = self.system.field(point.z) - (self._signs * point.force).sum(0)
        return torch.linalg.vector_norm(residual * self._movable, dim=-1)

    def solved(self, point: Iterate, tol: float) -> Tensor:
        """A rough test, for a caller that has an exact one of its own."""
        size = torch.linalg.vector_norm(self._model.linear, dim=-1) + 1
        return (self.gap(point) <= tol) & (self.imbalance(point) <= math.sqrt(tol) * size)

    def energy(self, point: Iterate, step: Iterate, damping: float) -> Tensor:
        """The curvature of the model, the barrier and the damping along `step`."""
        own = vecdot(bend(self._model.curvatures, step.z) + damping * step.z, step.z)
        return own + (point.force / point.slack * step.slack.square()).sum((0, -1))

    def model_error(self, point: Iterate, gradient: Tensor) -> Tensor:
        """The players' true `gradient` less the model's, in the solver's units."""
        predicted = self._model.linear + bend(self._model.curvatures, point.z)
        return gradient * self.scale / self._value_scale - predicted

    def inside(self, point: Iterate) -> Tensor:
        """The point in the user's units."""
        return (point.z * self.scale).clamp(*self._box)

    def on_face(self, point: Iterate, *, polish: bool = True) -> Tensor:
        """The same, with each entry that a bound holds put exactly on that bound.

        That upsets the other equations a little. With `polish`, a Newton step on the free entries
        restores them, and is kept if it helps. It also gives all the digits where a slack and its
        multiplier vanish together, and the barrier gives only half.
        """
        (lower, upper), (at_lower, at_upper) = self._bounds, point.force > point.slack
        at_lower = at_lower & ~(at_upper & (point.slack[1] < point.slack[0]))
        z = torch.where(at_lower, lower, torch.where(at_upper, upper, point.z))
        if polish:
            system, held = self.system, at_lower | at_upper | self._is_fixed
            field = system.field(z)
            system.factor(torch.full_like(z, _PROXIMAL_RANGE[1]).masked_fill_(held, _FIXED))
            new = z - system.solve(field).masked_fill_(held, 0)
            if self.hasty:  # elimination by tiny pivots loses half of the digits
                new = new - system.solve(system.field(new)).masked_fill_(held, 0)
            new = new.clamp(lower, upper)
            before, after = (
                slope.clamp(own - upper, own - lower).abs().amax(-1, keepdim=True)
                for own, slope in ((z, field), (new, system.field(new)))
            )
            z = torch.where(after < before, new, z)
        x = torch.where(z >= upper, self._box[1], (z * self.scale).clamp(*self._box))
        return torch.where(z <= lower, self._box[0], x)

    def solve_transposed(self, side: Tensor) -> Tensor:
        """After `on_face`, about the inverse of the free entries' system, in the user's units."""
        signed = self.scale * self._per_side(*(self._value_scale.sign() * s for s in (1, -1)))
        return signed * self.system.solve(signed * side) / self._value_scale

    def is_regular(self) -> Tensor:
        """After `on_face`, whether that system is regular without the proximal term too."""
        growth = self.system.solve(probe_like(self.scale)).abs().amax(-1)
        return (growth < _NEAR_SINGULAR) & ~self.system.failed.squeeze(-1)


def close_gap(
    solver: InteriorPoint, point: Iterate, tol: float, meter: Meter
) -> tuple[Iterate, Iterate, float]:
    """Step until one problem's gap is well below `tol`, or stops falling. One read a step.

    Returns the point, the last step, and the share of it that was taken.
    """
    last = math.inf
    # A fifth faster on small problems. It is not safe for the tensor subclasses of other devices.
    with torch.inference_mode(point.slack.is_cpu), torch.no_grad():
        for _ in range(BLOCK):
            meter.check_time()
            step, length = solver.direction(point)
            meter.counts.operator_products += PRODUCTS_PER_STEP
            moved = point.moved(step, length)
            gap, taken = torch.stack([solver.gap(moved), length[0]]).tolist()
            if not math.isfinite(gap):
                break
            point, slow = moved, tol >= gap > 0.5 * last
            if gap <= OVERSHOOT * tol or slow or gap > 10 * last:  # growth hints at a ray
                break
            last = gap
    return point, step, taken
