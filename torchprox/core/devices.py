"""Small things that differ on an accelerator."""

import contextlib
import functools
from collections.abc import Iterator

import torch
from torch import Tensor


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def constant(values: float | tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers that are sent to the device once, since sending makes the host wait. Read only."""
    return torch.tensor(values, dtype=dtype).to(device)


@contextlib.contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Turn TensorFloat-32 off, whose three digits are too few to factorise a Gram matrix."""
    if device.type != "cuda":
        yield
        return
    matmul = torch.backends.cuda.matmul
    name, exact = (
        ("fp32_precision", "ieee") if hasattr(matmul, "fp32_precision") else ("allow_tf32", False)
    )
    before = getattr(matmul, name)
    setattr(matmul, name, exact)
    try:
        yield
    finally:
        setattr(matmul, name, before)


def refuse_graph_capture(name: str) -> None:
    """A captured step would replay the step count and the branches of the one that was recorded."""
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            f"{name}.step cannot be captured in a CUDA graph. Capture the forward and backward "
            "passes alone, and call step outside the graph."
        )


def like(tensor: Tensor, other: Tensor) -> Tensor:
    """`tensor.to(other)`, but quicker where there is nothing to do."""
    same = tensor.dtype is other.dtype and tensor.device == other.device
    return tensor if same else tensor.to(other)
