"""A linear torch function of one player's tensors, as the two products with the coupling."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.space import Space, real_view


def products_of(function: Callable[..., Any], spaces: tuple[Space, Space]) -> list[Product]:
    """`A v` and `A'w`. The function may be either one; it is `A v` if its shapes allow both."""
    errors = []
    for side in (1, 0):
        try:
            products = _products(function, spaces[side], spaces[1 - side])
        except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
            errors.append(f"Given {'wv'[side]}: {error}")
        else:
            return products if side else products[::-1]
    raise ValueError(
        "A must be a linear torch function from v to tensors shaped like w, or from w to tensors "
        f"shaped like v. {' '.join(errors)}"
    )


def _products(function: Callable[..., Any], domain: Space, target: Space) -> list[Product]:
    """The function on flat vectors, and its adjoint from one graph, which linearity keeps valid."""
    unpacks = len(domain.tensors) > 1 and _takes(function, len(domain.tensors))

    def images(vector: Tensor) -> list[Tensor]:
        tensors = domain.unflatten(vector.flatten())
        output = function(*tensors) if unpacks else function(_as_given(domain, tensors))
        return target.conform(output, "A's result")

    with torch.enable_grad():
        origin = domain.zeros().requires_grad_()
        graph = torch.cat([real_view(image).flatten() for image in images(origin)])
    if not graph.requires_grad:
        raise ValueError("autograd cannot differentiate it.")
    if graph.any():
        raise ValueError("it does not map zero to zero. Move its constant term into f or h.")

    def adjoint(vector: Tensor) -> Tensor:
        weights = vector.flatten().to(graph.dtype)
        return torch.autograd.grad(graph, origin, weights, retain_graph=True)[0]

    return [lambda vector: target.flatten(images(vector)), adjoint]


def _as_given(space: Space, tensors: list[Tensor]) -> Any:
    """An optimizer's lone tensor stands for itself, as it does for a proximal map."""
    value = space.nest(tensors)
    return value[0] if value is tensors and len(tensors) == 1 else value


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True
