"""Plateaus: where some variables no longer move the value, as b in `exp(-b t)` once it is large.

Every local test passes there, though a lower point may lie beyond the plateau's edge. The checks
here are our heuristics, and serve one problem or a batch.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.trust_region.iteration import IterationState, TrustRegionIteration
from torchprox.trust_region.per_problem import Mask, anywhere, negate, where

_DEPTH = 100.0  # the search shrinks a variable by at most 2 to this power
_BISECTIONS = 8  # they place the edge to a factor of 1.3
_MOST_ALONE = 4  # variables that are searched one by one


class Revival(NamedTuple):
    """Whether `revive` found a lower point, or else a variable whose effect has faded away."""

    moved: Mask
    faded: Mask


def flat_variables(
    method: TrustRegionIteration[Any], state: IterationState, terms: Tensor
) -> Tensor:
    """Those that could double without a visible change in the model. `terms` is `|H| |x|`."""
    change = state.x.abs() * (state.gradient.abs() + terms)
    return (state.x != 0) & (change <= method.rounding(state))


def leave_plateau(method: TrustRegionIteration[Any], state: IterationState, flat: Tensor) -> Mask:
    """Shrink the `flat` variables to the plateau's edge by bisection, and move if f is lower."""
    return _search_edge(method, state, flat, -_DEPTH)[0]


def revive(method: TrustRegionIteration[Any], state: IterationState, flat: Tensor) -> Revival:
    """Shrink and grow each `flat` variable alone, as a peak outside the data needs."""
    moved = faded = False
    for rank in range(1, _MOST_ALONE + 1):
        alone = flat & (flat.cumsum(-1) == rank)
        lower, tail = _search_edge(method, state, alone & negate(moved), -_DEPTH)
        moved, faded = moved | lower, faded | tail
        # An edge on this side shows nothing: any variable whose answer is 0 has one.
        moved = moved | _search_edge(method, state, alone & negate(moved), _DEPTH)[0]
    return Revival(moved, faded & negate(moved))


def _search_edge(
    method: TrustRegionIteration[Any], state: IterationState, flat: Tensor, depth: float
) -> tuple[Mask, Mask]:
    """Whether a lower point was found, and whether f has an edge that it nears smoothly."""
    space = method.space
    searching, found, best = space.any(flat), False, method.current
    sloped = False
    margin = method.rounding(state) + method.tol * abs(state.value)
    near = 0 * margin
    exponent = far = near + depth
    for _ in range(_BISECTIONS + 1):
        if not anywhere(searching):
            break
        point = method.nearest(where(flat & searching, state.x * 2**exponent, state.x))
        trial = method.evaluate(state, point)
        gain, allowed = state.value - trial.value, space.norm(point - state.x) <= method.max_radius
        lower = searching & trial.finite & allowed & (gain > margin)
        best, found = where(lower, trial, best), found | lower
        level = abs(gain) <= margin
        far, near = where(level, far, exponent), where(level, exponent, near)
        searching, exponent = searching & negate(lower) & (far != near), (far + near) / 2
        sloped = sloped | (searching & level & space.any(flat & (trial.gradient != 0)))
    if anywhere(found):
        method.restart_at(state, found, best)
    return found, sloped


def hides_descent(
    method: TrustRegionIteration[Any], state: IterationState, flat: Tensor, hessian: Product
) -> Mask:
    """Whether the point is no minimum, though no lower one was found.

    Either the function is concave in the `flat` variables, or the run has gained nothing and has
    only drifted to where all its derivatives underflow.
    """
    if not anywhere(any_flat := method.space.any(flat)):
        return False
    direction = state.x * flat
    curvature = method.space.dot(direction, hessian(direction))
    no_gain = state.first_value - state.value <= method.rounding(state)
    underflow = no_gain & (method.current.gradient_norm == 0) & (state.gradient_scale > 0)
    if anywhere(underflow):
        underflow = underflow & negate(method.space.any(hessian(state.x.abs() + 1) != 0))
    return any_flat & ((curvature < 0) | underflow)
