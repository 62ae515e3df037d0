"""Products with a Jacobian's transpose, and the dense Jacobians that are made of such products."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchprox.core.graph import differentiate
from torchprox.core.oracle import Meter, Product
from torchprox.core.space import Space, real_view

_CHUNK = 128  # lines per backward pass, each of which takes the memory of a gradient's graph


def lines(product: Product, like: Tensor, chunk: int = _CHUNK) -> Iterator[Tensor]:
    """The images of the unit vectors of `like`'s last dimension, as stacks of up to `chunk`.

    `product` takes a vector, or a stack of them for one vectorised pass.
    """
    count = like.shape[-1]
    for first in range(0, count, chunk):
        basis, block = like.new_zeros(min(chunk, count - first), count), None
        basis.diagonal(first).fill_(1)
        if chunk > 1:
            with contextlib.suppress(RuntimeError):  # no vectorised form, or too little memory
                block = product(basis)
        yield torch.stack([product(line) for line in basis]) if block is None else block


def dense(product: Product, like: Tensor, meter: Meter, chunk: int = _CHUNK) -> Tensor:
    """All the `lines`, within the budget of time."""
    blocks = []
    for block in lines(product, like, chunk):
        meter.check_time()
        blocks.append(block)
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks)


# One problem, whose variables are `leaves`


def jacobian(outputs: Tensor, leaves: Sequence[Tensor], space: Space, meter: Meter) -> Tensor:
    """A row for each entry of the vector `outputs`, whose graph is kept."""
    if not (len(outputs) and outputs.requires_grad):
        return space.zeros(len(outputs))

    def row(weights: Tensor) -> tuple[Tensor, ...]:
        return torch.autograd.grad(outputs, leaves, weights, True, materialize_grads=True)

    def product(weights: Tensor) -> Tensor:
        if weights.ndim == 1:
            return transposed_product(outputs, leaves, space, weights)
        with warnings.catch_warnings():  # `is_grads_batched` would loop over matrix-vector products
            warnings.filterwarnings("ignore", message="There is a performance drop")
            return side_by_side(torch.vmap(row)(weights), leaves, space, weights.shape[:1])

    return dense(product, outputs, meter)


def transposed_product(
    outputs: Tensor, leaves: Sequence[Tensor], space: Space, weights: Tensor
) -> Tensor:
    """`J' weights`, for a vector or for each of a stack."""
    lead = weights.shape[:-1]
    if not outputs.requires_grad:
        return space.zeros(*lead)
    parts = differentiate(outputs, leaves, weights, graph=False, batched=bool(lead))
    return side_by_side(parts, leaves, space, lead)


def side_by_side(
    parts: Sequence[Tensor | None], leaves: Sequence[Tensor], space: Space, lead: Sequence[int]
) -> Tensor:
    """A stack of vectors from a stack for each leaf; None stands for zeros."""
    pieces = [
        space.zeros(*lead, size=real_view(leaf).numel())
        if part is None
        else real_view(part.detach()).to(space.device, space.dtype).reshape(*lead, -1)
        for part, leaf in zip(parts, leaves)
        if leaf.numel()
    ]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)


def joined(gradients: Sequence[Tensor | None], leaves: Sequence[Tensor]) -> Tensor:
    """One gradient for each leaf as one vector, with their graph."""
    with torch.enable_grad():
        parts = (torch.zeros_like(x) if g is None else g for g, x in zip(gradients, leaves))
        return torch.cat([part.reshape(-1) for part in parts])


# A batch, whose `leaf` has a row for each problem


def pull_back(outputs: Tensor, leaf: Tensor, weights: Tensor, *, graph: bool = False) -> Tensor:
    """`J' weights`. The graph of `outputs` is kept."""
    pulled = None
    if outputs.requires_grad:
        (pulled,) = differentiate(outputs, [leaf], weights, graph=graph)
    return torch.zeros_like(leaf) if pulled is None else pulled


def jacobians(
    outputs: Tensor, leaf: Tensor, out: Tensor | None = None, *, light: bool = False
) -> Tensor:
    """Each problem's Jacobian. Problems are independent, so one pass gives a row of them all.

    Vectorising the passes would copy a batch's data for every row. A `light` graph holds little.
    """
    count, height = outputs.shape
    out = leaf.new_empty(count, height, leaf.shape[1]) if out is None else out
    if not outputs.requires_grad:
        return out.zero_()

    def product(lines: Tensor) -> Tensor:
        if lines.ndim == 1:
            return pull_back(outputs, leaf, lines.expand_as(outputs))
        weights = lines.unsqueeze(1).expand(-1, count, -1)
        return torch.autograd.grad(outputs, leaf, weights, True, is_grads_batched=True)[0]

    chunk = _CHUNK if light or count == 1 else 1
    for block, rows in zip(out.split(chunk, 1), lines(product, outputs, chunk)):
        block.copy_(rows.transpose(0, 1))
    return out
