"""Inflection points, such as that of `x**3`, where the first two derivatives are a minimum's.

Newton's steps near one only halve, where near a regular minimum they collapse. That is the cue for
a look beyond it. This check is our heuristic, and serves one problem or a batch.
"""

from typing import Any

from torch import Tensor

from torchprox.trust_region.iteration import IterationState, TrustRegionIteration
from torchprox.trust_region.per_problem import Mask, Scalar, anywhere, divide, negate, where

_SLOW = 0.2  # Newton's next step over its last; it is 1/2 for a cubic, and more for higher powers
_SUPERQUADRATIC = 1.1  # a cubic gains 7/6 of what the model predicts
_STRIDE = 8.0  # each probe is this many times as far as the one before
_MAX_PROBES = 12
_BLIND_START = 1 / 64  # of the start's size, where no step gives a length


def suspects(
    method: TrustRegionIteration[Any], state: IterationState, newton_step: Tensor, blank: Tensor
) -> list[Tensor]:
    """The rays to look along, which are 0 where there is no suspicion.

    `blank` marks the free variables whose gradient and curvature are both exactly 0.
    """
    slow = method.step_norm(state, newton_step) >= _SLOW * state.step_length
    slow = slow | (state.ratio > _SUPERQUADRATIC)  # such a step may have been extrapolated
    blind = blank * method.space.random(0).abs()
    blind = (blind * divide(_BLIND_START * state.start_size, method.space.norm(blind))).nan_to_num()
    return [newton_step * (_STRIDE * (slow & (state.step_length > 0))), blind, -blind]


def pass_inflection(
    method: TrustRegionIteration[Any], state: IterationState, rays: list[Tensor], floor: Scalar
) -> Mask:
    """Go out along each ray while f stays level, and move if it falls by more than `floor`."""
    space, found, best = method.space, False, method.current
    margin = method.rounding(state) + method.tol * abs(state.value) + floor
    reach = state.start_size + space.norm(state.x)
    for ray in rays:
        searching = space.any(ray != 0) & negate(found)
        for _ in range(_MAX_PROBES):
            length = space.norm(ray)
            searching = searching & (length <= reach) & (length <= method.max_radius)
            if not anywhere(searching):
                break
            trial = method.evaluate(state, method.nearest(where(searching, state.x + ray, state.x)))
            lower = searching & trial.finite & (state.value - trial.value > margin)
            best, found = where(lower, trial, best), found | lower
            searching, ray = searching & (abs(state.value - trial.value) <= margin), ray * _STRIDE
    if anywhere(found):
        method.restart_at(state, found, best)
    return found
