"""The proximal method of multipliers with interior-point steps, for a quadratic saddle function.

Over z = (w, v) in a box, it finds where the field F(z) = c + (P w + A v, R v - A'w) is balanced by
the bounds' multipliers. A linear or quadratic program is the case R = 0, with its multipliers as v.

Each iteration is one Newton step, with Mehrotra's predictor and corrector, on a proximal subproblem
that is centred at the present point (Pougkakiotis and Gondzio, 2021). The proximal term makes the
system regular whatever the rank of A, and leaves the solution where it is. The scaling, the start
and the schedule of the proximal weight are our heuristics.

Start reading at `InteriorPoint.step`. The tensors may have a leading batch dimension, and only
`close_gap` reads from the device.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchprox.core.oracle import Meter
from torchprox.core.rounding import FUNCTION_EPSILONS, SUM_EPSILONS
from torchprox.core.space import Box
from torchprox.numerics import linalg
from torchprox.numerics.equilibrate import geometric_mean, inverse_root
from torchprox.numerics.kkt import NOISE
from torchprox.numerics.sparse import with_values
from torchprox.numerics.sparse_system import is_semidefinite
from torchprox.numerics.stacks import matvec, probe_like

PRODUCTS_PER_STEP = 6  # with A or a scaled copy, apart from the factorisation
STEPS_PER_TEST = 20  # at most; an optimality test costs as much as three steps
_TO_BOUNDARY = 0.995  # the fraction of the way to the nearest bound that a step may go
_CENTERING_POWER = 3  # Mehrotra's
_GAP_MARGIN = 0.1  # of the tolerance; one more step costs less than a failed test
_GAP_GROWTH = 10  # a step that raises the gap this much hints at a ray, which a test can find

# The proximal weight follows the barrier parameter between these limits. Held at the upper one it
# slows the search for a ray, and held at the lower one it lets the first steps run away. Neither is
# below the data's precision, or redundant constraints would get huge multipliers that fit rounding.
_WEIGHT_LIMITS = 1e-13, 1e-9
_WEIGHT_AFTER_FAILURE = 100.0  # its growth when a factorisation fails, as rounding can make it

_NEGLIGIBLE = 1e-7  # beside the typical size of 1; without it, a problem with no costs has no gap
_NEAR_MARGIN = 1e-2  # how far inside the box a given start is moved, beside the same size
_BOX_MARGIN = 1 / 3  # a start lies in the middle third of a narrow box
_FAR_START = 1e3  # beside the typical size of 1; such a start is not used
_FAR_BOUND = 1e15  # a bound beyond this stands for infinity, and says nothing of the scale
_FIXED = 1e30  # the curvature that keeps an entry where it is
_SMALL = 110  # variables up to which LU costs less than the extra operations of an elimination
_NEAR_SINGULAR = 1e5  # the norm of an inverse, well below that of the proximal term's


def _block_times(block: Tensor, x: Tensor) -> Tensor:
    return block * x if block.ndim == x.ndim else matvec(block, x)


def _hessian_times(hessians: Sequence[Tensor], z: Tensor) -> Tensor:
    sides = z.split_with_sizes([block.shape[-1] for block in hessians], -1)
    return torch.cat([_block_times(block, side) for block, side in zip(hessians, sides)], -1)


class Model(NamedTuple):
    """The players' own gradient, `linear + (P w, R v)`. P and R are matrices or diagonals."""

    linear: Tensor
    hessians: tuple[Tensor, Tensor]

    @classmethod
    def through(cls, z: Tensor, gradient: Tensor, hessians: tuple[Tensor, Tensor]) -> "Model":
        """The model with these derivatives at `z`."""
        return cls(gradient - _hessian_times(hessians, z), hessians)

    def gradient(self, z: Tensor) -> Tensor:
        return self.linear + self.hessian_times(z)

    def hessian_times(self, z: Tensor) -> Tensor:
        """(P w, R v)."""
        return _hessian_times(self.hessians, z)

    def hessian_terms(self, z: Tensor) -> Tensor:
        """The size of the terms in each entry of that product."""
        return _hessian_times([block.abs() for block in self.hessians], z.abs())


def _diagonal(block: Tensor, like: Tensor) -> Tensor:
    if block.is_sparse:
        rows, columns = block.indices()
        return like.new_zeros(len(block)).index_add_(0, rows, block.values() * (rows == columns))
    return block if block.ndim == like.ndim else block.diagonal(dim1=-2, dim2=-1)


