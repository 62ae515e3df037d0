"""Dense Jacobians and Hessians of small problems."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox.core.oracle import Meter, differentiate
from torchprox.core.space import Space

_CHUNK = 128  # rows per backward pass, each of which takes the memory of a gradient's graph


def jacobian(outputs: Tensor, leaves: Sequence[Tensor], space: Space, meter: Meter) -> Tensor:
    """A row for each entry of the vector `outputs`, whose graph is kept. `leaves` are real."""
    if not (len(outputs) and outputs.requires_grad):
        return space.zeros(len(outputs))
    blocks = []
    for weights in torch.eye(len(outputs), dtype=outputs.dtype, device=outputs.device).split(
        _CHUNK
    ):
        meter.check_time()
        blocks.append(_rows(outputs, leaves, weights, space))
    return torch.cat(blocks)


def _rows(outputs: Tensor, leaves: Sequence[Tensor], weights: Tensor, space: Space) -> Tensor:
    def row(weight: Tensor) -> tuple[Tensor, ...]:
        return torch.autograd.grad(
            outputs, leaves, weight, retain_graph=True, materialize_grads=True
        )

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="There is a performance drop")
            parts = torch.vmap(row)(weights)
    except RuntimeError:  # some backward passes cannot be vectorised, or not in this much memory
        rows = (differentiate(outputs, leaves, weight, graph=False) for weight in weights)
        return torch.stack([space.flatten(own) for own in rows])
    blocks = [part.reshape(len(weights), leaf.numel()) for part, leaf in zip(parts, leaves)]
    return torch.cat(blocks, 1).to(space.dtype).detach()


def joined(gradients: Sequence[Tensor | None], leaves: Sequence[Tensor]) -> Tensor:
    """One gradient for each leaf as one vector, with their graph."""
    with torch.enable_grad():
        parts = (torch.zeros_like(x) if g is None else g for g, x in zip(gradients, leaves))
        return torch.cat([part.reshape(-1) for part in parts])
