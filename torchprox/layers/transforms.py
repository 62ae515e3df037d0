"""Runs a solver under a `torch.func` transform, or raises where the gradient would wrongly be zero.

TorchScript hides its operations, so an input that only TorchScript code uses goes unnoticed.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchprox.core import torch_private
from torchprox.core.torch_private import pytree


class _TransformedInput(BaseException):
    """Not an `Exception`, so that no fallback within a solver can swallow it."""


class _Constants(TorchFunctionMode):
    """Gives each operation plain tensors, or raises. `detached` lets followed tensors pass."""

    def __init__(self, *, detached: bool) -> None:
        super().__init__()
        self._detached = detached

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        detached = self._detached or func in (Tensor.detach, torch.detach)

        def constant(tensor: Tensor) -> Tensor:
            plain, transformed = torch_private.unwrap(tensor)
            mapped = plain.dim() != tensor.dim()
            if mapped and self._detached:  # no vmap surrounds this solve, so it is the function's
                return tensor
            if mapped or (transformed and not detached):
                raise _TransformedInput
            return plain

        args, kwargs = pytree.tree_map_only(Tensor, constant, (args, kwargs or {}))
        return func(*args, **kwargs)


@contextlib.contextmanager
def constant_under_transforms(name: str, *, differentiable: bool) -> Iterator[None]:
    """Surrounds a solve, which may go on only while its answer is a constant to every transform."""
    if not (transforms := set(torch_private.func_transforms())):
        yield
        return
    # Under no_grad, a gradient transform is meant to see a constant.
    detached = transforms == {"Grad"} and not torch.is_grad_enabled()
    try:
        if not detached and (differentiable or not transforms <= {"Grad", "Vmap"}):
            raise _TransformedInput
        with torch_private.outside_transforms(), _Constants(detached=detached):
            yield
    except _TransformedInput:
        raise RuntimeError(
            f"{name} cannot follow the input of a torch.func transform. For gradients, pass "
            "differentiable=True and use backward() or torch.autograd. In place of vmap, pass "
            "batched=True."
        ) from None
