"""Every private name of torch that the package uses: the place to look when torch changes one.

`torch._foreach_*` are left out. Despite the underscore, torch documents them.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch._functorch import pyfunctorch
from torch.utils import _pytree as pytree  # noqa: F401

eager = torch._disable_dynamo
"""Keeps a function out of compiled graphs: `torch.compiler.disable` without its slow import."""


def flatten(tensors: list[Tensor]) -> Tensor:
    """The tensors' entries in a row. That of one contiguous tensor is a view."""
    if len(tensors) == 1:
        return tensors[0].contiguous().view(-1)
    return torch._C._nn.flatten_dense_tensors(tensors)  # type: ignore[attr-defined]


def unflatten(flat: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    """Views of `flat` with the tensors' shapes."""
    parts = torch._C._nn.unflatten_dense_tensors(flat, tensors)  # type: ignore[attr-defined]
    return [part if part.numel() else part.view(t.shape) for part, t in zip(parts, tensors)]


_LATE = [torch.tensor(1e30, dtype=torch.float32, device="cpu")]


def fused_adam(
    x: Tensor,
    gradient: Tensor,
    mean: Tensor,
    square: Tensor,
    lr: float,
    betas: tuple[float, float],
    eps: float,
) -> None:
    """One step of Adam on a CPU, in one pass and with no correction of the moments' bias."""
    options = {"lr": lr, "eps": eps, "weight_decay": 0.0, "amsgrad": False, "maximize": False}
    tensors: Any = [x], [gradient.contiguous()], [mean], [square], [], _LATE
    torch._fused_adam_(*tensors, beta1=betas[0], beta2=betas[1], **options)  # type: ignore[call-overload]


def func_transforms() -> list[str]:
    """The `torch.func` transforms that are running, such as "Grad" and "Vmap"."""
    return [level.key().name for level in torch._C._functorch.get_interpreter_stack() or []]


def outside_transforms() -> AbstractContextManager[Any]:
    """Suspends the `torch.func` transforms that are running."""
    return pyfunctorch.temporarily_clear_interpreter_stack()


def unwrap(tensor: Tensor) -> tuple[Tensor, bool]:
    """The tensor within the transforms' wrappers, and whether one maps over it or follows it."""
    functorch, transformed = torch._C._functorch, False
    while functorch.is_functorch_wrapped_tensor(tensor):
        transformed |= functorch.is_batchedtensor(tensor) or tensor.requires_grad
        tensor = functorch.get_unwrapped(tensor)
    return tensor, transformed


def in_forward_mode() -> bool:
    """Whether a `torch.autograd.forward_ad.dual_level` is open."""
    return torch.autograd.forward_ad._current_level >= 0


def is_vectorised(gradient: Tensor) -> bool:
    """Whether a backward pass got this gradient through `is_grads_batched=True`."""
    return bool(torch._C._functorch.is_legacy_batchedtensor(gradient))


def is_fsdp1_flat(parameter: Tensor) -> bool:
    """Whether FSDP1 has made the parameter a view into one of its flat buffers."""
    return getattr(parameter, "_fsdp_flattened", False)


def version(tensor: Tensor) -> int:
    """A counter that every in-place change of the tensor raises."""
    return tensor._version


def saved_argument(node: Any, name: str, default: Any) -> Any:
    """An argument of the operation behind an autograd node, such as a power's `exponent`."""
    return getattr(node, f"_saved_{name}", default)


def load_hooks(optimizer: torch.optim.Optimizer) -> tuple[Iterable[Callable[..., Any]], ...]:
    """The hooks that run before `load_state_dict`, and those that run after it."""
    return (
        optimizer._optimizer_load_state_dict_pre_hooks.values(),
        optimizer._optimizer_load_state_dict_post_hooks.values(),
    )
