"""Bilinear saddle problems: min over w, max over v, of f(w) + <w, A v> - h(v)."""

from torchprox.saddle.interface import BAXG, solve_saddle
from torchprox.saddle.operator import LinearOperator

__all__ = ["BAXG", "LinearOperator", "solve_saddle"]
