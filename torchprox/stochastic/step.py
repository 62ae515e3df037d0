"""One step `x -= t u` over all parameters. `_iterate` is the algorithm."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core.devices import constant, like
from torchprox.core.distributed import Ranks
from torchprox.core.optimizer import Group, LazyRecord
from torchprox.stochastic import adaptation, average, proximal, schedule, step_size
from torchprox.stochastic.direction import direction
from torchprox.stochastic.edits import EditWatch
from torchprox.stochastic.lower_bound import truncate
from torchprox.stochastic.stacks import Stack, broadcast, oldest, sum_over_shards
from torchprox.stochastic.state import Shared

# With eps=None, denominators stay above this fraction of the typical gradient entry. Without it, an
# entry whose gradient is only rounding noise would move as fast as any other.
_RELATIVE_EPS = 1e-5
_TINY = 1e-30  # keeps 0 / 0 out of a direction


class Batch(NamedTuple):
    """What is known of a batch as a whole.

    On an accelerator a batch that is not finite counts as a zero gradient and a zero step, since
    asking about it would make the host wait. `finite` is then a boolean, and `weight` is the same
    as 1 or 0. On a CPU such a batch is skipped, and both are None.
    """

    gradient_square: Tensor
    loss: Tensor | None
    finite: Tensor | None = None
    weight: Tensor | None = None


class Direction(NamedTuple):
    """A stack's direction, its metric under a proximal map, and its votes if they are due."""

    u: Tensor
    metric: Tensor | None
    evidence: Tensor | None


def _iterate(
    groups: list[Group],
    stacks: list[Stack],
    batch: Batch,
    shared: Shared,
    replicas: tuple[Ranks, ...],
) -> tuple[Shared, dict[str, Any]]:
    """Move the parameters. Return the new shared scalars, and entries for the step's record."""
    leader = oldest(stacks)
    automatic = [stack for stack in stacks if stack.group["automatic"]]

    # 1. The factors of t. The automatic one comes from earlier batches, so that each stack can move
    # while it is still in the cache.
    reading, edits = schedule.read(groups), EditWatch(stacks)
    rates, plan = reading.rates, adaptation.plan(automatic, reading) if automatic else None
    eps_square = _eps_square(stacks, batch)
    clipping, usual = step_size.clipping(eps_square, shared.gradient_avg_sq, leader.step)
    shared = shared._replace(gradient_avg_sq=usual)
    fraction = batch.weight

    # 2. The directions u. They are made one at a time, unless a lower bound needs them all first.
    directions: Iterable[Direction] = (
        _direction(stack, batch, eps_square, plan, replicas) for stack in stacks
    )
    if batch.loss is not None and leader.group["lower_bound"] is not None:
        directions = list(directions)
        decrease = _predicted_decrease(stacks, directions, rates, plan)
        shared, fraction = truncate(shared, leader.group, batch.loss, decrease, batch.weight)

    # 3. The move. Inference mode spares each of its many small kernels some bookkeeping.
    evidence = []
    plain = all(stack.spec.plain and stack.group["prox"] is None for stack in stacks)
    with torch.inference_mode(plain), torch.no_grad():
        for stack, found in zip(stacks, directions):
            edits.before_move(stack)
            _move(stack, found, rates[id(stack.group)], plan, clipping, fraction)
            if found.evidence is not None:
                evidence.append(found.evidence)

    # 4. The pull toward the start, and the automatic step for the batches to come.
    entries = adaptation.adapt(automatic, plan, evidence, fraction).entries() if plan else {}
    edits.after_moves()
    size: Any = rates[id(stacks[0].group)] * (1.0 if fraction is None else fraction)
    if plan and stacks[0].group["automatic"]:
        size = plan.size * clipping * size
    return shared, {"step_size": size, **entries}


def take_step(
    groups: list[Group], stacks: list[Stack], loss: Tensor | None, replicas: tuple[Ranks, ...]
) -> LazyRecord:
    """Iterate unless the batch is known not to be finite, and return the step's record."""
    leader = oldest(stacks).states[0]
    shared = Shared(*(leader[key] for key in Shared._fields))
    square = _gradient_square(stacks, shared.skipped)
    record: dict[str, Any] = {"gradient_norm": square.sqrt(), "step_size": 0.0}
    if loss is not None:
        record["loss"] = loss = loss.to(square, copy=True)  # the caller may reuse it
    batch, total = Batch(square, loss), square if loss is None else square + loss
    if not (total.is_cpu and math.isfinite(total)):
        finite = total.isfinite()
        batch = Batch(square.nan_to_num(0.0, 0.0), loss, finite, finite.to(square.dtype))
        shared = shared._replace(skipped=shared.skipped + ~finite)
    if batch.finite is None or not total.is_cpu:
        shared, entries = _iterate(groups, stacks, batch, shared, replicas)
        record |= entries
        torch._foreach_add_([state["step"] for stack in stacks for state in stack.states], 1)
    newcomers = any(stack.step == 1 for stack in stacks)
    for key, value in zip(Shared._fields, shared):
        if newcomers or value is not leader[key]:
            broadcast(stacks, key, value)
    return {**record, "skipped": shared.skipped}


