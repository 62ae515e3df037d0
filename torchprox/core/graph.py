"""Backward passes through an autograd graph, and the walk over its nodes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

DOMAIN_ERRORS = (torch.linalg.LinAlgError, np.linalg.LinAlgError)
"""How a function such as a Cholesky factorisation says that a point is outside its domain."""


class NoSecondDerivative(RuntimeError):
    """The oracle cannot build a differentiable gradient."""


def differentiate(
    outputs: Any,
    leaves: Sequence[Tensor],
    weights: Any = None,
    *,
    graph: bool,
    batched: bool = False,
) -> Sequence[Tensor | None]:
    """One of the two backward passes behind a Hessian product; the first builds a `graph`."""
    try:
        return torch.autograd.grad(
            outputs,
            leaves,
            weights,
            retain_graph=True,
            create_graph=graph,
            allow_unused=True,
            is_grads_batched=batched,
        )
    except (torch.OutOfMemoryError, *DOMAIN_ERRORS):
        raise
    except RuntimeError as error:
        raise NoSecondDerivative(f"Double backward failed: {error}") from error


def gradient_of(loss: Tensor, leaves: list[Tensor], *, graph: bool) -> Sequence[Tensor | None]:
    if graph:
        return differentiate(loss, leaves, graph=True)
    return torch.autograd.grad(loss, leaves, allow_unused=True)


def nodes(*starts: Any) -> Iterator[Any]:
    """The graph behind some tensors or nodes."""
    seen, waiting = set(), [getattr(start, "grad_fn", start) for start in starts]
    while waiting:
        node: Any = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting.extend(parent for parent, _ in node.next_functions)
            yield node


def has_node(tensors: Sequence[Tensor], *names: str) -> bool:
    return any(name in node.name() for node in nodes(*tensors) for name in names)


def reaches(start: Any, leaf: Tensor) -> bool:
    return any(getattr(node, "variable", None) is leaf for node in nodes(start))
