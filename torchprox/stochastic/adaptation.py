"""Runs `step_size.py` and `pull.py` on stacks: measures their inputs, and applies the results."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from torchprox.core.devices import like
from torchprox.stochastic import average, proximal, pull, step_size
from torchprox.stochastic.pieces import Piece, add_up
from torchprox.stochastic.random_start import is_random
from torchprox.stochastic.rule import Rule, weight_squares
from torchprox.stochastic.schedule import Reading
from torchprox.stochastic.stacks import Stack, broadcast, oldest, scalars, sum_over_shards
from torchprox.stochastic.step_size import STATE_KEYS, AutomaticStep, Evidence, Sizes
from torchprox.stochastic.sweep import Batch, Direction


class Adaptation(Rule):
    """The votes, and the pull toward the start."""

    def __init__(self, stacks: list[Stack], reading: Reading) -> None:
        leader = oldest(stacks)
        self._stacks, self._reading, self._step = stacks, reading, leader.step
        self._measured: dict[int, list[Tensor]] = defaultdict(list)
        self.automatic = AutomaticStep(*leader.leading(STATE_KEYS))
        if new := [stack for stack in stacks if 1 in stack.steps]:
            self._welcome(new)
        self.size, self.interval = self.automatic.size, average.steps_due(leader.step)
        self.age = self.automatic.age

    def step_sizes(self, stack: Stack) -> Tensor:
        """The automatic step between each member's limits."""
        least, most = (stack.scalars(key, changes=False) for key in ("least_step", "trust_limit"))
        return torch.clamp(like(self.size, most), least, most)

    def measure(self, found: Direction, weights: Tensor, lag: Tensor) -> Any:
        """Note a piece's `Evidence` before it moves, and return its pull toward the start."""
        piece, u, metric, gradient, mean, _ = found
        assert mean is not None
        if metric is not None:  # the function behind the proximal map is part of the loss
            length = self.step_sizes(piece.stack).view(())
            point, step = weights - length * u, length / metric
            slope = ((point - proximal.apply(piece, point, step)) / step).nan_to_num_(0.0, 0.0, 0.0)
            gradient, mean, u = gradient + slope, mean + slope, u + slope / metric
        moments = piece.sums(piece.entry("exp_avg_sq", changes=False))[None]
        slopes = piece.dots((gradient, lag), (gradient, mean), (gradient, gradient), (mean, mean))
        back = mean.copy_(piece.entry("start", changes=False)).sub_(weights)  # spares memory
        squares = piece.dots(*((own, own) for own in (weights, u, lag, back)))
        self._measured[piece.key].append(torch.cat([moments, slopes, squares]))
        if metric is not None:  # a run with a penalty of its own is to end at its optimum
            return None
        return pull.way_back(found, back)

    def moved(self, piece: Piece, measured: Any, fraction: Tensor | None) -> None:
        """Go back toward the start, by the part of the way that the previous vote set."""
        rate = self.interval * self._reading.rates[id(piece.stack.group)]
        pulls = (piece.stack.scalars("pull", changes=False) * rate).clamp_max_(1)
        piece.move(measured, pulls if fraction is None else pulls * like(fraction, pulls), -1.0)

    def finish(self, batch: Batch) -> dict[str, Tensor]:
        """Count the votes, if they are due."""
        if not self.interval:
            return self.automatic.entries()
        stacks, example, step = self._stacks, self.size, self._step
        measured = [add_up(self._measured[id(stack)]) for stack in stacks]
        evidence = Evidence(*like(sum_over_shards(stacks, measured), example))
        sizes = Sizes(self._tensors(stacks), evidence.weight_square, evidence)
        before = step_size.started(self.automatic, sizes, step, None)
        agreed = scalars(stacks, "agreement", example)
        random = sizes.mean(scalars(stacks, "random_start", example))
        agreement = step_size.agreements(agreed, sizes, step)
        age = step_size.aged(before.age, sizes, agreement, self.interval, self._reading.decay)
        factor, vote = self._verdict(sizes, age)
        mean_vote = before.mean_vote.lerp(vote, self.interval / step)
        counted = before._replace(vote=vote, age=age, mean_vote=mean_vote)
        after = step_size.bounded(counted, factor, sizes, self._reading.decay)
        if batch.finite is not None:
            finite = batch.finite.to(example.device)
            after = AutomaticStep(*torch.where(finite, torch.stack(after), torch.stack(before)))
            agreement = torch.where(finite, agreement, agreed)
        broadcast(
            stacks,
            **after.entries(),
            agreement=agreement,
            least_step=step_size.least_steps(sizes, agreement),
            trust_limit=sizes.trust_limits,
            pull=pull.fractions(after, sizes, agreement, random, step),
            usual_moment=sizes.moments,
        )
        self._leave_spare(after)
        return after.entries()

    def _verdict(self, sizes: Sizes, age: Tensor) -> tuple[Tensor, Tensor]:
        """The factor for the step size, and the vote: from -1 for too long to 1 for too short."""
        return step_size.voted(sizes, age, self.interval, self._reading.decay)

    def _leave_spare(self, automatic: AutomaticStep) -> None:
        """DeepSpeed's universal checkpoints keep the groups, and of the state only Adam's keys."""
        spare = torch.stack(automatic)
        kept = tuple(spare.tolist()) if spare.is_cpu else spare
        for stack in self._stacks:
            stack.group["spare_step"] = kept

    def _welcome(self, new: list[Stack]) -> None:
        """Size up the parameters that take their first step."""
        sizes = Sizes(self._tensors(new), like(weight_squares(new), self.automatic.ceiling))
        if self._step == 1:
            self.automatic = step_size.started(self.automatic, sizes, 1, self._initial_step())
        limits = scalars(new, "trust_limit", sizes.weights)
        blank, random = limits.isinf(), scalars(new, "random_start", limits)
        random = torch.where(blank, like(is_random(new), limits), random)
        limits = torch.where(blank, sizes.trust_limits, limits)
        broadcast(new, **self.automatic.entries(), trust_limit=limits, random_start=random)
        for stack in new:
            stack.release()

    def _initial_step(self) -> float | None:
        """`initial_step` is the first group's step, as in `stats`, and that may be a slow one."""
        initial, pace = self._stacks[0].group.get("initial_step"), self._paces(self._stacks)[0]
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
