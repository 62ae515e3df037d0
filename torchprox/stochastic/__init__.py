"""The minibatch optimizers. Start reading at `step.py`, which shows one iteration of any of them.

`direction.py` holds the direction that they share. Their rules for the step are in `step_size.py`,
`trust_region.py` and `proximal_point.py`. The other files keep the state, and batch the work.
"""

from torchprox.stochastic.optimizer import StochasticBundle
from torchprox.stochastic.proximal_point import StochasticProximalPoint
from torchprox.stochastic.trust_region import StochasticTrustRegion

__all__ = ["StochasticBundle", "StochasticProximalPoint", "StochasticTrustRegion"]
