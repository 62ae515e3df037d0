"""The inexact, relaxed proximal point method: Combettes and Pennanen's Algorithm 1.1."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchprox.core.options import check_number
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.result import Status
from torchprox.monotone.games.base import ZeroMethod, ZeroState
from torchprox.monotone.games.fields import ResolventField
from torchprox.monotone.games.resolvent import Effort, resolve

_ATTEMPTS = 30
_LONGEST = 1e4  # gamma times the Lipschitz estimate
_LONGEST_PER_BATCH = 4.0
_RUNAWAY = 100.0  # a monotone operator's residual never grows at all

Control = Sequence[int] | Callable[[int], int] | None


@dataclass(frozen=True)
class ProximalPointOptions:
    """See docs/games.md for what each one does."""

    tol: float | None = None
    gamma: float | None = None
    relaxation: float | None = None
    rho: float | None = None

    def __post_init__(self) -> None:
        check_number("tol", self.tol, at_least=0, optional=True)
        check_number("gamma", self.gamma, above=0, optional=True)
        check_number("relaxation", self.relaxation, above=0, below=2, optional=True)
        check_number("rho", self.rho, at_least=0, optional=True)
        if self.rho is not None and self.gamma is not None:
            if self.gamma <= self.rho:
                raise ValueError(f"gamma must exceed rho={self.rho}; got {self.gamma}.")
            window = 2 * (1 - self.rho / self.gamma)
            if self.relaxation is not None and self.relaxation >= window:
                raise ValueError(
                    f"relaxation must be below 2 (1 - rho / gamma) = {window:g}; got "
                    f"{self.relaxation}."
                )

    @property
    def chosen_relaxation(self) -> float:
        """The middle of the theorem's window."""
        return self.relaxation or 1 - (self.rho or 0.0) / (self.gamma or math.inf)

    @property
    def least_gamma(self) -> float:
        """Half as much again as the edge of the window."""
        return 1.5 * (self.rho or 0.0) / (1 - self.chosen_relaxation / 2)


