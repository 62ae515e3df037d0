"""When a run ends: the optimality test, the checks on a passed test, and the signs of failure."""

import math

import numpy as np
import torch
from torch import Tensor

from torchprox.bundle.model import Model, Trial
from torchprox.bundle.state import BundleState
from torchprox.bundle.subproblem import Candidate, free_candidate
from torchprox.core.result import Status
from torchprox.core.space import Space
from torchprox.core.verdict import falls_without_limit

_TEST_STEP_FACTOR = 10.0  # with the longest step size itself, runs stop early
_CONVEXITY_TRIALS, _CONVEXITY_SHRINK = 4, 4.0  # step sizes from the present one down to 1/64
_DISTANT_TRIALS, _DISTANT_GROWTH = 5, 30.0  # step sizes that span seven orders of magnitude
_CLEAR_DECREASE = 10  # tolerances and roundings: a smaller decrease does not refute the test
_AIMED_DECREASE, _LEAST_PREDICTED = 3, 2  # clear decreases, so that a trial has room to fall short
_MAX_SCALE_EXPONENT = 1.5  # scales up to 1 / eps^1.5, whose squares still fit in float32
_PROGRESS_FRACTION = 0.1  # of the tolerance or of the residual: a smaller fall is no progress
_PATIENCE = 60  # calls without progress, beyond two for each cut that the model may need
_LEAST_LIMIT, _LIMIT_ROOTS = 1e-4, 10  # a stall at under 1e-4 or 10 sqrt(eps) is due to rounding


def measure_residual(model: Model, state: BundleState) -> Candidate:
    """Set the residual: the model's relative decrease for a step far longer than any taken.

    The step size in use may have shrunk for reasons that have nothing to do with optimality, so
    the test takes its own, in the Euclidean metric and without the safeguard. The candidate that
    is returned holds the certificate (14).
    """
    longest = max(state.longest_step_size, state.mean_step_size)
    natural = state.first_norm / (state.first_gradient_norm or 1.0)
    step_size, floor = _TEST_STEP_FACTOR * (longest or natural), model.known_floor(state)
    candidate = model.solve(state, step_size, start=state.test_weights, floor=floor, euclidean=True)
    state.test_weights[:] = 0
    state.test_weights[: state.cuts.count] = candidate.weights
    scale = model.value_scale(state)
    if candidate.predicted <= model.tol * scale:
        # A pass is measured again on the long vectors. The Gram matrix may have rounded |G| away.
        candidate.quadratic = step_size * model.space.norm(model.aggregate(state, candidate)) ** 2
        scale = model.value_scale(state, _entrywise_variation(model, state, candidate.weights))
    state.residual = candidate.predicted / scale
    return candidate


def _entrywise_variation(model: Model, state: BundleState, weights: np.ndarray) -> float:
    """The sum of each variable's mean slope in the weighted cuts, times that variable's size.

    A product of norms would multiply one variable's steep slope by another's large size. That
    overstates the rounding of f, and so loosens the test. Infinite if there is nothing to measure.
    """
    slopes = torch.zeros_like(state.x)
    for index in np.flatnonzero(weights):  # one at a time, since the bundle is too large to copy
        slopes.add_(state.cuts.subgradients[index].abs(), alpha=weights[index])
    sizes = (state.x - state.origin).abs_().add_(state.origin.abs())
    return model.space.dot(slopes, state.scaled(sizes)) or math.inf


# Checks on a passed test


