"""What one round of kernels works on: a whole stack, or some rows of a lone large tensor.

All of a piece's tensors are flat, real and in the state's dtype.
"""

import math
import weakref
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.core.space import real_view
from torchprox.core.torch_private import flatten, unflatten
from torchprox.stochastic.stacks import Run, Stack

CPU_ENTRIES = 2**17  # for each thread, so that a piece stays in the cache
ACCELERATOR_ENTRIES = 30 * 2**20  # keeps the temporaries under 1 GB
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


class Block(NamedTuple):
    """Where a run's matrices lie in a piece."""

    run: Run
    start: int
    size: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @staticmethod
    def at(run: Run, start: int, shape: tuple[int, ...]) -> "Block":
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return Block(run, start, math.prod(shape), shape, strides)

    def matrices(self, flat: Tensor) -> Tensor:
        return flat.as_strided(self.shape, self.strides, flat.storage_offset() + self.start)

    def by_member(self, flat: Tensor) -> Tensor:
        """With a row for each member. `flat` may have a leading axis."""
        length = self.size // self.run.length
        shape, strides = (*flat.shape[:-1], self.run.length, length), (*flat.stride()[:-1], length)
        return flat.as_strided(shape, (*strides, 1), flat.storage_offset() + self.start)


class Piece:
    """`rows` is the part of a lone tensor's first dimension, if not all. `key` names the stack."""

    def __init__(self, stack: Stack, rows: slice | None = None) -> None:
        self.stack: Stack = weakref.proxy(stack)  # a cycle would keep a discarded state in memory
        self.key, self.rows, self.size = id(stack), rows, 0
        self.blocks: list[Block] = []
        for run in stack.runs:
            shape = run.stacked(run.spec.local_matrices)
            shape = (rows.stop - rows.start, *shape[1:]) if rows else shape
            self.blocks.append(block := Block.at(run, self.size, shape))
            self.size += block.size
        self._start = rows.start * self.blocks[0].strides[0] if rows else 0
        self._orders = {run: _order(stack.parameters[run.first]) for run in stack.runs}
        self._reordered = len(stack.members) > 1 and any(self._orders.values())

    def gradient(self) -> Tensor:
        """Read only."""
        return self._gather(self.stack.gradients)

    def weights(self) -> Tensor:
        """Read only."""
        return self._gather(self._parameters())

    def entry(self, key: str, changes: bool = True) -> Tensor:
        flat = self.stack.entry(key, changes=changes)
        return flat[self._start : self._start + self.size] if self.rows else flat

    def scale(self, flat: Tensor, factors: Tensor | float) -> Tensor:
        """Multiply in place, by one factor or by one for each member."""
        if not isinstance(factors, Tensor) or factors.numel() == 1:
            return flat.mul_(factors)
        own = factors.unsqueeze(1).split_with_sizes([block.run.length for block in self.blocks])
        for block, factor in zip(self.blocks, own):
            block.by_member(flat).mul_(factor)
        return flat

    def add_scaled(self, flat: Tensor, other: Tensor, factors: Tensor | float) -> None:
        """Add `other` in place, times one factor or one for each member."""
        if not isinstance(factors, Tensor):
            flat.add_(other, alpha=factors)
        elif factors.numel() == 1:
            flat.addcmul_(other, factors)
        else:
            flat.add_(self.scale(other.clone(), factors))

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> Tensor:
        """Inner products, with a row for each pair and a column for each member."""
        if len(self.stack.members) == 1:
            return torch.stack([a.dot(b) for a, b in pairs]).unsqueeze(1)
        if len(pairs) > 1 and self.size > CPU_ENTRIES // 2:
            return torch.cat([self.dots(pair) for pair in pairs])
        products = pairs[0][0].new_empty(len(pairs), self.size)
        for (a, b), product in zip(pairs, products):
            torch.mul(a, b, out=product)
        return self.sums(products)

    def sums(self, flat: Tensor) -> Tensor:
        """Of each member's entries. `flat` may have a leading axis."""
        return torch.cat([block.by_member(flat).sum(-1) for block in self.blocks], -1)

    def move(self, direction: Tensor, steps: Tensor | None, rate: float) -> None:
        """Subtract `rate * steps * direction` from the parameters. It may spoil `direction`."""
        parameters, is_16_bit = self._own_rows(self._parameters()), self.stack.spec.is_16_bit
        if len(parameters) == 1 and steps is not None and not is_16_bit:
            (weights,) = parameters
            weights.addcmul_(direction.view(weights.shape), steps.view(()), value=-rate)
            return
        if steps is not None:
            self.scale(direction, steps)
        if is_16_bit:
            self.set_weights(self.exact_weights().add_(direction, alpha=-rate))
        else:
            torch._foreach_add_(parameters, self._scatter(direction, parameters), alpha=-rate)

    def exact_weights(self) -> Tensor:
        """A copy of the weights, with what 16-bit parameters could not hold of their updates."""
        if not self.stack.spec.is_16_bit:
            return self.weights().clone()
        return self.weights().add_(self.entry("remainder", changes=False))

    def set_weights(self, weights: Tensor) -> None:
        parameters = self._own_rows(self._parameters())
        rounded = weights.to(parameters[0].dtype)
        torch._foreach_copy_(parameters, self._scatter(rounded, parameters))
        if self.stack.spec.is_16_bit:
            torch.sub(weights, rounded, out=self.entry("remainder"))

    def _parameters(self) -> list[Tensor]:
        parameters = self.stack.parameters
        return parameters if self.stack.spec.plain else [*map(real_view, parameters)]

    def _own_rows(self, tensors: list[Tensor]) -> list[Tensor]:
        return [tensors[0][self.rows]] if self.rows else tensors

    def _gather(self, tensors: list[Tensor]) -> Tensor:
        if self._reordered:  # else each channels-last tensor would take a launch
            runs = [(run.of(tensors), order) for run, order in self._orders.items()]
            tensors = [t for own, order in runs for t in ([torch.cat(own)] if order else own)]
        flat, dtype = flatten(self._own_rows(tensors)), self.stack.spec.dtype
        return flat if flat.dtype is dtype else flat.to(dtype)

    def _scatter(self, flat: Tensor, tensors: list[Tensor]) -> list[Tensor]:
        """Parts of `flat` with the tensors' shapes and strides, which keep `_foreach` fast."""
        parts = unflatten(flat, tensors)
        for block in self.blocks if self._reordered else ():
            if order := self._orders[block.run]:
                first, length = block.run.first, block.run.length
                joined = block.by_member(flat).view(-1, *tensors[first].shape[1:])
                parts[first : first + length] = joined.contiguous(memory_format=order).chunk(length)
        return parts


