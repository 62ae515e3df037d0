"""Takes a batch's gradient into the moments and the factors, and yields the directions."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.core.devices import constant, like
from torchprox.core.distributed import Ranks
from torchprox.stochastic import proximal, rotation
from torchprox.stochastic.direction import add_direction, direction, is_fusible
from torchprox.stochastic.pieces import Piece, pieces_of
from torchprox.stochastic.rotation import Rotation
from torchprox.stochastic.stacks import Stack, oldest, sum_over_shards

# With eps=None, an entry of the gradient counts in the second moment as at least this fraction of
# a typical one. Else an entry that is only rounding noise would move as fast as any other.
_RELATIVE_EPS = 1e-5
_EPS_PERIOD = 8  # that is added for this many steps at once, which spares a pass over the moment
_TINY = 1e-30  # squared; keeps 0 / 0 out of a direction


class Batch:
    """What is known of a batch as a whole.

    On an accelerator a batch that is not finite counts as a zero gradient and a zero step, since
    asking about it would make the host wait.

    Attributes:
        clock: The number of the oldest parameter's coming step.
        finite: A boolean, or None if the batch is known to be finite.
        weight: `finite` as 1 or 0.
        eps_square: What the square of `eps=None` would be for this gradient alone.
    """

    def __init__(self, stacks: list[Stack], loss: Tensor | None) -> None:
        leader = oldest(stacks)
        self.clock = leader.step
        self._gathered: dict[Piece, Tensor] = {}
        square = self._gradient_square(stacks).to(leader.spec.device, leader.spec.dtype)
        self.gradient_norm = square.sqrt()
        self.loss = None if loss is None else loss.to(square, copy=True)  # the caller may reuse it
        self.finite: Tensor | None = None
        self.weight: Tensor | None = None
        total = square if self.loss is None else square + self.loss
        if not (total.is_cpu and math.isfinite(total)):
            self.finite = total.isfinite()
            square, self.weight = square.nan_to_num(0.0, 0.0), self.finite.to(square.dtype)
        entries = max(1, sum(stack.size for stack in stacks))
        tiny = constant(_TINY, square.dtype, square.device)
        self.eps_square = torch.add(tiny, square, alpha=_RELATIVE_EPS**2 / entries)

    @property
    def is_skipped(self) -> bool:
        return self.finite is not None and self.finite.is_cpu

    def gradient(self, piece: Piece) -> Tensor:
        """Of what is minimised. Read only."""
        if (gradient := self._gathered.pop(piece, None)) is None:
            gradient = piece.gradient()
        if self.finite is not None:
            gradient = torch.where(self.finite.to(gradient.device), gradient, 0.0)
        return -gradient if piece.stack.group.get("maximize") else gradient

    def _gradient_square(self, stacks: list[Stack]) -> Tensor:
        """A CPU is quickest at a dot product, and an accelerator at one kernel for all."""
        if any(stack.spec.device.type != "cpu" for stack in stacks):
            plain = all(stack.spec.plain for stack in stacks)
            gradients = [g for stack in stacks for g in stack.gradients]
            wide = any(stack.spec.dtype is torch.float64 for stack in stacks)
            norms = torch._foreach_norm(gradients, 2, torch.float64 if wide else torch.float32)
            squares = torch.stack([like(norm, norms[0]) for norm in norms]).square_()
            if plain:
                return squares.sum()
            sums = squares.split([len(stack.members) for stack in stacks])
            return sum_over_shards(stacks, [*sums]).sum()
        sums = []
        for stack in stacks:
            pieces, first = pieces_of(stack), stack.gradients[0]
            if len(stack.members) > 1:
                self._gathered[pieces[0]] = gradient = pieces[0].gradient()
                sums.append(gradient.dot(gradient)[None])
            elif first.dtype is stack.spec.dtype:
                sums.append((gradient := first.flatten()).dot(gradient)[None])
            else:  # in pieces, since it is converted
                sums.append(torch.stack([g.dot(g) for g in map(Piece.gradient, pieces)]))
        return sum_over_shards(stacks, sums).sum()


class Direction(NamedTuple):
    """A piece's direction, and its metric under a proximal map.

    Attributes:
        earlier_mean: The first moment before this gradient, if it was asked for.
    """

    piece: Piece
    u: Tensor
    metric: Tensor | None
    gradient: Tensor
    earlier_mean: Tensor | None
    rotation: Rotation | None


def sweep(
    stack: Stack,
    batch: Batch,
    eps_square: Tensor,
    replicas: tuple[Ranks, ...],
    remember: bool = False,
) -> Iterator[Direction]:
    """Directions come one at a time, so that each piece can move while it is still in the cache."""
    pieces = pieces_of(stack)

    def prepared(piece: Piece) -> tuple[Tensor, Rotation | None, Tensor]:
        gradient, turn = batch.gradient(piece), Rotation(piece) if stack.is_rotated else None
        return gradient, turn, turn.narrow(gradient) if turn else gradient

    held = [prepared(pieces[0])] if len(pieces) == 1 else None
    if stack.is_rotated:
        for _, turn, narrow in held or map(prepared, pieces):
            turn.observe(narrow)  # type: ignore[union-attr]
        rotation.refresh(stack, batch.clock, replicas)
    for piece in pieces:
        eps = _regularise(piece, batch, eps_square)
        yield _direction(piece, *(held.pop() if held else prepared(piece)), eps, remember)


def moves_in_place(stack: Stack) -> bool:
    """Whether the fused kernel can move the weights itself, so that no direction is stored."""
    spec, group = stack.spec, stack.group
    lone = len(stack.members) == 1 and stack.parameters[0].is_contiguous()
    bare = not group["weight_decay"] and group.get("prox") is None
    return lone and bare and spec.plain and not spec.is_16_bit and is_fusible(stack)


def sweep_in_place(stack: Stack, batch: Batch, eps_square: Tensor, length: float) -> None:
    """`x -= length * u`, for a stack that `moves_in_place`."""
    for piece in pieces_of(stack):
        eps = _regularise(piece, batch, eps_square)
        add_direction(piece.weights(), -length, piece, batch.gradient(piece), eps)
    torch.autograd.graph.increment_version(stack.parameters[0])  # which that kernel leaves undone


def _regularise(piece: Piece, batch: Batch, eps_square: Tensor) -> float:
    """Add to the second moment what `eps=None` is due, and return the denominator's eps."""
    stack, group = piece.stack, piece.stack.group
    if group["eps"] is None and (batch.clock % _EPS_PERIOD == 0 or 1 in stack.steps):
        square = piece.entry("exp_avg_sq")
        square.add_(like(eps_square, square), alpha=1 - group["betas"][1] ** _EPS_PERIOD)
    return max(group["eps"] or 0.0, _TINY**0.5)


def _direction(
    piece: Piece,
    gradient: Tensor,
    turn: Rotation | None,
    narrow: Tensor,
    eps: float,
    remember: bool,
) -> Direction:
    earlier_mean = piece.entry("exp_avg").clone() if remember else None
    u, metric = direction(piece, gradient, turn, narrow, eps), None
    if piece.stack.group.get("prox") is not None:
        metric, u = proximal.metric_and_direction(piece, u, eps)
    return Direction(piece, u, metric, gradient, earlier_mean, turn)
