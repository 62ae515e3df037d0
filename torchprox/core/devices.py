"""Small things that differ on an accelerator."""

import functools

import torch
from torch import Tensor


def send(values: Tensor, device: torch.device) -> Tensor:
    """Copy from the CPU without making the host wait. On MPS that could read freed memory."""
    if device.type == "cpu" or not values.is_cpu:
        return values.to(device)
    pinned = values.pin_memory() if device.type == "cuda" and torch.cuda.is_available() else values
    return pinned.to(device, non_blocking=device.type != "mps")


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def constant(values: float | tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers that are sent to the device once. Read only."""
    return send(torch.tensor(values, dtype=dtype, device="cpu"), device)


@functools.cache
def multiplies_in_bfloat16(device: torch.device) -> bool:
    """Whether the device has matrix units for it. "meta" counts costs for one that has."""
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.get_device_capability(device)[0] >= 8
    return device.type in ("xpu", "meta")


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
