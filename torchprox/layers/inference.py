"""Lets a solver use autograd when it is called under `torch.inference_mode`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchprox.core.torch_private import pytree


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd cannot save a tensor made in inference mode, so an operation gets a copy of it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.is_grad_enabled():
            tensors = [t for t in pytree.tree_leaves((args, kwargs)) if isinstance(t, Tensor)]
            if len(tensors) > 1 and any(t.requires_grad for t in tensors):
                args, kwargs = pytree.tree_map_only(Tensor, _savable, (args, kwargs))
        return func(*args, **kwargs)


def _savable(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.is_inference() else tensor


@contextlib.contextmanager
def outside_inference_mode() -> Iterator[None]:
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad(), _CopyInferenceTensors():
        yield
