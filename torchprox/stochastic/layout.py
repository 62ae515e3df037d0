"""Arranges parameters so that one kernel serves many.

Equally shaped parameters form a stack, and stacks that share their options form a chunk, whose
state lies in flat buffers. Elementwise work is done per chunk and matrix work per stack.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core import distributed

PROBE_STRIDE = 7
"""In a large matrix, only every seventh column feeds the step size's scalar estimates."""

_LARGE_MATRIX = 2**15
_CPU_CHUNK = 2**19  # fits the cache
_ACCELERATOR_CHUNK = 2**26  # bounds the temporaries


def matrix_shape(parameter: Tensor) -> tuple[int, int]:
    """The whole parameter as a real matrix: its first dimension by all the others."""
    shape = (*parameter.shape, 2) if parameter.is_complex() else (*parameter.shape,)
    return (shape[0], math.prod(shape[1:])) if shape else (1, 1)


def own_rows(parameter: Tensor) -> slice:
    if distributed.is_dtensor(parameter):
        return distributed.shard_rows(parameter)
    return slice(0, matrix_shape(parameter)[0])


@dataclass(frozen=True)
class ChunkPlan:
    group: int
    probe_stride: int
    stacks: list[list[Tensor]]


def plan_chunks(groups: list[list[Tensor]]) -> list[ChunkPlan]:
    """The plan depends on whole shapes alone, so every rank makes the same one."""
    kinds: dict[tuple, dict[torch.Size, list[Tensor]]] = defaultdict(lambda: defaultdict(list))
    for index, parameters in enumerate(groups):
        for parameter in parameters:
            rows, columns = matrix_shape(parameter)
            large = rows * columns > _LARGE_MATRIX and columns >= PROBE_STRIDE
            kind = index, PROBE_STRIDE if large else 1, parameter.dtype, parameter.device
            kinds[kind][parameter.shape].append(parameter)
    plans = []
    for (index, stride, _, device), by_shape in kinds.items():
        limit = _CPU_CHUNK if device.type == "cpu" else _ACCELERATOR_CHUNK
        room = -1
        for shape, parameters in by_shape.items():
            for parameter in parameters:
                if parameter.numel() > room:
                    plans.append(ChunkPlan(index, stride, []))
                    room = limit
                stacks = plans[-1].stacks
                if not stacks or stacks[-1][0].shape != shape:
                    stacks.append([])
                stacks[-1].append(parameter)
                room -= parameter.numel()
    return plans


class Partition:
    """Views of a flat buffer as consecutive arrays of given shapes."""

    def __init__(self, shapes: list[tuple[int, ...]]) -> None:
        self._views = []
        self.size = 0
        for shape in shapes:
            strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            self._views.append((shape, strides, self.size))
            self.size += math.prod(shape)

    def __call__(self, flat: Tensor) -> list[Tensor]:
        """`flat` must start at the start of its storage."""
        return [flat.as_strided(*view) for view in self._views]
