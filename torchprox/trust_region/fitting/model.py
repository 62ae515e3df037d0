"""The Gauss-Newton model from a dense Jacobian, solved through its singular values."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.core.distributed import Ranks
from torchprox.core.space import Space
from torchprox.trust_region.fitting.jacobian import Jacobian
from torchprox.trust_region.quadratic import Quadratic
from torchprox.trust_region.subproblem import Exit, Step, diagonal_step

_PROBES = 4  # they give a column's norm to a factor of two or so, which is enough


class Factors(NamedTuple):
    """`J'J = vectors' diag(values) vectors`, without the directions that are only rounding."""

    values: np.ndarray
    vectors: Tensor


def factor(matrix: Tensor) -> Factors:
    """By an SVD, after a QR has reduced a long side. J'J is never formed, so no digits are lost."""
    rows, columns = matrix.shape
    if rows < columns:
        vectors, singular, _ = torch.linalg.svd(matrix.T, full_matrices=False)
        vectors = vectors.T
    else:
        square = torch.linalg.qr(matrix, mode="r").R if rows > columns else matrix
        _, singular, vectors = torch.linalg.svd(square, full_matrices=False)
    values = singular.cpu().numpy().astype(np.float64)
    rounding = 4 * torch.finfo(matrix.dtype).eps * len(values) ** 0.5 * values[0]
    rank = int(np.count_nonzero(values > rounding))
    return Factors(values[:rank][::-1] ** 2, vectors[:rank].flip(0))


class Sizes(NamedTuple):
    """How large a Jacobian's parts are, on this rank.

    Attributes:
        squares: The columns' squared norms.
        row_terms: `|J| |x|`, the size of the terms in each residual.
        terms: `|J|'(|r| + |J| |x|)`, the size of the terms in each entry of the gradient.
        errors: Each column's rounding error, from one product computed in two ways.
    """

    squares: Tensor
    row_terms: Tensor
    terms: Tensor
    errors: Tensor

    @classmethod
    def measure(cls, matrix: Tensor, jacobian: Jacobian, x: Tensor) -> "Sizes":
        magnitudes = matrix.abs()
        row_terms = magnitudes @ x.abs()
        terms = (jacobian.row_sizes + row_terms) @ magnitudes
        rows = jacobian.random_rows(0)
        errors = (rows @ matrix - jacobian.adjoint(rows)).abs_().nan_to_num_(0.0, 0.0)
        return cls(magnitudes.square_().sum(0), row_terms, terms, errors)

    @classmethod
    def estimate(cls, space: Space, jacobian: Jacobian, x: Tensor, draw: int) -> "Sizes":
        """From products with random vectors. Sums of sizes come out too small, which is safe.

        Each `draw` has its own vectors, so that no column is underestimated for long.
        """
        row_terms = jacobian.times(x * space.random(1).sign()).abs().nan_to_num_(0.0, 0.0)
        (squares, terms, images), total = space.zeros(3), torch.zeros_like(row_terms)
        for seed in range(_PROBES):
            rows = jacobian.random_rows(draw * _PROBES + seed)
            image = jacobian.adjoint(rows)
            total, images, squares = total + rows, images + image, squares + image * image
            terms += jacobian.adjoint(rows * (jacobian.row_sizes + row_terms)).abs_()
        errors = (jacobian.adjoint(total) - images).abs_().nan_to_num_(0.0, 0.0)
        return cls(squares / _PROBES, row_terms, terms / _PROBES, errors)


def stack_ranks(matrix: Tensor, ranks: Ranks) -> Tensor:
    """A matrix whose J'J is the mean of the ranks'."""
    if ranks.size == 1:
        return matrix
    own = torch.linalg.qr(matrix, mode="r").R
    heights = own.new_zeros(ranks.size)
    heights[ranks.rank] = len(own)
    ends = ranks.sum(heights).cumsum(0).long().tolist()
    whole = own.new_zeros(ends[-1], own.shape[1])
    whole[ends[ranks.rank] - len(own) : ends[ranks.rank]] = own
    return ranks.sum(whole) / ranks.size**0.5


class DenseModel(Quadratic):
    """`matrix` is the Jacobian in the variables `x / units`.

    Attributes:
        full_rank: Whether the latest step saw curvature along all the variables that were free.
    """

    def __init__(
        self, space: Space, gradient: Tensor, norm: float, matrix: Tensor, units: Tensor
    ) -> None:
        super().__init__(space, gradient, norm, lambda v: v, units=units, solver="exact")
        self._product = lambda v: matrix.mv(v) @ matrix
        self._jacobian = matrix
        self._factors: Factors | None = None
        self._latest: tuple[Factors, float] | None = None
        self.full_rank = False

    def _exact(self, gradient: Tensor, free: Tensor | None, radius: float) -> Step:
        space = self.space
        count = space.size if free is None else int(free.sum().item())
        if free is not None and count < space.size:
            values, vectors = factor(self._jacobian * free)
            factors = Factors(values, vectors * free)
        else:
            factors = self._factors = self._factors or factor(self._jacobian)
        self.full_rank = len(factors.values) >= count
        if not len(factors.values):
            return Step(torch.zeros_like(gradient), 0.0, Exit.TRUNCATED)
        slopes = space.read(factors.vectors @ gradient)
        coordinates, decrease, damping = diagonal_step(slopes, factors.values, radius)
        self._latest = factors, damping
        vector = space.to_device(coordinates) @ factors.vectors
        return Step(vector, decrease, Exit.BOUNDARY if damping else Exit.INTERIOR)

    def damped_solve(self, gradient: Tensor) -> Tensor:
        """The step for another gradient, at the latest step's damping."""
        if self._latest is None or self.units is None:
            return torch.zeros_like(gradient)
        (values, vectors), damping = self._latest
        inverses = self.space.to_device(-1 / (values + damping))
        return (vectors @ (gradient * self.units)).mul_(inverses) @ vectors * self.units
