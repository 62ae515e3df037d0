"""How near each problem of a batch is to a minimum, to first and to second order."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchprox.core.batch import times
from torchprox.core.rows import Players, probe_like
from torchprox.core.semismooth import stiffness
from torchprox.core.verdict import relative_errors
from torchprox.trust_region.balance import resolution
from torchprox.trust_region.batched.objectives import Local

_SQUARINGS = 24  # these part eigenvalues that differ by 1e-6 of the largest


class Verdict(NamedTuple):
    """The face is what the bounds and the maps leave free.

    Attributes:
        error: The largest entry of the proximal gradient, each over the size of its own terms.
        gain: What a full Newton step along the face would gain.
        convex: Whether there is no negative curvature along the face, beyond rounding.
        pivot: The least pivot of `matrix`, which is small where that is nearly singular.
        matrix: The curvature along the face, in the `units` that make its diagonal 1.
        free: Which entries are on the face; None unless there are maps, all entrywise.
    """

    error: Tensor
    gain: Tensor
    convex: Tensor
    pivot: Tensor
    matrix: Tensor
    units: Tensor
    free: Tensor | None

    def downward(self) -> Tensor:
        """The direction of least curvature, by repeated squaring: `eigh` would read the device."""
        power = -self.matrix
        power.diagonal(dim1=1, dim2=2).add_(1.01 * stiffness(self.matrix, entrywise=False))
        for _ in range(_SQUARINGS):
            power = power / power.abs().amax((1, 2), keepdim=True)
            power = power @ power
        direction = times(power, probe_like(self.units))
        return direction * vecdot(direction, direction).rsqrt().unsqueeze(1) * self.units


def examine(
    players: Players,
    x: Tensor,
    local: Local,
    decrease: Tensor,
    noise: Tensor,
    tol: float,
    eps: float,
) -> Verdict:
    """`decrease` is the run's so far. Curvature below `noise` times the diagonal counts as none."""
    slope, along, matrix, terms = local.gradient, local.gradient, local.matrix, local.terms
    free, finest = None, resolution(tol, eps)
    if not players.free:
        step = _step(players, x, local)
        image, derivative = players.linearise(x - step * slope, step)
        slope = (x - image) / step
        terms = terms + (slope - local.gradient).abs()
        if players.entrywise:
            free, along = derivative, slope * derivative
            matrix = (
                matrix * free.unsqueeze(1) * free.unsqueeze(2) + ((1 - free) / step).diag_embed()
            )
        else:
            held = (torch.ones_like(x).diag_embed() - derivative) / step.unsqueeze(2)
            along, matrix = slope, derivative @ matrix @ derivative + held
            terms = terms + x.abs().amax(1, keepdim=True) / step * (10 * eps / (tol or 1.0))

    # As for one problem, an entry whose terms all vanish passes once its gain is negligible.
    height = local.value.abs() + decrease * (vecdot(slope, slope) <= tol**2)
    floor = (height.unsqueeze(1) * local.matrix.diagonal(dim1=1, dim2=2).abs()).sqrt()
    error = relative_errors(slope, local.gradient, terms, floor * (finest / (tol or 1.0))).amax(1)

    units = matrix.diagonal(dim1=1, dim2=2).abs().rsqrt().nan_to_num(1.0, 1.0)
    matrix = matrix * units.unsqueeze(1) * units.unsqueeze(2)
    matrix.diagonal(dim1=1, dim2=2).add_(noise.unsqueeze(1))
    factor, info = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, (along * units).unsqueeze(2), upper=False)
    pivot = factor.diagonal(dim1=1, dim2=2).amin(1).square()
    return Verdict(error, half.square().sum((1, 2)) / 2, info == 0, pivot, matrix, units, free)


def _step(players: Players, x: Tensor, local: Local) -> Tensor:
    """So short that neither the curvature nor the gradient carries it beyond the size of x."""
    slopes, sizes = local.gradient.abs(), x.abs()
    if not players.entrywise:
        slopes, sizes = slopes.amax(1, keepdim=True), sizes.amax(1, keepdim=True)
    bound = stiffness(local.matrix, entrywise=players.entrywise)
    return (bound + (slopes / sizes).nan_to_num(0.0, 0.0)).reciprocal().nan_to_num(1.0, 1.0)
