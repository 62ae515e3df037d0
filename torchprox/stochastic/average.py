"""The running average of the iterates, `state["anchor"]`: polynomial decay (Shamir and Zhang)."""

from typing import Any

import torch
from torch import Tensor

from torchprox.core.devices import like
from torchprox.core.space import real_view
from torchprox.optim.checkpoint import Entries
from torchprox.stochastic.stacks import Stack
from torchprox.stochastic.state import finite_part

_RATE = 6  # over the age, so that the average lags by about a seventh of the run
_LONGEST_INTERVAL = 7


def interval(step: int) -> int:
    """Averages and votes cost several passes over the weights, so they thin out as a run goes on.

    The interval is odd, or they would see only one side of an oscillation.
    """
    return min(_LONGEST_INTERVAL, 1 + 2 * (step // _LONGEST_INTERVAL**2))


def steps_due(step: int) -> int:
    """The steps that the average takes in at this one, which may be none."""
    return 0 if step % interval(step) else interval(step)


def _rate(steps: Any, step: Any, age: Tensor | None) -> Any:
    """How far the average moves toward weights that stand for `steps` steps.

    The age of an automatic step falls at a change of task, and the average then forgets sooner.
    """
    rate = _RATE * steps / ((step if age is None else age.clamp_max(step)) + (_RATE - 1))
    return rate.clamp_max(1) if isinstance(rate, Tensor) else min(1.0, rate)


def rates(stack: Stack, age: Tensor | None) -> Tensor | float | None:
    """None if no member's average is due. Each goes by its own count, so none can miss its turn."""
    steps = stack.by_age(steps_due)
    if not isinstance(steps, Tensor) and not steps:
        return None
    age = None if age is None else like(age, stack.scalars("skipped", changes=False))
    return _rate(steps, stack.by_age(float), age)


def value(parameter: Tensor, state: Entries) -> Tensor:
    """This rank's part of the average, as real numbers, brought up to the present weights."""
    anchor, step = real_view(state["anchor"]), int(state["step"])
    weights = real_view(parameter).to(anchor.dtype)
    kept = 1 - _rate(step % interval(step) + 1, step + 1, state.get("age"))
    return torch.add(weights, finite_part(anchor - weights).mul_(kept))
