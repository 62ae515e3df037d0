"""Solvers of BAXG's subproblem that factor a dense matrix."""

import functools

import torch
from torch import Tensor

from torchprox.saddle.inner import Solution, Subproblem
from torchprox.saddle.problem import Problem

_MAX_NEWTON_STEPS = 40


class DirectSolver:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @functools.cached_property
    def _matrix(self) -> Tensor:
        return self._problem.A.dense()

    @functools.cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """A's SVD, which is the eigendecomposition of A'A without squaring the condition."""
        return torch.linalg.svd(self._matrix, full_matrices=False)

    @functools.cached_property
    def singular_range(self) -> tuple[float, float]:
        """The roots of the least and the largest eigenvalue of A'A."""
        (d, n), values = self._matrix.shape, torch.linalg.svdvals(self._matrix).tolist()
        return values[-1] if n <= d else 0.0, values[0]

    def spectral(self, sub: Subproblem) -> Solution:
        """For a free v: one 2 x 2 system per singular value."""
        left, values, right = self._factors
        self._problem.A.count(4)
        p, q = sub.w0 @ left, right @ sub.v0
        gain = torch.addcmul(values.new_full((), sub.shift), values, values).reciprocal_()
        dw = left.mv(torch.addcmul(p * (-1 / sub.sigma), values, q).mul_(gain))
        s = torch.addcmul(q * (-1 / sub.tau), values, p, value=-1).mul_(gain) @ right
        if len(p) < len(dw):  # what A does not see takes a plain gradient step
            dw = dw.add_(torch.addmv(sub.w0, left, p, alpha=-1), alpha=-sub.tau)
        if len(q) < len(s):
            s = torch.add(s, sub.v0 - q @ right, alpha=-sub.sigma)
        return Solution(torch.cat([dw, s]))

    def newton(self, sub: Subproblem) -> Solution:
        """For a box: semismooth Newton on dw, with s(dw) = clip(sigma (A'dw - v0))."""
        problem, (tau, sigma) = self._problem, (sub.tau, sub.sigma)
        assert problem.dual.box is not None
        lower, upper = (side - sub.v1 for side in problem.dual.box)
        dw, unclipped = torch.zeros_like(sub.w0), sub.v0 * -sigma
        for count in range(_MAX_NEWTON_STEPS + 1):
            s = unclipped.clamp(lower, upper)
            residual = torch.add(sub.w0 + problem.A.times(s), dw, alpha=1 / tau)
            square, s_square, w_square = problem.space.dots((residual, residual), (s, s), (dw, dw))
            # Far tighter than needed: an exact step leaves the next solve on the right face.
            allowed = 1e-8 * (s_square / sigma + w_square / tau)
            if not tau * square > allowed or count == _MAX_NEWTON_STEPS:
                break
            free = s == unclipped
            direction = self._newton_direction(free, residual, sub)
            if direction is None:
                break
            change = problem.A.adjoint(direction) * sigma
            full = unclipped + change
            same_face = torch.where(
                free, full.clamp(lower, upper) == full, full.clamp(lower, upper) == s
            )
            if not problem.space.any(~same_face):
                return Solution(torch.cat([dw + direction, full.clamp(lower, upper)]))
            slope, bend = residual.dot(direction), direction.dot(direction) / tau
            length = _exact_search(slope, bend, lower - unclipped, upper - unclipped, change, sigma)
            dw, unclipped = (
                torch.addcmul(dw, direction, length),
                torch.addcmul(unclipped, change, length),
            )
        return Solution(torch.cat([dw, s]), torch.cat([residual * tau, torch.zeros_like(s)]))

    def _newton_direction(self, free: Tensor, residual: Tensor, sub: Subproblem) -> Tensor | None:
        """Solve (I / tau + sigma A_F A_F') d = -residual, factoring the smaller side."""
        columns = self._matrix[:, free]
        wide = columns.shape[1] >= columns.shape[0]
        if not columns.shape[1]:
            return residual * -sub.tau
        gram = columns @ columns.T if wide else columns.T @ columns
        gram.diagonal().add_(sub.shift)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if failed.item():
            return None
        side = residual if wide else residual @ columns
        solved = torch.cholesky_solve(side[:, None], factor)[:, 0]
        return solved / -sub.sigma if wide else (columns @ solved - residual) * sub.tau


def _exact_search(
    slope: Tensor, bend: Tensor, below: Tensor, above: Tensor, change: Tensor, sigma: float
) -> Tensor:
    """The root in (0, 1] of a piecewise linear derivative, over its sorted breakpoints.

    Entry i adds `change[i]^2 / sigma` to the curvature while `t change[i]` is in [below, above].
    """
    first, second = ((side / change).nan_to_num(0.0).clamp(0, 1) for side in (below, above))
    ends = torch.stack([bend * 0, bend * 0 + 1])
    times, order = torch.cat(
        [torch.minimum(first, second), torch.maximum(first, second), ends]
    ).sort()
    gains = change.square() / sigma
    bends = torch.cat([gains, -gains, ends * 0])[order].cumsum(0)[:-1].clamp_min(0) + bend
    widths = times.diff()
    rises = bends * widths
    slopes = slope + rises.cumsum(0) - rises
    return torch.minimum((-slopes / bends).clamp_min(0), widths).sum()
