"""Makes a closure the same function at every call within one step."""

import contextlib
import warnings
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.core.distributed import is_fully_sharded


class Replay:
    """Repeats the first call's random numbers, and keeps only its update of running statistics.

    An optimizer is given parameters and no modules, so the layers that keep running statistics are
    noted as they run during the very first call.
    """

    def __init__(self, devices: list[torch.device]) -> None:
        self._devices = {device for device in devices if device.type in ("cuda", "mps", "xpu")}
        self._layers: weakref.WeakSet[nn.Module] | None = None
        self._sharded: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        self._random_before: list[tuple[torch.device, Tensor]] = []
        self._random_after: list[tuple[torch.device, Tensor]] = []
        self._statistics: list[tuple[Tensor, Tensor]] = []

    @contextlib.contextmanager
    def call(self) -> Iterator[None]:
        """Surrounds one call of the closure."""
        if not self._random_before:
            self._random_before = self._get_random()
            with self._noting_layers() if self._layers is None else contextlib.nullcontext():
                yield
            return
        if not self._random_after:  # only now, since many steps make just one call
            self._random_after = self._get_random()
            self._statistics = [
                (buffer, buffer.clone())
                for layer in self._layers or ()
                for buffer in layer.buffers(recurse=False)
            ]
        self._set_random(self._random_before)
        yield

    def end_step(self) -> None:
        """Leave generators and statistics as the step's first call left them."""
        if self._random_after:
            self._set_random(self._random_after)
            for module in self._sharded:  # a call with no backward pass leaves stale weights there
                module.reshard()  # type: ignore[operator]
        for buffer, saved in self._statistics:
            buffer.data.copy_(saved)
        self._random_before, self._random_after, self._statistics = [], [], []

    @contextlib.contextmanager
    def _noting_layers(self) -> Iterator[None]:
        layers: weakref.WeakSet[nn.Module] = weakref.WeakSet()

        def note(module: nn.Module, _: Any) -> None:
            if not torch.compiler.is_compiling():
                layers.update(m for m in module.modules() if hasattr(m, "track_running_stats"))
                self._sharded.update([module] * is_fully_sharded(module))

        with nn.modules.module.register_module_forward_pre_hook(note), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*global hooks on modules.*")
            yield
        self._layers = layers

    def _get_random(self) -> list[tuple[torch.device, Tensor]]:
        """With every GPU, since one may hold only frozen layers, or offloaded ones."""
        count = torch.cuda.device_count() if torch.cuda.is_initialized() else 0
        devices = {*self._devices, *(torch.device("cuda", index) for index in range(count))}
        states = [(device, getattr(torch, device.type).get_rng_state(device)) for device in devices]
        return [(torch.device("cpu"), torch.get_rng_state()), *states]

    def _set_random(self, states: list[tuple[torch.device, Tensor]]) -> None:
        torch.set_rng_state(states[0][1])
        for device, state in states[1:]:
            getattr(torch, device.type).set_rng_state(state, device)
