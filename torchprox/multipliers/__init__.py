"""The proximal method of multipliers, for minimising under constraints.

Start at `MultiplierMethod._proximal_step` in `method.py`, which is Combettes and Pennanen's
Algorithm 4.1. `lagrangian.py` has the function that it minimises. Our additions are the rule for
gamma in `gamma.py`, the Newton steps in `newton.py`, and the variant for noisy batches in
`minibatch.py`. `checks.py` has the test behind each status, `program.py` evaluates the user's
functions, and `interface.py` has the public names.
"""

from torchprox.multipliers.interface import (
    ProximalMultipliers,
    lagrangian_conditions,
    minimize_multipliers,
)

__all__ = ["ProximalMultipliers", "lagrangian_conditions", "minimize_multipliers"]
