"""Puts the averaged weights into a model, for a while or for good."""

import contextlib
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from torchprox.core import distributed
from torchprox.core.space import real_view
from torchprox.optim.checkpoint import Entries
from torchprox.stochastic import average, running_statistics
from torchprox.stochastic.running_statistics import Batches
from torchprox.stochastic.state import finite_part


@contextlib.contextmanager
def averaged(
    states: Mapping[Tensor, Entries], model: nn.Module | None, batches: Batches | None, keep: bool
) -> Iterator[None]:
    """Swap the averages in. They are swapped out after an error, and at the end unless `keep`."""
    layers = [] if model is None else running_statistics.layers_of(model)
    running_statistics.check_batches(layers, batches)
    tensors = [*states, *running_statistics.buffers_of(layers)]
    with torch.no_grad():
        saved = [real_view(tensor).clone() for tensor in tensors]
    restore = True
    try:
        with _changing_weights(model):
            for parameter, state in states.items():
                real_view(parameter).copy_(average.value(parameter, state))
        if model is not None and layers and batches is not None:
            running_statistics.recompute(model, layers, batches)
        yield
        restore = not keep
    finally:
        with _changing_weights(model):
            if restore:
                for tensor, before in zip(tensors, saved):
                    real_view(tensor).copy_(before)
            else:
                _restart_averages(states)


def _restart_averages(states: Mapping[Tensor, Entries]) -> None:
    for parameter, state in states.items():
        for key in state.keys() & {"anchor", "slow"}:
            real_view(state[key]).copy_(finite_part(real_view(parameter)))
        if "remainder" in state:
            real_view(state["remainder"]).zero_()


@contextlib.contextmanager
def _changing_weights(model: nn.Module | None) -> Iterator[None]:
    """Drops the copies of the weights that FSDP2 and autocast keep after a forward pass."""
    distributed.reshard(model)
    torch.clear_autocast_cache()
    with torch.no_grad():
        yield
