"""The inexact, relaxed proximal point method: Combettes and Pennanen's Algorithm 1.1."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.core.options import check_number
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.result import Status
from torchprox.core.rounding import SUM_EPSILONS
from torchprox.core.sequences import Numbers, check_sequence, entries, nth
from torchprox.games.base import SECANT_LENGTH, ZeroMethod, ZeroState
from torchprox.games.fields import FunctionField
from torchprox.games.resolvent import BATCH_KRYLOV_SIZE, krylov_size, resolve

# The error v_n of (1.5), relative to the step. A loose solve saves a fifth of the calls, but is
# only safe well inside the theorem's window, where our own constants are.
_LOOSE_ACCURACY = 0.3
_TIGHT_ACCURACY = 0.01

# Our rule for gamma. Its limits are multiples of 1 / L, for the Lipschitz estimate L.
_GROWTH = 2.0  # after a solved step; short steps spiral outwards on games that are not monotone
_SHRINKAGE = 0.4  # after a failed step
_MAX_ATTEMPTS = 30  # by then gamma has fallen 1e12-fold
_MAX_GAMMA = 1e4  # longer steps gain nothing, and their equation is harder to solve
_MAX_GAMMA_PER_BATCH = 4.0  # longer steps would fit one batch's noise
_LIPSCHITZ_DECAY = 0.5  # L falls no faster than this, so that it stays positive where F is flat
RUNAWAY = 100.0  # growth of |F| that shows a wrong gamma; for a monotone F it never grows
_WINDOW_MARGIN = 1.5  # keeps gamma off the edge of the window, as condition (iv) asks

# A cycle is closed if its net move is this small beside its longest step, or is only rounding.
_CLOSED = 1e-8
_REAL_STEP = 1e3  # times that rounding; a cycle of shorter steps closes at a solution too

Control = Sequence[int] | Callable[[int], int] | None


@dataclass(frozen=True)
class ProximalPointOptions:
    """`ProximalPoint` documents them. The checks are conditions (iii) and (iv) of Theorem 3.1."""

    tol: float | None = None
    gamma: Numbers | None = None
    relaxation: Numbers | None = None
    rho: float | None = None

    def __post_init__(self) -> None:
        check_number("tol", self.tol, at_least=0, optional=True)
        check_sequence("gamma", self.gamma, optional=True)
        check_sequence("relaxation", self.relaxation, below=2, optional=True)
        check_number("rho", self.rho, at_least=0, optional=True)
        if self.rho is None or self.gamma is None:
            return
        for n in range(max(len(entries(self.gamma)), len(entries(self.relaxation)))):
            gamma = nth(self.gamma, n)
            if gamma <= self.rho:
                raise ValueError(f"gamma must exceed rho={self.rho}; got {gamma}.")
            if self.relaxation_at(n) >= (window := 2 * (1 - self.rho / gamma)):
                raise ValueError(
                    f"relaxation must be below 2 (1 - rho / gamma) = {window:g}; got "
                    f"{self.relaxation_at(n)} at step {n}."
                )

    def relaxation_at(self, n: int) -> float:
        """lambda_n: the user's, or else the middle of the theorem's window."""
        return nth(self.relaxation, n) or 1 - (self.rho or 0.0) / (nth(self.gamma, n) or math.inf)

    def least_gamma(self, n: int) -> float:
        """The lower limit of an automatic gamma_n, which keeps lambda_n in the window."""
        return _WINDOW_MARGIN * (self.rho or 0.0) / (1 - self.relaxation_at(n) / 2)


@dataclass(kw_only=True)
class ProximalPointState(ZeroState):
    """For each operator, the next gamma to try and a Lipschitz estimate. Both are 0 at first."""

    gammas: np.ndarray
    lipschitz: np.ndarray


class _Point(NamedTuple):
    """A point, with the operator's value there if that is known."""

    x: Tensor
    sample: Sample | None = None


