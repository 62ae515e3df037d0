"""Batches parameters of one kind, so that one kernel serves many.

A stack lasts for one step. It copies its members' tensors together, and copies the results back. A
stack of one works on the tensors themselves.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchprox.core.checkpoint import Entries
from torchprox.core.devices import like
from torchprox.core.distributed import Ranks
from torchprox.core.optimizer import Group
from torchprox.core.shards import sum_over_meshes
from torchprox.core.space import real_view
from torchprox.stochastic import layout
from torchprox.stochastic.direction import Moments
from torchprox.stochastic.kronecker import Factor
from torchprox.stochastic.state import StateSpec

_CPU_ENTRIES = 2**13  # beyond this, copying costs more than the calls that it saves
_ACCELERATOR_ENTRIES = 2**25  # bounds the temporaries
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


@dataclass(slots=True)
class Stack:
    """Parameters of one group, kind and age. `step` is the number of their coming step."""

    group: Group
    spec: StateSpec
    step: int
    parameters: list[Tensor] = field(default_factory=list)
    states: list[Entries] = field(default_factory=list)
    gradients: list[Tensor] = field(default_factory=list)
    _copies: list[tuple[list[Tensor], Tensor]] = field(default_factory=list)

    @property
    def is_full(self) -> bool:
        most = _CPU_ENTRIES if self.spec.device.type == "cpu" else _ACCELERATOR_ENTRIES
        return (len(self.states) + 1) * self.spec.size > most

    def add(self, parameter: Tensor, state: Entries, gradient: Tensor) -> None:
        plain = self.spec.plain
        self.parameters.append(parameter if plain else real_view(parameter))
        self.gradients.append(gradient if plain and not gradient.is_sparse else real_view(gradient))
        self.states.append(state)

    def gradient(self) -> Tensor:
        return self._gather(self.gradients, self.spec.local_matrices)

    def weights(self) -> Tensor:
        return self._gather(self.parameters, self.spec.local_matrices)

    def step_sizes(self, shared: Tensor) -> Tensor:
        """The automatic step between each member's limits."""
        if len(self.states) == 1:
            least, most = self.states[0]["least_step"], self.states[0]["trust_limit"]
        else:  # in one launch
            keys = "least_step", "trust_limit"
            limits = torch.stack([state[key] for key in keys for state in self.states])
            least, most = map(self.per_member, limits.chunk(2))
        return torch.clamp(like(shared, most), least, most)

    def per_member(self, values: Tensor) -> Tensor:
        """A vector with an entry for each member, shaped to multiply their matrices."""
        return values.view((-1, *[1] * len(self.spec.matrices)) if len(self.states) > 1 else ())

    def entry(self, key: str, shape: tuple[int, ...] | None = None, changes: bool = True) -> Tensor:
        """An entry of the members' states, to be changed in place until `write_back`."""
        spec = self.spec
        if spec.is_direct and len(self.states) == 1:
            return self.states[0][key]
        tensors = [state[key] if spec.plain else real_view(state[key]) for state in self.states]
        stacked = self._gather(tensors, shape or spec.local_matrices)
        if changes and len(tensors) > 1:
            self._copies.append((tensors, stacked))
        return stacked

    def moments(self, replicas: tuple[Ranks, ...]) -> Moments:
        spec, refreshes = self.spec, Factor.is_due(self.step)
        factors = [
            Factor(
                layout.SIDES[side],
                self.entry(f"{side}_covariance", shape),
                self.entry(f"{side}_basis", shape, changes=refreshes),
                spec.shards,
                spec.shards.holders if spec.shards else replicas,
            )
            for side, shape in spec.factors.items()
        ]
        unrotated = None
        if factors and refreshes:
            unrotated = torch.stack([state["edited"] for state in self.states]) > 0.5
        means = self.entry("exp_avg"), self.entry("exp_avg_sq")
        return Moments(self.step, *means, factors, unrotated)

    def write_back(self) -> None:
        if self._copies:
            targets = [tensor for tensors, _ in self._copies for tensor in tensors]
            pieces = [piece for pair in self._copies for piece in _scatter(*pair)]
            torch._foreach_copy_(targets, pieces)
            self._copies = []

    def move(self, direction: Tensor, steps: Tensor | None, rate: float) -> None:
        """Subtract `rate * steps * direction` from the parameters."""
        parameters = self.parameters
        if len(parameters) == 1 and steps is not None and not self.spec.is_16_bit:
            (weights,) = parameters
            shaped = direction if direction.shape == weights.shape else direction.view_as(weights)
            weights.addcmul_(shaped, steps, value=-rate)
            return
        if steps is not None:
            direction.mul_(steps)
        if self.spec.is_16_bit:
            self.set_weights(self.exact_weights().add_(direction, alpha=-rate))
        else:
            torch._foreach_add_(parameters, _scatter(parameters, direction), alpha=-rate)

    def exact_weights(self) -> Tensor:
        """A copy of the weights, with what 16-bit parameters could not hold of their updates."""
        if not self.spec.is_16_bit:
            return self.weights().clone()
        return self.weights().add_(self.entry("remainder", changes=False))

    def set_weights(self, weights: Tensor) -> None:
        """Set the parameters to `weights`."""
        rounded = weights.to(self.parameters[0].dtype)
        torch._foreach_copy_(self.parameters, _scatter(self.parameters, rounded))
        if self.spec.is_16_bit:
            torch.sub(weights, rounded, out=self.entry("remainder"))
            self.write_back()

    def apply_prox(self, point: Tensor, step: Tensor) -> Tensor:
        """A stack with a proximal map has one member, which the map sees in its own shape."""
        shape = self.parameters[0].shape
        image = self.group["prox"](point.reshape(shape), step.view(shape) if step.ndim else step)
        if getattr(image, "shape", None) != shape:
            raise ValueError(f"prox must return a tensor shaped like its argument, {tuple(shape)}.")
        return image.reshape(point.shape)

    def dots(self, a: Tensor, b: Tensor) -> Tensor:
        """The inner product of each member's part of two stacked tensors."""
        if len(self.states) == 1:
            return a.flatten().dot(b.flatten())[None]
        return (a * b).flatten(1).sum(1)

    def squares(self, stacked: Tensor) -> Tensor:
        return self.dots(stacked, stacked)

    def _gather(self, tensors: list[Tensor], shape: tuple[int, ...]) -> Tensor:
        stacked = tensors[0]
        if len(tensors) > 1:  # `cat` is one launch for channels-last tensors too, unlike `stack`
            stacked = torch.cat(tensors) if stacked.ndim else torch.stack(tensors)
            shape = (len(tensors), *shape)
        if stacked.shape != shape:
            stacked = stacked.reshape(shape)
        return stacked if stacked.dtype is self.spec.dtype else stacked.to(self.spec.dtype)


