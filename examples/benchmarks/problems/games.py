"""Two-player games in the plane on which gradient descent-ascent cycles or diverges."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.nn import functional as F


class Game(NamedTuple):
    """Starts are uniform in a square of half-width `box`. `zero` is the only stationary point."""

    fun: Callable
    box: float
    zero: tuple[float, float]

    def starts(self, count, seed=0):
        generator = torch.Generator().manual_seed(seed)
        return self.box * (2 * torch.rand(count, 2, generator=generator, dtype=torch.float64) - 1)


def _linear(b):
    return Game(lambda x, y: x * y + b * (x * x - y * y) / 2, 1.0, (0.0, 0.0))


def _forsaken(x, y):
    def potential(t):
        return t**2 / 4 - t**4 / 2 + t**6 / 6

    return x * (y - 0.45) + potential(x) - potential(y)


GAMES = {
    "linear, b = -0.44": _linear(-0.44),
    "linear, b = -2.07": _linear(-2.07),
    "Forsaken": Game(_forsaken, 1.5, (0.0780, 0.4119)),
    "Dirac-GAN": Game(lambda x, y: F.logsigmoid(x * y), 2.0, (0.0, 0.0)),
}
