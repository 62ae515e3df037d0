"""One step of the minibatch bundle method over all chunks."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchprox.core import distributed
from torchprox.core.checkpoint import Entries
from torchprox.core.optimizer import Group, LazyRecord
from torchprox.core.space import real_view
from torchprox.stochastic import schedule
from torchprox.stochastic.chunk import Chunk, Direction, Gate
from torchprox.stochastic.layout import matrix_shape, plan_chunks
from torchprox.stochastic.step_size import MEMORY, StepSize, trust_limit

# With eps=None the denominator's floor is these shares of the typical gradient entry, in the tensor
# and in the model. Rounding noise lies below them, and scaling the loss changes nothing.
_TENSOR_FLOOR = 1e-4
_MODEL_FLOOR = 1e-6


class Engine:
    """The state for a fixed set of parameters.

    Scalars cross ranks in two collectives a step: one before the directions, one after.
    """

    def __init__(self, members: list[list[Tensor]], groups: list[Group]) -> None:
        everyone = [parameter for parameters in members for parameter in parameters]
        self.first = everyone[0]
        self.shards = distributed.shard_ranks(everyone)
        self.chunks = [
            Chunk(plan, groups[plan.group]["metric"], self.shards) for plan in plan_chunks(members)
        ]
        self.parameters = [p for chunk in self.chunks for p in chunk.parameters]
        self._lengths = [len(chunk.parameters) for chunk in self.chunks]
        self._plain = not any(p.is_complex() or distributed.is_dtensor(p) for p in everyone)
        self._like = self.chunks[0].mean.new_zeros(())

        shapes = [matrix_shape(parameter) for parameter in self.parameters]
        self._root_sizes = self._vector([math.sqrt(max(1, r * c)) for r, c in shapes])
        self._root_size = math.sqrt(max(1, sum(r * c for r, c in shapes)))
        self._fan_in = self._vector([c if c > 1 else 0 for _, c in shapes])
        self._untrusted = self._vector([0 if c > 1 else math.inf for _, c in shapes])

        self.calls = self.clock = 0
        self._begun = False
        self.size = StepSize.blank(self._like)
        # Per parameter, running means of 1 at the two betas (the bias corrections), and of |g|^2.
        self.tallies = self._like.new_zeros(3, len(self.parameters))
        self._tally_rows = self.tallies.split_with_sizes(self._lengths, 1)

    def _vector(self, values: Any) -> Tensor:
        return torch.tensor(values, dtype=self._like.dtype).to(self._like.device)

    def step(self, groups: list[Group], loss: Tensor | None) -> LazyRecord:
        self.calls += 1
        gradients = [parameter.grad for parameter in self.parameters]
        gradients = [g if g is None or self._is_dense_real(g) else real_view(g) for g in gradients]
        weights = self.parameters if self._plain else [real_view(p) for p in self.parameters]
        automatic = any(groups[chunk.group]["automatic"] for chunk in self.chunks)
        squares = self._squared_norms([*gradients, *weights] if automatic else gradients)
        gradient_squares = squares[: len(gradients)]

        gradient_norm = gradient_squares.sum().sqrt()
        record: dict[str, Any] = {"iteration": self.calls, "gradient_norm": gradient_norm}
        if loss is not None:
            record["loss"] = loss = loss.to(self._like)
        gate = self._gate(gradient_norm if loss is None else gradient_norm + loss)
        weight_norms = squares[len(gradients) :].sqrt() if automatic else None
        if isinstance(gate, Tensor) or gate:
            self.clock += 1
            record |= self._advance(
                groups, gradients, gradient_squares, weights, weight_norms, loss, gate
            )
        else:
            record["step_size"] = 0.0
        return {**record, "skipped": self.size.skipped}

    def _is_dense_real(self, gradient: Tensor) -> bool:
        return self._plain and gradient.layout is torch.strided

    def _squared_norms(self, tensors: list[Tensor | None]) -> Tensor:
        present = [self._like if tensor is None else tensor for tensor in tensors]
        wide = any(chunk.mean.dtype == torch.float64 for chunk in self.chunks)
        norms = torch._foreach_norm(present, 2, torch.float64 if wide else torch.float32)
        if len(self.chunks) > 1:
            norms = tuple(norm.to(self._like.device) for norm in norms)
        return self.shards.sum(torch.stack(norms).to(self._like.dtype).square())

    def _gate(self, witness: Tensor) -> Gate:
        """1 if the batch is finite, else 0, counting it as skipped. Only a CPU reads it."""
        if witness.device.type == "cpu" and math.isfinite(witness):
            return 1.0
        gate = witness.isfinite().to(witness.dtype)
        self.size.skipped = self.size.skipped + (1 - gate)
        return 0.0 if witness.device.type == "cpu" else gate

    def _advance(
        self,
        groups: list[Group],
        gradients: list[Tensor | None],
        gradient_squares: Tensor,
        weights: list[Tensor],
        weight_norms: Tensor | None,
        loss: Tensor | None,
        gate: Gate,
    ) -> dict[str, Any]:
        options = [groups[chunk.group] for chunk in self.chunks]
        gradient_lists, weight_lists = self._by_chunk(gradients), self._by_chunk(weights)
        directions = [
            chunk.direction(
                own_gradients,
                scales,
                betas=group["betas"],
                maximize=group["maximize"],
                automatic=group["automatic"],
                step=self.clock,
                gate=gate,
            )
            for chunk, group, own_gradients, scales in zip(
                self.chunks, options, gradient_lists, self._scales(options, gradient_squares, gate)
            )
        ]
        rates = [
            schedule.multiplier(group) if group["automatic"] else (float(group["lr"]), 0.0)
            for group in groups
        ]
        chunk_rates = [rates[chunk.group] for chunk in self.chunks]

        record: dict[str, Any] = {}
        if weight_norms is None:
            descents = self.shards.sum(self._join([d.descent.view(1) for d in directions]))
            unit = limits = self._like
        else:
            if not self._begun:
                self.size.begin(weight_norms / self._root_sizes, self._fan_in)
                self._begun = True
            descents, direction_norms, slope = self._adapt(options, directions, chunk_rates, gate)
            unit = self.size.distance * self.size.damping
            limits = trust_limit(weight_norms, direction_norms, self._root_sizes)
            limits = torch.minimum(limits + self._untrusted, unit)
            record = {"distance": self.size.distance, "damping": self.size.damping, "slope": slope}
        nominal = [
            unit * rate if group["automatic"] else self._like + rate
            for group, (rate, _) in zip(options, chunk_rates)
        ]

        share = gate
        bound = groups[0]["lower_bound"]
        if loss is not None and bound is not None:
            beta = options[0]["betas"][0]
            decrease = torch.stack(nominal).dot(descents) / self.tallies[0].max().clamp_min(1e-3)
            excess = (-loss if options[0]["maximize"] else loss) - bound
            share = gate * self.size.floor_share(excess, decrease, beta, gate)
        if isinstance(share, Tensor):
            nominal, limits = [step * share for step in nominal], limits * share

        own_limits = limits.view(-1, 1, 1).split_with_sizes(self._lengths) if limits.ndim else ()
        for index, (chunk, group) in enumerate(zip(self.chunks, options)):
            step, decay = nominal[index], group["weight_decay"]
            chunk.apply(
                directions[index],
                own_limits[index] * chunk_rates[index][0] if group["automatic"] else step,
                (1 - decay * step).clamp_min(0) if decay else None,
                weight_lists[index],
                [gradient is not None for gradient in gradient_lists[index]],
            )
        return {"step_size": nominal[0], **record}

    def _scales(self, options: list[Group], gradient_squares: Tensor, gate: Gate) -> list[Tensor]:
        """Per chunk, each parameter's floor and bias correction, of shape (2, count, 1, 1)."""
        squares = gradient_squares.nan_to_num(0.0, 0.0).split_with_sizes(self._lengths)
        for (first, second, energy), group, square in zip(self._tally_rows, options, squares):
            rate1, rate2 = (gate * (1 - beta) for beta in group["betas"])
            first.mul_(1 - rate1).add_(rate1)
            second.mul_(1 - rate2).add_(rate2)
            energy.lerp_(square, rate2)
        tiny = torch.finfo(torch.float32).tiny
        first, second, energy = self.tallies
        root_second = second.sqrt().clamp_min(tiny)
        typical = energy.sqrt() / root_second
        model_floor = torch.linalg.vector_norm(typical) * (_MODEL_FLOOR / self._root_size) + 1e-30
        floors = torch.addcdiv(model_floor, typical, self._root_sizes, value=_TENSOR_FLOOR)
        scales = torch.stack([floors, root_second.reciprocal()]).view(2, -1, 1, 1)
        by_chunk = scales.split_with_sizes(self._lengths, 1)
        for own, rows, group in zip(by_chunk, self._tally_rows, options):
            if group["eps"] is not None:
                own[0] = group["eps"] + 1e-30
            beta = group["betas"][0]
            own.mul_((rows[0] * beta + (1 - beta)).view(-1, 1, 1))  # that of the look-ahead mean
        return list(by_chunk)

    def _adapt(
        self,
        options: list[Group],
        directions: list[Direction],
        rates: list[tuple[float, float]],
        gate: Gate,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Update the automatic step; return <m, u> per chunk, |u| per parameter, and the slope."""
        size, decay = self.size, 1 - gate * (1 - MEMORY)
        totals = []
        for chunk, group, direction, (rate, _) in zip(self.chunks, options, directions, rates):
            if group["automatic"]:
                weight = size.distance * rate
                sums = chunk.evidence(direction, weight, decay, gate).to(weight)
                sums[0].mul_(weight)
                totals.append(torch.cat([sums, direction.descent.to(weight).view(1)]))
        norms = self._join([norm for d in directions for norm in Chunk.norms(d)])
        total = torch.stack(totals).sum(0) if len(totals) > 1 else totals[0]
        descents = self._join([direction.descent.view(1) for direction in directions])
        if self.shards.size > 1:
            parts = total, descents, norms.square()
            total, descents, norms = self.shards.sum(torch.cat(parts)).split([*map(len, parts)])
            norms = norms.sqrt()
        advance, trend, gradient_sum, descent = total
        size.grow(advance, decay, gradient_sum)
        slope = size.damp(trend, descent, max(ratio for _, ratio in rates), gate)
        return descents, norms, slope

    def _join(self, pieces: list[Tensor]) -> Tensor:
        if len(self.chunks) > 1:
            pieces = [piece.to(self._like) for piece in pieces]
        return torch.cat(pieces) if len(pieces) > 1 else pieces[0]

    def _by_chunk(self, items: list[Any]) -> list[list[Any]]:
        remaining = iter(items)
        return [[next(remaining) for _ in range(length)] for length in self._lengths]

    # Checkpoints

    def _views(self) -> list[dict[str, tuple[Tensor, int | None]]]:
        views = [entry for chunk in self.chunks for entry in chunk.views()]
        for entry, tallies in zip(views, self.tallies.T):
            entry["tallies"] = tallies, None
        return views

    def tensors(self) -> dict[Tensor, Entries]:
        """Each parameter's own state, as live views."""
        return {
            parameter: {
                key: view if axis is None else distributed.sharded_like(view, parameter, axis)
                for key, (view, axis) in entry.items()
            }
            for parameter, entry in zip(self.parameters, self._views())
        }

    def scalars(self) -> Entries:
        """The state that belongs to no parameter."""
        size = {f.name: getattr(self.size, f.name) for f in dataclasses.fields(self.size)}
        return {"calls": self.calls, "clock": self.clock, "begun": self._begun, **size}

    def restore(self, tensors: dict[Tensor, Entries], scalars: Entries) -> None:
        """Copy in whatever is given, which must have the right shapes."""
        for parameter, entry in zip(self.parameters, self._views()):
            for key in entry.keys() & tensors.get(parameter, {}).keys():
                (view, axis), saved = entry[key], tensors[parameter][key]
                view.copy_(saved if axis is None else distributed.local_like(saved, parameter, axis))
        self.calls, self.clock, self._begun = (scalars[k] for k in ("calls", "clock", "begun"))
        self.size = StepSize(
            *(scalars[f.name].to(self._like, copy=True) for f in dataclasses.fields(StepSize))
        )
