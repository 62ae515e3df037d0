"""Arranges parameters so that one kernel serves many.

Equally shaped parameters form a stack, and stacks that share their options form a chunk, whose
state lies in flat buffers. Elementwise work is done per chunk and matrix work per stack.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core import distributed
from torchprox.core.space import real_view

PROBE_STRIDE = 7
"""In a large matrix, only every seventh column feeds the step size's scalar estimates."""

SMALL_MATRIX = 2**15
"""Up to this many entries, launching a kernel costs more than its arithmetic."""

_CPU_CHUNK = 2**18  # fits the cache
_ACCELERATOR_CHUNK = 2**24  # bounds the temporaries


def matrix_shape(parameter: Tensor) -> tuple[int, int]:
    """The whole parameter as a real matrix: its first dimension by all the others."""
    shape = (*parameter.shape, 2) if parameter.is_complex() else (*parameter.shape,)
    return (shape[0], math.prod(shape[1:])) if shape else (1, 1)


def own_rows(parameter: Tensor) -> slice:
    if distributed.is_dtensor(parameter):
        return distributed.shard_rows(parameter)
    return slice(0, matrix_shape(parameter)[0])


def real_shape(parameter: Tensor) -> tuple[int, ...]:
    return tuple(real_view(parameter.detach()).shape)


def state_dtype(parameter: Tensor) -> torch.dtype:
    return torch.promote_types(parameter.dtype.to_real(), torch.float32)


@dataclass(frozen=True)
class ChunkPlan:
    """`joined` is the step count at which these parameters got their state."""

    group: int
    joined: int
    probe_stride: int
    stacks: list[list[Tensor]]

    @property
    def shapes(self) -> list[tuple[int, int, int]]:
        """Of this rank's part of each stack."""
        rows = [own_rows(stack[0]) for stack in self.stacks]
        return [
            (len(stack), own.stop - own.start, matrix_shape(stack[0])[1])
            for stack, own in zip(self.stacks, rows)
        ]


def plan_chunks(groups: list[list[Tensor]], joined: Mapping[Tensor, int]) -> list[ChunkPlan]:
    """The plan depends on whole shapes alone, so every rank makes the same one."""
    kinds: dict[tuple, dict[torch.Size, list[Tensor]]] = defaultdict(lambda: defaultdict(list))
    for index, parameters in enumerate(groups):
        for parameter in parameters:
            rows, columns = matrix_shape(parameter)
            stride = PROBE_STRIDE if rows * columns > SMALL_MATRIX and columns > 1 else 1
            kind = index, joined[parameter], stride, parameter.dtype, parameter.device
            kinds[kind][parameter.shape].append(parameter)
    plans = []
    for (index, step, stride, _, device), by_shape in kinds.items():
        limit = _CPU_CHUNK if device.type == "cpu" else _ACCELERATOR_CHUNK
        room = -1
        for shape, parameters in by_shape.items():
            for parameter in parameters:
                if parameter.numel() > room:
                    plans.append(ChunkPlan(index, step, stride, []))
                    room = limit
                stacks = plans[-1].stacks
                if not stacks or stacks[-1][0].shape != shape:
                    stacks.append([])
                stacks[-1].append(parameter)
                room -= parameter.numel()
    return plans


def carve(flat: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """Views of a flat buffer as consecutive arrays of the given shapes."""
    pieces = flat.split_with_sizes([math.prod(shape) for shape in shapes])
    return [piece.view(shape) for piece, shape in zip(pieces, shapes)]


class Workspace:
    """Scratch memory that the chunks use in turn, sized for the largest."""

    def __init__(self, plans: list[ChunkPlan]) -> None:
        sizes: dict[tuple, int] = defaultdict(int)
        for plan in plans:
            kind = self._kind(plan)
            sizes[kind] = max(sizes[kind], sum(map(math.prod, plan.shapes)))
        self._buffers = {
            (dtype, device): [torch.zeros(size, dtype=dtype, device=device) for _ in range(2)]
            for (dtype, device), size in sizes.items()
        }

    @staticmethod
    def _kind(plan: ChunkPlan) -> tuple[torch.dtype, torch.device]:
        return state_dtype(plan.stacks[0][0]), plan.stacks[0][0].device

    def buffers(self, plan: ChunkPlan) -> list[Tensor]:
        size = sum(map(math.prod, plan.shapes))
        return [buffer[:size] for buffer in self._buffers[self._kind(plan)]]