def _scaled(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    if not matrix.is_sparse:
        return (matrix * rows.unsqueeze(-1)).mul_(columns.unsqueeze(-2))
    places = matrix.indices()
    return with_values(matrix, matrix.values() * rows[places[0]] * columns[places[1]])


def convex(block: Tensor, eps: float, *, batched: bool = False) -> Tensor:
    """Whether P or R has no negative curvature beyond rounding, in any units."""
    if block.ndim == 1 + batched:
        return (block >= 0).all(-1)
    if block.is_sparse:
        return torch.tensor(is_semidefinite(block, FUNCTION_EPSILONS * eps))
    scale = inverse_root(block.diagonal(dim1=-2, dim2=-1).abs())
    scaled = (block * scale.unsqueeze(-2)).mul_(scale.unsqueeze(-1))
    scaled.diagonal(dim1=-2, dim2=-1).add_(block.shape[-1] * FUNCTION_EPSILONS * eps)
    return linalg.cholesky_ex(scaled).info == 0


def field_matrix(coupling: Tensor, hessians: tuple[Tensor, Tensor]) -> Tensor:
    """`[[P, A], [-A', R]]`."""
    P, R = (own.diag_embed() if own.ndim < coupling.ndim else own for own in hessians)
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
        self._matrix = field_matrix(coupling, model.hessians)

    def field(self, z: Tensor) -> Tensor:
        return matvec(self._matrix, z).add_(self._linear)

    def factor(self, diagonal: Tensor) -> None:
        matrix = self._matrix + diagonal.diag_embed()
        self._factors, self._pivots, info = linalg.lu_factor_ex(matrix)
        self.failed = info.unsqueeze(-1) > 0

    def solve(self, right: Tensor) -> Tensor:
        return linalg.lu_solve(self._factors, self._pivots, right.unsqueeze(-1)).squeeze(-1)


class ReducedSystem:
    """The same, by eliminating w (`side` 0) or v (1), whose curvature must be diagonal."""

    def __init__(self, coupling: Tensor, model: Model, side: int) -> None:
        self._linear, self._sizes = model.linear, list(coupling.shape[-2:])
        self._order = -1 if side else 1  # the eliminated side comes first
        self._first, self._second = model.hessians[:: self._order]
        self._coupling = -coupling.mT if side else coupling
        self._transposed = self._coupling.mT
        self._buffers: list[Any] = [None] * 3  # reused in a batch, where fresh memory is slow

    def _split(self, z: Tensor) -> tuple[Tensor, ...]:
        return z.split_with_sizes(self._sizes, -1)[:: self._order]

    def field(self, z: Tensor) -> Tensor:
        first, second = self._split(z)
        sides = [
            matvec(self._coupling, second).addcmul_(self._first, first),
            _block_times(self._second, second).sub_(matvec(self._transposed, first)),
        ]
        return torch.cat(sides[:: self._order], -1).add_(self._linear)

    def factor(self, diagonal: Tensor) -> None:
        first, second = self._split(diagonal)
        self._pivots = self._first + first
        self._solved = torch.div(self._coupling, self._pivots.unsqueeze(-1), out=self._buffers[0])
        schur = torch.matmul(self._transposed, self._solved, out=self._buffers[1])
        if self._second.ndim == diagonal.ndim:
            second = second + self._second
        else:
            schur.add_(self._second)
        rounding = SUM_EPSILONS * torch.finfo(schur.dtype).eps
        schur.diagonal(dim1=-2, dim2=-1).mul_(1 + rounding).add_(second)
        self._factor, info = factors = linalg.cholesky_ex(schur, out=self._buffers[2])
        self.failed = info.unsqueeze(-1) > 0
        if schur.ndim > 2:
            self._buffers = [self._solved, schur, tuple(factors)]

    def solve(self, right: Tensor) -> Tensor:
        first, second = self._split(right)
        first = first / self._pivots
        second = matvec(self._transposed, first).add_(second).unsqueeze(-1)
        if second.ndim > 2:  # `cholesky_solve` would copy the factors
            half = linalg.solve_triangular(self._factor, second, upper=False)
            second = linalg.solve_triangular(self._factor.mT, half, upper=True).squeeze(-1)
        else:
            second = linalg.cholesky_solve(second, self._factor).squeeze(-1)
        return torch.cat([first - matvec(self._solved, second), second][:: self._order], -1)


def reduces(sizes: Sequence[int], dense: Sequence[bool]) -> bool:
    """Whether to eliminate a side. That loses accuracy, so it has to save real work."""
    larger = int(sizes[0] < sizes[1])
    if sum(sizes) <= _SMALL or dense[larger]:
        return False
    return not dense[1 - larger] or sizes[larger] > 2 * sizes[1 - larger]


class Iterate(NamedTuple):
    """A point in the solver's scale, or a change of one.

    Attributes:
        slack: The distance to each bound; 1 where there is none. The first dimension is (lower,
            upper).
        multiplier: Each bound's multiplier, likewise; 0 where there is none.
        weight_factor: A factor on the proximal weight, raised by failed factorisations.
    """

    z: Tensor
    slack: Tensor
    multiplier: Tensor
    weight_factor: Tensor

    def moved(self, step: "Iterate", length: Tensor) -> "Iterate":
        moved = (torch.addcmul(now, change, length) for now, change in zip(self[:3], step[:3]))
        return Iterate._make([*moved, step.weight_factor])


class InteriorPoint:
    """The method for one problem or a batch.

    Args:
        equilibration: The factors that equilibrate A's rows and columns.
        eps: The precision of the problem's data, if that is coarser than the tensors' dtype.
        eliminate: Whether to eliminate any side that allows it. That pays in a batch, where the
            extra operations cost nothing, but is less accurate.

    Attributes:
        scale: The user's point is `scale` times an iterate's.
        system: The Newton system, with its latest factorisation.
    """

    system: WholeSystem | ReducedSystem

    def __init__(
        self,
        coupling: Tensor,
        model: Model,
        box: Box,
        equilibration: Tensor,
        *,
        eps: float = 0.0,
        eliminate: bool = False,
    ) -> None:
        self.eliminate, self._sizes, self._box = eliminate, list(coupling.shape[-2:]), box
        self._least_weight, self._most_weight = (max(limit, eps) for limit in _WEIGHT_LIMITS)
        self.scale, self._value_scale = self._choose_scale(model, box, equilibration)
        rows, columns = self._split(self.scale)
        self._coupling = _scaled(coupling, rows / self._value_scale, columns)
        self.set_model(model)
        self._bounds, dtype = torch.stack(box) / self.scale, self.scale.dtype
        self._is_fixed = fixed = box[0] == box[1]
        self._bounded = (self._bounds.isfinite() & ~fixed).to(dtype)
        self._signs = torch.stack([self._bounded[0], -self._bounded[1]])
        self._count = self._bounded.sum((0, -1)).unsqueeze(-1).clamp_min(1)
        self._fixed, self._movable = fixed.to(dtype) * _FIXED, (~fixed).to(dtype)

    def step(self, point: Iterate, damping: float = 0.0) -> tuple[Iterate, Tensor]:
        """Mehrotra's step, and the fraction of it that stays inside the box.

        `damping` adds to the proximal weight.
        """
        (z, slack, multiplier, weight_factor), system = point, self.system
        barrier_curvature, products = multiplier / slack, slack * multiplier
        barrier, downhill = self._mean(products), -system.field(z)
        weight = weight_factor * barrier.clamp(self._least_weight, self._most_weight) + damping
        system.factor(barrier_curvature.sum(0) + self._fixed + weight)

        # The predictor aims at products of zero. `growth` is its relative change of each slack, and
        # `decay` its relative fall of each multiplier.
        growth = self._signs * system.solve(downhill) / slack
        decay = 1 + growth
        length = 1 / _largest(torch.maximum(-growth, decay)).clamp_min(1)
        predicted = self._mean(products * (1 + length * growth) * (1 - length * decay))

        # The corrector aims at `centre`, which is the lower the better the predictor did.
        centre = barrier * ((predicted / barrier) ** _CENTERING_POWER).nan_to_num_(0.0)
        target = torch.addcmul(self._bounded * centre, products * growth, decay) / slack
        dz = system.solve(downhill + (self._signs * target).sum(0))
        dz = dz.masked_fill_(system.failed | self._is_fixed, 0)
        d_slack = self._signs * dz
        d_multiplier = torch.addcmul(target - multiplier, barrier_curvature, d_slack, value=-1)
        d_multiplier = d_multiplier.masked_fill_(system.failed, 0)

        shrinkage = torch.fmin(d_slack / slack, d_multiplier / multiplier).neg_()
        length = _TO_BOUNDARY / _largest(shrinkage).clamp_min_(_TO_BOUNDARY)
        raised = torch.where(system.failed, weight_factor * _WEIGHT_AFTER_FAILURE, weight_factor)
        return Iterate(dz, d_slack, d_multiplier, raised), length

    def start(self, x: Tensor, *, near: bool = False) -> Iterate:
        """A centred point, as far inside the box as `x` and the slopes there are large.

        With `near`, a point close to `x`, for a function that may be undefined farther away.
        """
        z, (lower, upper) = x / self.scale, self._bounds
        if not near:  # huge entries that cancel would stay, and their rounding would hide the rest
            z = torch.where(z.abs().amax(-1, keepdim=True) > _FAR_START, 0, z)
        points, slopes = self._split(z), self._split(self.system.field(z) * self._movable)
        sizes = (torch.cat([points[side], slopes[1 - side]], -1) for side in (0, 1))
        w, v = (size.square().mean(-1, keepdim=True).sqrt().clamp_min(1) for size in sizes)
        fraction = _NEAR_MARGIN if near else 1
        margin = torch.minimum(fraction * self._per_side(w, v), _BOX_MARGIN * (upper - lower))
        z = z.clamp(lower + margin, upper - margin)
        slack = torch.where(self._bounded > 0, (z - self._bounds).abs(), 1)
        barrier = fraction * w * v
        return Iterate(z, slack, self._bounded * barrier / slack, torch.ones_like(barrier))

    def inside(self, point: Iterate) -> Tensor:
        """The point in the user's scale."""
        return (point.z * self.scale).clamp(*self._box)

    def on_face(self, point: Iterate, *, polish: bool = True) -> Tensor:
        """The same, with each entry that a bound holds put exactly on that bound."""
        (lower, upper), (at_lower, at_upper) = self._bounds, point.multiplier > point.slack
        z = torch.where(at_lower, lower, torch.where(at_upper, upper, point.z))
        if polish:
            z = self._polish(z, held=at_lower | at_upper | self._is_fixed)
        x = torch.where(z >= upper, self._box[1], (z * self.scale).clamp(*self._box))
        return torch.where(z <= lower, self._box[0], x)

    def _polish(self, z: Tensor, held: Tensor) -> Tensor:
        """A Newton step on the free entries, which is kept if it helps.

        It restores the equations that moving onto the bounds upset. It also gives all the digits
        where a slack and its multiplier vanish together, and the barrier gives only half.
        """
        system, (lower, upper) = self.system, self._bounds
        field = system.field(z)
        system.factor(torch.full_like(z, self._most_weight).masked_fill_(held, _FIXED))
        new = z - system.solve(field).masked_fill_(held, 0)
        if self.eliminate:  # dividing by tiny pivots loses half of the digits
            new = new - system.solve(system.field(new)).masked_fill_(held, 0)
        new = new.clamp(lower, upper)
        before, after = (
            slope.clamp(own - upper, own - lower).abs().amax(-1, keepdim=True)
            for own, slope in ((z, field), (new, system.field(new)))
        )
        return torch.where(after < before, new, z)

    def gap(self, point: Iterate) -> Tensor:
        """The duality gap that the barrier leaves, over the size of the objective's terms."""
        terms = self._model.linear.abs() + self._model.hessian_times(point.z).abs()
        size = vecdot(terms, point.z.abs()) + _NEGLIGIBLE
        return (point.slack * point.multiplier).sum((0, -1)) / size

    def solved(self, point: Iterate, tol: float) -> Tensor:
        """A rough test, for a caller that has an exact one of its own."""
        residual = self.system.field(point.z) - (self._signs * point.multiplier).sum(0)
        error = torch.linalg.vector_norm(residual * self._movable, dim=-1)
        size = torch.linalg.vector_norm(self._model.linear, dim=-1) + 1
        return (self.gap(point) <= tol) & (error <= math.sqrt(tol) * size)

    # The scaling

    def _choose_scale(self, model: Model, box: Box, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Scales for z and for the value, at which a typical cost, limit and curvature are 1."""
        sizes = self._split((model.linear * factors).abs())
        costs = [side * (side > NOISE * side.amax(-1, keepdim=True)) for side in sizes]
        ends = torch.stack(box, -2)
        bounds = self._split((ends / factors.unsqueeze(-2)).masked_fill(ends.abs() > _FAR_BOUND, 0))
        # One player's costs are the limits on the other.
        w, v = (
            geometric_mean(torch.cat([costs[1 - i], bounds[i].flatten(-2)], -1)) for i in (0, 1)
        )
        # A quadratic term's gradient at a point of that size is a cost too.
        diagonals = torch.cat([_diagonal(block, factors) for block in model.hessians], -1)
        curvature_w, curvature_v = map(geometric_mean, self._split(diagonals * factors.square()))
        w = torch.where(w > 0, w, (v / curvature_w).nan_to_num(1.0))
        v = v.fmax(curvature_w * w).nan_to_num(1.0)
        w = w.fmax(curvature_v * v)
        return factors * self._per_side(w, v), w * v

    def set_model(self, model: Model) -> None:
        """Take up a new quadratic model, given in the user's scale."""
        blocks, dense = [], [block.ndim > self.scale.ndim for block in model.hessians]
        for block, scale, is_dense in zip(model.hessians, self._split(self.scale), dense):
            left = scale / self._value_scale
            if is_dense:
                blocks.append(_scaled(block, left, scale))
            else:
                blocks.append(block * (left * scale))
        self._model = Model(model.linear * self.scale / self._value_scale, (blocks[0], blocks[1]))
        self.system = self._make_system()

    def _make_system(self) -> Any:
        dense = [block.ndim > self.scale.ndim for block in self._model.hessians]
        larger = int(self._sizes[0] < self._sizes[1])
        side = 1 - larger if dense[larger] else larger
        if reduces(self._sizes, dense) or (self.eliminate and not dense[side]):
            return ReducedSystem(self._coupling, self._model, side)
        return WholeSystem(self._coupling, self._model)

    def _split(self, z: Tensor) -> tuple[Tensor, ...]:
        return z.split_with_sizes(self._sizes, -1)

    def _per_side(self, for_w: Tensor, for_v: Tensor) -> Tensor:
        pairs = zip((for_w, for_v), self._sizes)
        return torch.cat([value.expand(*value.shape[:-1], size) for value, size in pairs], -1)

    def _mean(self, products: Tensor) -> Tensor:
        return products.sum((0, -1)).unsqueeze(-1) / self._count

    # For a function that is not quadratic

    def curvature(self, point: Iterate, step: Iterate, damping: float) -> Tensor:
        """The second derivative of the model, the barrier and the damping along `step`."""
        own = vecdot(self._model.hessian_times(step.z) + damping * step.z, step.z)
        return own + (point.multiplier / point.slack * step.slack.square()).sum((0, -1))

    def model_error(self, point: Iterate, gradient: Tensor) -> Tensor:
        """The players' true `gradient` less the model's, in the solver's scale."""
        return gradient * self.scale / self._value_scale - self._model.gradient(point.z)

    # For a backward pass, after `on_face`

    def solve_transposed(self, right: Tensor) -> Tensor:
        """Solve roughly with the transpose of the free entries' system, in the user's scale."""
        signed = self.scale * self._per_side(*(self._value_scale.sign() * s for s in (1, -1)))
        return signed * self.system.solve(signed * right) / self._value_scale

    def is_regular(self) -> Tensor:
        """Whether that system is regular without the proximal term too."""
        growth = self.system.solve(probe_like(self.scale)).abs().amax(-1)
        return (growth < _NEAR_SINGULAR) & ~self.system.failed.squeeze(-1)


def _largest(rates: Tensor) -> Tensor:
    """Over both bounds of all entries."""
    return rates.amax((0, -1)).unsqueeze(-1)


def needs_more_steps(gap: Any, last_gap: Any, tol: float) -> Any:
    """Whether to take another step before an optimality test. For numbers, or a batch's tensors."""
    return (gap > _GAP_MARGIN * tol) & (gap <= _GAP_GROWTH * last_gap)


def close_gap(
    solver: InteriorPoint, point: Iterate, tol: float, meter: Meter
) -> tuple[Iterate, Iterate, float]:
    """Take one problem's steps up to its next optimality test, with one read a step.

    Returns the point, the last step, and the fraction of it that was taken.
    """
    last_gap = math.inf
    # A fifth faster on small problems. It is not safe for the tensor subclasses of other devices.
    with torch.inference_mode(point.slack.is_cpu), torch.no_grad():
        for _ in range(STEPS_PER_TEST):
            meter.check_time()
            step, length = solver.step(point)
            meter.counts.operator_products += PRODUCTS_PER_STEP
            moved = point.moved(step, length)
            gap, taken = torch.stack([solver.gap(moved), length[0]]).tolist()
            if math.isfinite(gap):
                point = moved
            if not (math.isfinite(gap) and needs_more_steps(gap, last_gap, tol)):
                break
            last_gap = gap
    return point, step, taken
