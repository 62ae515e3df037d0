"""What `optimizer.state[p]` holds, and how it is repaired after edits from outside.

Every entry is a tensor, as in Adam, and nothing else remembers a parameter's past.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core import distributed
from torchprox.core.shards import Shards
from torchprox.core.space import real_view
from torchprox.optim.checkpoint import Entries
from torchprox.optim.optimizer import Group
from torchprox.stochastic import layout
from torchprox.stochastic.step_size import STATE_KEYS

MOMENTS = "exp_avg", "exp_avg_sq"
WEIGHT_COPIES = "anchor", "start", "slow"
_FACTOR_KEYS = [f"{side}_{part}" for side in layout.SIDES for part in ("covariance", "basis")]
PULL_KEYS = "pull", "random_start", "usual_moment"
EDIT_KEYS = "edit_height", "edited"
_UNLIMITED = "trust_limit", "edit_height"  # blank, these are infinite


class RuleKeys(NamedTuple):
    """What a rule for the automatic step keeps of each parameter: numbers, and a copy of it."""

    scalars: tuple[str, ...]
    copy: str


VOTE_KEYS = RuleKeys((*STATE_KEYS, "agreement", "least_step", "trust_limit", *PULL_KEYS), "start")


class Shared(NamedTuple):
    """Scalars that all parameters share. Each has a copy, and the oldest parameter's counts.

    Automatic parameters share those of `STATE_KEYS` in the same way.
    """

    skipped: Tensor
    gradient_avg_sq: Tensor
    cut: Tensor
    cut_weight: Tensor


def finite_part(weights: Tensor) -> Tensor:
    """A copy with zeros for what is not finite, as a masked logit's bias of -inf."""
    return weights.nan_to_num(0.0, 0.0, 0.0)


def state_options(group: Group) -> tuple[int, bool]:
    """The largest order of a factor, and whether the step size is automatic."""
    rotated = group["metric"] == "kronecker" and group.get("prox") is None
    return group["max_factor"] if rotated else 0, group["automatic"]


def kind_of(parameter: Any, group: Group) -> tuple[Any, ...]:
    """All that decides the shapes and dtypes of a parameter's state."""
    sharding = None
    if type(parameter) is not torch.nn.Parameter and distributed.is_dtensor(parameter):
        sharding = parameter.device_mesh, parameter.placements
    tensor = type(parameter), parameter.shape, parameter.dtype, parameter.device
    return *tensor, sharding, *state_options(group)