def find_counterexample(model: Model, state: BundleState, certificate: Candidate) -> Trial | None:
    """Check a claimed optimum by trying a few points that the test says nothing about.

    Returns a clearly lower point, or None if the claim stands. Where the edge of f's domain blocks
    every step that could tell, it returns the trial that was not finite.
    """
    if state.convex and (trial := _try_without_convexity(model, state)):
        return trial
    if model.term is not None:  # a proximal map allows no scaling of the variables
        return _try_longer_steps(model, state, certificate)
    space, free, x = model.space, _free_mask(model, state, certificate), state.scaled(state.x)
    decrease = clear_decrease(model, state, _typical_variation(model, state, free))
    # On a smooth function, the test leaves `|G| |x|` at about sqrt(tol). More suggests a narrow
    # valley, which shows when each variable is measured by its own size.
    variation = space.dot(model.aggregate(state, certificate).abs_(), x.abs().mul_(free))
    if variation > math.sqrt(model.tol) * model.value_scale(state) and (
        trial := _try_scaled_moves(model, state, x * free, decrease)
    ):
        return trial
    return _try_scaled_moves(model, state, balancing_scales(space, state).mul_(free), decrease)


def clear_decrease(model: Model, state: BundleState, limit: float = math.inf) -> float:
    """A decrease well over the tolerance. Of the run's own decrease, at most `limit` counts."""
    size = abs(state.value) + min(state.total_decrease, limit)
    subgradient = state.cuts.subgradients[state.cuts.centre]
    variation = model.space.dot(subgradient.abs(), state.scaled(state.x).abs())
    rounding = model.oracle.eps * (abs(state.value) + variation)
    # One steep variable inflates `value_scale`, and would hide what the others can still gain.
    scale = min(model.value_scale(state), size or math.inf)
    return _CLEAR_DECREASE * (model.tol * scale + rounding)


def balancing_scales(space: Space, state: BundleState) -> Tensor:
    """Scales, at least 1, that give all variables about the same largest slope in the bundle.

    They are powers of two, so that scaling by them is exact.
    """
    slopes = _largest_slopes(state)
    ratios = (space.max_abs(slopes) / slopes).nan_to_num_(1.0, 1.0)
    return ratios.clamp_(1, space.eps**-_MAX_SCALE_EXPONENT).log2_().round_().exp2_()


def _largest_slopes(state: BundleState) -> Tensor:
    return torch.linalg.vector_norm(state.cuts.live, torch.inf, dim=0)


def _free_mask(model: Model, state: BundleState, certificate: Candidate) -> Tensor | bool:
    """False where a bound holds a variable. Its slope would otherwise dominate every check."""
    if (box := model.box) is None:
        return True
    return (certificate.move != 0) | ((state.x > box[0]) & (state.x < box[1]))


def _typical_variation(model: Model, state: BundleState, free: Tensor | bool) -> float:
    """The sum of the variables' slopes times their sizes, were each term the geometric mean."""
    sizes = torch.maximum(state.x.abs(), (state.x - state.origin).abs_()).mul_(free)
    logs = _largest_slopes(state).mul_(state.scaled(sizes)).log_()
    counted = logs.isfinite().sum()
    total, count = model.space.read(torch.stack([logs.nan_to_num_(0, 0, 0).sum(), counted]))
    return count * math.exp(total / count) if count else math.inf


def _try_without_convexity(model: Model, state: BundleState) -> Trial | None:
    """On a nonconvex f, distant cuts can certify a wrong point before any cut shows concavity."""
    decrease, step_size = _LEAST_PREDICTED * model.tolerance(state), state.step_size
    for _ in range(_CONVEXITY_TRIALS):
        errors = model.errors(state, assume_convex=False)
        candidate = model.solve(state, step_size, start=state.cuts.weights, errors=errors)
        if candidate.predicted <= decrease:
            break
        trial = model.try_candidate(state, candidate, step_size)
        model.add_cut(state, trial)
        if trial.usable and trial.is_below(state.value - decrease - model.rounding(state)):
            return trial
        step_size /= _CONVEXITY_SHRINK
    return None


