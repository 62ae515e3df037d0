"""The last check on one problem's possible solution, from products with the true Hessian.

A gradient's norm and a round trust region both depend on the variables' units, so neither can say
that a point is a solution. This check first scales the variables so that all are equally curved.
Then it looks for a better point: by Newton's step, along negative curvature, and beyond a plateau.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.space import Space
from torchprox.core.verdict import product_terms, worst_error
from torchprox.numerics.lanczos import probe_spectrum
from torchprox.trust_region.inflection import pass_inflection, suspects
from torchprox.trust_region.iteration import MAX_REJECTIONS, IterationState, TrustRegionIteration
from torchprox.trust_region.model import ConjugateGradientModel, free_mask, restrict
from torchprox.trust_region.plateau import flat_variables, hides_descent, leave_plateau, revive
from torchprox.trust_region.subproblem import Step

Iteration = TrustRegionIteration[Any]

_SCALING_ROUNDS = 6  # each takes the square root of the imbalance
_BALANCED = 1e3  # rows this close in size are balanced, as random probes can tell no better
_NOISY_ROW = 0.01  # a row that is this far from linear is rounding error, not curvature
_FORCING = 1e-6  # a loose solve can miss a flat valley
_MAX_CG_STEPS, _CG_STEPS_PER_VARIABLE = 100, 10  # rounding delays CG beyond n steps
_NEWTON_TRIALS, _NEWTON_SHRINK = 10, 0.1  # lengths at which Newton's step is tried
_MAX_IDLE_STEPS = 15  # after which Newton's steps are only going round in rounding error
_SAFETY = 10  # a step this much shorter than the resolution of x is negligible
_VISIBLE = 1e4  # rounding errors that a step along negative curvature should promise
_ESCAPE_LENGTH = 0.1  # of the start's size, at least; the radius may have collapsed at a saddle
_MAX_NOISE = 0.1  # half precision's noise would otherwise hide all negative curvature


class Verdict(NamedTuple):
    """What `check` found.

    Attributes:
        moved: Whether a better point was found, and taken.
        error: The largest of the free gradient entries, each over the size of its own terms.
        on_plateau: Whether rounding hides a way down, so that the point is no minimum.
        curvature: About the Hessian's largest diagonal entry.
    """

    moved: bool
    error: float
    on_plateau: bool
    curvature: float


def check(
    method: Iteration,
    state: IterationState,
    hessian: Product,
    noise: float,
    *,
    passed: bool,
    is_fit: bool = False,
) -> Verdict:
    """Examine a point that `passed` the method's own test, or at which it seems to be stuck.

    Curvature below `noise` times the Hessian's norm counts as none. With `is_fit`, a variable whose
    effect has faded away also makes the point a plateau.
    """
    model = _BalancedModel(method, state, hessian)
    stationary = model.error <= method.tol
    if stationary:  # only a real gain counts, as rounding promises one along every flat direction
        negligible = max(method.rounding(state), passed * method.tol * abs(state.value))
        moved = model.try_newton_step(negligible + model.negligible)
    else:
        moved = state.idle_steps < _MAX_IDLE_STEPS and model.try_newton_step(-math.inf)
    on_plateau = False
    if not moved and (passed or stationary):
        flat = flat_variables(method, state, model.terms)
        moved = follow_negative_curvature(method, state, hessian, noise, model.scales)
        moved = moved or leave_plateau(method, state, flat)
        moved = moved or pass_inflection(method, state, model.suspects(), model.negligible)
        flat &= ~model.noisy
        if is_fit and not moved:
            moved, on_plateau = revive(method, state, flat)
        on_plateau = on_plateau or (not moved and hides_descent(method, state, flat, hessian))
    return Verdict(moved, model.error, on_plateau, model.largest_scale**2)


def follow_negative_curvature(
    method: Iteration,
    state: IterationState,
    hessian: Product,
    noise: float,
    scales: Tensor | float = 1.0,
) -> bool:
    """Leave a saddle point along a direction from Lanczos' method. False if there is none."""
    space, free = method.space, _free(method, state)
    start = space.random(1) if free is None else space.random(1) * free
    scaled = restrict(lambda v: hessian(v / scales) / scales, free)
    spectrum = probe_spectrum(space, scaled, start, min(noise, _MAX_NOISE))
    if spectrum.direction is None:
        return False
    norm = space.norm(direction := spectrum.direction / scales)
    direction, curvature = direction / norm, spectrum.curvature / norm / norm
    slope, rounding = space.dot(state.gradient, direction), method.rounding(state)
    if not curvature < 0:  # it has underflowed
        return False
    visible = math.sqrt(_VISIBLE * rounding / -curvature)
    length = min(max(state.radius, _ESCAPE_LENGTH * state.start_size, visible), method.max_radius)
    for _ in range(MAX_REJECTIONS):
        reduction = length * (abs(slope) - curvature * length / 2)
        if reduction <= rounding:
            break
        step = Step(direction * math.copysign(length, -slope), reduction, on_boundary=True)
        if _take_if_better(method, state, step, -math.inf):
            state.radius = state.step_length
            return True
        length *= method.options.shrink_factor
    return False


