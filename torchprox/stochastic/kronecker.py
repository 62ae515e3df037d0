"""A Kronecker factor: the gradients' covariance on one side of a matrix, and its eigenbasis."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core.distributed import Ranks
from torchprox.core.shards import Shards
from torchprox.core.tf32 import exact_products
from torchprox.numerics import linalg

_COVARIANCE_DECAY = 0.98  # a memory of 50 steps, which spans the time between two refreshes
_LONGEST_INTERVAL = 32  # steps between refreshes; the bases would otherwise go stale in a long run
_SHIFT = 1e-5  # of the trace: keeps the basis where the covariance is singular
_BINS_PER_E = 4  # eigenvalues are sorted coarsely, so that rounding does not reorder near ties
_GRAM_SHIFTS = (1e-4, 1e-6, 0.0)  # shifted Cholesky QR (Fukaya and others), a pass for each


def is_due(step: int) -> bool:
    """Bases change fastest early on, so refreshes come about every sqrt(step) / 2 steps."""
    return step % min(_LONGEST_INTERVAL, 1 << max(0, step.bit_length() // 2 - 1)) == 0


@dataclass(slots=True)
class Factor:
    """The factor on the rows (`axis` -2) or the columns (-1) of some matrices.

    Attributes:
        covariance, basis: Of shape (..., order, order), with an axis more for diagonal blocks.
        shards: How the matrices are spread over ranks. Each rank holds the whole factor.
    """

    axis: int
    covariance: Tensor
    basis: Tensor
    shards: Shards | None = None

    def observe(self, gradient: Tensor, forgets: bool = True) -> None:
        """Add G G' (left) or G'G (right) to the running covariance."""
        covariance, decay = self.covariance, _COVARIANCE_DECAY if forgets else 1.0
        if self.shards:
            gradient = self.shards.make_whole(gradient, self.axis)
        rows = gradient if self.axis == -2 else gradient.mT
        if covariance.ndim > rows.ndim:
            rows = rows.unflatten(-2, covariance.shape[-3:-1])
        if self.shards or rows.dtype is not covariance.dtype:
            product = rows @ rows.mT
            if self.shards:
                product = self.shards.sum_over_matrix(product.to(covariance.dtype))
            torch.add(product, covariance, alpha=decay, out=covariance)
        elif covariance.ndim == 2:
            covariance.addmm_(rows, rows.mT, beta=decay)
        else:
            rows = rows.flatten(0, -3)
            covariance.flatten(0, -3).baddbmm_(rows, rows.mT, beta=decay)

    def multiply(self, matrices: Tensor, by: Tensor) -> Tensor:
        """B' X on the left, or X B on the right, where B is shaped like the basis."""
        if self.shards:
            matrices = self.shards.make_whole(matrices, self.axis)
        if by.ndim == matrices.ndim:
            product = by.mT @ matrices if self.axis == -2 else matrices @ by
        elif self.axis == -2:
            product = (by.mT @ matrices.unflatten(-2, by.shape[-3:-1])).flatten(-3, -2)
        elif matrices.ndim == 2:  # straight into place, which saves a copy
            product = matrices.new_empty(matrices.shape)
            torch.bmm(_column_blocks(matrices, by), by, out=_column_blocks(product, by))
        else:
            product = (_column_blocks(matrices, by) @ by).transpose(-2, -3).flatten(-2)
        return self.shards.split_again(product, self.axis) if self.shards else product

    def refresh(
        self, replicas: tuple[Ranks, ...], unrotated: Tensor, waits: Tensor | None
    ) -> Tensor:
        """Move the basis toward the eigenvectors. Return what carries a second moment over to it.

        Args:
            replicas: The ranks that hold this factor, and share the work.
            unrotated, waits: Mark the tensors that get the identity, and those to leave alone.
        """
        old, replicas = self.basis, self.shards.holders if self.shards else replicas
        batch = math.prod(old.shape[:-2]), *old.shape[-2:]
        new = _next_bases(self.covariance.view(batch), old.view(batch), replicas).view_as(old)
        marks = -1, *[1] * (new.ndim - 1)
        identity = torch.eye(new.shape[-1], dtype=new.dtype, device=new.device)
        new = torch.where(unrotated.view(marks), identity, new)
        if waits is not None:
            new = torch.where(waits.view(marks), old, new)
        overlap = (old.mT @ new).square_()
        old.copy_(new)
        return overlap


def _column_blocks(matrices: Tensor, basis: Tensor) -> Tensor:
    return matrices.unflatten(-1, basis.shape[-3:-1]).transpose(-2, -3)


def _next_bases(covariances: Tensor, bases: Tensor, replicas: tuple[Ranks, ...]) -> Tensor:
    """The next bases of a batch, of which each rank computes its part."""
    if not replicas:
        with exact_products(bases.device):
            return _orthogonal_iteration(covariances, bases)
    ranks, new = replicas[0], torch.zeros_like(bases)
    own = slice(ranks.rank, None, ranks.size)
    new[own] = _next_bases(covariances[own], bases[own], replicas[1:])
    return ranks.sum(new)


def _orthogonal_iteration(covariances: Tensor, bases: Tensor) -> Tensor:
    """One step, with the largest eigenvalue first."""
    trace = covariances.diagonal(dim1=1, dim2=2).sum(1).view(-1, 1, 1)
    scaled = covariances / trace.clamp_min(torch.finfo(trace.dtype).tiny)
    image = torch.baddbmm(bases, scaled, bases, beta=_SHIFT)
    bins = (image * bases).sum(1, keepdim=True).abs_().log_().mul(_BINS_PER_E).round()
    image = image.gather(2, bins.argsort(dim=2, descending=True, stable=True).expand_as(image))
    return householder_qr(image) if image.is_cpu else cholesky_qr(image)


def householder_qr(matrices: Tensor) -> Tensor:
    """The Q of each matrix, with the signs that make the diagonal of R positive."""
    basis, triangle = torch.linalg.qr(matrices)
    diagonal = triangle.diagonal(dim1=1, dim2=2).unsqueeze(1)
    return basis * torch.ones_like(diagonal).copysign(diagonal)


def cholesky_qr(matrices: Tensor) -> Tensor:
    """The Q of each matrix, by batched kernels: CUDA runs `linalg.qr` on one matrix at a time."""
    identity = torch.eye(matrices.shape[1], dtype=matrices.dtype, device=matrices.device)
    failures = []
    for shift in _GRAM_SHIFTS:
        matrices = matrices / torch.linalg.vector_norm(matrices, dim=1, keepdim=True)
        gram = torch.baddbmm(identity, matrices.mT, matrices, beta=shift * len(identity) ** 0.5)
        triangle, failure = linalg.cholesky_ex(gram, upper=True)
        matrices = linalg.solve_triangular(triangle, matrices, upper=True, left=False)
        failures.append(failure)
    return torch.where(torch.stack(failures).any(0).view(-1, 1, 1), identity, matrices)