def _try_longer_steps(model: Model, state: BundleState, certificate: Candidate) -> Trial | None:
    """The test's step size knows only the moves made so far, and the answer may be far away."""
    decrease, step_size = clear_decrease(model, state), certificate.step_size
    is_first = True
    for _ in range(_DISTANT_TRIALS):
        step_size *= _DISTANT_GROWTH
        candidate = model.solve(state, step_size, start=state.test_weights)
        if candidate.predicted > _LEAST_PREDICTED * decrease:
            trial = model.try_candidate(state, candidate, step_size)
            if trial.is_below(state.value - decrease) or (is_first and not trial.sample.finite):
                return trial
            model.add_cut(state, trial)
            is_first = False
    return None


def _try_scaled_moves(
    model: Model, state: BundleState, scales: Tensor, decrease: float
) -> Trial | None:
    """Try the shortest move, with the variables divided by `scales`, that should gain `decrease`.

    This finds a distant answer, and the progress that one steep variable has hidden by keeping
    every step short. The moves come from a small bundle of their own, which starts with the
    centre's cut and gains the cut of each move that fails.
    """
    space, cuts, aim = model.space, state.cuts, _AIMED_DECREASE * decrease
    gram, newest, used = np.zeros_like(cuts.gram), cuts.centre, [cuts.centre]
    for _ in range(_DISTANT_TRIALS):
        row = space.read(cuts.live @ (cuts.subgradients[newest] * scales).mul_(scales))
        gram[newest, : cuts.count] = gram[: cuts.count, newest] = row
        used = sorted({*used, newest})
        if not (np.isfinite(row).all() and row[newest] > 0):
            return None
        # So long a step size that the floor, and not the proximal term, ends the move.
        step_size = aim / gram[cuts.centre, cuts.centre] * space.eps**-0.5
        errors, start = model.errors(state)[used], np.zeros(len(used))
        candidate = free_candidate(gram[np.ix_(used, used)], step_size, errors, aim, start)
        if candidate.predicted < _LEAST_PREDICTED * decrease:
            return None
        weights = np.zeros(cuts.count)
        weights[used] = candidate.weights * -step_size
        if not weights[newest]:  # the same move would be tried again
            return None
        point = state.point_at(cuts.combine(space, weights).mul_(scales).mul_(scales))
        trial = model.try_point(state, point, state.step_size)
        if trial.is_below(state.value - decrease):
            return trial
        model.add_cut(state, trial)
        if not trial.usable:
            return None
        newest = trial.index
        del trial, point  # frees two long vectors before the next call
    return None


# Signs of failure


def ran_away(model: Model, state: BundleState) -> bool:
    return state.distance > model.space.horizon * max(1.0, state.first_norm)


def is_unbounded(model: Model, state: BundleState) -> bool:
    """Suspect it from the distance or, as for -exp(x), from the decrease; then check on a ray."""
    length = max(1.0, state.first_norm)
    plunged = state.total_decrease > model.space.horizon * state.first_gradient_norm * length
    return (plunged or ran_away(model, state)) and falls_without_limit(
        model.oracle, state, state.x - state.origin, length, model.confine
    )


def track_progress(model: Model, state: BundleState) -> Status:
    """RUNNING, or the status of a run that has gone too long without progress."""
    # A run that creeps by less than the rounding must count as stalled, so that it is rescaled. One
    # with a small bundle may lower only its residual for a long time, and must not.
    useful = max(_PROGRESS_FRACTION * model.tolerance(state), model.rounding(state))
    if (
        state.value < state.value_at_progress - useful
        or state.residual < (1 - _PROGRESS_FRACTION) * state.residual_at_progress
    ):
        state.value_at_progress, state.residual_at_progress = state.value, state.residual
        state.calls_without_progress = 0
    needed_cuts = min(model.space.size, len(state.test_weights))
    if state.calls_without_progress <= _PATIENCE + 2 * needed_cuts:
        return Status.RUNNING
    limit = max(_LEAST_LIMIT, _LIMIT_ROOTS * math.sqrt(model.oracle.eps))
    return Status.PRECISION_LIMIT if state.residual < limit else Status.STALLED
