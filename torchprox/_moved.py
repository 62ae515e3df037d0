"""A pickle names each class's module, so the paths of earlier releases must stay importable."""

import importlib
import sys

_MOVED = {
    "core.batch": "layers.batch",
    "monotone": "games",
    "monotone.games": "games",
    "monotone.games.fields": "games.fields",
    "monotone.games.optimizers": "games.optimizers",
    "monotone.games.solvers": "games.solvers",
    "monotone.multipliers": "multipliers",
    "monotone.multipliers.interface": "multipliers.interface",
    "solvers": "minimize.interface",
}

for old, new in _MOVED.items():
    sys.modules[f"torchprox.{old}"] = importlib.import_module(f"torchprox.{new}")
