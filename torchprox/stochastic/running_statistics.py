"""Recomputes BatchNorm's statistics, which suit only the weights that they were gathered with."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

Batches = Iterable[Any] | Callable[[], Any]

_CALLS = 32  # of a function that runs one batch


def layers_of(model: nn.Module) -> list[Any]:
    """Those with running statistics. One in eval mode is frozen if other weights are training."""
    training = any(m.training and any(True for _ in m.parameters(False)) for m in model.modules())
    return [
        module
        for module in model.modules()
        if getattr(module, "track_running_stats", False)
        and getattr(module, "running_mean", None) is not None
        and not any(map(is_lazy, module.buffers(recurse=False)))
        and (module.training or not training)
    ]


def buffers_of(layers: list[Any]) -> list[Tensor]:
    return [buffer for layer in layers for buffer in layer.buffers(recurse=False)]


def check_batches(layers: list[Any], batches: Any) -> None:
    if batches is None and layers:
        raise ValueError(
            f"The model's {type(layers[0]).__name__} layers keep running statistics, which do not "
            "suit the averaged weights. Pass batches= to recompute them: a loader, or a function "
            "that runs one batch forward."
        )
    if not (batches is None or callable(batches) or isinstance(batches, Iterable)):
        raise TypeError(f"batches must be an iterable or a function; got {batches!r}.")


def recompute(model: nn.Module, layers: list[Any], batches: Batches) -> None:
    """Set the layers' statistics to their means over the batches."""
    device, count = layers[0].running_mean.device, 0
    with _gathering(model, layers, device):
        for count, batch in enumerate(range(_CALLS) if callable(batches) else batches, 1):
            for layer in layers:
                layer.momentum = 1 / count
            if callable(batches):
                batches()
            else:
                _forward(model, batch, device)
    if not count:
        raise ValueError("batches is empty, so the running statistics cannot be recomputed.")


def _forward(model: nn.Module, batch: Any, device: torch.device) -> None:
    def moved(value: Any) -> Any:
        return value.to(device) if isinstance(value, Tensor) else value

    if isinstance(batch, Mapping):
        model(**{key: moved(value) for key, value in batch.items()})
    else:
        model(moved(batch[0] if isinstance(batch, (list, tuple)) else batch))


@contextlib.contextmanager
def _gathering(model: nn.Module, layers: list[Any], device: torch.device) -> Iterator[None]:
    """Only `layers` train, so they see what they will see in use. Nothing else is left changed."""
    modes = [(module, module.training) for module in model.modules()]
    momenta = [layer.momentum for layer in layers]
    counts = [(b, b.clone()) for b in buffers_of(layers) if not b.is_floating_point()]
    cuda = [device] if device.type == "cuda" else []
    try:
        for module, _ in modes:
            module.training = any(module is layer for layer in layers)
        # A compiled model would compile again for each momentum.
        with torch.no_grad(), torch.random.fork_rng(cuda), torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for module, training in modes:
            module.training = training
        for layer, momentum in zip(layers, momenta):
            layer.momentum = momentum
        for buffer, saved in counts:
            buffer.copy_(saved)
