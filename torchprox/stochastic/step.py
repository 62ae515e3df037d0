"""One step `x -= t u` over all parameters. `_iterate` is the algorithm."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core.devices import like
from torchprox.core.distributed import Ranks
from torchprox.optim.optimizer import Group, LazyRecord
from torchprox.stochastic import average, proximal, schedule, step_size
from torchprox.stochastic.edits import EditWatch
from torchprox.stochastic.lower_bound import truncate
from torchprox.stochastic.pieces import Piece, add_up
from torchprox.stochastic.rule import MakeRule, Rule
from torchprox.stochastic.stacks import Stack, broadcast, oldest, sum_over_shards
from torchprox.stochastic.state import Shared, finite_part
from torchprox.stochastic.sweep import Batch, Direction, moves_in_place, sweep, sweep_in_place

StepFactors = dict[int, tuple[float, Tensor | None, Tensor | None]]
"""By a group's id: its rate, its first tensors' automatic steps, and what shortened them."""


class Move(NamedTuple):
    """A piece's direction, its metric under a proximal map, and what the rule measured."""

    piece: Piece
    u: Tensor
    metric: Tensor | None
    measured: Any


def _iterate(
    groups: list[Group],
    stacks: list[Stack],
    batch: Batch,
    shared: Shared,
    replicas: tuple[Ranks, ...],
    make_rule: MakeRule,
) -> tuple[Shared, dict[str, Any]]:
    """Move the parameters. Return the new shared scalars, and entries for the step's record."""
    # 1. The factors of t. The automatic one comes from earlier batches.
    reading, edits = schedule.read(groups), EditWatch(stacks)
    automatic = [stack for stack in stacks if stack.group["automatic"]]
    own_rule = make_rule(automatic, reading) if automatic else None
    rules = [own_rule if stack.group["automatic"] else None for stack in stacks]
    clipping, usual = step_size.clipping(batch.eps_square, shared.gradient_avg_sq, batch.clock)
    shared, fraction = shared._replace(gradient_avg_sq=usual), batch.weight

    # 2. The directions u. They are made as they are used, unless a lower bound needs all first.
    made: dict[Stack, list[Move]] = {}
    if batch.loss is not None and groups[0].get("lower_bound") is not None:
        made = {s: [*_moves(s, batch, usual, rule, replicas)] for s, rule in zip(stacks, rules)}
        falls = [_fall(s, made[s], rule, reading.rates) for s, rule in zip(stacks, rules)]
        decrease = sum_over_shards(stacks, falls).sum()
        shared, fraction = truncate(shared, oldest(stacks).group, batch.loss, decrease, fraction)

    # 3. The move.
    factors: StepFactors = {}
    for stack, rule in zip(stacks, rules):
        rate, steps = reading.rates[id(stack.group)], rule.step_sizes(stack) if rule else None
        factor = _product(stack, clipping if rule else None, fraction)
        factors.setdefault(id(stack.group), (rate, steps, factor))
        observed = made or (rule and rule.interval) or average.steps_due(stack.step)
        if not observed and moves_in_place(stack):  # no edits to watch, and no copies to release
            known = (own.item() for own in (steps, factor) if own is not None)
            sweep_in_place(stack, batch, usual, rate * math.prod(known))
            continue
        own = made[stack] if made else _moves(stack, batch, usual, rule, replicas)
        for piece, u, metric, measured in own:
            edits.before_move(stack, piece)
            _move(piece, u, metric, rate, steps, factor)
            if rule and measured is not None:
                rule.moved(piece, measured, fraction)
            del u, measured  # before the next piece's temporaries are made
        stack.release()

    # 4. The automatic step for the batches to come.
    entries = own_rule.finish(batch) if own_rule else {}
    edits.after_moves()
    size: Any = reading.rates[id(stacks[0].group)] * (1.0 if fraction is None else fraction)
    if rules[0]:
        size = rules[0].size * clipping * size
    return shared, {"step_size": size, "factors": factors, **entries}


