"""Convex problems with a known answer, in units and with costs that differ by many orders."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

SHAPES = {
    "square": torch.square,
    "cosh": lambda t: 2 * (t / 2).sinh().square(),
    "soft": lambda t: t.square() / (1 + (1 + t.square()).sqrt()),
    "abs": torch.abs,
    "pinball": lambda t: torch.maximum(0.9 * t, -0.1 * t),
}


class Planted(NamedTuple):
    """`excess(x)` is how far `fun(x)` is above its minimum, before the costs were rescaled."""

    fun: Callable[[Tensor], Tensor]
    x0: Tensor
    bounds: Any
    excess: Callable[[Tensor], float]


def planted(seed, shape, dtype, *, units=0.0, cost=0.0, held=0.0):
    """A sum of `shape` over rows, and a last variable that a bound holds against its cost.

    Each variable's unit and the whole objective are scaled by up to 10**units and 10**cost, either
    way. The last variable's cost is 10**held; without one it is like the others.
    """
    generator = torch.Generator().manual_seed(seed)
    size = 2 + seed % 5
    rows, answer, start = (
        torch.randn(dimensions, generator=generator, dtype=torch.float64)
        for dimensions in ((3 * size, size), size, size)
    )
    powers = 2 * torch.rand(size + 1, generator=generator, dtype=torch.float64) - 1
    unit, factor = 10 ** (units * powers[1:]), 10 ** (cost * powers[0].item())
    rows, lower = rows / size**0.5, torch.full_like(answer, -torch.inf)
    if held:
        answer[-1] = lower[-1] = 0
        start[-1] = seed % 2

    def excess(x):
        y = x / unit.to(x)
        return SHAPES[shape](rows.to(x) @ (y - answer.to(x))).sum() + bool(held) * 10**held * y[-1]

    return Planted(
        lambda x: factor * (excess(x) + seed % 3),
        (start * unit * (seed % 4 > 0)).to(dtype),
        (lower, None) if held else None,
        lambda x: excess(x.double()).item(),
    )
