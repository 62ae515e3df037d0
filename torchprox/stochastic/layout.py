"""How a parameter is seen as matrices, and how large their Kronecker factors are."""

import functools
import math

import torch

SIDES = {"left": -2, "right": -1}
"""Each factor's name, and the axis of a matrix on which it acts."""

_ALWAYS_WHOLE = 256  # a factor this small is cheap, however thin its matrix
_FREE_STATE = 2**19  # numbers that a factor may take even where its matrix has fewer
_MOST_BLOCKS = 32  # more, as on a vocabulary, would link too few rows to be worth their cost
_LONGEST_ROW = 2**14  # a longer one is a table or a wrapper's flat partition, and feeds no neuron
# Batches are larger on an accelerator, so there rotations are a smaller part of a step's cost.
_CPU_MAX_FACTOR, _ACCELERATOR_MAX_FACTOR = 320, 512


def default_max_factor(device: torch.device) -> int:
    return _CPU_MAX_FACTOR if device.type == "cpu" else _ACCELERATOR_MAX_FACTOR


@functools.cache
def matrix_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A vector's (length,), a matrix's (rows, columns), or (count, rows, columns) for several.

    A 3-D parameter whose first dimension is its shortest is a stack of experts. Any other is a
    convolution's kernel, with a row for each output channel.
    """
    if len(shape) < 2:
        return (math.prod(shape),)
    if len(shape) == 3 and shape[0] <= min(shape[1:]):
        return tuple(shape)
    return shape[0], math.prod(shape[1:])


def fan_in(matrices: tuple[int, ...]) -> int:
    return min(max(1, matrices[-1]), _LONGEST_ROW)


def factor_order(side: int, other: int, max_factor: int) -> int:
    """The order of the equal diagonal blocks of the factor on one side; 0 for no factor."""
    if side < 2 or other == 0:
        return 0
    if side <= min(max_factor, _ALWAYS_WHOLE):
        return side
    # A factor, which is a covariance and a basis, should not outweigh its matrix.
    largest = min(max_factor, 2 * other, max(side * other, _FREE_STATE) // (2 * side))
    order = max((size for size in range(2, largest + 1) if side % size == 0), default=0)
    return order if side <= _MOST_BLOCKS * order else 0


@functools.cache
def factor_shapes(shape: tuple[int, ...], max_factor: int) -> dict[str, tuple[int, ...]]:
    """For each side with a factor: ([count], [blocks], order, order). One block has no axis."""
    matrices = matrix_shape(shape)
    if len(matrices) == 1:
        return {}
    *count, rows, columns = matrices
    shapes = {}
    for side, length, other in (("left", rows, columns), ("right", columns, rows)):
        if order := factor_order(length, other, max_factor):
            blocks = [length // order] if order < length else []
            shapes[side] = (*count, *blocks, order, order)
    return shapes
