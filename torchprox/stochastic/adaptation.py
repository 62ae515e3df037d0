"""Runs the rules of `step_size.py` on stacks: measures their inputs, and applies their results."""

from collections import defaultdict

import torch
from torch import Tensor

from torchprox.core.devices import like
from torchprox.stochastic import average, proximal, step_size
from torchprox.stochastic.pieces import Piece, add_up, total
from torchprox.stochastic.schedule import Reading
from torchprox.stochastic.stacks import Stack, broadcast, oldest, scalars, sum_over_shards
from torchprox.stochastic.step_size import STATE_KEYS, AutomaticStep, Evidence, Sizes
from torchprox.stochastic.sweep import Direction


class Adaptation:
    """The automatic step during one iteration.

    Attributes:
        size: `automatic.size`, which is before each tensor's limits and the scheduler's multiplier.
        interval: The iterations that this one's votes stand for; 0 if no vote is due.
    """

    def __init__(self, stacks: list[Stack], reading: Reading) -> None:
        leader = oldest(stacks)
        self._stacks, self._reading, self._step = stacks, reading, leader.step
        self._measured: dict[Stack, list[Tensor]] = defaultdict(list)
        self.automatic = AutomaticStep(*leader.leading(STATE_KEYS))
        if new := [stack for stack in stacks if 1 in stack.steps]:
            self._welcome(new)
        self.size, self.interval = self.automatic.size, average.steps_due(leader.step)

    def step_sizes(self, stack: Stack) -> Tensor:
        """The automatic step between each member's limits."""
        least, most = (stack.scalars(key, changes=False) for key in ("least_step", "trust_limit"))
        return torch.clamp(like(self.size, most), least, most)

    def measure(
        self, stack: Stack, found: Direction, weights: Tensor, lag: Tensor
    ) -> Tensor | None:
        """Note a piece's `Evidence` before it moves, and return its pull toward the start."""
        piece, u, metric, gradient, mean = found
        assert mean is not None
        if metric is not None:  # the function behind the proximal map is part of the loss
            length = self.step_sizes(stack).view(())
            point, step = weights - length * u, length / metric
            slope = ((point - proximal.apply(piece, point, step)) / step).nan_to_num_(0.0, 0.0, 0.0)
            gradient, mean, u = gradient + slope, mean + slope, u + slope / metric
        back = piece.entry("start", changes=False).to(weights.dtype, copy=True).sub_(weights)
        squared = gradient, mean, weights, u, lag, back
        products = piece.dots((gradient, lag), (gradient, mean), *zip(squared, squared))
        self._measured[stack].append(products)
        if metric is not None:  # a run with a penalty of its own is to end at its optimum
            return None
        # As in a step, entries that get no gradient stay put.
        return back.mul_(torch.ne(piece.entry("exp_avg"), 0, out=mean))

    def pulls(self, stack: Stack) -> Tensor:
        """The fraction of each member's way back that it goes now, as the previous vote set it."""
        rate = self.interval * self._reading.rates[id(stack.group)]
        return (stack.scalars("pull", changes=False) * rate).clamp_max_(1)

    def adapt(self, finite: Tensor | None) -> AutomaticStep:
        """Count the votes that are due, if the batch is `finite`. Return the step to come."""
        if not self.interval:
            return self.automatic
        stacks, example, step = self._stacks, self.size, self._step
        measured = [add_up(self._measured[stack]) for stack in stacks]
        evidence = Evidence(*like(sum_over_shards(stacks, measured), example))
        sizes = Sizes(self._tensors(stacks), evidence.weight_square, evidence)
        before = step_size.started(self.automatic, sizes, step, None)
        agreed = scalars(stacks, "agreement", example)
        agreement = step_size.agreements(agreed, sizes, step)
        after = step_size.adapted(before, sizes, agreement, self.interval, self._reading.decay)
        if finite is not None:
            finite = finite.to(example.device)
            after = AutomaticStep(*torch.where(finite, torch.stack(after), torch.stack(before)))
            agreement = torch.where(finite, agreement, agreed)
        broadcast(
            stacks,
            **after.entries(),
            agreement=agreement,
            least_step=step_size.least_steps(sizes, agreement),
            trust_limit=sizes.trust_limits,
            pull=step_size.pulls(after.size, sizes, agreement, step),
        )
        self._leave_spare(after)

        return after

    def _leave_spare(self, automatic: AutomaticStep) -> None:
        """DeepSpeed's universal checkpoints keep the groups, and of the state only Adam's keys."""
        spare = torch.stack(automatic)
        kept = tuple(spare.tolist()) if spare.is_cpu else spare
        for stack in self._stacks:
            stack.group["spare_step"] = kept

    def _welcome(self, new: list[Stack]) -> None:
        """Give limits to the parameters that take their first step."""
        squares = sum_over_shards(new, [total(stack, _weight_squares) for stack in new])
        sizes = Sizes(self._tensors(new), like(squares, self.automatic.ceiling))
        if self._step == 1:
            self.automatic = step_size.started(self.automatic, sizes, 1, self._initial_step())
        limits = scalars(new, "trust_limit", sizes.weights)
        limits = torch.where(limits.isinf(), sizes.trust_limits, limits)
        broadcast(new, **self.automatic.entries(), trust_limit=limits)
        for stack in new:
            stack.release()

    def _initial_step(self) -> float | None:
        """`initial_step` is the first group's step, as in `stats`, and that may be a slow one."""
        initial, pace = self._stacks[0].group["initial_step"], self._paces(self._stacks)[0]
        return initial / pace if initial and pace else initial

    def _paces(self, stacks: list[Stack]) -> list[float]:
        rates = [self._reading.rates[id(stack.group)] for stack in stacks]
        fastest = max(rates)
        return [rate / fastest if fastest else 1.0 for rate in rates]

    def _tensors(self, stacks: list[Stack]) -> step_size.Tensors:
        """A slow group's votes would always ask for longer steps, so they count by its pace."""
        # Rounded, so that the table that is made of them stays the same from step to step.
        paces = [round(pace, 2) for pace in self._paces(stacks)]
        return tuple(
            (run.spec.matrices, pace, run.length)
            for stack, pace in zip(stacks, paces)
            for run in stack.runs
        )


def _weight_squares(piece: Piece) -> Tensor:
    weights = piece.weights()
    return piece.dots((weights, weights))[0]
