"""BAXG's subproblem, and five ways to solve it. `InnerSolver` chooses among them.

From z = (w1, v1), find the step (dw, s) that is implicit in the coupling:

    dw = -tau (w0 + A s),    0 in v0 - A'dw + s / sigma + (the map's subgradient at v1 + s),

where (w0, v0) is the gradient plus Q z. Eliminating dw leaves the paper's quadratic l in s,
equation (35), whose Hessian is A'A + 1 / (tau sigma). The paper has tau = sigma = c / 2.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.core.method import DENSE
from torchprox.core.rounding import OPERATION_EPSILONS
from torchprox.numerics import linalg
from torchprox.saddle.problem import Problem

MAX_DENSE_ENTRIES = 2**27  # 1 GB in float64
MAX_BASIS = 512  # directions; the projected system is solved afresh for each new one
_BASIS_ENTRIES = 2**24  # 128 MB in float64
_LEAST_BASIS = 8  # directions, however long they are
_NEW_DIRECTION = 1e-3  # less than this fraction outside the basis is rounding, and not orthogonal

_RELATIVE_ERROR = 0.5  # the paper's rule (34), in the form of `Subproblem.allowed_square`
_MAX_STEPS = 3000  # of CG or PAGD, so that one subproblem cannot take for ever
_CG_SWEEPS = 10  # times the n steps that CG would need without rounding
_NEWTON_ERROR = 1e-4  # one more step makes it exact, and inexact steps hide a ray in float32
_MAX_NEWTON_STEPS = 40  # a few are usual

# The multiply-adds up to which factoring beats products: a few seconds for one SVD, and a fraction
# of a second where every step needs a Cholesky factorisation.
_SVD_FLOPS, MAX_STEP_FLOPS = 2e11, 4e9
_SPARSE_ADVANTAGE = 20  # products with a sparse matrix are cheaper, so factoring pays less often
_SMALL_ENTRIES = 2**22  # a matrix that is cheap to hold and to factor, even if it was sparse


class Subproblem(NamedTuple):
    """With `published`, the accuracy is the paper's. Otherwise dw's length counts towards it."""

    v1: Tensor
    w0: Tensor
    v0: Tensor
    tau: float
    sigma: float
    published: bool = False

    @property
    def shift(self) -> float:
        return 1 / (self.tau * self.sigma)

    def linear_term(self, problem: Problem) -> Tensor:
        """The gradient of l at s = 0."""
        return torch.add(problem.A.adjoint(self.w0), self.v0, alpha=1 / self.tau)

    def allowed_square(self, s_square: float, w_slope_square: float) -> float:
        """The largest acceptable squared (sub)gradient of l, given |s|^2 and |w0 + A s|^2."""
        primal = 0.0 if self.published else self.shift * w_slope_square
        return _RELATIVE_ERROR**2 * (self.shift**2 * s_square + primal)

    def move(self, s: Tensor, image: Tensor) -> Tensor:
        """(dw, s), from s and its image A s. This is equation (33)."""
        return torch.cat([(self.w0 + image) * -self.tau, s])


class Solution(NamedTuple):
    """The step (dw, s), and whether it is accurate enough to take.

    Attributes:
        correction: A further move that cancels the step's error to first order; only from PAGD.
    """

    move: Tensor
    accurate: bool = True
    correction: Tensor | None = None


def accelerated_projections(
    problem: Problem, sub: Subproblem, singular_values: tuple[float, float]
) -> Solution:
    """The paper's Algorithm 2 (PAGD), for any map on v, given bounds on A's singular values.

    The paper leaves the number of steps T open, and bounds it in Theorem 2. We stop as soon as the
    rule (34) is sure to hold, which takes about half of that bound.
    """
    space, A, prox = problem.space, problem.A, problem.dual.prox
    sigma_l, L_l = (value**2 + sub.shift for value in singular_values)  # (36)
    step, linear = 1 / (2 * L_l), sub.linear_term(problem)
    rounding = (OPERATION_EPSILONS * torch.finfo(space.dtype).eps) ** 2
    v = u = aggregate = best = best_hat = sub.v1
    B_t, least = 0.0, math.inf
    for _ in range(_MAX_STEPS):
        b_t = B_t * math.sqrt(sigma_l / (2 * L_l)) if B_t else step  # step 2
        B_t += b_t
        v_hat = v.lerp(u, b_t / B_t)  # step 5
        image = A.times(v_hat - sub.v1)
        gradient = torch.add(A.adjoint(image) + linear, v_hat - sub.v1, alpha=sub.shift)
        v = prox(torch.add(v_hat, gradient, alpha=-step), step / sub.tau)  # step 6
        # Step 7: without the map, the estimate sequence (39) is least at a running mean.
        target = torch.add(v_hat, gradient, alpha=-1 / sigma_l)
        aggregate = aggregate.lerp(target, sigma_l * b_t / (1 + sigma_l * B_t))
        u = prox(aggregate, B_t / (1 + sigma_l * B_t) / sub.tau)

        vectors = v - v_hat, v - sub.v1, sub.w0 + image, v
        square, s_square, w_slope_square, size = space.dots(*zip(vectors, vectors))
        if square < least:  # step 9 keeps the iterate with the shortest step
            best, best_hat, least = v, v_hat, square
        # (2 L_l - Hessian) (v_hat - v) is a subgradient at v, no longer than 2 L_l |v - v_hat|.
        allowed = sub.allowed_square(s_square, w_slope_square) * step**2
        if not max(allowed, rounding * size) < square < math.inf:
            break
    move = sub.move(best - sub.v1, A.times(best - sub.v1))  # step 10
    if sub.published:
        return Solution(move)
    last = best_hat - best
    subgradient = last * (2 * L_l - sub.shift) - A.adjoint(A.times(last))
    return _with_correction(problem, sub, move, subgradient)


def _with_correction(
    problem: Problem, sub: Subproblem, move: Tensor, subgradient: Tensor
) -> Solution:
    """Add Solodov and Svaiter's extragradient step, which must be shorter than the move itself.

    In float32, rounding often stops PAGD early. Without this, v then all but stops moving.
    """
    dw, s = problem.split(move)
    ds = subgradient / -sub.shift
    dw_square, s_square, ds_square = problem.space.dots((dw, dw), (s, s), (ds, ds))
    accurate = ds_square <= s_square + dw_square * sub.sigma / sub.tau
    return Solution(move, accurate, torch.cat([torch.zeros_like(dw), ds]))


def conjugate_gradients(
    problem: Problem, sub: Subproblem, start: tuple[Tensor, Tensor, Tensor] | None = None
) -> Solution:
    """For a free v. `start` is s, A s and the gradient of l there."""
    space, A = problem.space, problem.A
    s, image, gradient = start or (sub.v0 * 0, sub.w0 * 0, sub.linear_term(problem))
    direction, last_square = s, math.inf
    for _ in range(min(_MAX_STEPS, _CG_SWEEPS * A.shape[1])):
        vectors = gradient, s, sub.w0 + image
        square, s_square, w_slope_square = space.dots(*zip(vectors, vectors))
        if not square > sub.allowed_square(s_square, w_slope_square):
            return Solution(sub.move(s, image))
        direction, last_square = torch.add(gradient, direction, alpha=square / last_square), square
        forward = A.times(direction)
        product = torch.add(A.adjoint(forward), direction, alpha=sub.shift)
        length = square / (space.dot(direction, product) or math.inf)
        s, image = torch.add(s, direction, alpha=-length), torch.add(image, forward, alpha=-length)
        gradient = torch.add(gradient, product, alpha=-length)
    return Solution(sub.move(s, image), accurate=False)


@dataclass
class Basis:
    """Orthonormal directions in v, which serve every subproblem of a run.

    Attributes:
        images: A times each direction, and `normals` A'A times it.
        projected: A'A in the basis, of which `count` rows and columns are in use.
    """

    directions: Tensor = field(metadata=DENSE)
    images: Tensor = field(metadata=DENSE)
    normals: Tensor = field(metadata=DENSE)
    projected: np.ndarray
    count: int = 0

    def solve(self, problem: Problem, sub: Subproblem) -> Solution:
        """For a free v: solve in the basis, adding gradients to it. Once it is full, use CG."""
        space, linear = problem.space, sub.linear_term(problem)
        while True:
            count = self.count
            matrix = self.projected[:count, :count] + sub.shift * np.eye(count)
            right = space.read(self.directions[:count] @ linear)
            weights = space.to_device(-np.linalg.solve(matrix, right))
            s, image = weights @ self.directions[:count], weights @ self.images[:count]
            gradient = torch.add(weights @ self.normals[:count] + linear, s, alpha=sub.shift)
            vectors = gradient, s, sub.w0 + image
            square, s_square, w_slope_square = space.dots(*zip(vectors, vectors))
            if not square > sub.allowed_square(s_square, w_slope_square):
                return Solution(sub.move(s, image))
            if count == len(self.projected) or not self._add(problem, gradient, square):
                return conjugate_gradients(problem, sub, (s, image, gradient))

    def _add(self, problem: Problem, vector: Tensor, square: float) -> bool:
        known, index = self.directions[: self.count], self.count
        for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality
            vector = vector - (known @ vector) @ known
        length = problem.space.norm(vector)
        if not length > _NEW_DIRECTION * math.sqrt(square):
            return False
        self.directions[index] = vector / length
        self.images[index] = problem.A.times(self.directions[index])
        self.normals[index] = problem.A.adjoint(self.images[index])
        row = problem.space.read(self.directions[: index + 1] @ self.normals[index])
        self.projected[index, : index + 1] = self.projected[: index + 1, index] = row
        self.count += 1
        return True


def by_singular_vectors(problem: Problem, sub: Subproblem, svd: tuple[Tensor, ...]) -> Solution:
    """For a free v: one 2 x 2 system for each singular value."""
    left, values, right = svd
    problem.A.count(4)
    p, q = sub.w0 @ left, right @ sub.v0
    inverse = torch.addcmul(values.new_full((), sub.shift), values, values).reciprocal_()
    dw = left.mv(torch.addcmul(p * (-1 / sub.sigma), values, q).mul_(inverse))
    s = torch.addcmul(q * (-1 / sub.tau), values, p, value=-1).mul_(inverse) @ right
    if len(p) < len(dw):  # what A does not see takes a plain gradient step
        dw = dw.add_(torch.addmv(sub.w0, left, p, alpha=-1), alpha=-sub.tau)
    if len(q) < len(s):
        s = torch.add(s, sub.v0 - q @ right, alpha=-sub.sigma)
    return Solution(torch.cat([dw, s]))


def semismooth_newton(problem: Problem, sub: Subproblem) -> Solution:
    """For a box on v: Newton's method on dw, with s(dw) = clip(sigma (A'dw - v0))."""
    assert problem.dual.box is not None
    tau, sigma, (lower, upper) = sub.tau, sub.sigma, (side - sub.v1 for side in problem.dual.box)
    dw, unclipped = torch.zeros_like(sub.w0), sub.v0 * -sigma
    for _ in range(_MAX_NEWTON_STEPS):
        s = unclipped.clamp(lower, upper)
        residual = torch.add(sub.w0 + problem.A.times(s), dw, alpha=1 / tau)
        square, s_square, w_square = problem.space.dots((residual, residual), (s, s), (dw, dw))
        if not tau * square > _NEWTON_ERROR**2 * (s_square / sigma + w_square / tau):
            return Solution(torch.cat([dw, s]))
        free = s == unclipped
        direction = _newton_direction(problem.A.dense[:, free], residual, sub)
        if direction is None:
            break
        change = problem.A.adjoint(direction) * sigma
        full = unclipped + change
        clipped = full.clamp(lower, upper)
        if not problem.space.any(clipped != torch.where(free, full, s)):  # the same bounds hold
            return Solution(torch.cat([dw + direction, clipped]))
        slope, curvature = residual.dot(direction), direction.dot(direction) / tau
        length = _line_search(slope, curvature, lower - unclipped, upper - unclipped, change, sigma)
        dw, unclipped = dw.addcmul(direction, length), unclipped.addcmul(change, length)
    return Solution(torch.cat([dw, unclipped.clamp(lower, upper)]), accurate=False)


def _newton_direction(columns: Tensor, residual: Tensor, sub: Subproblem) -> Tensor | None:
    """Solve (I / tau + sigma C C') d = -residual for the free columns C, on the smaller side."""
    if not columns.shape[1]:
        return residual * -sub.tau
    wide = columns.shape[1] >= columns.shape[0]
    gram = columns @ columns.T if wide else columns.T @ columns
    gram.diagonal().add_(sub.shift)
    factor, failed = linalg.cholesky_ex(gram)
    if failed.item():
        return None
    solved = linalg.cholesky_solve((residual if wide else residual @ columns)[:, None], factor)[
        :, 0
    ]
    return solved / -sub.sigma if wide else (columns @ solved - residual) * sub.tau


def _line_search(
    slope: Tensor, curvature: Tensor, below: Tensor, above: Tensor, change: Tensor, sigma: float
) -> Tensor:
    """The root in (0, 1] of a piecewise linear derivative, over its sorted breakpoints.

    Entry i adds `change[i]^2 / sigma` to the curvature while `t change[i]` is in [below, above].
    """
    first, second = ((side / change).nan_to_num(0.0).clamp(0, 1) for side in (below, above))
    ends = torch.stack([curvature * 0, curvature * 0 + 1])
    times, order = torch.cat([first.minimum(second), first.maximum(second), ends]).sort()
    jumps = change.square() / sigma
    curvatures = torch.cat([jumps, -jumps, ends * 0])[order].cumsum(0)[:-1].clamp_min(0) + curvature
    widths = times.diff()
    rises = curvatures * widths
    slopes = slope + rises.cumsum(0) - rises
    return torch.minimum((-slopes / curvatures).clamp_min(0), widths).sum()


def factoring_pays(problem: Problem) -> bool:
    """Whether to factor A: once for a free v, and many times for a box."""
    (d, n), matrix = problem.A.shape, problem.A.matrix
    if matrix is None or not problem.dual.boxed:
        return False
    flops = _SVD_FLOPS if problem.dual.free else MAX_STEP_FLOPS
    if matrix.is_sparse:
        return d * n * min(d, n) <= flops / _SPARSE_ADVANTAGE and d * n <= _SMALL_ENTRIES
    return d * n * min(d, n) <= flops and d * n <= MAX_DENSE_ENTRIES


class InnerSolver:
    """The solver that the option `inner` names, checked against the problem."""

    def __init__(self, problem: Problem, kind: str) -> None:
        if not problem.primal.free:
            raise ValueError("BAXG needs a free w. With a primal_prox, use method='primal-dual'.")
        free, (d, n) = problem.dual.free, problem.A.shape
        if kind == "auto":
            choices = ("eigen", "newton") if factoring_pays(problem) else ("lanczos", "pagd")
            kind = choices[0] if free else choices[1]
        if kind in ("eigen", "lanczos", "cg") and not free:
            raise ValueError(f"inner={kind!r} needs a free v. With a dual_prox, use inner='pagd'.")
        if kind == "newton" and problem.dual.box is None:
            raise ValueError("inner='newton' needs dual_prox to be a torchprox.prox.Box.")
        if kind in ("eigen", "newton") and d * n > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"inner={kind!r} needs A as a dense matrix, and {d} x {n} is too large. Use "
                "inner='auto', or method='primal-dual'."
            )
        self.kind, self._problem = kind, problem

    def allocate(self) -> Basis:
        """An empty basis, which has room only for "lanczos"."""
        (d, n), zeros = self._problem.A.shape, self._problem.space.zeros
        room = min(n, MAX_BASIS, max(_LEAST_BASIS, _BASIS_ENTRIES // (d + 2 * n)))
        room = room if self.kind == "lanczos" else 0
        directions, images, normals = (zeros(room, size=size) for size in (n, d, n))
        return Basis(directions, images, normals, np.zeros((room, room)))

    def solve(self, sub: Subproblem, basis: Basis, operator_norm: float) -> Solution:
        problem = self._problem
        if self.kind == "eigen":
            return by_singular_vectors(problem, sub, self._svd)
        if self.kind == "newton":
            return semismooth_newton(problem, sub)
        if self.kind == "lanczos":
            return basis.solve(problem, sub)
        if self.kind == "cg":
            return conjugate_gradients(problem, sub)
        cheap = problem.A.matrix is not None and math.prod(problem.A.shape) <= _SMALL_ENTRIES
        bounds = self._singular_values if sub.published and cheap else (0.0, operator_norm)
        return accelerated_projections(problem, sub, bounds)

    @functools.cached_property
    def _svd(self) -> tuple[Tensor, ...]:
        """This is the eigendecomposition of A'A, without squaring the condition number."""
        return linalg.svd(self._problem.A.dense, full_matrices=False)

    @functools.cached_property
    def _singular_values(self) -> tuple[float, float]:
        """The roots of the least and the largest eigenvalue of A'A."""
        (d, n), values = (
            self._problem.A.shape,
            linalg.svdvals(self._problem.A.dense).tolist(),
        )
        return values[-1] if n <= d else 0.0, values[0]
