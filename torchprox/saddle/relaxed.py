"""A relaxed primal-dual method for a quadratic f and a linear h, as in imaging.

It is Yan's PD3O (https://arxiv.org/abs/1611.09805), in which f's curvature limits one step size
and not their product. Condat and others (https://arxiv.org/abs/1912.00137) show how far it may be
relaxed. The rule for the step size, after PDLP's, and the giving up are our heuristics.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.rounding import FUNCTION_EPSILONS
from torchprox.numerics.lanczos import probe_spectrum
from torchprox.saddle.base import SaddleMethod, SaddleState
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem
from torchprox.saddle.step_size import secant_slopes, updated_primal_weight
from torchprox.saddle.structure import Expansion, Unsuited

_STEPS = 10, 40  # for one iteration, at first and at most
_RELAXATION = 1.9  # anything below 2 converges
_LANCZOS_STEPS, _CURVATURE_MARGIN = 8, 1.05  # which finds the largest curvature from below
_PATIENCE = 1500  # steps at the longest step size, after which momentum does better


@dataclass(kw_only=True)
class RelaxedState(SaddleState):
    """`x` is one plain step from `z`, whose first part is w before its map.

    Attributes:
        push: A v, for the v of `z`.
        held_steps: Steps for which the curvature has held the step size down.
    """

    z: Tensor
    push: Tensor
    total_steps: int = 0
    held_steps: int = 0


def suits(problem: Problem, expansion: Expansion) -> bool:
    """For a quadratic. Restarts do better on a program's matrix, and on a linear f."""
    for_f, for_h = expansion.diagonals
    curved = for_f is None or bool((for_f >= 0).all() & for_f.any())
    return curved and for_h is not None and not for_h.any() and not problem.is_program


class RelaxedMethod(SaddleMethod[RelaxedState]):
    name = "primal-dual"
    lanczos_steps = 10
    ray_interval = 16  # a search costs as much as an iteration, and f seldom leaves a ray

    def __init__(self, problem: Problem, options: SaddleOptions, expansion: Expansion) -> None:
        super().__init__(problem, options)
        self._expansion, self._diagonal = expansion, expansion.diagonals[0]
        self._origin = problem.split(expansion.x)[0]
        self._first_gradient, self._limits = problem.split(expansion.sample.gradient)
        self._has_limits = bool(self._limits.any())
        if self._diagonal is not None:
            self._curvature = self._diagonal.max().item()
        else:
            space, product = problem.primal.space, expansion.hessian_of_f_times
            start = product(problem.split(problem.random(0))[0])
            spectrum = probe_spectrum(space, product, start, 1.0, _LANCZOS_STEPS)
            self._curvature = _CURVATURE_MARGIN * spectrum.norm
        if not 0 < self._curvature < math.inf:
            raise Unsuited("f has no curvature")

    def iterate(self, state: RelaxedState) -> None:
        problem, A, tau = self.problem, self.problem.A, state.step_size
        z, push, sigma = state.z.clone(), state.push.clone(), 1 / (tau * state.operator_norm**2)
        (w, v), steps = problem.split(z), min(max(state.total_steps // 4, _STEPS[0]), _STEPS[1])
        # With a map on w, the theory allows less.
        relaxation = _RELAXATION - (0 if problem.primal.free else tau * self._curvature / 2)
        # Long vectors are reused, since fresh memory costs as much as a cheap product.
        descend, ahead, shifted = self._descent(tau), torch.empty_like(w), torch.empty_like(v)
        for _ in range(steps):
            self.meter.check_time()
            mapped = problem.primal.prox(w, tau)
            base = descend(mapped)
            torch.add(base, push, alpha=-tau, out=ahead)
            if mapped is not w:
                ahead.add_(mapped).sub_(w)
            torch.add(v, A.adjoint(ahead), alpha=sigma, out=shifted)
            if self._has_limits:
                shifted.add_(self._limits, alpha=-sigma)
            next_v = problem.dual.prox(shifted, sigma)
            next_push = A.times(next_v)
            next_w = base.add_(next_push, alpha=-tau)
            for own, new in ((w, next_w), (v, next_v), (push, next_push)):
                own.lerp_(new, relaxation)

        next_w = problem.primal.prox(next_w, tau)
        x, before, gradient = torch.cat([next_w, next_v]), state.x, state.gradient
        sample = self.oracle.evaluate(x)
        if not (sample.finite and self._follows_model(next_w, sample.gradient)):
            raise Unsuited("f is not the quadratic that it seemed")
        state.z, state.push, state.total_steps = z, push, state.total_steps + steps
        self.accept(state, x, sample, torch.cat([next_push, -A.adjoint(next_w)]))
        if self._diagonal is None:  # a curvature that was missed would soon fill the move
            seen = secant_slopes(problem, x - before, gradient, sample)[0]
            self._curvature = min(
                max(self._curvature, _CURVATURE_MARGIN * seen), 2 * self._curvature
            )
        self._adapt_step_size(state, x - before, steps)

    def _descent(self, tau: float) -> Product:
        """The gradient step, in one pass where f is a sum of squares of single entries."""
        base = torch.empty_like(self._origin)
        if self._diagonal is None:
            return lambda w: torch.add(w, self._gradient(w), alpha=-tau, out=base)
        shift, kept = -tau * self._gradient(base.zero_()), 1 - tau * self._diagonal
        return lambda w: torch.addcmul(shift, kept, w, out=base)

    def _gradient(self, w: Tensor) -> Tensor:
        """From the start's, so that only the optimality test calls f."""
        if self._diagonal is not None:
            return torch.addcmul(self._first_gradient, self._diagonal, w - self._origin)
        return self._expansion.hessian_of_f_times(w - self._origin) + self._first_gradient

    def _follows_model(self, w: Tensor, gradient: Tensor) -> bool:
        miss = gradient - torch.cat([self._gradient(w), self._limits])
        pairs = ((own, own) for own in (miss, w, self._origin, gradient))
        error, *sizes, slope = map(math.sqrt, self.space.dots(*pairs))
        return error <= FUNCTION_EPSILONS * self.problem.eps * (
            self._curvature * sum(sizes) + slope
        )

    def _adapt_step_size(self, state: RelaxedState, move: Tensor, steps: int) -> None:
        old, norm = state.step_size, state.operator_norm
        wanted = 1 / (norm * updated_primal_weight(1 / (old * norm), *self.problem.squares(move)))
        state.step_size = min(wanted, 1 / self._curvature)
        state.held_steps += steps * (wanted > state.step_size)
        if not self.problem.primal.free:  # what the map takes off is in proportion to the step size
            w = self.problem.split(state.z)[0]
            w.lerp_(self.problem.primal.prox(w, old), 1 - state.step_size / old)

    def check_progress(self, state: RelaxedState) -> None:
        super().check_progress(state)
        if state.held_steps > _PATIENCE:
            raise TooSlow

    def init(self, x: Tensor) -> RelaxedState:
        return RelaxedState(**self.common_fields(x), z=x, push=x)

    def set_up(self, state: RelaxedState) -> None:
        state.curvatures[0], state.step_size = self._curvature, 1 / self._curvature

    def restart(self, state: RelaxedState) -> None:
        state.z, state.push = state.x, self.problem.split(state.skew)[0]


class TooSlow(Unsuited):
    """The next method may go on from the present point."""
