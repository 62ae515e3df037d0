"""One step of the minibatch bundle method over all chunks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from torchprox.core import distributed
from torchprox.core.optimizer import Group, LazyRecord
from torchprox.core.space import real_view
from torchprox.stochastic import layout, schedule
from torchprox.stochastic.chunk import Chunk
from torchprox.stochastic.step_size import (
    Scalar,
    StepSize,
    longest_step,
    review_interval,
    trust_slack,
)

# With eps=None, denominators stay above this share of the typical gradient entry. Rounding noise
# lies below it, and scaling the loss changes nothing.
_RELATIVE_FLOOR = 1e-5
_TINY = 1e-36


@dataclass
class Counters:
    """`calls` counts every step, and `clock` leaves out those that the host knows were skipped."""

    calls: int = 0
    clock: int = 0
    reviewed: int = 0
    begun: bool = False


@dataclass
class _Batch:
    """One step's inputs and measurements, each as a list with an item per chunk."""

    groups: list[Group]
    gradients: list[list[Any]]
    weights: list[list[Tensor]]
    rates: list[float]
    fade: float
    gate: Scalar
    brake: Scalar = 1.0
    slopes: list[Any] = field(default_factory=list)
    descents: list[Any] = field(default_factory=list)
    direction_norms: list[Tensor] = field(default_factory=list)


