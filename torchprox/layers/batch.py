"""Many independent problems in one run: each has its own status, and the driver sees a summary."""

import collections
import contextlib
import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchprox.core.driver import Run, drive
from torchprox.core.method import Method, State
from torchprox.core.oracle import BudgetSpent, Meter
from torchprox.core.precision import autocast_eps, full_precision
from torchprox.core.result import ADVICE, Dual, Point, Record, Result, Status
from torchprox.core.space import leaves_no_point
from torchprox.layers.players import Players
from torchprox.numerics.jacobian import pull_back

STATUSES = list(Status)
_MAX_ITER = 500  # the slowest problem holds up all the others


def has(codes: Tensor, status: Status) -> Tensor:
    """A batch's statuses are `codes`, which are their places in `Status`."""
    return codes == STATUSES.index(status)


def ended(codes: Tensor, mask: Tensor, status: Status) -> Tensor:
    """`codes`, with `status` for those problems of `mask` that have none yet."""
    return codes.masked_fill(mask & has(codes, Status.RUNNING), STATUSES.index(status))


@dataclass(frozen=True, kw_only=True)
class BatchResult(Result[Point, Dual]):
    converged: Tensor = field(repr=False)

    @property
    def success(self) -> Tensor:
        return self.converged


@dataclass(kw_only=True)
class BatchState(State):
    """`x` has a row for each problem. `value` is their mean, and `residual` the worst.

    Attributes:
        codes: Each problem's status.
        counts: Each problem's iterations.
        unfinished: How many were running at the latest read.
    """

    values: Tensor
    residuals: Tensor
    codes: Tensor
    counts: Tensor
    unfinished: int = 0

    def has(self, status: Status) -> Tensor:
        return has(self.codes, status)

    @property
    def running(self) -> Tensor:
        return self.has(Status.RUNNING)

    def end(self, mask: Tensor, status: Status) -> None:
        self.codes = ended(self.codes, mask, status)


class BatchMethod(Method[BatchState]):
    """A method whose steps are tensor arithmetic under masks, and end with one `read`.

    Attributes:
        wide: The dtype of the small dense systems.
    """

    name: str
    state: BatchState

    def __init__(self, players: Players, meter: Meter) -> None:
        super().__init__(players.sides[0].rows.space, meter)
        self.players, self.eps = players, max(players.eps, autocast_eps(self.space.device))
        self.wide = torch.promote_types(players.start.dtype, self.space.wide)

    def init(self, x: Tensor) -> BatchState:
        zeros = torch.zeros_like(x[:, 0], dtype=torch.long)
        self.state = state = BatchState(
            x=self.players.nearest(x),
            values=torch.full_like(x[:, 0], math.nan),
            residuals=torch.full_like(x[:, 0], math.inf),
            codes=zeros + STATUSES.index(Status.RUNNING),
            counts=zeros,
        )
        for side in self.players.sides:
            if side.box is not None:
                state.end(leaves_no_point(*side.box).any(1), Status.INFEASIBLE)
        state.end(~x.isfinite().all(1), Status.NON_FINITE)
        return state

    def read(self, state: BatchState, *masks: Tensor) -> list[bool]:
        """An iteration's one transfer: the summary, and which masks hold a running problem."""
        running = state.running
        counted = running | state.has(Status.CONVERGED)
        summary = [
            torch.where(counted, state.values, 0).sum() / counted.sum().clamp_min(1),
            torch.where(counted, state.residuals, 0).max(),
            running.sum(),
            *((mask & running).any() for mask in masks),
        ]
        numbers = torch.stack([number.to(self.wide) for number in summary]).tolist()
        state.value, state.residual, state.unfinished = numbers[0], numbers[1], int(numbers[2])
        if not state.unfinished:
            state.status = Status.CONVERGED  # for the driver; each problem keeps its own
        return [bool(number) for number in numbers[3:]]

    def finish(self, state: BatchState) -> None:
        """Test any problem that was waiting for the others when the run was stopped."""

    def scalars(self, state: BatchState) -> Record:
        return {"running": state.unfinished}

    def answer(self, state: BatchState) -> tuple[Any, Any]:
        x, *dual = self.players.to_user(state.x)
        return x, dual[0] if dual else None

    def extras(self, state: BatchState) -> dict[str, Any]:
        return {"info": {"method": self.name}}


def drive_batch(method: BatchMethod, run: Run) -> Result:
    """Run `method` until every problem has a status, or a budget or a callback stops them all."""
    summary = drive(method, method.players.start, run, default_max_iter=_MAX_ITER)
    state, dtype = method.state, method.players.start.dtype
    with full_precision(method.space.device):
        if state.unfinished:
            with contextlib.suppress(BudgetSpent):
                method.finish(state)
        state.end(state.running, state.status)
        x, dual = method.answer(state)
    statuses = [STATUSES[code] for code in state.codes.tolist()]
    advice = (method.meter.precision_advice(status, method.space) for status in set(statuses))
    own = {
        "x": x,
        "dual": dual,
        "fun": state.values.to(dtype),
        "residual": state.residuals.to(dtype),
        "status": statuses,
        "message": _explain(statuses) + max(advice, key=len),
        "iterations": state.counts,
        "evaluations": dataclasses.replace(method.meter.counts),
    }
    return BatchResult(**(vars(summary) | own), converged=state.has(Status.CONVERGED))


def _explain(statuses: list[Status]) -> str:
    counts = collections.Counter(statuses)
    lines = [f"{counts.pop(Status.CONVERGED, 0)} of {len(statuses)} problems converged."]
    for status, count in counts.items():
        first = statuses.index(status)
        lines.append(f"{status.name} for {count}, first at index {first}: {ADVICE[status]}")
    return " ".join(lines)


def check_independent(outputs: Tensor, leaf: Tensor, name: str) -> None:
    """Refuse a function that mixes problems, as far as the gradient of every other one shows."""
    weights = torch.zeros_like(outputs)
    weights[1::2] = 1
    if (pull_back(outputs, leaf, weights)[::2].abs() > 0).any():
        raise ValueError(
            f"With batched=True, each problem's part of {name} must depend on its own row alone. "
            "Index with x[:, i], reduce over the later dimensions only, and put any batch "
            "normalisation in eval mode."
        )
