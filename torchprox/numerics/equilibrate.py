"""Factors for the rows and columns of a matrix that make its entries comparable in size.

The code avoids temporaries of the matrix's size. In a large batch, each would be fresh memory from
the operating system, which costs more than the arithmetic.
"""

import math

import torch
from torch import Tensor

from torchprox.core.rounding import SUM_EPSILONS

_GEOMETRIC_ROUNDS = 4  # enough to undo a change of units; more would only spread it further
_RUIZ_ROUNDS = 4  # each halves the logarithm of every row's and column's largest entry

Scales = tuple[Tensor, Tensor]


class Magnitudes:
    """The absolute entries of a dense matrix, a stack of them, or a coalesced COO matrix."""

    def __init__(self, matrix: Tensor) -> None:
        self._shape = matrix.shape[-2:]
        self._indices = matrix.indices() if matrix.is_sparse else None
        self.values = (matrix.values() if matrix.is_sparse else matrix).abs()

    def spread(self, vector: Tensor, side: int) -> Tensor:
        """A number for each row (side 0) or column (side 1), made to match `values`."""
        return vector.unsqueeze(-1 - side) if self._indices is None else vector[self._indices[side]]

    def sums(self, values: Tensor, side: int) -> Tensor:
        if self._indices is None:
            return values.sum(-1 - side)
        return values.new_zeros(self._shape[side]).index_add_(0, self._indices[side], values)

    def products(self, values: Tensor, vector: Tensor, side: int) -> Tensor:
        """`sums` with each entry weighted by a number for its column (side 0) or row (side 1)."""
        if self._indices is None:
            return (vector.unsqueeze(-2) @ (values if side else values.mT)).squeeze(-2)
        return self.sums(values * self.spread(vector, 1 - side), side)

    def largest(self, values: Tensor, side: int) -> Tensor:
        if self._indices is None:
            return values.amax(-1 - side)
        zeros = values.new_zeros(self._shape[side])
        return zeros.scatter_reduce_(0, self._indices[side], values, "amax")

    def scaled(self, scales: Scales) -> Tensor:
        return (self.values * self.spread(scales[0], 0)).mul_(self.spread(scales[1], 1))


def equilibrate(matrix: Magnitudes) -> Scales:
    """Factors for the rows and the columns that bring the largest entry of each near 1.

    Many factors do that, and Ruiz's iteration finds ones that depend on the units it starts in. So
    it starts from Curtis and Reid's, which make the geometric means 1 in any units.
    """
    rows, columns = _geometric(matrix)
    values = matrix.scaled((rows, columns))
    for _ in range(_RUIZ_ROUNDS):
        for_rows, for_columns = (inverse_root(matrix.largest(values, side)) for side in (0, 1))
        values.mul_(matrix.spread(for_rows, 0)).mul_(matrix.spread(for_columns, 1))
        rows, columns = rows * for_rows, columns * for_columns
    return rows, columns


def _geometric(matrix: Magnitudes) -> Scales:
    values, rounding = matrix.values, SUM_EPSILONS * torch.finfo(matrix.values.dtype).eps
    # An entry that is lost in rounding both in its row and in its column is taken for a zero.
    in_row, in_column = (
        values > matrix.spread(rounding * matrix.largest(values, side), side) for side in (0, 1)
    )
    counted = in_row | in_column
    logs = torch.where(counted, values, 1).log_()
    totals = [matrix.sums(logs, side) for side in (0, 1)]
    weights = logs.copy_(counted)
    counts = [matrix.sums(weights, side).clamp_min_(1).neg_() for side in (0, 1)]
    shifts = [torch.zeros_like(total) for total in totals]
    for side in (0, 1) * _GEOMETRIC_ROUNDS:
        others = matrix.products(weights, shifts[1 - side], side)
        shifts[side] = (totals[side] + others) / counts[side]
    return shifts[0].exp(), shifts[1].exp()


def inverse_root(sizes: Tensor) -> Tensor:
    """1 for an empty row or column."""
    return sizes.rsqrt().nan_to_num_(1.0, 1.0)


def geometric_mean(values: Tensor) -> Tensor:
    """Of the sizes that are neither zero nor infinite, along the last dimension; NaN of none."""
    logs = values.abs().log().nan_to_num_(math.nan, math.nan, math.nan)
    return logs.nanmean(-1, keepdim=True).exp()
