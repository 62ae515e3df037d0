"""Parameters that share their kernels, and whose state lies side by side in flat buffers.

`optimizer.state` stays the truth. Packing a stack points its members' entries at the buffers. What
is not packed is copied together for one step, and copied back.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core.devices import like, send
from torchprox.core.shards import sum_over_meshes
from torchprox.core.space import real_view
from torchprox.core.torch_private import flatten, unflatten
from torchprox.optim.checkpoint import Entries
from torchprox.optim.optimizer import Group
from torchprox.stochastic.state import StateSpec


class Member(NamedTuple):
    parameter: Tensor
    state: Entries
    spec: StateSpec


class Run(NamedTuple):
    """The members `first` to `first + length` of a stack, which have one shape."""

    spec: StateSpec
    first: int
    length: int

    def of(self, values: Any) -> Any:
        return values[self.first : self.first + self.length]

    def stacked(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (self.length, *shape) if self.length > 1 else shape


class Stack:
    """Parameters of one group, dtype, device and sharding, sorted by shape.

    Attributes:
        spec: The first member's.
        steps: The number of each member's coming step, and `step` the largest.
        is_new: Whether it has yet to step. Its members' states may have been repaired.
        views: What is derived from the buffers, and must not outlive them.
    """

    def __init__(self, group: Group, members: list[Member]) -> None:
        self.group, self.members, self.spec = group, members, members[0].spec
        self.parameters = [member.parameter for member in members]
        self.runs: list[Run] = []
        for spec, alike in itertools.groupby(member.spec for member in members):
            self.runs.append(Run(spec, sum(run.length for run in self.runs), len([*alike])))
        self.size = sum(member.spec.size for member in members)
        self.is_rotated = any(run.spec.factors for run in self.runs)
        self.is_new = True
        self.gradients: list[Tensor] = []
        self.steps: list[int] = []
        self.step = 0
        self.views: dict[Any, Any] = {}
        self._scalars: dict[str, Tensor] = {}
        self._packed: dict[tuple[str, Run | None], tuple[Entries, int]] = {}
        self._copies: dict[tuple[str, Run | None], tuple[list[Tensor], Tensor]] = {}

    def pack(self) -> None:
        """Move the state into buffers. A DTensor's stays, since torch cannot copy a view of one."""
        spec = self.spec
        places: list[tuple[str, Run | None]] = [(key, None) for key in ("step", *spec.scalar_keys)]
        if not spec.shards:
            places += [(key, None) for key in spec.per_entry_keys]
            places += [(key, run) for run in self.runs for key in run.spec.factor_keys]
        for key, run in places:
            if len(states := self._states(run)) > 1:
                tensors = [state[key] for state in states]
                buffer = flatten(tensors)
                for state, piece in zip(states, unflatten(buffer, tensors)):
                    state[key] = piece.data  # unlike a view, it lets go of the buffer when moved
                self._packed[key, run] = states[0], buffer.numel()

    def holds_buffers(self) -> bool:
        """False if entries were made anew one by one, and happen to lie where the old ones did."""
        return self.spec.device.type == "cpu" or all(
            state[key].untyped_storage().nbytes() == length * state[key].itemsize
            for (key, _), (state, length) in self._packed.items()
        )

    def begin_step(self, gradients: list[Tensor]) -> None:
        plain = self.spec.plain
        self.gradients = [g if plain and not g.is_sparse else real_view(g) for g in gradients]
        self.steps = [int(done) + 1 for done in self.scalars("step", changes=False).tolist()]
        self.step = max(self.steps)

    def by_age(self, function: Callable[[int], float]) -> float | Tensor:
        """A function of the coming step's number: one value if the members agree, or one each."""
        found = {step: function(step) for step in set(self.steps)}
        if len(values := set(found.values())) == 1:
            return values.pop()
        listed = torch.tensor([found[step] for step in self.steps], dtype=self.spec.dtype)
        return send(listed, self.spec.device)

    def scalars(self, key: str, changes: bool = True) -> Tensor:
        """A vector of one number from each member's state, to be changed in place."""
        if (vector := self._scalars.get(key)) is None:
            vector = self.entry(key, changes=changes)
            if len(self.members) == 1 or (key, None) in self._packed:
                self._scalars[key] = vector
        return vector

    def entry(self, key: str, run: Run | None = None, changes: bool = True) -> Tensor:
        """An entry of all members' states or one run's, flat and real, to be changed in place."""
        place = key, run
        if (flat := self.views.get(place)) is None:
            if packed := self._packed.get(place):
                flat = packed[0][key].as_strided((packed[1],), (1,))
                flat = real_view(flat).view(-1) if flat.is_complex() else flat
            else:
                flat = flatten(self._tensors(key, run))
            self.views[place] = flat
        if changes and place not in self._packed and len(self._states(run)) > 1:
            self._copies[place] = self._tensors(key, run), flat
        return flat

    def release(self) -> None:
        """Write copies back. On an accelerator keep no buffer, so that a user can offload them."""
        for tensors, flat in self._copies.values():
            torch._foreach_copy_(tensors, unflatten(flat, tensors))
        self._copies = {}
        in_place = len(self.members) == 1 or (self._packed and not self.spec.shards)
        if not (in_place and self.spec.device.type == "cpu"):
            self.views = {}

    def leading(self, keys: Sequence[str]) -> Sequence[Tensor]:
        """Copies of some of the oldest member's scalars."""
        state = self.members[self.steps.index(self.step)].state
        return torch.stack([state[key] for key in keys]).unbind()

    def _states(self, run: Run | None) -> list[Entries]:
        return [member.state for member in (run.of(self.members) if run else self.members)]

    def _tensors(self, key: str, run: Run | None) -> list[Tensor]:
        tensors = [state[key] for state in self._states(run)]
        return tensors if self.spec.plain else [*map(real_view, tensors)]


def oldest(stacks: list[Stack]) -> Stack:
    """The stack whose copy of the shared scalars counts."""
    return max(stacks, key=lambda stack: stack.step)


def scalars(stacks: list[Stack], key: str, example: Tensor) -> Tensor:
    """A number from each member's state, with the dtype and device of `example`. Read only."""
    return _joined([like(stack.scalars(key, changes=False), example) for stack in stacks])


def broadcast(stacks: list[Stack], **entries: Tensor) -> None:
    """Give each member its own entry of each vector, or its copy of each single number."""
    counts = [len(stack.members) for stack in stacks]
    for key, values in entries.items():
        if len(stacks) == 1:
            stacks[0].scalars(key).copy_(values)
        else:
            parts = values.expand(sum(counts)).contiguous().split(counts)
            torch._foreach_copy_([stack.scalars(key) for stack in stacks], parts)


def sum_over_shards(stacks: list[Stack], sums: list[Tensor]) -> Tensor:
    """Join each stack's columns of sums, and add the other ranks' pieces to them."""
    joined = _joined([like(own, sums[0]) for own in sums])
    if not any(stack.spec.shards for stack in stacks):
        return joined
    spread = [stack.spec.shards for stack, own in zip(stacks, sums) for _ in range(own.shape[-1])]
    return sum_over_meshes(joined, spread)


def _joined(columns: list[Tensor]) -> Tensor:
    return torch.cat(columns, -1) if len(columns) > 1 else columns[0]
