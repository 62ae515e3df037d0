"""Notices tensors that the user projects after each step, by clamping, masking or renormalising.

Such a projection is Euclidean, and after a rotated step it need not descend. So now and then we
note the height <m, x> of the aggregate cut after a step, and read it again before the next. An edit
that keeps taking back part of the step's fall is a projection, and its tensor loses its rotations.
All of this stays on the device.
"""

import torch
from torch import Tensor

from torchprox.stochastic.stacks import Stack, broadcast, scalars, sum_over_shards

# Out of step with loops that average or reload the weights at round numbers, which is harmless.
_PERIOD, _PHASE = 7, 4
_TAKEN_BACK = 0.02  # of a step's fall; less is rounding, or too little to turn a step uphill
_MEMORY = 0.75  # so that three checks in a row make a majority


class EditWatch:
    """Its work in one step."""

    def __init__(self, stacks: list[Stack]) -> None:
        """Before the moments change."""
        rotated = [stack for stack in stacks if stack.spec.factors]
        self._marking = {id(stack): stack for stack in rotated if stack.step % _PERIOD == _PHASE}
        self._before: dict[int, Tensor] = {}
        if due := [stack for stack in rotated if stack.step % _PERIOD == _PHASE + 1]:
            heights = sum_over_shards(due, [*map(_heights, due)])
            risen, share = (
                heights > scalars(due, "edit_height", heights),
                scalars(due, "edited", heights),
            )
            broadcast(due, "edited", share.lerp(risen.to(share.dtype), 1 - _MEMORY))

    def before_move(self, stack: Stack) -> None:
        if id(stack) in self._marking:
            self._before[id(stack)] = _heights(stack)

    def after_moves(self) -> None:
        if marking := [*self._marking.values()]:
            pairs = [torch.stack([self._before[id(s)], _heights(s)]) for s in marking]
            before, after = sum_over_shards(marking, pairs)
            broadcast(marking, "edit_height", after + _TAKEN_BACK * (before - after).abs())


def _heights(stack: Stack) -> Tensor:
    return stack.dots(stack.entry("exp_avg", changes=False), stack.weights()).nan_to_num(0.0, 0, 0)
