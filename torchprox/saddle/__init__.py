"""Bilinear saddle problems: min over w, max over v, of f(w) + <w, A v> - h(v).

Start at `interface.py`, then at `automatic.py`, which chooses a method. Each method's iteration is
one function:

- `classic.py` is BAXG as published, and `baxg.py` our version; see `_attempt` in each. Both solve
  the problem in `subproblem.py`.
- `primal_dual.py` has Halpern PDHG (`iterate`) and the accelerated primal-dual method (`_attempt`).
- `interior.py` runs `numerics.interior_point.InteriorPoint.step`.
- `baselines.py` has the two methods that the BAXG paper compares itself with.
- `batched.py` solves many problems at once.

`base.py` is the loop around a method's iteration. `optimality.py`, `certificate.py` and
`structure.py` judge a point, a ray and the functions, with one code for one problem and a batch.
"""

from torchprox.saddle.interface import BAXG, solve_saddle
from torchprox.saddle.operator import LinearOperator, as_operator
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.solve import solve_real

__all__ = ["BAXG", "LinearOperator", "SaddleOptions", "as_operator", "solve_real", "solve_saddle"]