def _gradient_square(stacks: list[Stack], example: Tensor) -> Tensor:
    """The whole gradient's squared norm, with the dtype and device of `example`."""
    gradients = [gradient for stack in stacks for gradient in stack.gradients]
    wide = any(stack.spec.dtype is torch.float64 for stack in stacks)
    norms = torch._foreach_norm(gradients, 2, torch.float64 if wide else torch.float32)
    together = torch.stack([like(norm, example) for norm in norms])
    return sum_over_shards(stacks, [together.square_()]).sum()


def _eps_square(stacks: list[Stack], batch: Batch) -> Tensor:
    """What `eps=None` adds to each squared entry of the gradient."""
    square = batch.gradient_square
    entries = max(1, sum(stack.spec.size * len(stack.states) for stack in stacks))
    tiny = constant(_TINY, square.dtype, square.device)
    return torch.add(tiny, square, alpha=_RELATIVE_EPS**2 / entries)


def _direction(
    stack: Stack,
    batch: Batch,
    eps_square: Tensor,
    plan: adaptation.Plan | None,
    replicas: tuple[Ranks, ...],
) -> Direction:
    group, gradient, moments = stack.group, stack.gradient(), stack.moments(replicas)
    if batch.finite is not None:
        gradient = torch.where(batch.finite.to(gradient.device), gradient, 0.0)
    if group["maximize"]:
        gradient = -gradient
    if group["eps"] is not None:
        eps_square = constant(_TINY, eps_square.dtype, eps_square.device)
    due = plan if plan and plan.interval and group["automatic"] else None
    earlier_mean = moments.exp_avg.clone() if due else moments.exp_avg
    betas, eps, metric = group["betas"], group["eps"] or 0.0, None
    u = direction(gradient, moments, betas, eps, like(eps_square, gradient))
    if group["prox"] is not None:
        metric, u = proximal.metric_and_direction(group["prox"], moments, u, betas[1], eps)
    evidence = adaptation.measure(stack, due, gradient, earlier_mean, u, metric) if due else None
    _advance_average(stack, plan.automatic.age if plan and group["automatic"] else None)
    stack.write_back()
    return Direction(u, metric, evidence)


def _advance_average(stack: Stack, age: Tensor | None) -> None:
    """By the stack's own count, since it may have no gradient at the steps that hold votes."""
    if steps := average.steps_due(stack.step):
        anchor = stack.entry("anchor")
        rate = average.rate(steps, stack.step, None if age is None else like(age, anchor))
        anchor.sub_(average.lag(anchor, stack.weights()).mul_(rate))


def _predicted_decrease(
    stacks: list[Stack],
    directions: list[Direction],
    rates: dict[int, float],
    plan: adaptation.Plan | None,
) -> Tensor:
    """How far the aggregate cut falls in a full step: `<m, t u>`."""
    parts = []
    for stack, (u, *_) in zip(stacks, directions):
        group = stack.group
        scaled = u * stack.step_sizes(plan.size) if plan and group["automatic"] else u
        rate = rates[id(group)] / (1 - group["betas"][0] ** stack.step)
        parts.append(rate * stack.dots(stack.entry("exp_avg", changes=False), scaled))
    return sum_over_shards(stacks, parts).sum()


def _move(
    stack: Stack,
    found: Direction,
    rate: float,
    plan: adaptation.Plan | None,
    clipping: Tensor,
    fraction: Tensor | None,
) -> None:
    """`x = prox(x - t (u + weight_decay x))`, where t is `rate` times the factors that apply."""
    group, u = stack.group, found.u
    steps = stack.step_sizes(plan.size) if plan and group["automatic"] else None
    if weight_decay := group["weight_decay"]:
        if steps is None:
            u.add_(stack.weights(), alpha=weight_decay)
        else:
            u.addcmul_(stack.weights(), step_size.weight_decay_fraction(steps), value=weight_decay)
    if steps is not None:
        steps = steps * like(clipping, u)
    if fraction is not None:
        steps = like(fraction, u) if steps is None else steps * like(fraction, u)
    if found.metric is None:
        stack.move(u, steps, rate)
    else:
        length = u.new_full((), rate) if steps is None else steps * rate
        point = stack.exact_weights().addcmul_(u, length, value=-1)
        stack.set_weights(stack.apply_prox(point, length / found.metric))
