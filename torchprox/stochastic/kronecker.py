"""The bases in which the Kronecker metric is diagonal, for a stack of equally shaped matrices."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchprox.core.distributed import Ranks
from torchprox.stochastic.layout import SMALL_MATRIX

Kernel = Callable[[], object]

_FREE_STATE = 2**17  # a factor may always take this many numbers
_LEAST_BLOCK = 8
_RANKS = 4  # per factor of e in an eigenvalue
_SMALL_INTERVALS = 2, 32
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
    cap = 256 if entries <= SMALL_MATRIX else 128
    block = max(1, min(cap, max(entries, _FREE_STATE) // (2 * columns)))
    right = max(size for size in range(1, block + 1) if columns % size == 0)
    left = rows if 1 < rows <= 128 and entries <= 8 * SMALL_MATRIX else 0
    return left, right if right == columns or right >= _LEAST_BLOCK else 0


def intervals(step: int, small: bool) -> tuple[int, int]:
    """The steps between covariance samples, and between refreshes. Both lengthen with the run."""
    sampling, refreshing = _SMALL_INTERVALS if small else _LARGE_INTERVALS
    interval = min(refreshing, 1 << max(0, step.bit_length() - 2))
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
    """Rotates a stack of shape (count, local rows, columns) in place, with the help of a spare.

    Once rotated, the same memory has the shape `rotated_shape`, in which each block of columns is a
    matrix of its own. Under sharding the factors are replicated; only a left one needs whole rows.
    """

    def __init__(
        self, stack: Tensor, spare: Tensor, rows: int, own_rows: slice, shards: Ranks
    ) -> None:
        count, local_rows, columns = stack.shape
        left, right = factor_sizes(rows, columns)
        self.blocks = columns // right if right else 1
        self.left = _Factor(count, left, stack) if left else None
        self.right = _Factor(count * self.blocks, right, stack) if right else None
        self.rotated_shape = (count * self.blocks, local_rows, columns // self.blocks)
        self._small = rows * columns <= SMALL_MATRIX
        self._stack, self._rows, self._own_rows = stack, rows, own_rows
        self._shards = shards if shards.size > 1 else None
        self.rotate, self.rotate_back = self._plan(stack, spare)

    def _plan(self, stack: Tensor, spare: Tensor) -> tuple[list[Kernel], list[Kernel]]:
        """Both rotations as calls on fixed views, since making views costs as much as the maths."""
        forward: list[Kernel] = []
        backward: list[Kernel] = []
        source, target = stack, spare

        def stage(there: Kernel, back: Kernel) -> None:
            nonlocal source, target
            forward.append(there)
            backward.insert(0, back)
            source, target = target, source

        if self.left:
            stage(
                partial(self._mix_rows, self.left.transposed, source, out=target),
                partial(self._mix_rows, self.left.basis, target, out=source),
            )
        if self.blocks > 1:
            scattered = self._by_block(source)
            packed = target.view(scattered.shape)
            stage(partial(packed.copy_, scattered), partial(scattered.copy_, packed))
        if self.right:
            plain, turned = source.view(self.rotated_shape), target.view(self.rotated_shape)
            stage(
                partial(torch.bmm, plain, self.right.basis, out=turned),
                partial(torch.bmm, turned, self.right.transposed, out=plain),
            )
        if source is spare:
            stage(partial(stack.copy_, spare), partial(spare.copy_, stack))
        return forward, backward

    def update(self, step: int, decay: float, mean: Tensor, square: Tensor) -> None:
        """Learn from the gradients in the stack, and carry the moments over to any new bases."""
        sampling, refreshing = intervals(step, self._small)
        if step % sampling == 0:
            self._observe(decay**sampling)
        if step % refreshing:
            return
        if self.left:
            change = self.left.refresh().mT
            if self.blocks > 1:
                change = change.unsqueeze(1).expand(-1, self.blocks, -1, -1).flatten(0, 1)
            mean.copy_(self._mix_rows(change, mean))
            square.copy_(self._mix_rows(change.square(), square))
        if self.right:
            change = self.right.refresh()
            mean.copy_(torch.bmm(mean, change))
            square.copy_(torch.bmm(square, change.square()))

    def _observe(self, decay: float) -> None:
        if self.left:
            whole = self._whole(self._stack)
            self.left.covariance.baddbmm_(whole, whole.mT, beta=decay)
        if self.right:
            blocked = self._stack
            if self.blocks > 1:
                blocked = self._by_block(blocked).reshape(self.rotated_shape)
            if self._shards:
                self.right.covariance.mul_(decay).add_(self._shards.sum(blocked.mT @ blocked))
            else:
                self.right.covariance.baddbmm_(blocked.mT, blocked, beta=decay)

    def _by_block(self, stack: Tensor) -> Tensor:
        return stack.unflatten(2, (self.blocks, self.rotated_shape[2])).transpose(1, 2)

    def _mix_rows(self, matrix: Tensor, stack: Tensor, out: Tensor | None = None) -> Tensor:
        if self._shards:
            matrix, stack = matrix[:, self._own_rows], self._whole(stack)
        return torch.bmm(matrix, stack, out=out)

    def _whole(self, stack: Tensor) -> Tensor:
        if not self._shards:
            return stack
        padded = stack.new_zeros(len(stack), self._rows, stack.shape[2])
        padded[:, self._own_rows] = stack
        return self._shards.sum(padded)
