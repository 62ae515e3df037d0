"""Keeps an enclosing `autocast` on the user's function and off the algorithm's own arithmetic."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _autocasting(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def autocast_eps(device: torch.device) -> float:
    """The machine epsilon of the autocast in force; 0 without one."""
    return torch.finfo(torch.get_autocast_dtype(device.type)).eps if _autocasting(device) else 0.0


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Record no graph, and suspend autocast."""
    suspend = _autocasting(device)
    with (
        torch.no_grad(),
        torch.autocast(device.type, enabled=False) if suspend else contextlib.nullcontext(),
    ):
        yield


def with_callers_autocast(function: _Function, device: torch.device) -> _Function:
    """Bind `function` to the autocast state in force now."""
    if not _autocasting(device):
        return function
    dtype = torch.get_autocast_dtype(device.type)

    @functools.wraps(function)
    def bound(*args: Any, **kwargs: Any) -> Any:
        with torch.autocast(device.type, dtype, cache_enabled=False):
            return function(*args, **kwargs)

    return cast(_Function, bound)
