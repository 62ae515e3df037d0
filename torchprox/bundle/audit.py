"""Check a claimed optimum by trying a few points that the optimality test does not reach."""

import math

import numpy as np
import torch
from torch import Tensor

from torchprox.bundle.candidate import Candidate, free_candidate
from torchprox.bundle.model import Model, Trial
from torchprox.bundle.state import BundleState
from torchprox.bundle.units import balancing_units

_CONCAVITY_TRIALS = 4
_SCALE_TRIALS = 5
_LONGER = 30.0  # so that the trials span seven orders of magnitude
_MAX_STRETCHES = 20


def audit(model: Model, state: BundleState, certificate: Candidate) -> Trial | None:
    """A trial to descend to, or None if the certificate stands."""
    trial = _doubt_convexity(model, state) if state.convex else None
    if trial is not None:
        return trial
    if model.term is not None:
        return _doubt_reach(model, state, certificate)
    space, free = model.space, _free(model, state, certificate)
    sizes = torch.maximum(state.x.abs(), (state.x - state.origin).abs()).mul_(free)
    clear = model.clear_gain(state, _typical_term(model, state, sizes))
    # On a smooth function the test leaves slopes of about sqrt(tol). More is a warning sign.
    steep = space.dot(model.slope(state, certificate).abs_(), state.x.abs().mul_(free))
    if steep > math.sqrt(model.tol) * model.scale(state):
        trial = _doubt_scales(model, state, sizes.copy_(state.x).mul_(free), clear)
    del sizes  # long vectors are dear
    return trial or _doubt_scales(model, state, balancing_units(space, state).mul_(free), clear)


def _typical_term(model: Model, state: BundleState, sizes: Tensor) -> float:
    """A variable's slope times its size, as a geometric mean, which one large term cannot set."""
    logs = torch.linalg.vector_norm(state.cuts.live, torch.inf, dim=0).mul_(sizes).log_()
    counted = logs.isfinite().sum()
    total, count = model.space.read(torch.stack([logs.nan_to_num_(0, 0, 0).sum(), counted]))
    return count * math.exp(total / count) if count else math.inf


def _doubt_convexity(model: Model, state: BundleState) -> Trial | None:
    """Look for a point that belies a certificate which rests on convexity.

    On a nonconvex function, distant cuts can certify a wrong point before any cut shows the
    concavity. So try a few candidates of the model that distrusts them.
    """
    allowed, step = 2 * model.tol * model.scale(state), state.step
    for _ in range(_CONCAVITY_TRIALS):
        errors = model.errors(state, distrust=True)
        candidate = model.solve(state, step, floor=None, start=state.cuts.weights, errors=errors)
        if candidate.predicted <= allowed:
            break
        trial = model.try_candidate(state, candidate, step)
        model.add(state, trial)
        if trial.index >= 0 and trial.sample.value < state.value - allowed - model.noise(state):
            return trial
        step /= 4
    return None


def _doubt_reach(model: Model, state: BundleState, certificate: Candidate) -> Trial | None:
    """Try the candidates of ever longer steps. A proximal map allows no change of units."""
    clear, step = model.clear_gain(state), certificate.step
    for _ in range(_SCALE_TRIALS):
        step *= _LONGER
        candidate = model.solve(state, step, floor=None, start=state.test_weights)
        if candidate.predicted > 2 * clear:
            trial = model.try_candidate(state, candidate, step)
            if trial.sample.finite and trial.sample.value < state.value - clear:
                return trial
            model.add(state, trial)
    return None


def _doubt_scales(model: Model, state: BundleState, units: Tensor, clear: float) -> Trial | None:
    """Look beyond the reach of the test, whose step knows only the moves made so far.

    Those are far too short if the answer is distant, or if one steep variable has set their length.
    So take the shortest move, as measured in `units`, that should gain well over `clear`. A move
    that fails adds its cut, and the next one avoids it.
    """
    space, cuts = model.space, state.cuts
    gram, newest, known = np.zeros_like(cuts.gram), cuts.centre, [cuts.centre]
    for _ in range(_SCALE_TRIALS):
        row = space.read(cuts.live @ (cuts.slopes[newest] * units).mul_(units))
        gram[newest, : cuts.count] = gram[: cuts.count, newest] = row
        known = sorted({*known, newest})
        if not (np.isfinite(row).all() and row[newest] > 0):
            return None
        step = 3 * clear / gram[cuts.centre, cuts.centre] * space.eps**-0.5
        errors, start = model.errors(state)[known], np.zeros(len(known))
        candidate = free_candidate(gram[np.ix_(known, known)], step, errors, 3 * clear, start)
        if candidate.predicted < 2 * clear:
            return None
        weights = np.zeros(cuts.count)
        weights[known] = candidate.weights * -step
        move = cuts.combine(space, weights).mul_(units).mul_(units)
        trial = model.trial(state, state.x + move, state.step)
        if trial.sample.finite and trial.sample.value < state.value - clear:
            return _stretch(model, state, trial, move)
        model.add(state, trial)
        if (newest := trial.index) < 0:
            return None
        del trial, move  # long vectors are dear
    return None


def _free(model: Model, state: BundleState, certificate: Candidate) -> Tensor | bool:
    """False for a variable that a bound holds."""
    if (box := model.box) is None:
        return True
    return (certificate.move != 0) | ((state.x > box[0]) & (state.x < box[1]))


def _stretch(model: Model, state: BundleState, best: Trial, move: Tensor) -> Trial:
    """Lengthen a good move while that helps, so that later tests know the true scale."""
    for _ in range(_MAX_STRETCHES):
        if model.oracle.meter.spent:
            break
        trial = model.trial(state, state.x + move.mul_(4), state.step)
        if not (trial.sample.finite and trial.sample.value < best.sample.value):
            break
        best = trial
    return best
