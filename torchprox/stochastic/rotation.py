"""The Kronecker factors of a stack, applied to the flat tensors of its pieces."""

import torch
from torch import Tensor

from torchprox.core.devices import multiplies_in_bfloat16
from torchprox.core.distributed import Ranks
from torchprox.core.torch_private import flatten
from torchprox.stochastic import kronecker, layout
from torchprox.stochastic.kronecker import Factor
from torchprox.stochastic.pieces import Block, Piece, pieces_of
from torchprox.stochastic.stacks import Run, Stack

_NEWCOMERS_STEPS = 1, 2, 4, 8, 16


class Rotation:
    """Takes a piece's matrices into their eigenbases and back. Other tensors pass through.

    Attributes:
        dtype: That of the products.
        size: The entries of the matrices, which lead the piece.
    """

    def __init__(self, piece: Piece) -> None:
        stack = piece.stack
        self.dtype = stack.spec.dtype
        narrow = self.dtype is torch.float32 and not stack.group["full_precision"]
        if narrow and stack.is_rotated and multiplies_in_bfloat16(stack.spec.device):
            self.dtype = torch.bfloat16
        self._piece, self._blocks = piece, [b for b in piece.blocks if b.run.spec.factors]
        self.size = sum(block.size for block in self._blocks)
        self._factors = [
            [_for_rows(factor, piece, block) for factor in _factors(stack, block.run)]
            for block in self._blocks
        ]
        self._bases: list[list[Tensor]] = []

    def narrow(self, flat: Tensor) -> Tensor:
        return flat if flat.dtype is self.dtype else flat.to(self.dtype)

    def observe(self, gradient: Tensor) -> None:
        rows = self._piece.rows
        for block, factors in zip(self._blocks, self._factors):
            matrices = block.matrices(gradient)
            for factor in factors:
                factor.observe(matrices, not (rows and rows.start) or _is_cut(factor, block))

    def into_bases(self, flat: Tensor) -> Tensor:
        return self._multiply(flat, self._narrow_bases())

    def out_of_bases(self, flat: Tensor) -> Tensor:
        return self._multiply(flat, [[basis.mT for basis in own] for own in self._narrow_bases()])

    def _narrow_bases(self) -> list[list[Tensor]]:
        if not self._bases:
            self._bases = [[self.narrow(factor.basis) for factor in own] for own in self._factors]
        return self._bases

    def _multiply(self, flat: Tensor, bases: list[list[Tensor]]) -> Tensor:
        parts = []
        for block, factors, own in zip(self._blocks, self._factors, bases):
            matrices = block.matrices(flat)
            for factor, basis in zip(factors, own):
                matrices = factor.multiply(matrices, basis)
            parts.append(matrices)
        if self.size < self._piece.size:
            parts.append(flat[self.size :])
        return flatten(parts)


def refresh(stack: Stack, clock: int, replicas: tuple[Ranks, ...]) -> None:
    """Refresh the bases that are due, and carry the second moments over to them.

    All follow one clock, so that tensors which miss steps still share the work. One that is behind
    the clock cannot wait for it at first.
    """
    for run in stack.runs:
        due = [kronecker.is_due(clock)]
        if not due[0] and min(stack.steps) <= min(clock - 1, _NEWCOMERS_STEPS[-1]):
            due = [step < clock and step in _NEWCOMERS_STEPS for step in run.of(stack.steps)]
        if not (run.spec.factors and any(due)):
            continue
        unrotated, waits = run.of(stack.scalars("edited", changes=False)) > 0.5, None
        if not all(due):
            waits = run.of(stack.by_age(lambda step: step in _NEWCOMERS_STEPS)) == 0
        for factor in _factors(stack, run, refreshes=True):
            overlap = None
            for piece in pieces_of(stack):
                block = piece.blocks[stack.runs.index(run)]
                own = _for_rows(factor, piece, block)
                if overlap is None or own is not factor:
                    overlap = own.refresh(replicas, unrotated, waits)
                square = block.matrices(piece.entry("exp_avg_sq"))
                square.copy_(own.multiply(square, overlap))


def _factors(stack: Stack, run: Run, refreshes: bool = False) -> list[Factor]:
    if refreshes:
        for side in run.spec.factors:
            stack.entry(f"{side}_basis", run)  # so that a copy is written back
    if (factors := stack.views.get(run)) is None:
        factors = stack.views[run] = [
            Factor(
                layout.SIDES[side],
                stack.entry(f"{side}_covariance", run).view(run.stacked(shape)),
                stack.entry(f"{side}_basis", run, changes=False).view(run.stacked(shape)),
                run.spec.shards,
            )
            for side, shape in run.spec.factors.items()
        ]
    return factors


def _is_cut(factor: Factor, block: Block) -> bool:
    """Whether each piece of a tensor has its own part of the factor."""
    return factor.axis == -2 or len(block.shape) == 3


def _for_rows(factor: Factor, piece: Piece, block: Block) -> Factor:
    if not (piece.rows and _is_cut(factor, block)):
        return factor
    unit = factor.basis.shape[-1] if len(block.shape) == 2 else 1
    own = slice(piece.rows.start // unit, piece.rows.stop // unit)
    return Factor(factor.axis, factor.covariance[own], factor.basis[own])