def _krylov_size(variables: int) -> int:
    """GMRES gains little on a rotation until its basis is full, so small problems get all of it."""
    return max(10, min(100, 2**25 // variables), min(1000, 2**22 // variables))


@dataclass(kw_only=True)
class ProximalPointState(ZeroState):
    """Each operator has its own gamma and its own estimate of a Lipschitz constant, or 0."""

    gammas: np.ndarray
    slopes: np.ndarray
    applied: int = 0
    circling: int = 0


class ProximalPointMethod(ZeroMethod[ProximalPointState]):
    """One iteration applies as many operators as the control's cycle is long."""

    def __init__(
        self,
        fields: Sequence[Oracle],
        options: ProximalPointOptions,
        control: Control = None,
        *,
        two_players: bool = False,
    ) -> None:
        super().__init__(fields[0], options.tol, two_players)
        self._fields, self._options = fields, options
        if callable(control):
            self._control, self._sweep = control, len(fields)
        else:
            order = list(range(len(fields)) if control is None else control)
            if set(order) != set(range(len(fields))):
                raise ValueError(
                    f"control must name every operator, 0 to {len(fields) - 1}, and no other; "
                    f"got {order}."
                )
            self._control, self._sweep = lambda count: order[count % len(order)], len(order)

    def init(self, x: Tensor) -> ProximalPointState:
        gammas, slopes = np.zeros((2, len(self._fields)))
        return ProximalPointState(x=x, image=self.space.zeros(), gammas=gammas, slopes=slopes)

    def start(self, state: ProximalPointState) -> None:
        sample = self._measure(state.x, None)
        if not sample.finite:
            self.refuse(state, sample)
        elif not state.started or not self.repeats(state, sample):
            self.begin(state, sample)
            state.best_residual = math.inf

    def _measure(self, x: Tensor, first: Sample | None) -> Sample:
        """The first operator's sample, with the largest norm of all."""
        first = first or self.field.evaluate(x)
        norms = [other.evaluate(x).gradient_norm for other in self._fields[1:]]
        return first._replace(gradient_norm=float(np.max([first.gradient_norm, *norms])))

    def step(self, state: ProximalPointState) -> None:
        if state.residual > self.threshold(state):
            self._run_sweep(state)
        if state.status is Status.RUNNING:
            self.judge(state)

    def _run_sweep(self, state: ProximalPointState) -> None:
        alone = len(self._fields) == 1
        moved: set[int] = set()
        x, longest = state.x, 0.0
        sample = Sample(state.value, state.image, state.residual) if alone else None
        for count in range(state.applied, state.applied + self._sweep):
            index = self._control(count)
            if not (isinstance(index, numbers.Integral) and 0 <= index < len(self._fields)):
                raise ValueError(
                    f"control gave {index!r}; operators run from 0 to {len(self._fields) - 1}."
                )
            outcome = self._apply(state, int(index), x, sample if alone else None)
            if outcome is not None:
                longest = max(longest, self.space.norm(outcome[0] - x))
                x, sample = outcome
            moved.add(int(index))
        measured = self._measure(x, sample if alone else None)
        if not (measured.finite and (longest or len(moved) < len(self._fields))):
            if state.residual > self.threshold(state) and state.steadiness.trusted:
                state.status = Status.STALLED
                if state.residual < math.sqrt(self.field.eps) * state.scale:
                    self.stop_at_rounding(state)
            return
        if len(moved) == len(self._fields) > 1:
            # A sweep that returns to its start, by steps well above rounding, is a limit cycle.
            net, rounding = self.space.norm(x - state.x), 10 * self.field.eps * self.space.norm(x)
            circles = net <= max(1e-8 * longest, rounding) and longest > 1e3 * rounding
            state.circling = state.circling + 1 if circles else 0
        state.applied += self._sweep
        self.adopt(state, x, measured)
        if state.circling >= 3 and state.residual > self.threshold(state):
            state.status = Status.INFEASIBLE

    def _apply(
        self, state: ProximalPointState, index: int, x: Tensor, sample: Sample | None
    ) -> tuple[Tensor, Sample | None] | None:
        """One relaxed step for one operator, with the sample at its end if that came for free."""
        field, options = self._fields[index], self._options
        outcome: tuple[Tensor, Sample | None] | None
        if isinstance(field, ResolventField):
            gamma = options.gamma or max(state.gammas[index], options.least_gamma, 1.0)
            point = field.resolve(x, float(gamma))
            state.gammas[index] = min(2 * gamma, self.space.horizon)
            state.step_size, outcome = float(gamma), None if point is None else (point, None)
        else:
            outcome = self._resolve(state, index, x, sample or field.evaluate(x))
        if outcome is None or options.chosen_relaxation == 1:
            return outcome
        return self.space.rounded(x.lerp(outcome[0], options.chosen_relaxation)), None

    def _resolve(
        self, state: ProximalPointState, index: int, x: Tensor, sample: Sample
    ) -> tuple[Tensor, Sample | None] | None:
        field, options, space = self._fields[index], self._options, self.space
        if not 0 < sample.gradient_norm < math.inf:
            return None
        if not state.slopes[index]:
            length = max(1e-3, math.sqrt(field.eps)) * (1 + space.norm(x))
            near = field.evaluate(
                torch.add(x, sample.gradient, alpha=-length / sample.gradient_norm)
            )
            slope = space.norm(near.gradient - sample.gradient) / length
            state.slopes[index] = (
                slope if 0 < slope < math.inf else sample.gradient_norm / state.reach
            )
            state.gammas[index] = 1 / state.slopes[index]
            state.scale = max(state.scale, float(state.slopes[index]) * space.norm(x))
        steady = state.steadiness.credit > 0
        size = min(space.size, _krylov_size(space.size) if steady else 10)
        # A loose solve is stable only well inside the theorem's window, as our own choices are.
        accuracy = (
            0.3
            if options.gamma is None and len(self._fields) == 1 and not options.relaxation
            else 0.01
        )
        effort = Effort(accuracy, 30 if options.gamma else 8, size)
        runaway = steady and sample.gradient_norm > _RUNAWAY * state.best_residual
        if runaway and options.gamma is None and len(self._fields) == 1:
            # A zero that repels short steps attracts long ones.
            state.gammas[index], effort = math.inf, effort._replace(newton_steps=30)
        for _ in range(_ATTEMPTS):
            slope = float(state.slopes[index])
            longest = (_LONGEST if steady else _LONGEST_PER_BATCH) / slope
            gamma = options.gamma or max(
                min(float(state.gammas[index]), longest), options.least_gamma
            )
            outcome = resolve(field, x, sample, gamma, slope, effort)
            limit = math.inf if options.gamma else _RUNAWAY * sample.gradient_norm
            if outcome is not None and outcome[1].gradient_norm <= limit:
                change, move = outcome[1].gradient - sample.gradient, outcome[0] - x
                rise, run = space.dots((change, change), (move, move))
                state.slopes[index] = max(slope / 2, math.sqrt(rise / run))
                state.gammas[index], state.step_size = 2 * gamma, gamma
                return outcome
            state.gammas[index] = 0.4 * gamma
            if options.gamma or gamma <= options.least_gamma:
                break
        state.gammas[index] = 1 / state.slopes[index]
        return None