def _free(method: Iteration, state: IterationState) -> Tensor | None:
    return None if method.box is None else free_mask(state.x, state.gradient, method.box)


def _take_if_better(method: Iteration, state: IterationState, step: Step, least: float) -> bool:
    """Take a step that passes the ratio test and gains more than `least`."""
    trial = method.try_step(state, step)
    state.ratio = method.reduction_ratio(state, step, trial)
    better = state.ratio > method.options.accept_ratio and state.value - trial.value > least
    if better:
        method.update(state, True, step, trial)
    return better


def equilibrate(space: Space, product: Product) -> tuple[Tensor, Tensor, Tensor]:
    """Scales that give a symmetric matrix's rows a norm near 1, by Ruiz's iteration on probes.

    Also returns the rows that could be measured, and those that are exactly zero. All but the
    measured ones get the largest scale, so that they move least.
    """
    scales = space.zeros().add_(1)
    for count in range(_SCALING_ROUNDS):
        first, second = (space.random(2 * count + seed) / scales for seed in (2, 3))
        images = product(first), product(second)
        sizes = torch.hypot(*images).div_(scales)
        if count == 0:
            error = (product(first + second) - images[0]).sub_(images[1]).abs_()
            measured, zero = error < _NOISY_ROW * sizes, sizes == 0
        sizes = torch.where(measured & (sizes > 0) & sizes.isfinite(), sizes, math.nan)
        scales *= sizes.sqrt().nan_to_num_(1.0)
        largest, inverse = (space.max_abs(s.nan_to_num(0.0)) for s in (sizes, sizes.reciprocal()))
        if largest * inverse < _BALANCED:
            break
    return torch.where(measured, scales, space.max_abs(measured * scales) or 1.0), measured, zero


class _BalancedModel:
    """Newton's model at `state.x`, in the scales of `equilibrate`.

    Attributes:
        terms: An estimate of `|H| |x|`, the size of the terms in each entry of the gradient.
        noisy: The variables whose rows of the Hessian are rounding error.
        error: The largest of the free gradient entries, each over the size of its own terms.
        negligible: A gain so small that it is nothing beside x or beside f.
    """

    def __init__(self, method: Iteration, state: IterationState, hessian: Product) -> None:
        self._method, self._state, self._hessian = method, state, hessian
        space, tol, resolution = method.space, method.tol, method.resolution
        gradient = method.projected_gradient(method.current)
        scales, measured, zero = equilibrate(space, restrict(hessian, _free(method, state)))
        self.noisy, self.largest_scale = ~(measured | zero), space.max_abs(measured * scales)
        size = space.norm(state.x * measured * scales)
        self._blank, self._newton_step = zero & (state.gradient == 0), space.zeros()

        # All of an entry's terms vanish where its answer is 0. It then passes once it offers a gain
        # of `resolution**2` times f, or times the run's decrease if the gradient's norm is small.
        decrease = max(state.first_value - state.value, 0.0)
        height = abs(state.value) + decrease * (space.norm(gradient) <= tol)
        self.terms = product_terms(space, hessian, state.x)
        terms = self.terms + resolution / (tol or 1.0) * math.sqrt(height) * scales
        if abs(state.value) <= resolution**2 * decrease:  # f is 0, so x may be rounding error
            least_x = math.sqrt(tol) * state.start_size
            terms += product_terms(space, hessian, torch.full_like(terms, least_x))
            size += least_x * self.largest_scale
        self.error = worst_error(space, gradient, torch.where(self.noisy, 1, terms * measured))

        # A variable in which f is linear gets the scale at which it changes f noticeably.
        root = math.sqrt(abs(state.value) + decrease) or 1.0
        self.scales = torch.where(zero & (gradient != 0), gradient.abs() / root, scales)
        self.negligible = (resolution * size / _SAFETY) ** 2 + resolution**2 * height
        self._radius, self._norm = size + root, space.norm(gradient / self.scales)
        # Solving beyond the gradient's rounding would follow flat directions.
        rounding = method.oracle.eps * (size + math.sqrt(space.size * abs(state.value)))
        self._target = max(_FORCING * self._norm, rounding)

    def suspects(self) -> list[Tensor]:
        return suspects(self._method, self._state, self._newton_step, self._blank)

    def try_newton_step(self, least_gain: float) -> bool:
        """Take Newton's step or a shorter one, if that gains more than `least_gain`."""
        method, state, space, radius = self._method, self._state, self._method.space, self._radius
        for _ in range(_NEWTON_TRIALS):
            step = ConjugateGradientModel(
                *(space, state.x, state.gradient, self._hessian, method.box, self.scales),
                norm=self._norm,
                target=self._target,
                max_steps=min(_CG_STEPS_PER_VARIABLE * space.size, _MAX_CG_STEPS),
            ).step(radius)
            if not step.on_boundary:
                self._newton_step = step.vector
            if not step.predicted_reduction > least_gain:
                break
            allowed = space.norm(step.vector) <= method.max_radius
            if allowed and _take_if_better(method, state, step, least_gain):
                state.radius = max(state.radius, state.step_length)
                return True
            if not step.predicted_reduction > method.rounding(state):
                break
            radius = _NEWTON_SHRINK * space.norm(step.vector * self.scales)
        return False
