"""Runs the rules of `step_size.py` on stacks: measures their inputs, and applies their results."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.core.devices import like
from torchprox.stochastic import average, step_size
from torchprox.stochastic.schedule import Reading
from torchprox.stochastic.stacks import Stack, broadcast, oldest, scalars, sum_over_shards
from torchprox.stochastic.step_size import STATE_KEYS, AutomaticStep, Evidence, Sizes


class Plan(NamedTuple):
    """The automatic step as one iteration finds it.

    Attributes:
        size: `automatic.size`, which is before each tensor's limits and the scheduler's multiplier.
        step: The iteration's number.
        interval: The iterations that this one's votes stand for; 0 if no vote is due.
    """

    automatic: AutomaticStep
    size: Tensor
    step: int
    interval: int
    reading: Reading


def plan(stacks: list[Stack], reading: Reading) -> Plan:
    """Read the automatic step. Parameters that take their first step get their limits here."""
    leader = oldest(stacks)
    automatic = AutomaticStep(*(leader.states[0][key] for key in STATE_KEYS))
    if new := [stack for stack in stacks if stack.step == 1]:
        squares = sum_over_shards(new, [stack.squares(stack.weights()) for stack in new])
        sizes = Sizes(_tensors(new, reading), like(squares, automatic.ceiling))
        if leader.step == 1:
            automatic = step_size.started(automatic, sizes, 1, _initial_step(stacks, reading))
        _store(new, **automatic.entries(), trust_limit=sizes.trust_limits)
    return Plan(automatic, automatic.size, leader.step, average.steps_due(leader.step), reading)


def measure(
    stack: Stack, plan: Plan, gradient: Tensor, mean: Tensor, u: Tensor, metric: Tensor | None
) -> Tensor:
    """The rows of `Evidence` for one stack, before it moves."""
    weights = stack.weights()
    if metric is not None:  # the function behind the proximal map is part of the loss
        length = stack.step_sizes(plan.size)
        point, step = weights - length * u, length / metric
        subgradient = ((point - stack.apply_prox(point, step)) / step).nan_to_num_(0.0, 0.0, 0.0)
        gradient, mean, u = gradient + subgradient, mean + subgradient, u + subgradient / metric
    lag, offset = (
        average.lag(stack.entry(key, changes=False), weights) for key in ("anchor", "start")
    )
    products = stack.dots(gradient, lag), stack.dots(gradient, mean)
    return torch.stack([*products, *map(stack.squares, (gradient, mean, weights, u, lag, offset))])


def adapt(
    stacks: list[Stack], plan: Plan, measured: list[Tensor], fraction: Tensor | None
) -> AutomaticStep:
    """Count the votes if they are due, pull toward the start, and return the step from here on.

    `fraction` is how much of its step this iteration took, if perhaps not all.
    """
    if not plan.interval:
        return plan.automatic
    example, reading = plan.automatic.ceiling, plan.reading
    evidence = Evidence(*like(sum_over_shards(stacks, measured), example))
    sizes = Sizes(_tensors(stacks, reading), evidence.weight_square, evidence.direction_square)
    before = step_size.started(plan.automatic, sizes, plan.step, None)
    agreement = step_size.agreements(scalars(stacks, "agreement", example), evidence, plan.step)
    after = step_size.adapted(before, sizes, evidence, agreement, plan.interval, reading.decay)
    least = step_size.least_steps(sizes, evidence, agreement)
    limits = {"agreement": agreement, "least_step": least, "trust_limit": sizes.trust_limits}
    _store(stacks, **after.entries(), **limits)

    pulls = step_size.pulls(after.size, sizes, evidence, agreement, plan.step)
    pulls = pulls if fraction is None else pulls * like(fraction, example)
    for stack, own in zip(stacks, pulls.split([len(stack.states) for stack in stacks])):
        # A run with a penalty of its own is to end at that penalty's optimum.
        if stack.step > 1 and stack.group["prox"] is None:
            _pull(stack, (own * (plan.interval * reading.rates[id(stack.group)])).clamp_max(1))
    return after


def _initial_step(stacks: list[Stack], reading: Reading) -> float | None:
    """`initial_step` is the first group's step, as in `stats`, and that may be a slow one."""
    initial, rates = stacks[0].group["initial_step"], [reading.rates[id(s.group)] for s in stacks]
    return initial * max(rates) / rates[0] if initial and rates[0] else initial


def _pull(stack: Stack, fractions: Tensor) -> None:
    """Move toward the start. As in a step, entries that get no gradient stay put."""
    offset = average.lag(stack.weights(), stack.entry("start", changes=False))
    offset.mul_(stack.entry("exp_avg", changes=False) != 0)
    stack.move(offset, stack.per_member(like(fractions, offset)), 1.0)


def _store(stacks: list[Stack], **entries: Tensor) -> None:
    for key, values in entries.items():
        broadcast(stacks, key, values)


def _tensors(stacks: list[Stack], reading: Reading) -> list[tuple[tuple[int, ...], float]]:
    """Each tensor's shape and pace. A slow group's votes would always ask for longer steps."""
    rates = [reading.rates[id(stack.group)] for stack in stacks]
    fastest = max(rates)
    # Rounded, so that the table that is made of them stays the same from step to step.
    paces = [round(rate / fastest, 2) if fastest else 1.0 for rate in rates]
    return [(s.spec.matrices, pace) for s, pace in zip(stacks, paces) for _ in s.states]