class StateSpec:
    """The shapes and dtypes of the state of one kind of parameter.

    Attributes:
        matrices: The whole parameter's shape, as real matrices.
        local_matrices: That of this rank's piece.
        factors: Each factor's shape on this rank.
        dtype: That of the arithmetic: at least float32, and real.
        plain: Whether the parameter is real, and of no tensor subclass.
        is_16_bit: Whether the parameter is narrower than its state.
        family: What the members of a stack have in common.
        keys: Those of the state, but for "step".
    """

    def __init__(self, parameter: Any, group: Group, rule: RuleKeys = VOTE_KEYS) -> None:
        tensor_type, shape, dtype, self.device, sharding, max_factor, automatic = kind_of(
            parameter, group
        )
        self.real_shape = real_shape = (*shape, 2) if dtype.is_complex else tuple(shape)
        self.size = parameter.numel() * (2 if dtype.is_complex else 1)
        self.plain = tensor_type in (Tensor, torch.nn.Parameter) and not dtype.is_complex
        self.dtype = torch.promote_types(dtype.to_real(), torch.float32)
        self.is_16_bit = self.dtype != dtype.to_real()
        self.matrices = layout.matrix_shape(real_shape)
        self.shards = (
            Shards(sharding[0], sharding[1], real_shape, self.matrices) if sharding else None
        )
        self.local_matrices = self.shards.matrix_shape if self.shards else self.matrices
        self.family = self.plain, dtype, self.device, sharding
        self.whole_factors = layout.factor_shapes(real_shape, max_factor)
        count = self.local_matrices[:-2]
        self.factors = {side: count + s[len(count) :] for side, s in self.whole_factors.items()}

        wide = self.dtype.to_complex() if dtype.is_complex else self.dtype
        self.per_entry_keys = [*MOMENTS, "anchor", *["remainder"] * self.is_16_bit]
        self._entries = dict.fromkeys(self.per_entry_keys, (shape, wide))
        if automatic:
            self.per_entry_keys.append(rule.copy)
            # The pull's strength does not depend on the start, so few digits will do.
            narrow = torch.bfloat16 if dtype is torch.float32 else dtype
            self._entries[rule.copy] = shape, narrow if rule.copy == "start" else wide
        for side, factor in self.whole_factors.items():
            self._entries |= {f"{side}_{p}": (factor, self.dtype) for p in ("covariance", "basis")}
        self.factor_keys = [key for key in _FACTOR_KEYS if key in self._entries]
        self.scalar_keys = (
            *Shared._fields,
            *rule.scalars * automatic,
            *EDIT_KEYS * bool(max_factor),
        )
        self._entries |= dict.fromkeys(self.scalar_keys, ((), self.dtype))
        self.keys = [*self._entries]
        self._unwanted = {*_FACTOR_KEYS, *EDIT_KEYS, *rule.scalars, rule.copy, "remainder"}
        self._unwanted -= self._entries.keys()

    def fits(self, state: Entries) -> bool:
        step = state.get("step")
        if not isinstance(step, Tensor) or not step.is_cpu or step.is_inference():
            return False
        if not self._unwanted.isdisjoint(state):
            return False
        for key, (shape, dtype) in self._entries.items():
            value = state.get(key)
            if not (
                isinstance(value, Tensor)
                and value.shape == shape
                and value.dtype is dtype
                and value.device == self.device
                and value.is_contiguous()
            ):
                return False
        return True

    def fresh(self, parameter: Tensor, state: Entries) -> Entries:
        """The state for a first step. Of an old one, the moments and shared scalars stay."""
        stale = self._entries.keys() - {*MOMENTS, *Shared._fields}
        return self.repaired(parameter, {k: v for k, v in state.items() if k not in stale})

    def check_moments(self, state: Entries) -> None:
        for key in MOMENTS:
            shape = self._entries[key][0]
            if key in state and (found := getattr(state[key], "shape", None)) != shape:
                raise ValueError(
                    f"A parameter has shape {tuple(shape)}, but its state's {key!r} has {found}. "
                    "When you resize a parameter, resize exp_avg and exp_avg_sq too, or delete "
                    "optimizer.state[parameter]."
                )

    def repaired(self, parameter: Tensor, state: Entries, *, copy: bool = False) -> Entries:
        """The state with each entry in its place. What is missing or misshapen starts afresh."""
        repaired = {"step": torch.tensor(int(state.get("step", 0)), device="cpu")}
        usable = {
            key
            for key, (shape, _) in self._entries.items()
            if getattr(state.get(key), "shape", None) == shape
        }
        for key in self._entries:
            saved = state[key] if key in usable else None
            repaired[key] = self._entry(parameter, key, saved, copy)
        for side, axis in layout.SIDES.items():
            if "exp_avg_sq" in usable and f"{side}_basis" in state.keys() - usable:
                self._forget_basis(repaired, axis)
        labels = [key for key in state if key not in repaired and key not in self._unwanted]
        return repaired | {key: state[key] for key in labels}  # the user's own

    def blank(self, parameter: Tensor, key: str) -> Tensor:
        return self._entry(parameter, key, None, False)

    def _entry(self, parameter: Any, key: str, saved: Any, copy: bool) -> Tensor:
        shape, dtype = self._entries[key]
        per_entry = key in self.per_entry_keys
        if saved is None and key in WEIGHT_COPIES:
            saved, copy = parameter.detach(), True
        if key in WEIGHT_COPIES:
            # The largest float32, with which some mask a logit, overflows in bfloat16.
            saved, copy = finite_part(saved).to(dtype).nan_to_num_(), False
        if saved is None and key in _UNLIMITED:
            saved = torch.full((), torch.inf, device=self.device)
        if saved is None and key.endswith("basis"):
            saved, copy = torch.eye(shape[-1], dtype=dtype, device=self.device).expand(shape), True
        if not (self.shards and (per_entry or (shape and self.shards.splits_experts))):
            if saved is None:
                return torch.zeros(shape, dtype=dtype, device=self.device)
            copy = copy or saved.is_inference()
            return distributed.whole(saved).to(self.device, dtype, copy=copy).contiguous()
        dims = None if per_entry else 1
        if saved is None:
            saved = torch.zeros((), dtype=dtype, device=self.device).expand(shape)
        piece = self.shards.own_part(saved, dims).to(self.device, dtype)
        return self.shards.as_dtensor(
            piece.clone(memory_format=torch.contiguous_format), shape, dims
        )

    def _forget_basis(self, state: Entries, axis: int) -> None:
        """The second moment was in a basis that is gone. Its mean along `axis` is in every one."""
        state["exp_avg_sq"] = state["exp_avg_sq"].clone()
        square = real_view(state["exp_avg_sq"]).view(self.local_matrices)
        axis = max(axis, -square.ndim)
        square.copy_(square.mean(axis, keepdim=True).expand_as(square))
