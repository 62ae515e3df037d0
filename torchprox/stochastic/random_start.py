"""Tells a matrix that was drawn at random from one that has been trained. The test is ours.

Drawn columns have equal lengths and are orthogonal, but for chance. Training spoils both.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchprox.stochastic.pieces import Block, Piece, add_up, pieces_of
from torchprox.stochastic.stacks import Stack, sum_over_shards

_SAMPLED_COLUMNS = 64
_LEAST_OVERLAP = 1.2  # over what chance gives; less is no sign of training, however many columns


def is_random(stacks: list[Stack]) -> Tensor:
    """For each member. False for vectors and zero matrices, whose statistics are NaN."""
    sums = sum_over_shards(stacks, [add_up(map(_sums, _pieces(stack))) for stack in stacks]).T
    rows, gram = sums[:, 0], sums[:, 1:].unflatten(1, (_SAMPLED_COLUMNS, -1))
    columns = gram.diagonal(dim1=1, dim2=2).count_nonzero(1)
    others = (columns - 1).clamp_min(1)
    gram = gram / (gram.diagonal(dim1=1, dim2=2).sum(1) / columns).view(-1, 1, 1)
    on_diagonal = gram.diagonal(dim1=1, dim2=2).square().sum(1)
    spread = rows * (on_diagonal / columns - 1) / 2
    overlap = rows * (gram.square().sum((1, 2)) - on_diagonal) / (columns * others)
    # Chance gives about 1 for both. Each is allowed three standard errors more.
    return (spread < 1 + 3 * (2 / others).sqrt()) & (overlap < _LEAST_OVERLAP + 6 / others)


def _pieces(stack: Stack) -> list[Piece]:
    """Ranks can only exchange their whole shards."""
    return [Piece(stack)] if stack.spec.shards else pieces_of(stack)


def _sums(piece: Piece) -> Tensor:
    """A column for each member: its number of rows, and the Gram matrix of its first columns."""
    weights = piece.weights()
    return torch.cat([_block_sums(block, weights) for block in piece.blocks]).T


def _block_sums(block: Block, weights: Tensor) -> Tensor:
    spec, members = block.run.spec, block.run.length
    if len(spec.matrices) == 1 or not spec.size:
        return weights.new_zeros(members, 1 + _SAMPLED_COLUMNS**2)
    matrices = block.matrices(weights)
    if spec.shards:
        matrices = spec.shards.make_whole(matrices, -1)
    sample = matrices[..., :_SAMPLED_COLUMNS]
    sample = (sample if members > 1 else sample[None]).flatten(1, -2)
    missing = _SAMPLED_COLUMNS - sample.shape[2]
    gram = F.pad(sample.mT @ sample, (0, missing, 0, missing))
    return F.pad(gram.flatten(1), (1, 0), value=sample.shape[1])
