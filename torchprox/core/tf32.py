"""TensorFloat-32, in which CUDA may multiply float32 tensors with only three digits."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

from torchprox.core.result import Status

CUDNN_NODES = "Convolution", "CudnnRnn"
"""Parts of the names of the autograd nodes whose kernels use it by default."""

_SHORT_OF_TOL = Status.STALLED, Status.PRECISION_LIMIT, Status.MAX_ITER, Status.MAX_EVALS


def _is_on(operation: Any) -> bool:
    """Since torch 2.9, reading `allow_tf32` can raise."""
    precision = getattr(operation, "fp32_precision", None)
    return operation.allow_tf32 if precision is None else precision == "tf32"


@contextlib.contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Turn it off for matrix products, as a Gram matrix's factorisation needs."""
    backends, matmul = torch.backends, torch.backends.cuda.matmul
    with contextlib.ExitStack() as undo:
        if device.type == "cuda" and hasattr(matmul, "fp32_precision"):
            # A level shows its parent's setting if it has none, and writing that back would cut it
            # off. From the top down, each level that still shows "tf32" has that as its own.
            for level in (backends, backends.cudnn, matmul):
                if _is_on(matmul) and _is_on(level):
                    level.fp32_precision = "ieee"  # type: ignore[union-attr]
                    undo.callback(setattr, level, "fp32_precision", "tf32")
        elif device.type == "cuda" and matmul.allow_tf32:
            undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            matmul.allow_tf32 = False
        yield


def advice(status: Status, device: torch.device, dtype: torch.dtype, uses_cudnn: bool) -> str:
    """An addition to the message of a run that it may have stopped short.

    It is not turned off for the user, since `torch.backends.cudnn.flags` raises meanwhile.
    """
    if status not in _SHORT_OF_TOL or dtype is not torch.float32:
        return ""
    cudnn, fixes = torch.backends.cudnn, []
    if uses_cudnn and _is_on(getattr(cudnn, "conv", cudnn)):
        fixes.append("torch.backends.cudnn.allow_tf32 = False")
    if device.type == "cuda" and _is_on(torch.backends.cuda.matmul):
        fixes.append("torch.backends.cuda.matmul.allow_tf32 = False")
    if not fixes:
        return ""
    return (
        " On CUDA this function's products are rounded to TF32, which has three digits; there, set "
        f"{' and '.join(fixes)}."
    )
