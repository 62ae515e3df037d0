"""A stack of small symmetric matrices, factorised without a read by the host."""

import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.numerics import linalg
from torchprox.numerics.stacks import times
from torchprox.trust_region.per_problem import Scalar

_TINY_SIZE = 6  # variables; beyond, LAPACK is as fast
_RANK_MARGIN = 100  # a pivot this far above the noise is real curvature


class Cholesky:
    """Eigenvalues that are within `noise` times the diagonal count as 0.

    An SVD would tell those apart more finely, but it makes the host wait.
    """

    def __init__(self, matrices: Tensor, noise: float) -> None:
        self.matrices, self._noise = matrices, noise
        diagonal = matrices.diagonal(dim1=1, dim2=2).abs()
        self._floor = noise * diagonal.clamp_min(torch.finfo(diagonal.dtype).tiny ** 0.25)

    def product(self, vector: Tensor) -> Tensor:
        return times(self.matrices, vector)

    def on_face(self, free: Tensor) -> "Cholesky":
        """The held variables get the identity's rows, so that they stay where they are."""
        face = self.matrices * (free.unsqueeze(1) & free.unsqueeze(2))
        face.diagonal(dim1=1, dim2=2).add_(~free)
        return Cholesky(face, self._noise)

    def damped(self, damping: Scalar) -> Tensor:
        return self.matrices + (self._floor + damping).diag_embed()

    def inverse(self, damping: Scalar) -> tuple[Product, Tensor]:
        """That of `matrix + damping I`, and whether that is positive definite."""
        solve, pivots = _factorise(self.damped(damping))
        return solve, (pivots > 0).all(1, keepdim=True)

    def has_full_rank(self) -> Tensor:
        return (_factorise(self.damped(0.0))[1] > _RANK_MARGIN * self._floor).all(1, keepdim=True)


def _factorise(matrices: Tensor) -> tuple[Product, Tensor]:
    """The inverses, and the pivots, which are all positive where a matrix is definite."""
    if matrices.is_cpu and matrices.shape[1] <= _TINY_SIZE:
        return _factorise_tiny(matrices)
    factor, info = linalg.cholesky_ex(matrices)

    def solve(vector: Tensor) -> Tensor:
        half = linalg.solve_triangular(factor, vector.unsqueeze(2), upper=False)
        return linalg.solve_triangular(factor.mT, half, upper=True).squeeze(2)

    return solve, factor.diagonal(dim1=1, dim2=2).square() * (info == 0).unsqueeze(1)


def _factorise_tiny(matrices: Tensor) -> tuple[Product, Tensor]:
    """Eliminate in all matrices at once, since a call of LAPACK for each costs five times as much.

    Elimination turns `[A, I]` into `[D L', L^-1]`, where `A = L D L'`. Problems are the last axis.
    """
    count, size, _ = matrices.shape
    identity = torch.eye(size, dtype=matrices.dtype).unsqueeze(2).expand(-1, -1, count)
    rows = torch.cat([matrices.permute(1, 2, 0), identity], 1).contiguous()
    for k in range(size - 1):
        rows[k + 1 :].addcmul_(rows[k + 1 :, k, None] / rows[k, k], rows[k], value=-1)
    pivots, inverse = rows.diagonal(), rows[:, size:]

    def solve(vector: Tensor) -> Tensor:
        half = (inverse * vector.T.contiguous()).sum(1) / pivots.T
        return (inverse * half.unsqueeze(1)).sum(0).T.contiguous()

    return solve, pivots