class Engine:
    """The state for a fixed set of parameters.

    A step uses the step size from the last review, so it can finish one chunk while that is in the
    cache. However many tensors there are, scalars cross ranks in at most four collectives a step.

    Attributes:
        plain: Whether all parameters are real, and of no tensor subclass.
        pending: The probes' products, summed since the last review.
    """

    def __init__(
        self, members: list[list[Tensor]], groups: list[Group], joined: Mapping[Tensor, int]
    ) -> None:
        everyone = [parameter for parameters in members for parameter in parameters]
        self.first = everyone[0]
        self.shards = distributed.shard_ranks(everyone)
        plans = layout.plan_chunks(members, joined)
        workspace = layout.Workspace(plans)
        self.chunks = [Chunk(plan, groups[plan.group], workspace, self.shards) for plan in plans]
        self.plain = all(type(p) in (Tensor, Parameter) and not p.is_complex() for p in everyone)
        self._wide = any(chunk.mean.dtype == torch.float64 for chunk in self.chunks)
        self._mixed = len({(chunk.mean.dtype, chunk.mean.device) for chunk in self.chunks}) > 1
        self._zero = self.chunks[0].mean.new_zeros(())
        self._tiny = self._zero + _TINY
        self._entries = max(1, sum(parameter.numel() for parameter in everyone))

        self._probes = [(i, chunk.probes) for i, chunk in enumerate(self.chunks) if chunk.probes]
        shapes = [
            layout.matrix_shape(p) for i, _ in self._probes for p in self.chunks[i].parameters
        ]
        facts = [(math.sqrt(r * c), c * (c > 1), trust_slack(r, c)) for r, c in shapes]
        table = torch.tensor(facts, dtype=self._zero.dtype).view(-1, 3).to(self._zero.device)
        self._root_sizes, self._fan_in, self._slack = table.T
        self._newest = max(plan.joined for plan in plans)

        self.counters, self.size = Counters(), StepSize.blank(self._zero)
        self.pending = self._zero.new_zeros(2)

    def step(self, groups: list[Group], loss: Tensor | None) -> LazyRecord:
        self.counters.calls += 1
        gradients = [[self._dense(p.grad) for p in chunk.parameters] for chunk in self.chunks]
        present = [g for own in gradients for g in own if g is not None]
        square = self.shards.sum(self._norms(present).square().sum())
        record: dict[str, Any] = {"iteration": self.counters.calls, "gradient_norm": square.sqrt()}
        if loss is not None:
            record["loss"] = loss = loss.to(square, copy=True)  # the caller may reuse it
        gate = self._gate(square if loss is None else square + loss)
        record["step_size"], record["skipped"] = 0.0, self.size.skipped
        if not isinstance(gate, Tensor) and not gate:
            return record

        self.counters.clock += 1
        rates = [schedule.rate(group, self.counters.clock) for group in groups]
        batch = _Batch(
            [groups[chunk.group] for chunk in self.chunks],
            gradients,
            [c.parameters if self.plain else [*map(real_view, c.parameters)] for c in self.chunks],
            [rates[chunk.group][0] for chunk in self.chunks],
            max(fade for _, fade in rates),
            gate,
        )
        age = self.counters.clock - self._newest
        if self._probes and age == 1:
            self._begin(batch)
        reviews = bool(self._probes) and age % review_interval(age) == 0
        square = square.nan_to_num(0.0, 0.0) if isinstance(gate, Tensor) else square
        floor = torch.add(self._tiny, square, alpha=_RELATIVE_FLOOR**2 / self._entries)
        if self._probes:
            batch.brake = self.size.brake(floor, age, batch.fade, gate)
        record["step_size"] = self._advance(batch, floor, loss, reviews)
        if self._probes:
            self.pending += self.shards.sum(self._total([p.products for _, p in self._probes]))
            if reviews:
                self._review(batch)
            size = self.size
            record |= {"distance": size.distance, "damping": size.share, "slope": size.slope}
        return record

    def _dense(self, gradient: Tensor | None) -> Tensor | None:
        if gradient is None or (self.plain and not gradient.is_sparse):
            return gradient
        return real_view(gradient)

    def _norms(self, tensors: list[Tensor]) -> Tensor:
        norms = torch._foreach_norm(tensors, 2, torch.float64 if self._wide else torch.float32)
        return torch.stack(self._together(norms))

    def _together(self, tensors: Any) -> list[Tensor]:
        return [tensor.to(self._zero) for tensor in tensors] if self._mixed else tensors

    def _gate(self, witness: Tensor) -> Scalar:
        """1 if the batch is finite, else 0, counting it as skipped. Only a CPU reads it."""
        if witness.is_cpu and math.isfinite(witness):
            return 1.0
        gate = witness.isfinite().to(witness.dtype)
        self.size.skipped = self.size.skipped + (1 - gate)
        return 0.0 if witness.is_cpu else gate

    def _advance(self, batch: _Batch, floor: Tensor, loss: Tensor | None, reviews: bool) -> Scalar:
        """Update the moments and the parameters; return the first chunk's step."""
        floored = loss is not None and batch.groups[0]["lower_bound"] is not None
        held, share = [], batch.gate
        for index, (chunk, group) in enumerate(zip(self.chunks, batch.groups)):
            slopes, descent = chunk.find_direction(
                batch.weights[index],
                batch.gradients[index],
                group,
                clock=self.counters.clock,
                rate=batch.rates[index],
                floor=floor if group["eps"] is None else self._tiny,
                gate=batch.gate,
                measure=reviews,
                predict=floored,
            )
            batch.slopes.append(slopes)
            batch.descents.append(descent)
            if reviews and chunk.probes:
                batch.direction_norms.append(chunk.direction_norms())
            if floored:  # the floor needs every direction before any move
                held.append(chunk.work.clone())
            else:
                self._move(batch, index, share)
        if loss is not None and floored:
            share = self._floor_share(batch, loss)
            for index, direction in enumerate(held):
                self.chunks[index].work.copy_(direction)
                self._move(batch, index, share)
        return self._step_size(batch, 0, share)

    def _step_size(self, batch: _Batch, index: int, share: Scalar) -> Scalar:
        step = batch.rates[index] * share
        return self.size.unit * (step * batch.brake) if self.chunks[index].probes else step

    def _move(self, batch: _Batch, index: int, share: Scalar) -> None:
        chunk = self.chunks[index]
        share = share * batch.brake if chunk.probes else share
        chunk.move(batch.weights[index], batch.rates[index], share)

    def _floor_share(self, batch: _Batch, loss: Tensor) -> Tensor:
        descents = self._together(batch.descents)
        falls = [descent * self._step_size(batch, i, 1.0) for i, descent in enumerate(descents)]
        decrease, group = self.shards.sum(torch.stack(falls).sum()), batch.groups[0]
        excess = (-loss if group["maximize"] else loss) - group["lower_bound"]
        return self.size.floor_share(excess, decrease, group["betas"][0], batch.gate)

    # The automatic step

    def _weight_norms(self, batch: _Batch) -> Tensor:
        return self._norms([weight for index, _ in self._probes for weight in batch.weights[index]])

    def _begin(self, batch: _Batch) -> None:
        """Give new parameters their first step. A first direction has entries of size 1."""
        norms = self.shards.sum(self._weight_norms(batch).square()).sqrt()
        if not self.counters.begun:
            self.size.begin(norms / self._root_sizes, self._fan_in)
            self.counters.begun = True
        self._set_limits(batch, norms, self._root_sizes)

    def _total(self, rows: list[Tensor]) -> Tensor:
        rows = self._together(rows)
        return rows[0] if len(rows) == 1 else torch.stack(rows).sum(0)

    def _review(self, batch: _Batch) -> None:
        rows = [
            torch.cat([batch.slopes[index], probes.gradient_sum.abs().sum(0, keepdim=True)])
            for index, probes in self._probes
        ]
        sums = self._total(rows)
        norms = torch.stack(
            [self._weight_norms(batch), torch.cat(self._together(batch.direction_norms))]
        )
        if self.shards.size > 1:
            whole = self.shards.sum(torch.cat([sums, norms.square().flatten()]))
            sums, norms = whole[:3], whole[3:].sqrt().view(2, -1)
        counters = self.counters
        steps, counters.reviewed = min(counters.clock - counters.reviewed, 8), counters.clock
        beta = max(batch.groups[index]["betas"][0] for index, _ in self._probes)
        ageing = self.size.review(*self.pending, *sums, steps=steps, fade=batch.fade, beta=beta)
        self.pending.zero_()
        for _, probes in self._probes:
            probes.gradient_sum.mul_(ageing.to(probes.gradient_sum))
        self._set_limits(batch, *norms)

    def _set_limits(self, batch: _Batch, weight_norms: Tensor, direction_norms: Tensor) -> None:
        limits = self.size.limits(weight_norms, direction_norms, self._slack)
        sizes = [len(self.chunks[index].limits) for index, _ in self._probes]
        for (index, _), own in zip(self._probes, limits.split_with_sizes(sizes)):
            target = self.chunks[index].limits.copy_(own)
            if decay := batch.groups[index]["weight_decay"]:
                target.clamp_max_(longest_step(decay))
