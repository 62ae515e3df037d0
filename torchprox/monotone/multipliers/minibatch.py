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
from torchprox.monotone.multipliers.options import MultiplierOptions
from torchprox.monotone.multipliers.program import Program, Terms, gradient
from torchprox.monotone.multipliers.state import DualState, largest

_RESCALE_EVERY = 10
_FEW_CONSTRAINTS = 8
_SMOOTHING = 0.1
_SLOW_SMOOTHING = 0.002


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
        space, terms = self.space, self.program.terms(state.x)
        rows, count = terms.constraints.detach(), state.batches + 1
        if not state.batches:
            state.dual = terms.starting_multipliers(self._first_multipliers)
            state.mean = state.square = torch.zeros_like(rows)
            state.slopes = space.zeros(size=len(rows) + 1)
        state.check_constraints(terms)
        slopes = state.slopes
        if state.batches % _RESCALE_EVERY == 0:
            slopes = slopes.lerp(self._slopes(terms, count), max(_SMOOTHING, 1 / count))
        mean = state.mean.lerp(rows, max(_SMOOTHING, 1 / count))
        square = state.square.lerp(rows.square(), max(_SLOW_SMOOTHING, 1 / count))

        # A typical violation pulls half as hard as the loss does.
        balance = torch.where(slopes[0] > 0, slopes[0] / slopes[1:], 1.0)
        gamma = self.options.gamma or 0.5 * (balance / square).sqrt().nan_to_num(0.0, 0.0)
        weights = terms.project(state.dual + gamma * rows)
        with torch.enable_grad():
            lagrangian = terms.loss + terms.constraints.dot(weights)
        slope = gradient(self.program, lagrangian, terms)
        witness = slope.dot(slope) + lagrangian.detach() + slopes.sum()
        read = torch.stack([witness, terms.loss.detach(), largest(terms.project(mean))]).tolist()
        if not math.isfinite(read[0]):
            state.status = Status.NON_FINITE
            return

        for parameter, piece in zip(space.tensors, space.unflatten(slope)):
            parameter.grad = piece
        self.inner.step()
        rate = self.options.relaxation / self.options.max_inner
        state.x, state.dual = (
            space.confine(space.gather(), self.box),
            terms.project(state.dual + rate * gamma * rows),
        )
        state.mean, state.square, state.slopes, state.batches = mean, square, slopes, count
        state.value, state.violation = read[1:]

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
        del record["residual"]
        return record

    def answer(self, state: MinibatchState) -> tuple[Any, Any]:
        return self.space.to_user(state.x), state.dual.clone()
