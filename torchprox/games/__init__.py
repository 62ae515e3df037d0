"""Zeros of operators, and general min-max games.

Start at `ProximalPointMethod._cycle` in `proximal_point.py`, which is the paper's Algorithm 1.1, or
at `ExtragradientMethod._attempt` in `extragradient.py`. `resolvent.py` solves the proximal point
method's implicit step, and `base.py` has the test for success that both methods use. `fields.py`
turns a user's function into an operator F. The public names are in `solvers.py` and
`optimizers.py`.
"""

from torchprox.games.fields import Resolvent
from torchprox.games.optimizers import Extragradient, ProximalPoint
from torchprox.games.solvers import find_zero, minimax

__all__ = ["Extragradient", "ProximalPoint", "Resolvent", "find_zero", "minimax"]
