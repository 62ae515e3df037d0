"""The proximal method of multipliers."""

from torchprox.monotone.multipliers.interface import ProximalMultipliers, minimize_multipliers

__all__ = ["ProximalMultipliers", "minimize_multipliers"]
