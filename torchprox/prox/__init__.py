"""Projections and proximal maps.

A proximal map gives a solver a constraint or a nonsmooth term r. It is called as `p(x, step)`, and
returns::

    the y that minimises  r(y) + |y - x|^2 / (2 step)

For a set, r is 0 inside and infinite outside, so the map is the projection and ignores `step`.
`p.value(x)` is r(x), and is always 0 for a set. Solvers also accept any callable of your own with
that form. A map's parameters may be numbers or tensors, and follow `x` to its device and dtype.

Parikh and Boyd derive these maps in chapter 6 of *Proximal Algorithms*,
https://web.stanford.edu/~boyd/papers/prox_algs.html.

Example:
    >>> import torch
    >>> from torchprox import prox
    >>> prox.L1(1.0)(torch.tensor([3.0, 0.5]), 1.0)
    tensor([2., 0.])
    >>> prox.Simplex()(torch.tensor([1.0, 1.0]), 1.0)
    tensor([0.5000, 0.5000])
"""

from torchprox.prox.penalties import L1, GroupL1, Hinge, NuclearNorm, Poisson
from torchprox.prox.sets import Affine, Ball, Box, Halfspace, L1Ball, Simplex

__all__ = [
    "L1",
    "Affine",
    "Ball",
    "Box",
    "GroupL1",
    "Halfspace",
    "Hinge",
    "L1Ball",
    "NuclearNorm",
    "Poisson",
    "Simplex",
]
