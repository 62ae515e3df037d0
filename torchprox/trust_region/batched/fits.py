"""Least squares on a batch: the Gauss-Newton model, and each fit's error bars."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchprox.core.batch import BatchState, choose, times
from torchprox.core.oracle import BudgetSpent, Meter, NoSecondDerivative
from torchprox.core.rows import Rows, jacobians, probe_like, pull_back
from torchprox.trust_region.batched.method import DampedNewton
from torchprox.trust_region.batched.objectives import Local, Objective
from torchprox.trust_region.fitting.losses import Loss

_SQUARED = Loss("squared", 1.0)


class Fit(Objective):
    """`function` gives each problem's residuals. The matrix is J'J, unless more is asked."""

    exact = False

    def __init__(
        self,
        function: Callable[[Any], Tensor],
        rows: Rows,
        meter: Meter,
        *,
        loss: Loss = _SQUARED,
        jacobian: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__(function, rows, meter)
        self.loss, self.jacobian = loss, jacobian
        self._buffer: Tensor | None = None
        self._transposable = True  # whether `J v` can come from differentiating `J'u` by u

    def expand(self, x: Tensor, exact: Tensor | None) -> Local:
        graph, leaf = self._call(x)
        residuals, stack = graph.detach().to(x.dtype), self._stack(graph, leaf, x.dtype)
        # J' with the residuals as one more row: two products then give all the sums.
        stack[:, -1] = residuals
        if (weights := self.loss.row_weights(residuals)) is not None:
            stack[:, :-1] *= weights.unsqueeze(1)
            stack[:, -1] = (2 * self.loss.costs(residuals)).sqrt().copysign(residuals)
        sums = stack @ stack.mT
        sizes = stack.abs_() @ stack.mT
        value, gradient, matrix = sums[:, -1, -1] / 2, sums[:, -1, :-1], sums[:, :-1, :-1]
        if exact is not None:
            with torch.enable_grad():
                total = self.loss.costs(graph).sum(1)
            matrix = choose(exact, self._derivatives(total, leaf)[1].to(x.dtype), matrix)
        own, mixed = times(sizes[:, :-1, :-1], x.abs()), sizes[:, -1, :-1]
        energy, blur = vecdot(own, x.abs()), vecdot(mixed, x.abs())
        return Local(value, gradient, matrix, own + mixed, energy, blur, *self._kept(residuals, x))

    def _kept(self, residuals: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """`Local`'s last two fields."""
        return residuals, x[:, :0]

    def gram(self, x: Tensor) -> Tensor:
        """J'J, without a robust loss's weights."""
        lines = self._stack(*self._call(x), x.dtype)[:, :-1]
        return lines @ lines.mT

    def _stack(self, residuals: Tensor, leaf: Tensor, dtype: torch.dtype) -> Tensor:
        """J' and a spare row, in memory that is kept: fresh pages would cost more than the sums."""
        shape = len(leaf), leaf.shape[1] + 1, residuals.shape[1]
        if self._buffer is None:
            self._buffer = leaf.new_empty(shape, dtype=dtype)
        if self._buffer.shape != shape:
            raise ValueError("Each point needs the same number of residuals.")
        self._differentiate(residuals, leaf, self._buffer[:, :-1])
        return self._buffer

    def _differentiate(self, residuals: Tensor, leaf: Tensor, out: Tensor) -> Tensor:
        """J', from a backward pass for each variable or for each residual, whichever are fewer."""
        if self.jacobian is not None:
            return out.copy_(self._from_user(residuals, leaf))
        height, width = residuals.shape[1], leaf.shape[1]
        self.meter.counts.operator_products += min(height, width)
        if width < height and self._transposable:
            with contextlib.suppress(NoSecondDerivative):
                weights = torch.zeros_like(residuals, requires_grad=True)
                pulled = pull_back(residuals, leaf, weights, graph=True)
                if not self._is_wrong_at_start(jacobians(pulled, weights, out), residuals, leaf):
                    return out
            self._transposable = False
        return jacobians(residuals, leaf, out.mT).mT

    def _from_user(self, residuals: Tensor, leaf: Tensor) -> Tensor:
        assert self.jacobian is not None
        with torch.enable_grad():
            given = self.jacobian(self.rows.to_user(leaf.detach()))
        shape = *residuals.shape, leaf.shape[1]
        if not isinstance(given, Tensor) or given.shape != shape:
            raise ValueError(f"With batched=True, jacobian must return a tensor of shape {shape}.")
        lines = given.detach().to(leaf.dtype).mT
        if self._is_wrong_at_start(lines, residuals, leaf):
            raise ValueError("jacobian disagrees with autograd on the residuals.")
        return lines

    def _is_wrong_at_start(self, lines: Tensor, residuals: Tensor, leaf: Tensor) -> bool:
        """Compare one product with J' to that of a plain backward pass."""
        if self.meter.counts.values > 1:
            return False
        weights = probe_like(residuals.detach())
        error = times(lines, weights.to(lines.dtype)) - pull_back(residuals, leaf, weights)
        terms = times(lines.abs(), weights.abs().to(lines.dtype))
        allowed = self.rows.space.eps**0.5 * (10 * terms + terms.amax(1, keepdim=True) / 1e3)
        return bool((error.abs() > allowed).any())


class BatchedFit(DampedNewton):
    objective: Fit

    def extras(self, state: BatchState) -> dict[str, Any]:
        residuals, dtype = self.local.residuals, self.space.dtype
        info: dict[str, Any] = dict.fromkeys(("covariance", "standard_errors"))
        with contextlib.suppress(BudgetSpent):
            plain = self.objective.loss.name == "squared" and not self.exact.any()
            gram = self.local.matrix if plain else self.objective.gram(state.x)
            covariance = _covariance(gram, residuals, self.objective.loss).to(dtype)
            errors = covariance.diagonal(dim1=1, dim2=2).sqrt()
            info = {
                "covariance": covariance,
                "standard_errors": self.objective.rows.to_user(errors),
            }
        return {"info": {"method": self.name, "residuals": residuals.to(dtype), **info}}


def _covariance(gram: Tensor, residuals: Tensor, loss: Loss) -> Tensor:
    """`s^2 (J'J)^-1` as for one fit, but with all variances infinite where J'J is singular."""
    units = gram.diagonal(dim1=1, dim2=2).rsqrt()
    factor, info = torch.linalg.cholesky_ex(gram * units.unsqueeze(1) * units.unsqueeze(2))
    root = torch.linalg.solve_triangular(factor, units.diag_embed(), upper=False)
    freedom = residuals.shape[1] - gram.shape[1]
    variance = loss.slopes(residuals).square().sum(1) / loss.bends(residuals).mean(1).square()
    pivot = factor.diagonal(dim1=1, dim2=2).amin(1).square()
    known = (info == 0) & (pivot > 100 * torch.finfo(gram.dtype).eps) & (freedom > 0)
    unknown = torch.full_like(gram, math.nan)
    unknown.diagonal(dim1=1, dim2=2).fill_(math.inf)
    return choose(known, root.mT @ root * (variance / freedom).view(-1, 1, 1), unknown)
