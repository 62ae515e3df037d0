"""The bases in which the Kronecker metric is diagonal, for a stack of equally shaped matrices."""

import torch
from torch import Tensor

from torchprox.core.distributed import Ranks

_SMALL_MATRIX = 2**15  # below this many entries, launches cost more than arithmetic
_FREE_STATE = 2**17  # a factor may always take this many numbers
_LEAST_BLOCK = 8
_RANKS = 4
_SMALL_INTERVALS = 2, 16
_LARGE_INTERVALS = 8, 64
_SHIFT = 1e-5  # of the trace: keeps a refresh continuous where the covariance is singular


def factor_sizes(rows: int, columns: int) -> tuple[int, int]:
    """The orders of the left factor and of the right factor's diagonal blocks; 0 for none.

    A factor of order k costs 2k multiply-adds per entry at each step, so k is capped. The right
    (input) side gains most, and is split into blocks when it is too long.
    """
    entries = rows * columns
    if entries == 0 or columns == 1:
        return 0, 0
    cap = 256 if entries <= _SMALL_MATRIX else 128
    block = max(1, min(cap, max(entries, _FREE_STATE) // (2 * columns)))
    right = max(size for size in range(1, block + 1) if columns % size == 0)
    left = rows if 1 < rows <= 128 and entries <= 8 * _SMALL_MATRIX else 0
    return left, right if right == columns or right >= _LEAST_BLOCK else 0


def intervals(step: int, small: bool) -> tuple[int, int]:
    """The steps between covariance samples, and between refreshes. Both lengthen with the run."""
    sampling, refreshing = _SMALL_INTERVALS if small else _LARGE_INTERVALS
    interval = min(refreshing, 1 << max(0, step.bit_length() - (3 if small else 2)))
    return max(1, min(sampling, interval // 4)), interval


class _Factor:
    """Running covariances, and bases that track their eigenvectors."""

    def __init__(self, count: int, order: int, like: Tensor) -> None:
        self.covariance = like.new_zeros(count, order, order)
        self.basis = torch.eye(order, dtype=like.dtype).to(like.device).repeat(count, 1, 1)
        self.transposed = self.basis.mT

    def refresh(self) -> Tensor:
        """Take one step of orthogonal iteration, and return the change of basis."""
        trace = self.covariance.diagonal(dim1=1, dim2=2).sum(1).view(-1, 1, 1)
        scaled = self.covariance / trace.clamp_min(torch.finfo(trace.dtype).tiny)
        image = torch.baddbmm(self.basis, scaled, self.basis, beta=_SHIFT)
        # Largest eigenvalue first; in coarse ranks, so that rounding does not reorder near ties.
        ranks = (image * self.basis).sum(1, keepdim=True).log().mul(_RANKS).round()
        image = image.gather(2, ranks.argsort(dim=2, descending=True, stable=True).expand_as(image))
        home = torch.device("cpu") if image.device.type == "mps" else image.device  # MPS has no QR
        basis, triangle = torch.linalg.qr(image.to(home))
        basis = (basis * triangle.diagonal(dim1=1, dim2=2).sign().unsqueeze(1)).to(image.device)
        change = self.transposed @ basis
        self.basis.copy_(basis)
        return change


class Bases:
    """Rotates stacks of shape (count, local rows, columns).

    Rotated stacks have the shape `rotated_shape`, in which each block of columns is a matrix of its
    own. When rows are sharded the factors are replicated, and only a left factor needs whole ones.
    """

    def __init__(
        self, count: int, shape: tuple[int, int], own_rows: slice, shards: Ranks, like: Tensor
    ) -> None:
        rows, columns = shape
        left, right = factor_sizes(rows, columns)
        self.small = rows * columns <= _SMALL_MATRIX
        self.blocks = columns // right if right else 1
        self.left = _Factor(count, left, like) if left else None
        self.right = _Factor(count * self.blocks, right, like) if right else None
        self._count, self._rows, self._own_rows = count, rows, own_rows
        self._shards = shards if shards.size > 1 else None
        local_rows = own_rows.stop - own_rows.start
        self.rotated_shape = (count * self.blocks, local_rows, columns // self.blocks)

    def observe(self, gradients: Tensor, decay: float) -> None:
        if self.left:
            whole = self._whole(gradients)
            self.left.covariance.baddbmm_(whole, whole.mT, beta=decay)
        if self.right:
            blocked = self._blocked(gradients)
            if self._shards:
                self.right.covariance.mul_(decay).add_(self._shards.sum(blocked.mT @ blocked))
            else:
                self.right.covariance.baddbmm_(blocked.mT, blocked, beta=decay)

    def refresh(self, mean: Tensor, square: Tensor) -> None:
        """Update the bases, and carry the rotated moments over to them in place."""
        if self.left:
            change = self.left.refresh().mT.repeat_interleave(self.blocks, 0)
            mean.copy_(self._mix_rows(change, mean))
            square.copy_(self._mix_rows(change.square(), square))
        if self.right:
            change = self.right.refresh()
            mean.copy_(mean @ change)
            square.copy_(square @ change.square())

    def rotate(self, stack: Tensor, out: Tensor) -> None:
        if self.left:
            stack = self._mix_rows(self.left.transposed, stack)
        if self.right:
            torch.bmm(self._blocked(stack), self.right.basis, out=out)
        else:
            out.copy_(stack)

    def rotate_back(self, rotated: Tensor, out: Tensor) -> None:
        if self.right and not self.left and self.blocks == 1:
            torch.bmm(rotated, self.right.transposed, out=out)
            return
        stack = torch.bmm(rotated, self.right.transposed) if self.right else rotated
        if self.blocks > 1:
            stack = stack.unflatten(0, (self._count, self.blocks)).transpose(1, 2)
            out.unflatten(2, stack.shape[2:]).copy_(stack)
            stack = out
        if self.left:
            out.copy_(self._mix_rows(self.left.basis, stack))
        elif stack is not out:
            out.copy_(stack)

    def _blocked(self, stack: Tensor) -> Tensor:
        if self.blocks == 1:
            return stack
        blocks = stack.unflatten(2, (self.blocks, self.rotated_shape[2]))
        return blocks.transpose(1, 2).reshape(self.rotated_shape)

    def _mix_rows(self, matrix: Tensor, stack: Tensor) -> Tensor:
        if self._shards:
            return torch.bmm(matrix[:, self._own_rows], self._whole(stack))
        return torch.bmm(matrix, stack)

    def _whole(self, stack: Tensor) -> Tensor:
        if not self._shards:
            return stack
        padded = stack.new_zeros(len(stack), self._rows, stack.shape[2])
        padded[:, self._own_rows] = stack
        return self._shards.sum(padded)
