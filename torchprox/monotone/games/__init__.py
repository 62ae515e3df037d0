"""Zeros of operators, and general min-max games."""

from torchprox.monotone.games.optimizers import Extragradient, ProximalPoint
from torchprox.monotone.games.solvers import find_zero, minimax

__all__ = ["Extragradient", "ProximalPoint", "find_zero", "minimax"]
