"""Dense Jacobians and Hessians of small problems."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox.core.oracle import differentiate
from torchprox.core.space import Space


def jacobian(outputs: Tensor, leaves: Sequence[Tensor], space: Space) -> Tensor:
    """A row for each entry of the vector `outputs`, whose graph is kept. `leaves` are real."""
    count = len(outputs)
    if not (count and outputs.requires_grad):
        return space.zeros(count)
    identity = torch.eye(count, dtype=outputs.dtype, device=outputs.device)
    try:
        parts = torch.autograd.grad(
            outputs, leaves, identity, retain_graph=True, allow_unused=True, is_grads_batched=True
        )
    except RuntimeError:  # some backward passes cannot be vectorised
        rows = (differentiate(outputs, leaves, row, graph=False) for row in identity)
        return torch.stack([space.flatten(row) for row in rows])
    blocks = [
        space.zeros(count, size=leaf.numel()) if part is None else part.reshape(count, leaf.numel())
        for part, leaf in zip(parts, leaves)
    ]
    return torch.cat(blocks, 1).to(space.dtype)


def joined(gradients: Sequence[Tensor | None], leaves: Sequence[Tensor]) -> Tensor:
    """One gradient for each leaf as one vector, with their graph."""
    with torch.enable_grad():
        parts = (torch.zeros_like(x) if g is None else g for g, x in zip(gradients, leaves))
        return torch.cat([part.reshape(-1) for part in parts])
