"""The covariance of fitted parameters, from the Jacobian at the answer."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox.core.space import Space
from torchprox.trust_region.fitting.losses import Loss
from torchprox.trust_region.fitting.model import factor

_MAX_COVARIANCE = 2000  # variables; beyond, only its diagonal is formed


def uncertainty(space: Space, matrix: Tensor, residuals: Tensor, loss: Loss) -> dict[str, Any]:
    """`s^2 (J'J)^-1`, with infinite variance for a variable that the data do not determine.

    s^2 is Huber's estimate for an M-estimator, without its
    small-sample factor. For the squared loss that is `|r|^2 / (rows - rank)`.
    """
    norms = torch.linalg.vector_norm(matrix, dim=0)
    units = torch.where(norms > 0, norms, 1.0).reciprocal()
    values, vectors = factor(matrix * units)
    rank, freedom = len(values), len(residuals) - len(values)
    variance = loss.slopes(residuals).square().sum() / loss.bends(residuals).mean().square()
    root = vectors * units * space.to_device(values**-0.5)[:, None] * (variance / freedom).sqrt()
    unknown = (vectors.square().sum(0) < 1 - math.sqrt(space.eps)) | (freedom == 0)
    errors = torch.linalg.vector_norm(root, dim=0).masked_fill_(unknown, math.inf)
    covariance = None
    if space.size <= _MAX_COVARIANCE:
        covariance = (root.T @ root).masked_fill_(unknown | unknown[:, None], math.nan)
        covariance.diagonal().masked_fill_(unknown, math.inf)
    return {"covariance": covariance, "standard_errors": space.to_user(errors), "rank": rank}
