"""Sorts a group's parameters into stacks once, and checks cheaply that nothing has changed."""

import itertools
import operator
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchprox.optim.checkpoint import Entries
from torchprox.optim.optimizer import Group
from torchprox.stochastic import pieces
from torchprox.stochastic.stacks import Member, Stack
from torchprox.stochastic.state import state_options

_ALONE = 8  # a tensor that fills this part of a stack costs more to copy than to launch kernels for
_KIND = operator.attrgetter("shape", "dtype", "device")


class GroupPlan:
    """The stacks of one group. `members` must have states that fit them."""

    def __init__(self, group: Group, members: list[Member]) -> None:
        self._group, self._members = group, members
        self._stacks = [Stack(group, own) for own in _sorted_into_stacks(members, group)]
        for stack in self._stacks:
            stack.pack()
        planned = {id(member.parameter) for member in members}
        self._others = [p for p in group["params"] if id(p) not in planned]
        self._parameters = [member.parameter for member in members]
        self._entries = [operator.itemgetter("step", *member.spec.keys) for member in members]
        self._print = self._fingerprint([member.state for member in members])

    def holds(self, state: Mapping[Tensor, Entries]) -> bool:
        """Whether the group, its parameters and their states are still those that were planned."""
        try:
            unchanged = self._fingerprint([*map(state.get, self._parameters)]) == self._print
        except (KeyError, TypeError):  # a state or an entry is gone, or is no tensor
            return False
        return (
            unchanged
            and all(parameter.grad is None for parameter in self._others)
            and all(stack.holds_buffers() for stack in self._stacks)
        )

    def stacks(self) -> list[Stack]:
        """Those of the members that have gradients, ready for a step."""
        ready = []
        for stack in self._stacks:
            gradients = [parameter.grad for parameter in stack.parameters]
            present = [gradient for gradient in gradients if gradient is not None]
            if not present:
                continue
            if len(present) < len(gradients):
                members = [own for own, g in zip(stack.members, gradients) if g is not None]
                stack = Stack(self._group, members)
            stack.begin_step(present)
            ready.append(stack)
        return ready

    def _fingerprint(self, states: list[Any]) -> tuple[Any, ...]:
        """Assigning to `.data` changes a tensor's address, and anything else its identity."""
        entries = [*itertools.chain(*(get(own) for get, own in zip(self._entries, states)))]
        return (
            state_options(self._group),
            self._group.get("prox") is None,
            [*map(id, itertools.chain(self._group["params"], states, entries))],
            [*map(_KIND, self._parameters)],
            [*map(Tensor.data_ptr, entries)],
        )


def _sorted_into_stacks(members: list[Member], group: Group) -> list[list[Member]]:
    """Rotated tensors come first, and those of one shape side by side."""
    by_spec = defaultdict(list)
    for member in members:
        by_spec[member.spec].append(member)
    stacks: list[list[Member]] = []
    filling: dict[tuple[Any, ...], tuple[list[Member], int]] = {}
    for spec in sorted(by_spec, key=lambda spec: not spec.factors):
        on_cpu = spec.device.type == "cpu"
        most = pieces.CPU_ENTRIES if on_cpu else pieces.ACCELERATOR_ENTRIES
        for member in by_spec[spec]:
            if group.get("prox") is not None or not 0 < spec.size * _ALONE < most:
                stacks.append([member])
                continue
            stack, size = filling.get(spec.family, ([], most + 1))
            if size + spec.size > most:
                stack, size = [], 0
                stacks.append(stack)
            stack.append(member)
            filling[spec.family] = stack, size + spec.size
    return stacks