def _order(parameter: Tensor) -> torch.memory_format | None:
    """The memory format, if it is channels-last."""
    order = None if parameter.is_complex() else _CHANNELS_LAST.get(parameter.ndim)
    is_last = (
        order and not parameter.is_contiguous() and parameter.is_contiguous(memory_format=order)
    )
    return order if is_last else None


def pieces_of(stack: Stack) -> list[Piece]:
    if (pieces := stack.views.get(Piece)) is None:
        pieces = stack.views[Piece] = [Piece(stack, rows) for rows in _cuts(stack) or [None]]
    return pieces


def _cuts(stack: Stack) -> list[slice | None]:
    """A proximal map needs the whole tensor, and rotations across ranks need all in step."""
    spec, on_cpu = stack.spec, stack.spec.device.type == "cpu"
    shape = spec.local_matrices
    most = CPU_ENTRIES * torch.get_num_threads() if on_cpu else ACCELERATOR_ENTRIES
    whole = len(stack.members) > 1 or stack.group.get("prox") is not None
    if whole or math.prod(shape) <= most or (spec.shards and spec.factors):
        return []
    linked = spec.factors["left"][-1] if len(shape) == 2 and "left" in spec.factors else 1
    rows = linked * math.ceil(shape[0] / linked / math.ceil(math.prod(shape) / most))
    cuts: list[slice | None] = [
        slice(row, min(row + rows, shape[0])) for row in range(0, shape[0], rows)
    ]
    return cuts if len(cuts) > 1 else []


def total(stack: Stack, function: Callable[[Piece], Tensor]) -> Tensor:
    """The sum of a function over a stack's pieces."""
    return add_up(map(function, pieces_of(stack)))


def add_up(parts: Iterable[Tensor]) -> Tensor:
    parts = [*parts]
    return parts[0] if len(parts) == 1 else torch.stack(parts).sum(0)
