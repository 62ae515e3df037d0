"""Stacks of small square systems that may be singular."""

import torch
from torch import Tensor

from torchprox.numerics import linalg
from torchprox.numerics.stacks import probe_like

_SINGULAR = -2 / 3  # a condition number of eps to this power leaves a third of the digits


class DenseSystems:
    """A stack of matrices, factored in units that make their rows and columns comparable.

    `matrices` is overwritten.

    Attributes:
        finite: For each matrix, whether it holds neither NaN nor inf.
        singular: Whether it is finite and singular to working precision.
    """

    def __init__(self, matrices: Tensor, eps: float) -> None:
        self._rows = _inverse_size(matrices, 2)
        self._columns = _inverse_size(matrices.mul_(self._rows), 1).mT
        self._matrices, self._limit = matrices.mul_(self._columns.mT), eps**_SINGULAR
        self.finite = matrices.sum((1, 2)).isfinite()
        *self._factors, _ = linalg.lu_factor_ex(matrices)
        probes = torch.stack([probe_like(matrices[:, 0], seed) for seed in (0, 1)], 2)
        growth = linalg.lu_solve(*self._factors, probes).abs().amax((1, 2))
        self.singular = self.finite & ~(growth < self._limit)

    def solve_transposed(self, sides: Tensor, *, any_singular: bool) -> Tensor:
        """A singular system gets its least-squares solution of least norm."""
        scaled = sides.unsqueeze(2) * self._columns
        solution = linalg.lu_solve(*self._factors, scaled, adjoint=True)
        if any_singular:
            (chosen,) = self.singular.nonzero(as_tuple=True)
            inverse = linalg.pinv(self._matrices[chosen].mT, rtol=1 / self._limit)
            solution[chosen] = inverse @ scaled[chosen]
        return (solution * self._rows).squeeze(2)


def _inverse_size(matrices: Tensor, dim: int) -> Tensor:
    largest = torch.maximum(matrices.amax(dim, keepdim=True), -matrices.amin(dim, keepdim=True))
    return largest.reciprocal_().nan_to_num_(1.0, 1.0, 1.0)
