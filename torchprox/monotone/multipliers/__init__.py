"""The proximal method of multipliers."""

from torchprox.monotone.multipliers.interface import (
    ProximalMultipliers,
    lagrangian_conditions,
    minimize_multipliers,
)

__all__ = ["ProximalMultipliers", "lagrangian_conditions", "minimize_multipliers"]
