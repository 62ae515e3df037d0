"""A descent step: move the centre, and update the metric by a quasi-Newton formula."""

import math

import numpy as np
import torch
from torch import Tensor

from torchprox.bundle.metric import update_inverse
from torchprox.bundle.model import Model, Trial
from torchprox.bundle.state import BundleState

_MOST_GROWTH = 1000.0


def descend(model: Model, state: BundleState, trial: Trial) -> None:
    """Make the trial the centre. With the default options this is one read by the host."""
    space, cuts = model.space, state.cuts
    if trial.index < 0:
        model.add(state, trial)
    decrease, move = state.value - trial.sample.value, trial.point - state.x
    state.step = trial.step
    products = _known_products(model, state, trial)
    s, v = _pair(model, state, trial, move)

    offset = trial.point - state.origin
    sums = torch.stack([v.dot(s), v.dot(v), s.dot(s), move.dot(move), offset.dot(offset)])
    read = space.read(sums if products is not None else torch.cat([sums, cuts.live @ move]))
    vs, vv, ss, move_square, travel_square = read[:5].tolist()
    products = read[5:] + model.rise(state, trial.point) if products is None else products
    cuts.recentre(trial.index, -decrease, products, math.sqrt(move_square))
    state.x, state.value = trial.point, trial.sample.value
    state.travel, state.last_decrease, state.recent_nulls = math.sqrt(travel_square), decrease, 0
    state.longest_step = max(state.longest_step, move_square / decrease)
    model.notice_concavity(state)

    options = model.options
    if options.metric == "fixed":
        return
    if vs > 1e-10 * math.sqrt(vv * ss):
        if options.is_matrix:
            _update_matrix(model, state, s, v, trial.sample.gradient)
        else:
            state.step += min(vs / vv, _MOST_GROWTH * state.step)
    elif options.degenerate and vv <= 1e-20 * trial.sample.gradient_norm**2:
        _degenerate(model, state, s)
    if options.search in ("curved", "line") and decrease > 0.7 * trial.predicted:
        state.step *= 2


def _known_products(model: Model, state: BundleState, trial: Trial) -> np.ndarray | None:
    """The slopes' products with the move, if the Gram matrix gives them accurately enough."""
    weights, count = trial.weights, state.cuts.count
    gram = state.cuts.gram[:count, :count]
    rounding = model.space.eps * trial.step * gram.diagonal().max()
    if weights is None or rounding > 1e-3 * model.tol * model.scale(state):
        return None
    return -trial.step * (gram[:, : len(weights)] @ weights)


def _pair(model: Model, state: BundleState, trial: Trial, move: Tensor) -> tuple[Tensor, Tensor]:
    """The quasi-Newton pair (u, v) of section 4.1, as s = u - W v and v."""
    space, cuts = model.space, state.cuts
    if model.options.pair == "reversal":
        v = trial.sample.gradient - cuts.slopes[cuts.centre]
        if model.box is not None or model.term is not None:
            v *= move != 0  # curvature along a variable that stays on its bound is beside the point
        return move, v

    errors, start = model.errors(state), cuts.weights.copy()
    shifted = errors - space.read(cuts.live @ move)
    if model.options.pair == "model":  # as it was before the new cut, which is put out of reach
        far = 1e6 * (np.abs(shifted).max() + errors.max() + state.step * cuts.gram.diagonal().max())
        errors[trial.index] = shifted[trial.index] = far
    before, after = (
        model.slope(
            state, model.solve(state, state.step, floor=None, start=start, errors=e, centre=centre)
        )
        for e, centre in ((errors, state.x), (shifted - shifted.min(), trial.point))
    )
    v = after - before
    return move - state.step * state.shape.apply(space, v), v


def _update_matrix(
    model: Model, state: BundleState, s: Tensor, v: Tensor, gradient: Tensor
) -> None:
    options = model.options
    dilates = options.metric == "shor"
    direction = gradient if dilates and options.dilation_vector == "gradient" else v
    basis, matrix, (s_in, v_in, along) = state.shape.extend(model.space, s, v, direction)
    if not (v_in @ s_in > 0 and along.any()):
        return
    if dilates:  # a dilation only ever shortens steps, so the scale follows the scalar formula
        state.step += min((v_in @ s_in) / (v_in @ matrix @ v_in), _MOST_GROWTH * state.step)
    inverse = update_inverse(options.metric, matrix, s_in / state.step, along, options.dilation)
    _assign(model, state, basis, inverse)


def _degenerate(model: Model, state: BundleState, u: Tensor) -> None:
    """No curvature was seen along u, so the metric vanishes there."""
    if not model.options.is_matrix:
        state.degenerate = True
    elif model.options.metric == "bfgs":
        basis, matrix, (along,) = state.shape.extend(model.space, u)
        huge = torch.finfo(model.space.dtype).eps ** -0.25 * matrix.max() / (along @ along)
        _assign(model, state, basis, matrix + huge * np.outer(along, along))


def _assign(model: Model, state: BundleState, basis: Tensor, inverse: np.ndarray) -> None:
    cuts, shape = state.cuts, state.shape
    state.step = float(state.step * shape.assign(model.space, basis, inverse))
    cuts.in_basis[: cuts.count, : shape.rank] = model.space.read(cuts.live @ shape.live.T)
