"""The covariance `s^2 (J'J)^-1` of fitted parameters, from the Jacobian at the answer."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox.core.space import Space
from torchprox.numerics import linalg
from torchprox.numerics.stacks import choose
from torchprox.trust_region.fitting.losses import Loss
from torchprox.trust_region.fitting.model import SingularValues

_MAX_COVARIANCE = 2000  # variables; beyond, only its diagonal is formed
_LEAST_PIVOT = 100  # machine epsilons; with less, a Cholesky factor has under two correct digits


def uncertainty(space: Space, matrix: Tensor, residuals: Tensor, loss: Loss) -> dict[str, Any]:
    """For one fit. A variable that the data do not determine has an infinite variance."""
    norms = torch.linalg.vector_norm(matrix, dim=0)
    scales = torch.where(norms > 0, norms, 1.0)
    values, vectors = SingularValues(matrix / scales).spectrum
    rank, freedom = len(values), len(residuals) - len(values)
    root = vectors / scales * (_scatter(residuals, loss) / freedom / values).sqrt()[:, None]
    unknown = (vectors.square().sum(0) < 1 - math.sqrt(space.eps)) | (freedom == 0)
    errors = torch.linalg.vector_norm(root, dim=0).masked_fill_(unknown, math.inf)
    covariance = None
    if space.size <= _MAX_COVARIANCE:
        covariance = (root.T @ root).masked_fill_(unknown | unknown[:, None], math.nan)
        covariance.diagonal().masked_fill_(unknown, math.inf)
    return {"covariance": covariance, "standard_errors": space.to_user(errors), "rank": rank}


def covariances(matrices: Tensor, residuals: Tensor, loss: Loss) -> Tensor:
    """For a batch, in which SVDs are slow. Where J'J is singular, all variances are infinite."""
    gram = matrices.mT @ matrices
    scales = gram.diagonal(dim1=1, dim2=2).sqrt()
    factor, info = linalg.cholesky_ex(gram / scales.unsqueeze(1) / scales.unsqueeze(2))
    root = linalg.solve_triangular(factor, scales.reciprocal().diag_embed(), upper=False)
    freedom = residuals.shape[1] - gram.shape[1]
    pivot = factor.diagonal(dim1=1, dim2=2).amin(1).square()
    known = (info == 0) & (pivot > _LEAST_PIVOT * torch.finfo(gram.dtype).eps) & (freedom > 0)
    unknown = torch.full_like(gram, math.nan)
    unknown.diagonal(dim1=1, dim2=2).fill_(math.inf)
    variances = (_scatter(residuals, loss) / freedom).view(-1, 1, 1)
    return choose(known, root.mT @ root * variances, unknown)


def _scatter(residuals: Tensor, loss: Loss) -> Tensor:
    """`s^2` times the degrees of freedom, which is `|r|^2` for the squared loss.

    For the others it is Huber's estimate for an M-estimator, without its small-sample factor.
    """
    squares = loss.slopes(residuals).square().sum(-1)
    if loss.name == "squared":
        return squares
    return squares / loss.curvatures(residuals).mean(-1).square()
