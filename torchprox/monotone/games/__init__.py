"""Zeros of operators, and general min-max games."""

from torchprox.monotone.games.fields import Resolvent
from torchprox.monotone.games.optimizers import Extragradient, ProximalPoint
from torchprox.monotone.games.solvers import find_zero, minimax

__all__ = ["Extragradient", "ProximalPoint", "Resolvent", "find_zero", "minimax"]
