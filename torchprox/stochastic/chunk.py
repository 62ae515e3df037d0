"""The per-entry state of a chunk of parameters, and the work that a step does on it."""

from typing import Any

import torch
from torch import Tensor

from torchprox.core.distributed import Ranks
from torchprox.core.optimizer import Group
from torchprox.stochastic import kronecker, layout
from torchprox.stochastic.layout import ChunkPlan, Workspace, carve
from torchprox.stochastic.probes import Probes
from torchprox.stochastic.step_size import Scalar

Views = dict[str, tuple[Tensor, int | None]]
"""A parameter's state as live views, each with the axis along which it is sharded."""


class Chunk:
    """The moments of some parameters, bias-corrected and in the metric's basis, in flat buffers.

    Attributes:
        mean: The running mean of gradients, which is the slope of the aggregate cut.
        square: The running mean of squared gradients.
        limits: Each parameter's automatic step, before the scheduler's multiplier.
        remainder: What 16-bit parameters could not hold of their updates.
        work: Scratch memory that holds the gradients, then the direction.
    """

    def __init__(self, plan: ChunkPlan, group: Group, workspace: Workspace, shards: Ranks) -> None:
        self.group, self.joined = plan.group, plan.joined
        self.parameters = [parameter for stack in plan.stacks for parameter in stack]
        self.work, self._spare = workspace.buffers(plan)
        self._shapes = shapes = plan.shapes
        self._stacks = carve(self.work, shapes)
        real_shapes = [layout.real_shape(parameter) for parameter in self.parameters]
        self._pieces, self._spare_pieces = (carve(f, real_shapes) for f in (self.work, self._spare))

        self._bases: list[kronecker.Bases | None] = []
        for members, stack, spare in zip(plan.stacks, self._stacks, carve(self._spare, shapes)):
            rows, columns = layout.matrix_shape(members[0])
            rotates = group["metric"] == "kronecker" and any(kronecker.factor_sizes(rows, columns))
            own = layout.own_rows(members[0])
            self._bases.append(
                kronecker.Bases(stack, spare, rows, own, shards) if rotates else None
            )
        rotated = [b.rotated_shape if b else shape for b, shape in zip(self._bases, shapes)]
        self._rotate = [kernel for b in self._bases if b for kernel in b.rotate]
        self._rotate_back = [kernel for b in self._bases if b for kernel in b.rotate_back]

        self.mean, self.square = torch.zeros_like(self.work), torch.zeros_like(self.work)
        self._means, self._squares = carve(self.mean, rotated), carve(self.square, rotated)
        self.limits = self.work.new_zeros(len(self.parameters))
        self._stack_limits = carve(self.limits, [(count, 1, 1) for count, _, _ in shapes])
        self.probes = (
            Probes(self.work, self._spare, shapes, plan.probe_stride)
            if group["automatic"]
            else None
        )
        narrow = self.parameters[0].dtype.to_real() != self.work.dtype
        self.remainder = torch.zeros_like(self.work) if narrow else None

    def find_direction(
        self,
        weights: list[Tensor],
        gradients: list[Any],
        group: Group,
        *,
        clock: int,
        rate: float,
        floor: Tensor,
        gate: Scalar,
        measure: bool,
        predict: bool,
    ) -> tuple[Tensor | None, Tensor | None]:
        """Take in the gradients and leave the direction u, plus any weight decay, in `work`.

        With `measure`, return the gradient's and the old mean's slopes along that mean's direction.
        With `predict`, return <m, u> as well.
        `floor` is added to each squared gradient. A `gate` of 0 leaves the moments as they are.
        """
        work, spare, probes, step = self.work, self._spare, self.probes, clock - self.joined
        self._gather(gradients)
        if isinstance(gate, Tensor):
            gate = gate.to(work)
            work.nan_to_num_(0.0, 0.0, 0.0).mul_(gate)
        if group["maximize"]:
            work.neg_()
        beta1, beta2 = group["betas"]
        if probes:
            probes.test_gradient(rate)
        for bases, mean, square in zip(self._bases, self._means, self._squares):
            if bases:
                bases.update(step, beta2 * beta2, mean, square)
        for kernel in self._rotate:
            kernel()
        if probes:
            probes.sum_gradient(rate, sampled=not self._rotate)

        torch.addcmul(floor.to(work), work, work, out=spare)
        self.square.lerp_(spare, gate * ((1 - beta2) / (1 - beta2**step)))
        torch.sqrt(self.square, out=spare)
        if group["eps"] or isinstance(gate, Tensor):  # a skipped first step leaves zeros here
            spare.add_(group["eps"] or 1e-30)
        slopes = None
        if measure:
            before = self.mean / spare
            slopes = torch.stack([work.dot(before), self.mean.dot(before)])
        self.mean.lerp_(work, gate * ((1 - beta1) / (1 - beta1**step)))
        work.lerp_(self.mean, beta1 * (1 - beta1**step) / (1 - beta1 ** (step + 1)))  # Nesterov
        work.div_(spare)
        descent = torch.dot(self.mean, work) if predict else None

        for kernel in self._rotate_back:
            kernel()
        if group["weight_decay"]:  # here, so that the trust limit and the probes see the whole move
            torch._foreach_copy_(self._spare_pieces, weights)
            work.add_(spare, alpha=group["weight_decay"])
        if absent := [piece for piece, g in zip(self._pieces, gradients) if g is None]:
            torch._foreach_zero_(absent)
        if probes:
            probes.note_direction(step)
        return slopes, descent

    def direction_norms(self) -> Tensor:
        return torch.cat([torch.linalg.vector_norm(stack, dim=(1, 2)) for stack in self._stacks])

    def move(self, weights: list[Tensor], rate: float, share: Scalar) -> None:
        """Step along minus `work`."""
        if isinstance(share, Tensor):
            self.work.mul_(share.to(self.work))
        else:
            rate *= share
        if self.probes:
            for stack, limits in zip(self._stacks, self._stack_limits):
                stack.mul_(limits)
            self.probes.note_move(rate)
        targets = weights
        if self.remainder is not None:
            targets = self._spare_pieces
            torch._foreach_copy_(targets, weights)
            self._spare.add_(self.remainder)
        torch._foreach_add_(targets, self._pieces, alpha=-rate)
        if self.remainder is not None:
            torch._foreach_copy_(weights, targets)
            torch.sub(self._spare, self._spare.to(weights[0].dtype), out=self.remainder)

    def _gather(self, gradients: list[Any]) -> None:
        pairs = [(piece, g) for piece, g in zip(self._pieces, gradients) if g is not None]
        if len(pairs) < len(gradients):
            self.work.zero_()
        if pairs:
            pieces, sources = zip(*pairs)
            torch._foreach_copy_(pieces, sources)

    def views(self) -> list[Views]:
        """One entry per parameter."""
        stacked: dict[str, tuple[list[Any], int | None]] = {
            "mean": (self._means, 1),
            "square": (self._squares, 1),
        }
        for side in ("left", "right"):
            factors = [getattr(bases, side, None) for bases in self._bases]
            for part in ("covariance", "basis"):
                stacked[f"{side}_{part}"] = [getattr(f, part, None) for f in factors], None
        if self.probes:
            stacked |= {key: (stacks, 1) for key, stacks in self.probes.stacks().items()}
            stacked["limit"] = self._stack_limits, None
        if self.remainder is not None:
            stacked["remainder"] = carve(self.remainder, self._shapes), 1
        entries: list[Views] = []
        for index, (count, _, _) in enumerate(self._shapes):
            split = {
                key: (stacks[index].chunk(count), axis)
                for key, (stacks, axis) in stacked.items()
                if stacks[index] is not None
            }
            entries += [
                {key: (own[i], axis) for key, (own, axis) in split.items()} for i in range(count)
            ]
        return entries
