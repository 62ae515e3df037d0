"""Trust-region methods: Newton, Levenberg-Marquardt, and proximal quasi-Newton.

Start at `TrustRegionIteration.step` in `iteration.py`. It is the one iteration that all of them
run, on one problem or on a batch. The other files plug into it:

- `subproblem.py` and `model.py` find a step within the radius and the bounds.
- `newton.py` is `TrustRegion`, with Hessian products from `curvature.py` and `pairs.py`.
- `fitting/` is least squares, and `composite.py` is `minimize(prox=)`.
- `batched/` gets and factorises the derivatives of a batch.
- `second_order.py` and `plateau.py` check a point before it is called a solution.

Code outside this package imports only the names that are listed here.
"""

from torchprox.trust_region.batched.runs import BatchedMinimize, BatchedZero
from torchprox.trust_region.fitting.interface import LevenbergMarquardt, least_squares
from torchprox.trust_region.inner import WarmStart, escape_saddle, minimize_inexactly, warm_start
from torchprox.trust_region.interface import TrustRegion, smooth_method
from torchprox.trust_region.model import free_mask
from torchprox.trust_region.options import CURVATURES, CompositeOptions, TrustRegionOptions

__all__ = [
    "CURVATURES",
    "BatchedMinimize",
    "BatchedZero",
    "CompositeOptions",
    "LevenbergMarquardt",
    "TrustRegion",
    "TrustRegionOptions",
    "WarmStart",
    "escape_saddle",
    "free_mask",
    "least_squares",
    "minimize_inexactly",
    "smooth_method",
    "warm_start",
]
