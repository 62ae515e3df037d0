"""Arithmetic on stacks, whose first dimension counts independent problems."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchprox.core.devices import send

_BLOCK_ENTRIES = 2**16  # 512 kB in float64, a usual second-level cache


def in_blocks(function: Callable[..., tuple[Tensor, ...]], *stacks: Tensor) -> tuple[Tensor, ...]:
    """Apply a function that treats each problem by itself. On the CPU it gets a block at a time.

    Its temporaries then stay in the cache, and reuse memory whose pages are already mapped.
    """
    count = max(_BLOCK_ENTRIES // max(stack[0].numel() for stack in stacks), 1)
    if count >= len(stacks[0]) or not stacks[0].is_cpu:
        return function(*stacks)
    blocks = map(function, *(stack.split(count) for stack in stacks))
    return tuple(torch.cat(parts) for parts in zip(*blocks))


def choose(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` for the problems of `mask`, and `old` for the others."""
    return torch.where(mask.view(-1, *[1] * (new.ndim - 1)), new, old)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each matrix times its vector. On the CPU, rows are four times as fast as columns."""
    return (vectors.unsqueeze(-2) @ matrices.mT).squeeze(-2)


def matvec(matrix: Tensor, x: Tensor) -> Tensor:
    """A matrix times a vector. For a batch of vectors, there is one matrix or one for each."""
    return matrix.mv(x) if x.ndim == 1 else times(matrix, x)


def probe_like(rows: Tensor, seed: int = 0) -> Tensor:
    """One normal row for all problems, so that none depends on its place in the batch."""
    row = torch.randn(rows.shape[1], generator=torch.Generator().manual_seed(seed), device="cpu")
    return send(row.to(rows.dtype), rows.device).expand_as(rows)