class ProximalPointMethod(ZeroMethod[ProximalPointState]):
    """One iteration is one cycle of the control, so with one operator it is one step."""

    rise_for_long_step = RUNAWAY

    def __init__(
        self,
        fields: Sequence[Oracle],
        options: ProximalPointOptions,
        control: Control = None,
        *,
        two_players: bool = False,
    ) -> None:
        super().__init__(fields, options.tol, two_players)
        self._options, self._single = options, len(fields) == 1
        self._control, self._cycle_length = _parse_control(control, len(fields))

    def init(self, x: Tensor) -> ProximalPointState:
        gammas, lipschitz = np.zeros((2, len(self.fields)))
        return ProximalPointState(x=x, image=self.space.zeros(), gammas=gammas, lipschitz=lipschitz)

    def start(self, state: ProximalPointState) -> None:
        if self.begin(state, self._evaluate_all(state.x)):
            state.best_residual = math.inf

    def step(self, state: ProximalPointState) -> None:
        if not self.is_small(state):
            self._cycle(state)
        if state.status is Status.RUNNING:
            self.judge(state)

    def _cycle(self, state: ProximalPointState) -> None:
        """Algorithm 1.1, for the steps n of one cycle."""
        known = Sample(state.value, state.image, state.residual) if self._single else None
        point, longest_step, visited = _Point(state.x, known), 0.0, set()
        first = state.iterations * self._cycle_length
        for n in range(first, first + self._cycle_length):
            index = self._control(n)
            visited.add(index)

            # (1.5): find the half step u with u - x + gamma_n F(u) near 0.
            half = self._half_step(state, n, index, point)
            if half is None:
                continue

            # (1.4): x += lambda_n (u - x).
            x, relaxation = point.x, self._options.relaxation_at(n)
            if relaxation != 1:
                half = _Point(self.space.rounded(x.lerp(half.x, relaxation)))
            point = half if self._single else _Point(half.x)
            longest_step = max(longest_step, self.space.norm(point.x - x))

        sample = point.sample or self._evaluate_all(point.x)
        complete = len(visited) == len(self.fields)
        gamma_changes = first < len(entries(self._options.gamma)) - 1
        if not sample.finite or (complete and not longest_step and not gamma_changes):
            return self._stall(state)
        closed = complete and not self._single and self._is_closed(state.x, point.x, longest_step)
        self.adopt(state, point.x, sample)
        if closed and not self.is_small(state):
            state.status = Status.INFEASIBLE

    def _half_step(
        self, state: ProximalPointState, n: int, index: int, point: _Point
    ) -> _Point | None:
        """Operator `index`'s resolvent at the point. None at a zero, or if it cannot be found."""
        field, given = self.fields[index], nth(self._options.gamma, n)
        if isinstance(field, FunctionField) and field.is_resolvent:
            gamma = given or max(float(state.gammas[index]), self._options.least_gamma(n), 1.0)
            u = field.resolve(point.x, gamma)
            state.gammas[index], state.step_size = min(_GROWTH * gamma, self.space.horizon), gamma
            return None if u is None else _Point(u)

        x, at_x = point.x, point.sample or field.evaluate(point.x)
        if not 0 < at_x.gradient_norm < math.inf:
            return None
        if not state.lipschitz[index]:
            cosine = self._probe_lipschitz(state, index, x, at_x)
            if self.orient(state, index, cosine):
                at_x = at_x._replace(gradient=-at_x.gradient)
        lipschitz = float(state.lipschitz[index])
        loose = self._single and given is None and self._options.relaxation is None
        accuracy = _LOOSE_ACCURACY if loose else _TIGHT_ACCURACY
        basis = krylov_size(self.space.size) if state.steadiness.credit else BATCH_KRYLOV_SIZE
        for gamma in [given] if given else self._gammas_to_try(state, n, index, at_x):
            found = resolve(field, x, at_x, gamma, lipschitz, accuracy, basis)
            if found is None:
                continue
            u, at_u = found
            if given or at_u.gradient_norm <= RUNAWAY * at_x.gradient_norm:
                slope = self.secant_slope(u - x, at_u.gradient - at_x.gradient)
                state.lipschitz[index] = max(_LIPSCHITZ_DECAY * lipschitz, slope)
                state.gammas[index], state.step_size = _GROWTH * gamma, gamma
                return _Point(u, at_u)
        return None

    def orient(self, state: ProximalPointState, index: int, cosine: float) -> bool:
        """Whether to negate an operator, given how it rises. A game's signs are its meaning."""
        return False

    def _gammas_to_try(
        self, state: ProximalPointState, n: int, index: int, at_x: Sample
    ) -> list[float]:
        """Our choice of gamma_n, and the shorter steps to fall back on."""
        steady = state.steadiness.credit > 0
        longest = (_MAX_GAMMA if steady else _MAX_GAMMA_PER_BATCH) / float(state.lipschitz[index])
        # A zero that repels short steps attracts long ones.
        has_risen = at_x.gradient_norm > self.rise_for_long_step * state.best_residual
        runs_away = steady and self._single and has_risen
        first = longest if runs_away else min(float(state.gammas[index]), longest)
        least = self._options.least_gamma(n)
        gammas = {max(first * _SHRINKAGE**attempt, least) for attempt in range(_MAX_ATTEMPTS)}
        return sorted(gammas, reverse=True)

    def _probe_lipschitz(
        self, state: ProximalPointState, index: int, x: Tensor, at_x: Sample
    ) -> float:
        """Estimate L from one secant. The first gamma is 1 / L, which suits F in any units.

        Returns the cosine between the secant's move and the change of F.
        """
        field, size = self.fields[index], self.space.norm(x)
        length = max(SECANT_LENGTH, math.sqrt(field.eps)) * (1 + size)
        near = field.evaluate(torch.add(x, at_x.gradient, alpha=-length / at_x.gradient_norm))
        change = near.gradient - at_x.gradient
        square, fall = self.space.dots((change, change), (change, at_x.gradient))
        slope = math.sqrt(square) / length
        if not 0 < slope < math.inf:
            slope = at_x.gradient_norm / state.start_norm
        state.lipschitz[index], state.gammas[index] = slope, 1 / slope
        # Beside a zero, |F| alone would give a scale that rounding cannot meet.
        state.scale = max(state.scale, slope * size)
        return -fall / (slope * length * at_x.gradient_norm)

    def _evaluate_all(self, x: Tensor) -> Sample:
        """The first operator's sample, with the largest norm of all."""
        samples = [field.evaluate(x) for field in self.fields]
        largest = np.max([sample.gradient_norm for sample in samples])  # NaN if any is
        return samples[0]._replace(gradient_norm=float(largest))

    def _stall(self, state: ProximalPointState) -> None:
        """End a run that cannot move, unless the next batch may do better."""
        if state.steadiness.trusted and not self.is_small(state):
            state.status = Status.STALLED
            if state.residual < math.sqrt(self.field.eps) * state.scale:
                self.stop_at_rounding(state)

    def _is_closed(self, start: Tensor, end: Tensor, longest_step: float) -> bool:
        """Whether a cycle came back to its start.

        If monotone operators have a common zero, every step gets nearer to it, so none does.
        """
        rounding = SUM_EPSILONS * self.field.eps * self.space.norm(end)
        returned = self.space.norm(end - start) <= max(_CLOSED * longest_step, rounding)
        return returned and longest_step > _REAL_STEP * rounding


def _parse_control(control: Control, operators: int) -> tuple[Callable[[int], int], int]:
    """The paper's mapping i(n), and the number of steps in one cycle."""
    if not callable(control):
        order = list(range(operators) if control is None else control)
        if set(order) != set(range(operators)):
            raise ValueError(
                f"control must name every operator, 0 to {operators - 1}, and no other; "
                f"got {order}."
            )
        return lambda n: int(order[n % len(order)]), len(order)

    def checked(n: int) -> int:
        index = control(n)
        if not (isinstance(index, numbers.Integral) and 0 <= index < operators):
            raise ValueError(f"control gave {index!r}; operators run from 0 to {operators - 1}.")
        return int(index)

    return checked, operators
