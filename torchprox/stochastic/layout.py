"""How a parameter is seen as matrices, and how large their Kronecker factors are."""

import functools
import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

SIDES = {"left": -2, "right": -1}
"""Each factor's name, and the axis of a matrix on which it acts."""

_ALWAYS_WHOLE = 256  # a factor this small is cheap, however thin its matrix
_FREE_STATE = 2**19  # numbers that a factor may take even where its matrix has fewer
_MOST_BLOCKS = 32  # more, as on a vocabulary, would link too few rows to be worth their cost
_LONGEST_ROW = 2**14  # a longer one is a table or a wrapper's flat partition, and feeds no neuron
_ACCELERATOR_ORDER = 256  # beyond it, a rotation in bfloat16 costs more than its memory traffic
_CPU_ORDERS = 32, 320  # even the least keeps most of the gain over the diagonal metric
_CPU_SMALL = 2**20  # entries in dense layers; so few gain more by the largest order than it costs
_CPU_BUDGET = 2**27  # for more: those entries times the order
_CPU_LARGEST = 2**25  # of those entries; a model with more is fine-tuned, and gains nothing by them


def default_max_factor(device: torch.device, parameters: Iterable[Tensor]) -> int:
    """On a CPU a larger model has a smaller batch, whose passes the rotations would dwarf.

    Convolutions do not count, since their passes use each weight many times. Nor do long tables.
    """
    if device.type != "cpu":
        return _ACCELERATOR_ORDER
    trained = (p for p in parameters if not is_lazy(p) and (p.requires_grad or p.grad is not None))
    dense = sum(p.numel() for p in trained if p.ndim == 2 and len(p) <= _LONGEST_ROW)
    least, most = _CPU_ORDERS
    if dense > _CPU_LARGEST:
        return 1
    return most if dense <= _CPU_SMALL else max(_CPU_BUDGET // dense, least)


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
