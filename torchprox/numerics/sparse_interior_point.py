"""The interior-point method on one large, sparse problem: the same step, from a better start."""

import torch
from torch import Tensor

from torchprox.numerics.interior_point import InteriorPoint, Iterate
from torchprox.numerics.sparse_system import SparseSystem

_SHIFT = 1.5  # times the start's typical violation of a bound
_FREE = 1e-6  # the curvature of an entry without bounds in the start's least squares


class SparseInteriorPoint(InteriorPoint):
    def _make_system(self) -> SparseSystem:
        return SparseSystem(self._coupling, *self._model)

    def start(self, x: Tensor, *, near: bool = False) -> Iterate:
        """Mehrotra's: each player's point by least squares, moved inside by its violation."""
        if near:
            return super().start(x, near=True)
        system, (lower, upper), bounded = self.system, self._bounds, self._bounded > 0
        z = torch.zeros_like(lower).clamp(lower, upper)
        system.factor(self._bounded.amax(0).clamp_min(_FREE) + self._fixed)
        downhill, is_w = -system.field(z), self._per_side(z.new_ones(1), z.new_zeros(1)) > 0
        # The other player's equations set a player's point.
        w, v = (system.solve(downhill * own) for own in (~is_w, is_w))
        z = z + torch.where(is_w, w, v) * self._movable
        slack = torch.where(bounded, self._signs * (z - self._bounds), 0)
        slope = self._signs * system.field(z)
        wrong = slope * ~bounded.flip(0)
        # A player's slacks are in the units of the other's multipliers.
        outside = (torch.where(own, slack, wrong).clamp_max(0) for own in (is_w, ~is_w))
        shifts = [(_SHIFT * own.norm() / self._count[0].sqrt()).clamp_min(1) for own in outside]
        margin = torch.minimum(self._per_side(*shifts), (upper - lower) / 3)
        z = z.clamp(lower + margin, upper - margin)
        slack = torch.where(bounded, (z - self._bounds).abs(), 1)
        multiplier = self._bounded * (slope.clamp_min(0) + shifts[0] * shifts[1] / slack)
        return Iterate(z, slack, multiplier, z.new_ones(1))
