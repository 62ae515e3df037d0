"""Tells a matrix that was drawn at random from one that has been trained. The test is ours.

Drawn columns have equal lengths and are orthogonal, but for chance. Training spoils both.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchprox.stochastic.pieces import Block, Piece, total
from torchprox.stochastic.stacks import Stack, sum_over_shards

_SAMPLED_COLUMNS = 64
_MOST_DISPERSION = 1.5  # over what chance gives; published models have 2 to 100


def is_random(stacks: list[Stack]) -> Tensor:
    """For each member. False where the test has no answer: for vectors, and constant matrices."""
    sums = sum_over_shards(stacks, [total(stack, _sums) for stack in stacks]).T
    rows, gram = sums[:, 0], sums[:, 1:].unflatten(1, (_SAMPLED_COLUMNS, -1))
    lengths = gram.diagonal(dim1=1, dim2=2)
    columns = lengths.count_nonzero(1)
    gram /= (lengths.sum(1) / columns).view(-1, 1, 1)
    on_diagonal = lengths.square().sum(1)
    spread = rows * (on_diagonal / columns - 1) / 2
    overlap = rows * (gram.square().sum((1, 2)) - on_diagonal) / (columns * (columns - 1))
    # The overlap is a mean of many more terms, so a smaller excess is telling.
    return torch.maximum(spread, overlap.square()) < _MOST_DISPERSION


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