def take_step(
    groups: list[Group],
    stacks: list[Stack],
    loss: Tensor | None,
    replicas: tuple[Ranks, ...],
    make_rule: MakeRule,
) -> tuple[LazyRecord, StepFactors]:
    """Iterate unless the batch is known not to be finite. Returns the record, and the factors."""
    # Inference mode spares each of the many small kernels some bookkeeping.
    plain = all(stack.spec.plain and stack.group.get("prox") is None for stack in stacks)
    try:
        with torch.inference_mode(plain), torch.no_grad():
            batch = Batch(stacks, loss)
            before = shared = Shared(*oldest(stacks).leading(Shared._fields))
            record: dict[str, Any] = {"gradient_norm": batch.gradient_norm, "step_size": 0.0}
            if batch.loss is not None:
                record["loss"] = batch.loss
            if batch.finite is not None:
                shared = shared._replace(skipped=shared.skipped + ~batch.finite)
            if not batch.is_skipped:
                shared, entries = _iterate(groups, stacks, batch, shared, replicas, make_rule)
                record |= entries
                for stack in stacks:
                    stack.scalars("step").add_(1)
            newcomers = any(1 in stack.steps for stack in stacks)
            changes = zip(Shared._fields, shared, before)
            broadcast(
                stacks, **{key: new for key, new, old in changes if newcomers or new is not old}
            )
    finally:
        for stack in stacks:
            stack.release()
            stack.gradients, stack.is_new = [], False
    factors = record.pop("factors", {})
    return {**record, "skipped": shared.skipped}, factors


def _moves(
    stack: Stack, batch: Batch, eps_square: Tensor, rule: Rule | None, replicas: tuple[Ranks, ...]
) -> Iterator[Move]:
    """The directions. The rule and the average look at the weights before they move."""
    measures = rule is not None and rule.interval > 0
    rate = average.rates(stack, rule.age if rule else None)

    def observed(found: Direction) -> Move:
        piece, measured = found.piece, None
        if measures or rate is not None:
            weights, anchor = finite_part(piece.weights()), piece.entry("anchor")
            lag = anchor - weights
            if rule and measures:
                measured = rule.measure(found, weights, lag)
            if rate is not None:
                piece.add_scaled(anchor, lag, -rate)
        return Move(piece, found.u, found.metric, measured)

    return map(observed, sweep(stack, batch, eps_square, replicas, measures))


def _fall(
    stack: Stack, moves: Iterable[Move], rule: Rule | None, rates: dict[int, float]
) -> Tensor:
    """How far each member lowers the aggregate cut in a full step: `<m, t u>`."""
    slopes = add_up(piece.dots((piece.entry("exp_avg", False), u))[0] for piece, u, *_ in moves)
    rate, beta1 = rates[id(stack.group)], stack.group["betas"][0]
    falls = slopes * stack.by_age(lambda step: rate / (1 - beta1**step))
    return falls * rule.step_sizes(stack) if rule else falls


def _product(stack: Stack, *factors: Tensor | None) -> Tensor | None:
    """Of the factors that apply, on the stack's device."""
    product, example = None, stack.scalars("skipped", changes=False)
    for factor in factors:
        if factor is not None:
            product = like(factor, example) if product is None else product * like(factor, example)
    return product


def _move(
    piece: Piece,
    u: Tensor,
    metric: Tensor | None,
    rate: float,
    automatic: Tensor | None,
    factor: Tensor | None,
) -> None:
    """`x = prox(x - t (u + weight_decay x))`, where t is the product of the last three."""
    if weight_decay := piece.stack.group["weight_decay"]:
        if automatic is None:
            u.add_(piece.weights(), alpha=weight_decay)
        else:
            piece.add_scaled(u, piece.weights(), step_size.weight_decay(weight_decay, automatic))
    steps = _product(piece.stack, automatic, factor)
    if metric is None:
        piece.move(u, steps, rate)
    else:
        length = u.new_full((), rate) if steps is None else steps.view(()) * rate
        point = piece.exact_weights().addcmul_(u, length, value=-1)
        piece.set_weights(proximal.apply(piece, point, length / metric))
