"""The per-entry state of a chunk of parameters, and the work that a step does on it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core.distributed import Ranks
from torchprox.core.space import real_view
from torchprox.stochastic import kronecker
from torchprox.stochastic.layout import ChunkPlan, Partition, matrix_shape, own_rows

Gate = float | Tensor
"""1 for a step that counts and 0 for a skipped one; a tensor where reading it would stall."""

_TREND_RATE = 0.03


@dataclass
class Direction:
    """A chunk's direction u, with the sums over this rank's entries that set the step."""

    flat: Tensor
    stacks: list[Tensor]
    descent: Tensor  # <m, u>
    gradient_probe: Tensor | None
    rotated_probe: Tensor | None


class Chunk:
    """Moments in the metric's basis, and probes for the step size, in flat buffers.

    Attributes:
        mean: The running mean of gradients, which is the slope of the aggregate cut.
        square: The running mean of squared gradients.
        probes: Three vectors over the probed entries: the start minus the present point, the recent
            mean of directions, and a step-weighted sum of gradients.
        remainder: What 16-bit parameters could not hold of their updates.
    """

    def __init__(self, plan: ChunkPlan, metric: str, shards: Ranks) -> None:
        self.group, self.stride = plan.group, plan.probe_stride
        self.parameters = [parameter for stack in plan.stacks for parameter in stack]
        self.counts = [len(stack) for stack in plan.stacks]
        reals = [real_view(parameter.detach()) for parameter in self.parameters]
        dtype = torch.promote_types(reals[0].dtype, torch.float32)
        like = reals[0].new_empty((), dtype=dtype)

        shapes: list[tuple[int, ...]] = []
        self.bases: list[kronecker.Bases | None] = []
        for stack in plan.stacks:
            shape, rows = matrix_shape(stack[0]), own_rows(stack[0])
            shapes.append((len(stack), rows.stop - rows.start, shape[1]))
            rotates = metric == "kronecker" and any(kronecker.factor_sizes(*shape))
            self.bases.append(
                kronecker.Bases(len(stack), shape, rows, shards, like) if rotates else None
            )
        self._rotates = any(self.bases)
        self._as_parameters = Partition([tuple(real.shape) for real in reals])
        self._as_stacks = Partition(shapes)
        self._as_rotated = Partition(
            [bases.rotated_shape if bases else shape for bases, shape in zip(self.bases, shapes)]
        )
        self._as_probes = Partition([(n, r, math.ceil(c / self.stride)) for n, r, c in shapes])

        self.mean, self.square = (like.new_zeros(self._as_stacks.size) for _ in range(2))
        self.probes = [like.new_zeros(self._as_probes.size) for _ in range(3)]
        self._travel, self._trend, self._gradient_sum = self.probes
        self.remainder = torch.zeros_like(self.mean) if reals[0].dtype != dtype else None

    def direction(
        self,
        gradients: list[Tensor | None],
        scales: Tensor,
        *,
        betas: tuple[float, float],
        maximize: bool,
        automatic: bool,
        step: int,
        gate: Gate,
    ) -> Direction:
        """Take in the gradients, and return the preconditioned direction.

        `scales` holds a floor and a bias correction for each parameter's denominator.
        """
        flat = self._gather(gradients)
        if isinstance(gate, Tensor):
            gate = gate.to(flat)
            flat.nan_to_num_(0.0, 0.0, 0.0).mul_(gate)
        if maximize:
            flat.neg_()
        stacks = self._as_stacks(flat)
        gradient_probe = self._probe(flat, stacks, copy=True) if automatic else None
        rotated, rotated_stacks = flat, stacks
        if self._rotates:
            self._update_bases(stacks, betas[1], step)
            rotated = torch.empty_like(flat)
            rotated_stacks = self._as_rotated(rotated)
            for bases, stack, out in zip(self.bases, stacks, rotated_stacks):
                bases.rotate(stack, out) if bases else out.copy_(stack)

        rotated_probe = gradient_probe
        if automatic and self._rotates:
            rotated_probe = self._probe(rotated, self._as_stacks(rotated) if self.stride > 1 else [], copy=True)
        work = rotated.square()
        self.square.lerp_(work, gate * (1 - betas[1]))
        self.mean.lerp_(rotated, gate * (1 - betas[0]))
        torch.sqrt(self.square, out=work)
        floors, corrections = (part.split_with_sizes(self.counts) for part in scales.to(flat))
        for root, floor, correction in zip(self._as_stacks(work), floors, corrections):
            root.mul_(correction).add_(floor)
        rotated.lerp_(self.mean, betas[0]).div_(work)  # Nesterov's look-ahead
        descent = torch.dot(self.mean, rotated)

        if self._rotates:
            for bases, stack, out in zip(self.bases, rotated_stacks, stacks):
                bases.rotate_back(stack, out) if bases else out.copy_(stack)
        return Direction(flat, stacks, descent, gradient_probe, rotated_probe)

    def evidence(self, direction: Direction, weight: Tensor, decay: Gate, gate: Gate) -> Tensor:
        """Update the probes, and return <g, x0 - x>, <g, recent u> and |gradient sum|_1."""
        gradient = direction.gradient_probe
        assert gradient is not None
        weight, decay, gate = (_beside(number, gradient) for number in (weight, decay, gate))
        self._gradient_sum.mul_(decay).addcmul_(direction.rotated_probe, weight)
        sums = [self._travel.dot(gradient), self._trend.dot(gradient)]
        sums.append(self._gradient_sum.abs().sum())
        self._trend.lerp_(self._probe(direction.flat, direction.stacks), gate * _TREND_RATE)
        return torch.stack(sums) * self.stride

    @staticmethod
    def norms(direction: Direction) -> list[Tensor]:
        return [torch.linalg.vector_norm(stack, dim=(1, 2)) for stack in direction.stacks]

    def apply(
        self,
        direction: Direction,
        steps: Tensor,
        shrink: Gate | None,
        weights: list[Tensor],
        present: list[bool],
    ) -> None:
        """Multiply the parameters by `shrink`, and move each by its step along -u."""
        flat = direction.flat
        steps = steps.to(flat)
        if steps.ndim == 0:
            flat.mul_(steps)
        else:
            for stack, step in zip(direction.stacks, steps.split_with_sizes(self.counts)):
                stack.mul_(step)
        moves = self._as_parameters(flat)
        if not all(present):
            torch._foreach_zero_([move for move, used in zip(moves, present) if not used])
        if direction.gradient_probe is not None:
            self._travel.add_(self._probe(flat, direction.stacks))

        exact, targets = None, weights
        if self.remainder is not None:
            exact = self._gather(list(weights)).add_(self.remainder)
            targets = self._as_parameters(exact)
        if shrink is not None and any(present):
            decayed = [target for target, used in zip(targets, present) if used]
            torch._foreach_mul_(decayed, _beside(shrink, flat))
        torch._foreach_sub_(targets, moves)
        if exact is not None:
            torch._foreach_copy_(weights, targets)
            torch.sub(exact, exact.to(weights[0].dtype), out=self.remainder)

    def views(self) -> list[dict[str, tuple[Tensor, int | None]]]:
        """Each parameter's state as live views, each with the axis along which it is sharded."""
        means, squares = self._as_rotated(self.mean), self._as_rotated(self.square)
        entries: list[dict[str, tuple[Tensor, int | None]]] = []
        for index, (count, bases) in enumerate(zip(self.counts, self.bases)):
            stacked: dict[str, tuple[Tensor, int | None]] = {
                "mean": (means[index], 1),
                "square": (squares[index], 1),
            }
            for side in ("left", "right"):
                if factor := getattr(bases, side, None):
                    stacked[f"{side}_covariance"] = factor.covariance, None
                    stacked[f"{side}_basis"] = factor.basis, None
            for member in range(count):
                entries.append(
                    {
                        key: (stack.chunk(count)[member], axis)
                        for key, (stack, axis) in stacked.items()
                    }
                )
        for key, row in zip(("travel", "trend", "gradient_sum"), self.probes):
            members = (probe for stack in self._as_probes(row) for probe in stack)
            for entry, probe in zip(entries, members):
                entry[key] = probe, 0
        if self.remainder is not None:
            members = (matrix for stack in self._as_stacks(self.remainder) for matrix in stack)
            for entry, matrix in zip(entries, members):
                entry["remainder"] = matrix, 0
        return entries

    def _gather(self, tensors: list[Tensor | None]) -> Tensor:
        """A new flat buffer that holds the tensors, with zeros for None."""
        complete = all(tensor is not None for tensor in tensors)
        flat = torch.empty_like(self.mean) if complete else torch.zeros_like(self.mean)
        pairs = [pair for pair in zip(self._as_parameters(flat), tensors) if pair[1] is not None]
        if pairs:
            torch._foreach_copy_(*zip(*pairs))
        return flat

    def _probe(self, flat: Tensor, stacks: list[Tensor], *, copy: bool = False) -> Tensor:
        if self.stride == 1:
            return flat.clone() if copy else flat
        probe = torch.empty_like(self._travel)
        for out, stack in zip(self._as_probes(probe), stacks):
            out.copy_(stack[..., :: self.stride])
        return probe

    def _update_bases(self, stacks: list[Tensor], decay: float, step: int) -> None:
        for index, (bases, stack) in enumerate(zip(self.bases, stacks)):
            if bases:
                sampling, refreshing = kronecker.intervals(step, bases.small)
                if step % sampling == 0:
                    bases.observe(stack, decay**sampling)
                if step % refreshing == 0:
                    bases.refresh(*(self._as_rotated(m)[index] for m in (self.mean, self.square)))


def _beside(number: Gate, tensor: Tensor) -> Tensor:
    return number.to(tensor) if isinstance(number, Tensor) else number  # type: ignore[return-value]
