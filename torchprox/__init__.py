"""Proximal-family optimizers for PyTorch."""

import importlib
from typing import Any

_HOMES = {
    "Evaluations": "core.result",
    "Iteration": "core.result",
    "Result": "core.result",
    "Status": "core.result",
    "TensorBoardLogger": "monitor",
    "StochasticBundle": "stochastic",
    "ProximalBundle": "bundle",
    "moreau_envelope": "bundle",
    "TrustRegion": "trust_region",
    "ProximalMultipliers": "monotone.multipliers",
    "BAXG": "saddle",
    "LinearOperator": "saddle",
    "solve_saddle": "saddle",
    "Extragradient": "monotone.games",
    "ProximalPoint": "monotone.games",
    "find_zero": "monotone.games",
    "minimax": "monotone.games",
    "minimize": "solvers",
}


def __getattr__(name: str) -> Any:
    if name == "prox":
        return importlib.import_module("torchprox.prox")
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"torchprox.{_HOMES[name]}"), name)
