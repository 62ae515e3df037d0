"""Proximal-family optimizers for PyTorch.

The names here and in `torchprox.prox` are the public interface. Every other module is private.
"""

from torchprox import _moved, prox  # noqa: F401
from torchprox.bundle import Envelope, ProximalBundle, moreau_envelope
from torchprox.core.result import Evaluations, Iteration, Result, Status
from torchprox.games import Extragradient, ProximalPoint, Resolvent, find_zero, minimax
from torchprox.minimize import minimize
from torchprox.monitor import TensorBoardLogger
from torchprox.multipliers import ProximalMultipliers
from torchprox.saddle import BAXG, LinearOperator, solve_saddle
from torchprox.stochastic import StochasticBundle, StochasticProximalPoint, StochasticTrustRegion
from torchprox.trust_region import LevenbergMarquardt, TrustRegion, least_squares

__version__ = "0.1.0"

__all__ = [
    "BAXG",
    "Envelope",
    "Evaluations",
    "Extragradient",
    "Iteration",
    "LevenbergMarquardt",
    "LinearOperator",
    "ProximalBundle",
    "ProximalMultipliers",
    "ProximalPoint",
    "Resolvent",
    "Result",
    "Status",
    "StochasticBundle",
    "StochasticProximalPoint",
    "StochasticTrustRegion",
    "TensorBoardLogger",
    "TrustRegion",
    "find_zero",
    "least_squares",
    "minimax",
    "minimize",
    "moreau_envelope",
    "prox",
    "solve_saddle",
]
