"""The method of multipliers for noisy batches, with a first-order optimizer as its inner solver.

Every batch gives one inner step and one strongly under-relaxed multiplier step. This is a
heuristic: the inner optimizer's short steps stand in for the proximal term, and there is no
optimality test.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchprox.core.method import RAGGED, Method
from torchprox.core.result import Record, Status
from torchprox.core.sequences import nth
from torchprox.multipliers.options import MultiplierOptions
from torchprox.multipliers.program import Program, Terms, gradient
from torchprox.multipliers.state import DualState, largest

_RESCALE_EVERY = 10  # batches between estimates of the slopes, each of which costs backward passes
_FEW_CONSTRAINTS = 8  # up to this many get a slope of their own, so they may differ in units
_SMOOTHING = 0.1  # the weight of one batch in the mean violation, and in the slopes
_SLOW_SMOOTHING = 0.002  # that in the mean square; a quick one would feed the noise back into gamma


@dataclass(kw_only=True)
class MinibatchState(DualState):
    """Running means that make the penalty independent of every unit.

    Attributes:
        mean: Of the constraints, over the last few batches. It gives the reported violation.
        square: Of their squares, over many.
        slopes: Of the squared gradient norms of the loss, then of each constraint.
    """

    mean: Tensor = field(metadata=RAGGED)
    square: Tensor = field(metadata=RAGGED)
    slopes: Tensor = field(metadata=RAGGED)
    batches: int = 0


class MinibatchMultipliers(Method[MinibatchState]):
    def __init__(
        self,
        program: Program,
        options: MultiplierOptions,
        box: tuple[Tensor, Tensor] | None,
        inner: torch.optim.Optimizer,
        multipliers: Any = None,
    ) -> None:
        super().__init__(program.space, program.meter)
        self.program, self.options, self.box, self.inner = program, options, box, inner
        self._first_multipliers = multipliers

    def init(self, x: Tensor) -> MinibatchState:
        none = self.space.zeros(size=0)
        return MinibatchState(x=x, dual=none, mean=none, square=none, slopes=none)

    def move(self, state: MinibatchState, x: Tensor) -> MinibatchState:
        state.x = x
        return state

    def start(self, state: MinibatchState) -> None:
        state.x, state.status = self.space.confine(state.x, self.box), Status.RUNNING

    def step(self, state: MinibatchState) -> None:
        space, n, terms = self.space, state.iterations, self.program.terms(state.x)
        rows = terms.constraints.detach()
        if not state.batches:
            state.dual = terms.starting_multipliers(self._first_multipliers)
            state.mean = state.square = torch.zeros_like(rows)
            state.slopes = space.zeros(size=len(rows) + 1)
        state.check_constraints(terms)
        mean, square, slopes = self._running_means(state, terms)
        gamma = nth(self.options.gamma, n) or _balanced_gamma(square, slopes)

        # The gradient of the augmented Lagrangian on this batch.
        weights = terms.project(state.dual + gamma * rows)
        with torch.enable_grad():
            lagrangian = terms.loss + terms.constraints.dot(weights)
        slope = gradient(self.program, lagrangian, terms)
        total = slope.dot(slope) + lagrangian.detach() + slopes.sum()  # finite if all of them are
        read = torch.stack([total, terms.loss.detach(), largest(terms.project(mean))]).tolist()
        if not math.isfinite(read[0]):
            state.status = Status.NON_FINITE
            return

        # One inner step, and 1 / max_inner of a multiplier step.
        for parameter, piece in zip(space.tensors, space.unflatten(slope)):
            parameter.grad = piece
        self.inner.step()
        rate = nth(self.options.relaxation, n) / self.options.max_inner
        state.x = space.confine(space.gather(), self.box)
        state.dual = terms.project(state.dual + rate * gamma * rows)
        state.mean, state.square, state.slopes = mean, square, slopes
        state.batches += 1
        state.value, state.violation = read[1:]

    def _running_means(self, state: MinibatchState, terms: Terms) -> tuple[Tensor, Tensor, Tensor]:
        """The state's `mean`, `square` and `slopes`, with this batch included."""
        rows, count, slopes = terms.constraints.detach(), state.batches + 1, state.slopes
        quick, slow = max(_SMOOTHING, 1 / count), max(_SLOW_SMOOTHING, 1 / count)
        if state.batches % _RESCALE_EVERY == 0:
            slopes = slopes.lerp(self._slopes(terms, count), quick)
        return state.mean.lerp(rows, quick), state.square.lerp(rows.square(), slow), slopes

    def _slopes(self, terms: Terms, seed: int) -> Tensor:
        """Squared gradient norms. Many constraints share one estimate, from a random sum."""
        count = len(terms.constraints)
        with torch.enable_grad():
            if count <= _FEW_CONSTRAINTS:
                outputs = list(terms.constraints)
            else:
                normal = torch.randn(count, generator=torch.Generator().manual_seed(seed))
                outputs = [terms.constraints.dot(self.space.to_device(normal))]
        squares = [gradient(self.program, y, terms).square().sum() for y in (terms.loss, *outputs)]
        return torch.stack(squares + squares[-1:] * (count - len(outputs)))

    def record(self, state: MinibatchState) -> Record:
        record = {**super().record(state), "violation": state.violation}
        del record["residual"], record["log10_residual"]
        return record

    def answer(self, state: MinibatchState) -> tuple[Any, Any]:
        return self.space.to_user(state.x), state.dual.clone()


def _balanced_gamma(square: Tensor, slopes: Tensor) -> Tensor:
    """The gamma at which a typical violation's gradient is half as long as the loss's."""
    ratios = torch.where(slopes[0] > 0, slopes[0] / slopes[1:], 1.0)
    return 0.5 * (ratios / square).sqrt().nan_to_num(0.0, 0.0)
