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
        problem, A = self.problem, self.problem.A
        tau, sigma = 1 / (state.norm * state.weight), state.weight / state.norm
        costs, limits = problem.split(state.linear)
        step_w = _Step(problem.primal, costs, self._curvatures[0], tau)
        step_v = _Step(problem.dual, limits, self._curvatures[1], sigma)
        (w, v), (w0, v0) = problem.split(state.leader), problem.split(state.anchor)
        for k in range(state.count + 1, state.count + _STEPS + 1):
            self.meter.check_time()
            pull = A.times(v)
            next_w = step_w(w, pull, 1)
            reflected = w.lerp(next_w, 2)
            next_v = step_v(v, A.adjoint(reflected), -1)
            if k == 1 or k == state.count + _STEPS:
                error = self._length(next_w - w, next_v - v, A.times(next_v) - pull, tau, sigma)
                state.first_error = error if k == 1 else state.first_error
            w, v = reflected.lerp_(w0, 1 / (k + 1)), v.lerp(next_v, 2).lerp_(v0, 1 / (k + 1))

        x = torch.cat([next_w, next_v])
        sample = self.oracle.evaluate(x)
        if not problem.given_linear:
            bent = self._diagonal * x
            terms = state.linear.abs() + bent.abs() + (self._diagonal * state.anchor).abs()
            if not (
                sample.finite and all(agrees(problem, sample.gradient, state.linear + bent, terms))
            ):
                raise Unsuited("f or h is not quadratic")
        elif not sample.finite:
            state.status = Status.STALLED
            return
        state.leader, state.step_size = torch.cat([w, v]), tau
        state.count, state.total = k, state.total + _STEPS
        self.adopt(state, x, sample)

        stalls = state.last_error < error <= _NECESSARY * state.first_error
        state.last_error = error
        if error <= _SUFFICIENT * state.first_error or stalls or k >= _LONGEST * state.total:
            state.weight = balanced_weight(state.weight, *problem.squares(x - state.anchor))
            self.restart(state)

    def _length(self, dw: Tensor, dv: Tensor, pull: Tensor, tau: float, sigma: float) -> float:
        """Of a move, in the norm in which a PDHG step is firmly nonexpansive. `pull` is A dv."""
        primal, dual, cross = self.space.dots((dw, dw), (dv, dv), (dw, pull))
        return math.sqrt(max(primal / tau + dual / sigma - 2 * cross, 0.0))


class _Step:
    """One player's proximal step on its quadratic and its map together."""

    def __init__(self, side: Side, linear: Tensor, curvature: Tensor | float, step: float) -> None:
        self._side, self._step = side, step
        self._shift = linear * -step if side.space.any(linear != 0) else None
        flat = not isinstance(curvature, Tensor) and curvature == 0
        self._damping = None if flat else 1 / (1 + step * curvature)

    def __call__(self, x: Tensor, pull: Tensor, sign: int) -> Tensor:
        x = torch.add(x, pull, alpha=-sign * self._step)
        if self._shift is not None:
            x.add_(self._shift)
        if self._damping is None:
            return self._side.prox(x, self._step)
        return self._side.prox(x.mul_(self._damping), self._step * self._damping)
