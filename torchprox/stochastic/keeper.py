"""Keeps a minibatch optimizer's state: makes it, repairs it, plans its stacks and saves it."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torchprox.core import distributed
from torchprox.optim.checkpoint import CheckpointError, Entries, check_entries
from torchprox.optim.optimizer import Group, Optimizer
from torchprox.stochastic import layout, migration, wrappers
from torchprox.stochastic.planning import GroupPlan
from torchprox.stochastic.stacks import Member, Stack
from torchprox.stochastic.state import MOMENTS, WEIGHT_COPIES, RuleKeys, Shared, StateSpec, kind_of
from torchprox.stochastic.step_size import STATE_KEYS


class StateKeeper(Optimizer):
    """`optimizer.state` is the truth, and all else here is derived from it."""

    _RULE_KEYS: ClassVar[RuleKeys]

    def _forget_plans(self) -> None:
        self._specs: dict[tuple[Any, ...], StateSpec] = {}
        self._plans: dict[int, Any] = {}
        self._flattening = wrappers.FlatteningWatch(self._NAME)

    def _mark_started(self) -> None:
        """The state starts empty, as Adam's does, and a fake step is harmless."""

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _stacks(self) -> list[Stack]:
        """The parameters that have gradients, with their states made ready."""
        plans, self._plans = self._plans, {}
        stacks: list[Stack] = []
        for group in self.param_groups:
            plan = plans.pop(id(group), None)
            own = plan.stacks() if plan and plan.holds(self.state) else None
            if own is None or any(1 in stack.steps for stack in own):
                plan = own = None  # first, since it keeps the old buffers in memory
                plan = GroupPlan(group, self._members(group))
                own = plan.stacks()
            self._plans[id(group)] = plan
            stacks += own
        return stacks

    def _members(self, group: Group) -> list[Member]:
        """The parameters that step now, and those that have done so and still could."""
        members = []
        for parameter in group["params"]:
            if parameter.grad is None and not self.state.get(parameter):
                continue
            spec, state = self._spec(parameter, group), self.state.setdefault(parameter, {})
            if not (spec.fits(state) and int(state["step"])):
                if parameter.grad is None:
                    continue
                self._repair(parameter, group, spec)
            members.append(Member(parameter, state, spec))
        return members

    def _spec(self, parameter: Tensor, group: Group) -> StateSpec:
        if group["max_factor"] is None:  # settled this late, since a model may be moved first
            group["max_factor"] = layout.default_max_factor(parameter.device, self._parameters())
        kind = kind_of(parameter, group)
        if (spec := self._specs.get(kind)) is None:
            if len(self._specs) > 2 * len(self.state):  # parameters that keep being resized
                self._specs.clear()
            spec = self._specs[kind] = StateSpec(parameter, group, self._RULE_KEYS)
        return spec

    def _repair(self, parameter: Tensor, group: Group, spec: StateSpec) -> None:
        """Make or repair a parameter's state in place."""
        state = self.state[parameter]
        if migration.is_old(state):  # ZeroRedundancyOptimizer loads by assignment
            self._adopt_old_states()
        spec.check_moments(state)
        self._flattening.check(parameter, group)
        if "exp_avg" in state:  # replaced with Adam's keys alone, it must not reset the shared step
            other: Entries = next((own for own in self.state.values() if STATE_KEYS[0] in own), {})
            missing = {*STATE_KEYS, *Shared._fields} - state.keys()
            state |= {key: other[key].clone() for key in other.keys() & missing}
            if missing.issuperset(STATE_KEYS) and group.get("spare_step") is not None:
                state |= zip(STATE_KEYS, torch.as_tensor(group["spare_step"]).clone())
                state.setdefault("start", migration.guessed_start(parameter, state["damping"]))
        repaired = (spec.repaired if int(state.get("step", 0)) else spec.fresh)(parameter, state)
        state.clear()
        state.update(repaired)

    def _adopt_old_states(self) -> None:
        states = {p: state for p, state in self.state.items() if migration.is_old(state)}
        version = 1 if any(map(migration.is_version_1, states.values())) else 2
        self._migrate(version, self.param_groups, states)
        for parameter, state in states.items():
            self.state[parameter].clear()
            self.state[parameter].update(state)

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors and plain numbers, which `weights_only=True` can load."""
        packed = super().state_dict()
        for group in packed["param_groups"]:
            if isinstance(spare := group.get("spare_step"), Tensor):
                group["spare_step"] = None if spare.is_meta else tuple(spare.tolist())
        return packed

    def _export(self) -> dict[Tensor, Entries]:
        """With blank states for parameters yet to step, so that a checkpoint's keys are fixed."""
        if any(map(migration.is_old, self.state.values())):
            self._adopt_old_states()
        if not any(self.state.values()) and wrappers.may_shard_later(self._parameters()):
            return {}
        exported = {}
        for group in self.param_groups:
            for p in group["params"]:
                if not is_lazy(p) and (p.requires_grad or self.state.get(p)):
                    spec, state = self._spec(p, group), self.state.get(p, {})
                    spec.check_moments(state)
                    state = state if spec.fits(state) else spec.repaired(p, state)
                    # Scalars are views, and saving a view would save its neighbours too.
                    exported[p] = {
                        key: value.clone() if getattr(value, "ndim", None) == 0 else value
                        for key, value in state.items()
                    }
        return exported

    def _stage(self, groups: list[Group], saved: dict[Tensor, Any]) -> Callable[[], None]:
        states = {}
        for group in groups:
            for parameter in group["params"]:
                if parameter in saved and not _is_empty(saved[parameter]):
                    if is_lazy(parameter):
                        raise CheckpointError("a parameter is still lazy; load the model first")
                    spec = self._spec(parameter, group)
                    state = _loaded(parameter, spec, saved[parameter])
                    if not _is_blank(state, spec):  # which a wrapper would leave behind, unsharded
                        states[parameter] = state

        def install() -> None:
            self.state, self._plans = defaultdict(dict, states), {}

        return install


def _is_empty(state: Any) -> bool:
    return isinstance(state, dict) and not state


def _is_blank(state: Entries, spec: StateSpec) -> bool:
    """Whether a first step would use nothing of it."""
    if int(state["step"]) or state.keys() - {"step", *spec.keys}:
        return False
    kept = (distributed.local(state[key]) for key in (*MOMENTS, *Shared._fields))
    return not any(not tensor.is_meta and tensor.any() for tensor in kept)


def _loaded(parameter: Tensor, spec: StateSpec, saved: Any) -> Entries:
    """A checked copy of a saved state."""
    if not isinstance(saved, dict):
        raise CheckpointError("a parameter's state is not a dict")
    expected = spec.repaired(parameter, {})
    # Only 16-bit parameters have a remainder, and a run may resume in another dtype. Copies of the
    # weights can start afresh. Other keys are the user's own, as in torch.
    optional = {"remainder", *WEIGHT_COPIES} - saved.keys()
    expected = {key: value for key, value in expected.items() if key not in optional}
    check_entries({key: saved[key] for key in saved.keys() & expected.keys()}, expected)
    if saved["step"] < 0:
        raise CheckpointError("its step counts are damaged")
    state = spec.repaired(parameter, saved, copy=True)
    for key in optional.intersection(WEIGHT_COPIES):  # the model may be loaded after this
        state.pop(key, None)
    return state
