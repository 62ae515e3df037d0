"""Our rule for gamma, which the paper leaves open, and the scaling that the rule rests on.

Scaling the loss by s and a constraint by c is the same as using gamma s in the proximal term, and
gamma c^2 / s for that constraint. So the iteration itself never leaves the user's units.
"""

import math

import torch
from torch import Tensor

from torchprox.core.space import Box
from torchprox.multipliers.lagrangian import Subproblem
from torchprox.multipliers.program import Program, Terms, gradient
from torchprox.multipliers.state import MultiplierState
from torchprox.trust_region import free_mask

FIRST_GAMMA = 10.0
_GROWTH = 10.0  # no constant gamma suits every problem
_EXPECTED_RATE = 0.25  # gamma grows unless the moves fall to this fraction of the last
_LEAST_DUAL_MOVE = 0.01  # of the primal; below it, a larger penalty only hardens the subproblem
_PENALTY_LIMIT = 3.0  # over the root of the precision; beyond, rounding swamps the multipliers
_LEAST_PENALTY_LIMIT = 1e3  # which 16-bit precision would undercut

_PROBES = 6  # secants, however many constraints there are
_PROBE_LENGTH = 0.02  # of a typical entry of x
_SMALL_SIZE = 0.1  # stands in for the size of an x near 0
_OUTDATED = 10.0  # growth of |x| that calls for new slopes, and of a slope that renews its scale
_FLATTENED = 1e-3  # a scaled gradient this small shows that the start was far steeper than here
_LOSS_RESCALING = 100.0  # the loss's scale then grows, or the penalty would outweigh the loss


def subproblem(state: MultiplierState, *, scaled: bool) -> Subproblem:
    """The next subproblem. `scaled` says whether the state's gammas are for the scaled problem."""
    centers = state.center, state.dual_center
    scale, scales = state.loss_scale, state.constraint_scales
    if not scaled:
        dual_gamma = torch.full_like(scales, state.dual_gamma)
        return Subproblem(*centers, state.primal_gamma, dual_gamma, 1.0, scale)
    weights, limits = scales / scale, torch.finfo(scales.dtype)
    dual_gamma = (state.dual_gamma * scales * weights).clamp(limits.tiny, limits.max)
    return Subproblem(*centers, state.primal_gamma * scale, dual_gamma, weights, scale)


def adapt(
    state: MultiplierState,
    program: Program,
    primal: float,
    dual: float,
    *,
    solved: bool,
    gave_up: bool,
) -> None:
    """Choose the next gammas from this half step's moves, and from how the inner solve ended."""
    lags = max(primal, dual) > _EXPECTED_RATE * max(state.primal_move, state.dual_move)
    if gave_up and state.scaled_violation < math.sqrt(program.eps):
        # The penalty multiplies the constraints' rounding error into the multipliers.
        state.dual_gamma = max(state.dual_gamma / _GROWTH, 1.0)
    elif lags and (solved or gave_up):  # if it ran out of steps, gamma is not to blame
        state.primal_gamma = min(_GROWTH * state.primal_gamma, program.space.horizon)
        if dual > _LEAST_DUAL_MOVE * primal:
            raise_penalty(state, program.eps)


def raise_penalty(state: MultiplierState, eps: float) -> None:
    limit = max(_LEAST_PENALTY_LIMIT, _PENALTY_LIMIT / math.sqrt(eps))
    state.dual_gamma = min(_GROWTH * state.dual_gamma, limit)
    state.primal_gamma = max(state.primal_gamma, state.dual_gamma)


def renew_scales(state: MultiplierState, program: Program, box: Box | None, size: float) -> None:
    """Follow a loss that has flattened, and constraints that have steepened. `size` is |x|."""
    if state.gradient_scale * state.loss_scale < _FLATTENED:
        state.loss_scale *= _LOSS_RESCALING
    if size > _OUTDATED * max(state.scaled_at, _SMALL_SIZE):
        _, slopes = estimate_slopes(program, state.x, program.terms(state.x), box)
        steeper = (slopes * state.constraint_scales > _OUTDATED) & slopes.isfinite()
        state.constraint_scales = torch.where(steeper, 1 / slopes, state.constraint_scales)
        state.scaled_at = size


def estimate_slopes(
    program: Program, x: Tensor, terms: Terms, box: Box | None
) -> tuple[float, Tensor]:
    """How steep the loss and each constraint are near `x`, from secants in random directions."""
    space = program.space
    first = gradient(program, terms.loss, terms)
    # A large cost on an entry that its bound holds says nothing of the others.
    free = 1 if box is None else free_mask(x, first, box)
    free = free if space.max_abs(first * free) else 1
    steepest = space.max_abs(first * free)
    base = terms.constraints.detach()
    squares, counts = torch.zeros_like(base), torch.zeros_like(base)
    length = _PROBE_LENGTH * max(space.norm(x) / space.size**0.5, _SMALL_SIZE)
    for seed in range(_PROBES):
        near = program.terms(space.confine(x + length * space.random(seed), box))
        secants = (near.constraints.detach() - base) / length
        squares += secants.square().nan_to_num(0.0, 0.0)
        counts += secants.isfinite()
        if seed == 0:
            terms.check_constants(near)
            # A start at the loss's own minimum would make it look flat.
            nearby = gradient(program, near.loss, near).nan_to_num(0.0, 0.0, 0.0)
            steepest = max(steepest, space.max_abs(free * nearby))
    slopes = (squares / counts).sqrt()
    return steepest or 1.0, torch.where(slopes > 0, slopes, 1.0)
