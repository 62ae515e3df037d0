"""Notices tensors that the user projects after each step, by clamping, masking or renormalising.

Such a projection is Euclidean, and after a rotated step it need not descend. So now and then we
note the height <m, x> of the aggregate cut after a step, and read it again before the next. An edit
that keeps taking back part of the step's fall is a projection, and its tensor loses its rotations.
All of this stays on the device.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox.core.devices import like
from torchprox.stochastic.pieces import Piece, add_up, total
from torchprox.stochastic.stacks import Stack, sum_over_shards

# Out of step with loops that average or reload the weights at round numbers, which is harmless.
_PERIOD, _PHASE = 7, 4
_TAKEN_BACK = 0.02  # of a step's fall; less is rounding, or too little to turn a step uphill
_MEMORY = 0.75  # so that three checks in a row make a majority


class EditWatch:
    """Its work in one step. Each tensor goes by its own count of steps."""

    def __init__(self, stacks: list[Stack]) -> None:
        """Before the moments change."""
        self._before: dict[Stack, list[Tensor]] = {stack: [] for stack in _due(stacks, _PHASE)}
        checking = _due(stacks, _PHASE + 1)
        for stack, heights in _whole(checking, [_stack_heights(stack) for stack in checking]):
            risen = (heights > stack.scalars("edit_height", changes=False)).to(heights.dtype)
            weight = stack.by_age(lambda step: (1 - _MEMORY) * (step % _PERIOD == _PHASE + 1))
            stack.scalars("edited").lerp_(risen, weight)

    def before_move(self, stack: Stack, piece: Piece) -> None:
        if stack in self._before:
            self._before[stack].append(_heights(piece))

    def after_moves(self) -> None:
        """A height that is noted out of turn is never read, since the next is noted in time."""
        pairs = [torch.stack([add_up(own), _stack_heights(s)]) for s, own in self._before.items()]
        for stack, (before, after) in _whole([*self._before], pairs):
            stack.scalars("edit_height").copy_(after + _TAKEN_BACK * (before - after).abs())


def _due(stacks: list[Stack], phase: int) -> list[Stack]:
    rotated = (stack for stack in stacks if stack.is_rotated)
    return [stack for stack in rotated if any(step % _PERIOD == phase for step in set(stack.steps))]


def _whole(stacks: list[Stack], sums: list[Tensor]) -> Iterator[tuple[Stack, Tensor]]:
    """Each stack with its sums over all ranks."""
    if stacks:
        parts = sum_over_shards(stacks, sums).split([len(stack.members) for stack in stacks], -1)
        yield from zip(stacks, map(like, parts, sums))


def _stack_heights(stack: Stack) -> Tensor:
    heights = total(stack, _heights)
    stack.release()
    return heights


def _heights(piece: Piece) -> Tensor:
    return piece.dots((piece.entry("exp_avg", False), piece.weights()))[0].nan_to_num(0.0, 0, 0)
