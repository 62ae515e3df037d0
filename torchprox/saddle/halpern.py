"""Restarted Halpern PDHG with reflection (Lu and Yang, 2024), with PDLP's primal weight.

It is for f and h that are linear or separable quadratics, which it takes into the proximal maps.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core.result import Status
from torchprox.saddle.base import SaddleMethod, SaddleState, balanced_weight
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem, Side
from torchprox.saddle.structure import Structure, Unsuited, agrees

_STEPS = 40  # per iteration: the optimality test costs as much as several of them
# A cycle ends when its error has fallen this far; or half as far and rises; or it has been this
# share of all steps. These are cuPDLPx's values.
_SUFFICIENT, _NECESSARY, _LONGEST = 0.2, 0.5, 0.36


def separable_curvatures(problem: Problem, structure: Structure) -> list[Tensor] | None:
    """The diagonals of the Hessians, if each player's step has a closed form."""
    diagonals = []
    for side, quadratic, diagonal in zip(
        problem.sides, structure.quadratic, structure.expansion.diagonals
    ):
        if diagonal is None or not quadratic:
            return None
        least, most = torch.stack(diagonal.aminmax()).tolist()
        if least < 0 or (least < most and not side.separable):
            return None
        diagonals.append(diagonal)
    return diagonals


@dataclass(kw_only=True)
class HalpernState(SaddleState):
    """`x` is the PDHG step from the last `leader`, which itself may lie outside the sets.

    Attributes:
        anchor: Where the cycle began, `count` steps ago.
        linear: The gradient of f + h at the origin.
        weight: The primal weight omega, which trades the primal step against the dual one.
        first_error: The length of the cycle's first PDHG step, in PDHG's norm.
    """

    leader: Tensor
    anchor: Tensor
    linear: Tensor
    weight: float = 1.0
    first_error: float = 0.0
    last_error: float = 0.0
    count: int = 0
    total: int = 0


class HalpernMethod(SaddleMethod[HalpernState]):
    name = "primal-dual"

    def __init__(self, problem: Problem, options: SaddleOptions, diagonals: list[Tensor]) -> None:
        super().__init__(problem, options)
        self._diagonal = torch.cat(diagonals) * problem.scale**2
        # A number where it can be, since that is cheaper and is all that most maps take.
        self._curvatures: list[Tensor | float] = []
        for diagonal in problem.split(self._diagonal):
            least, most = torch.stack(diagonal.aminmax()).tolist()
            self._curvatures.append(least if least == most else diagonal)

    def init(self, x: Tensor) -> HalpernState:
        return HalpernState(**self.common(x), leader=x, anchor=x, linear=x)

    def begin(self, state: HalpernState) -> None:
        state.curvatures[:] = [side.max().item() for side in self.problem.split(self._diagonal)]
        costs, limits = self.problem.squares(state.gradient)
        state.weight = math.sqrt(costs / limits) if costs and limits else 1.0

    def restart(self, state: HalpernState) -> None:
        state.leader, state.anchor, state.count = state.x, state.x, 0
        state.linear = state.gradient - self._diagonal * state.x

    def hessian_terms(self, state: HalpernState) -> tuple[Tensor, Tensor]:
        return self._diagonal * state.x.abs(), self._diagonal * state.x

    def advance(self, state: HalpernState) -> None:
        problem = self.problem
        leader, x, error = self._run_block(state)
        sample = self.oracle.evaluate(x)
        if not problem.given_linear:
            terms = torch.addcmul(
                state.linear.abs(), self._diagonal, x.abs().add_(state.anchor.abs())
            )
            predicted = torch.addcmul(state.linear, self._diagonal, x)
            if not (sample.finite and all(agrees(problem, sample.gradient, predicted, terms))):
                raise Unsuited("f or h is not quadratic")
        elif not sample.finite:
            state.status = Status.STALLED
            return
        state.leader, state.count, state.total = leader, state.count + _STEPS, state.total + _STEPS
        self.adopt(state, x, sample)

        stalls = state.last_error < error <= _NECESSARY * state.first_error
        state.last_error, long = error, state.count >= _LONGEST * state.total
        if error <= _SUFFICIENT * state.first_error or stalls or long:
            state.weight = balanced_weight(state.weight, *problem.squares(x - state.anchor))
            self.restart(state)

    def _run_block(self, state: HalpernState) -> tuple[Tensor, Tensor, float]:
        """The new leader, the last PDHG step's end, and that step's length.

        Long vectors are updated in place, since allocating them costs as much as a sparse product.
        """
        problem, A, leader = self.problem, self.problem.A, state.leader.clone()
        tau, sigma = 1 / (state.norm * state.weight), state.weight / state.norm
        (w, v), (costs, limits) = problem.split(leader), problem.split(state.linear)
        step_w = _Step(problem.primal, costs, self._curvatures[0], tau)
        step_v = _Step(problem.dual, limits, self._curvatures[1], sigma)
        state.step_size, last = tau, state.count + _STEPS
        for k in range(state.count + 1, last + 1):
            self.meter.check_time()
            pull = A.times(v)
            next_w = step_w(w, pull, -1)
            w.lerp_(next_w, 2)  # PDHG's extrapolation is also the reflection
            next_v = step_v(v, A.adjoint(w), 1)
            if k in (1, last):
                error = self._length(w - next_w, next_v - v, A.times(next_v) - pull, tau, sigma)
                state.first_error = error if k == 1 else state.first_error
            v.lerp_(next_v, 2)
            leader.lerp_(state.anchor, 1 / (k + 1))
        return leader, torch.cat([next_w, next_v]), error

    def _length(self, dw: Tensor, dv: Tensor, pull: Tensor, tau: float, sigma: float) -> float:
        """Of a move, in the norm in which a PDHG step is firmly nonexpansive. `pull` is A dv."""
        primal, dual, cross = self.space.dots((dw, dw), (dv, dv), (dw, pull))
        return math.sqrt(max(primal / tau + dual / sigma - 2 * cross, 0.0))


class _Step:
    """One player's proximal step on its quadratic and its map together."""

    def __init__(self, side: Side, linear: Tensor, curvature: Tensor | float, step: float) -> None:
        self._side, self._step, self._buffer = side, step, torch.empty_like(linear)
        self._damping = 1 / (1 + step * curvature)
        self._shift = linear * (-step * self._damping)
        self._plain = not isinstance(curvature, Tensor) and not (curvature or linear.any())

    def __call__(self, x: Tensor, pull: Tensor, sign: int) -> Tensor:
        x = torch.add(x, pull, alpha=sign * self._step, out=self._buffer)
        if isinstance(self._damping, Tensor):
            torch.addcmul(self._shift, x, self._damping, out=x)
        elif not self._plain:
            torch.add(self._shift, x, alpha=self._damping, out=x)
        if self._side.box is not None:
            return x.clamp_(*self._side.box)
        return self._side.prox(x, self._step * self._damping)