def _scatter(tensors: list[Tensor], stacked: Tensor) -> list[Tensor]:
    """Pieces of `stacked` with the tensors' shape and strides, which keep `_foreach` fast."""
    first = tensors[0]
    order = _CHANNELS_LAST.get(first.ndim)
    if order and not first.is_contiguous() and first.is_contiguous(memory_format=order):
        joined = stacked.reshape(-1, *first.shape[1:]).contiguous(memory_format=order)
        return list(joined.chunk(len(tensors)))
    return list(stacked.reshape(len(tensors), *first.shape).unbind())


def oldest(stacks: list[Stack]) -> Stack:
    """The stack whose copy of the shared scalars counts."""
    return max(stacks, key=lambda stack: stack.step)


def scalars(stacks: list[Stack], key: str, example: Tensor) -> Tensor:
    """A number from each member's state, with the dtype and device of `example`."""
    return torch.stack([like(state[key], example) for stack in stacks for state in stack.states])


def broadcast(stacks: list[Stack], key: str, values: Tensor) -> None:
    """Give each member its own entry of `values`, or its own copy of a single one.

    Entries are replaced and never changed, so a record that holds one stays as it was.
    """
    count = sum(len(stack.states) for stack in stacks)
    entries = iter((values if values.ndim else values.expand(count).clone()).unbind())
    for stack in stacks:
        spec = stack.spec
        same = values.dtype is spec.dtype and values.device == spec.device
        for state, entry in zip(stack.states, entries):
            state[key] = entry if same else entry.to(spec.device, spec.dtype)


def sum_over_shards(stacks: list[Stack], sums: list[Tensor]) -> Tensor:
    """Join sums that have a column for each member, and add the other ranks' pieces to them."""
    joined = torch.cat([like(own, sums[0]) for own in sums], -1) if len(sums) > 1 else sums[0]
    if not any(stack.spec.shards for stack in stacks):
        return joined
    return sum_over_meshes(joined, [stack.spec.shards for stack in stacks for _ in stack.states])
