"""Backward passes for two linear operations, at which autograd is ten to fifty times too slow.

It transposes a sparse matrix anew in every pass. And on a CPU, its kernel for a convolution of few
channels is far slower than the same convolution with the flipped weights.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchprox.core.torch_private import func_transforms, version
from torchprox.numerics.sparse import by_rows

Linear = Callable[[Tensor], Tensor]

_PRODUCTS = {"matmul", "mv", "mm", "_sparse_mm", "__matmul__"}
_CONVOLUTIONS = {"conv1d", "conv2d", "conv3d"}
_ARGUMENTS = "input", "weight", "bias", "stride", "padding", "dilation", "groups"
_FEW_CHANNELS = 8
_REMEMBERED = 8  # matrices; a function that builds its own at each call must not fill the memory


class _WithAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Linear, adjoint: Linear) -> Tensor:
        ctx.functions = adjoint, function
        return function(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:  # type: ignore[override]
        return _WithAdjoint.apply(gradient, *ctx.functions), None, None


class _QuickAdjoints(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.was_used = False
        self._known: dict[int, tuple[Tensor, int, Linear, Linear]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        x = pair = None
        if name in _PRODUCTS and len(args) == 2 and not kwargs and _suit(args[1], args[0]):
            x, pair = args[1], self._sparse_products(args[0])
        elif name in _CONVOLUTIONS and len(args) >= 2 and _suit(*args[:2]):
            x, pair = args[0], _convolutions(func, **dict(zip(_ARGUMENTS[1:], args[1:])), **kwargs)
        if pair is None:
            return func(*args, **kwargs)
        self.was_used = True
        return _WithAdjoint.apply(x, *pair)

    def _sparse_products(self, matrix: Tensor) -> tuple[Linear, Linear] | None:
        if matrix.layout not in (torch.sparse_coo, torch.sparse_csr) or matrix.ndim != 2:
            return None
        entry = self._known.get(id(matrix))
        if entry is None or entry[1] != version(matrix):
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            entries = matrix.to_sparse_coo()
            entry = matrix, version(matrix), by_rows(entries).matmul, by_rows(entries.t()).matmul
            self._known[id(matrix)] = entry
        return entry[2:]


def _suit(x: Any, weights: Any) -> bool:
    plain = type(x) is type(weights) is Tensor and x.layout is torch.strided
    constant = plain and not (weights.requires_grad or weights.is_inference())
    return constant and x.dtype in (torch.float32, torch.float64) and not func_transforms()


def _convolutions(
    convolve: Any,
    weight: Tensor,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> tuple[Linear, Linear] | None:
    sizes = weight.shape[2:]
    if isinstance(padding, str):  # an even kernel is padded unevenly
        padding = [(n // 2 if n % 2 else n) * (padding == "same") for n in sizes]
    pads, *steps = (
        [own] * len(sizes) if isinstance(own, int) else own for own in (padding, stride, dilation)
    )
    plain = bias is None and {*steps[0], *steps[1]} == {1} and len(pads) == len(sizes)
    few = weight.is_cpu and max(len(weight) // groups, weight.shape[1]) <= _FEW_CHANNELS
    if not (plain and few and all(pad < size for pad, size in zip(pads, sizes))):
        return None
    flipped = weight.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1)
    flipped = flipped.flip([*range(2, weight.ndim)])
    rest = [size - 1 - pad for pad, size in zip(pads, sizes)]
    return (
        functools.partial(convolve, weight=weight, padding=pads, groups=groups),
        functools.partial(convolve, weight=flipped, padding=rest, groups=groups),
    )


def with_quick_adjoints(function: Any) -> Any:
    """The mode slows every other operation, so it ends after a call that had no use for it."""
    mode, is_useful = _QuickAdjoints(), True

    def call(*arguments: Any) -> Any:
        nonlocal is_useful
        if not (is_useful and torch.is_grad_enabled()) or torch.is_autocast_enabled("cpu"):
            return function(*arguments)
        with mode:
            output = function(*arguments)
        is_useful = mode.was_used
        return output

    return call
