"""The running average of the iterates, `state["anchor"]`: polynomial decay (Shamir and Zhang)."""

import torch
from torch import Tensor

from torchprox.core.checkpoint import Entries
from torchprox.core.space import real_view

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


def rate(steps: int, step: int, age: Tensor | None) -> Tensor | float:
    """How far the average moves toward weights that stand for `steps` steps.

    The age of an automatic step falls at a change of task, and the average then forgets sooner.
    """
    if age is None:
        return min(1.0, _RATE * steps / (step + _RATE - 1))
    return (_RATE * steps / (age.clamp_max(step) + _RATE - 1)).clamp_max(1)


def lag(anchor: Tensor, weights: Tensor) -> Tensor:
    return (anchor - weights).nan_to_num_(0.0, 0.0, 0.0)  # a masked logit's bias is -inf


def value(parameter: Tensor, state: Entries) -> Tensor:
    """This rank's part of the average, as real numbers, brought up to the present weights."""
    anchor, step = real_view(state["anchor"]), int(state["step"])
    weights = real_view(parameter).to(anchor.dtype)
    kept = 1 - rate(step % interval(step) + 1, step + 1, state.get("age"))
    return torch.add(weights, lag(anchor, weights).mul_(kept))
