"""Reads checkpoints of the older formats.

Format 2 had no start, age or agreements, and no average under a numeric `lr`.

Format 1 kept both moments bias-corrected and in the factors' bases, as (blocks, rows, columns of
a block), with factors of other sizes. One parameter's state also held the step size's scalars.
"""

from typing import Any

import torch
from torch import Tensor

from torchprox.core import distributed
from torchprox.optim.checkpoint import CheckpointError, Entries
from torchprox.optim.optimizer import Group
from torchprox.stochastic import layout
from torchprox.stochastic.kronecker import Factor
from torchprox.stochastic.state import EDIT_KEYS, PULL_KEYS, WEIGHT_COPIES, StateSpec
from torchprox.stochastic.step_size import STATE_KEYS, first_age

_ADDED_IN_3 = {"agreement", "least_step", "mean_vote", *PULL_KEYS, *EDIT_KEYS}
NEW_OPTIONS = {"initial_step": None, "full_precision": False}


def is_version_1(state: Any) -> bool:
    return isinstance(state, dict) and "joined" in state


def is_old(state: Any) -> bool:
    """Whether it needs more than the repair that any state gets."""
    return is_version_1(state) or (
        isinstance(state, dict) and "damping" in state and "age" not in state
    )


def upgrade(version: int, groups: list[Group], states: dict[Tensor, Any]) -> None:
    """In place. Copies of the weights that a format lacks start at the next step's weights."""
    for group in groups:
        for key, value in (NEW_OPTIONS | {"spare_step": None}).items():
            group.setdefault(key, value)
        if isinstance(group.get("max_lr"), float):  # OneCycleLR's rates were over this
            group.update(peak_lr=group["max_lr"], absolute_lr=True)
    if version == 1:
        _upgrade_groups_1(groups, states)
        states.update(_upgraded_states_1(groups, states) if states else {})
        return
    for group in groups:
        for parameter in group["params"]:
            if isinstance(state := states.get(parameter), dict) and state:
                try:
                    states[parameter] = _upgraded_2(parameter, group, state)
                except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
                    raise CheckpointError(f"a state or a group is damaged ({error})") from error


def _upgraded_2(parameter: Tensor, group: Group, old: Entries) -> Entries:
    """Only adds keys, so that the loader still checks the old ones."""
    spec = StateSpec(parameter, group)
    new = {key: spec.blank(parameter, key) for key in _ADDED_IN_3.intersection(spec.keys)} | old
    if group["automatic"]:
        new["age"] = spec.blank(parameter, "age") + first_age(int(old["step"]))
        if "anchor" in old:
            new["start"] = guessed_start(old["anchor"], old["damping"])
    return new


def guessed_start(weights: Tensor, damping: Tensor) -> Tensor:
    """A run at its ceiling has left its start far behind, and is to keep its long step."""
    return torch.zeros_like(weights) if float(damping) > 0.5 else weights.detach().clone()


def _upgrade_groups_1(groups: list[Group], states: dict[Tensor, Any]) -> None:
    calls = max((own.get("calls", 0) for own in states.values() if is_version_1(own)), default=0)
    for group in groups:
        largest = 320 if all(p.is_cpu for p in group["params"]) else 512  # format 2's defaults
        group.update(max_factor=group.get("max_factor") or largest, iteration=calls)
        group.setdefault("prox", None)


def _upgraded_states_1(groups: list[Group], states: dict[Tensor, Any]) -> dict[Tensor, Entries]:
    holders = [state for state in states.values() if is_version_1(state) and "clock" in state]
    if len(holders) != 1:
        raise CheckpointError("it does not hold exactly one copy of the step size's state")
    try:
        return {
            parameter: _upgraded_1(parameter, group, states[parameter], holders[0])
            for group in groups
            for parameter in group["params"]
            if parameter in states
        }
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise CheckpointError(f"its state does not have this model's shapes ({error})") from error


def _upgraded_1(parameter: Tensor, group: Group, old: Entries, common: Entries) -> Entries:
    spec = StateSpec(parameter, group)
    saved = {
        key: distributed.whole(value).to("cpu", spec.dtype)
        for key, value in old.items()
        if isinstance(value, Tensor)
    }
    real_shape = spec.real_shape
    flat = (real_shape[0], spec.size // max(1, real_shape[0])) if real_shape else (1, 1)
    mean, square = (saved[key].transpose(0, 1).flatten(1) for key in ("mean", "square"))
    if parameter.numel() and mean.shape != flat:
        raise ValueError(f"{tuple(mean.shape)} is not {flat}")
    old_factors = {
        side: Factor(axis, saved[f"{side}_covariance"], saved[f"{side}_basis"])
        for side, axis in layout.SIDES.items()
        if f"{side}_basis" in saved
    }
    step, (beta1, beta2) = common["clock"] - old["joined"], group["betas"]
    new: Entries = {"step": torch.tensor(step)}
    for side in layout.SIDES:
        factor, shape = old_factors.get(side), spec.whole_factors.get(side)
        # Stacked experts were one matrix, whose factors mean nothing for a single expert.
        kept = _recut(factor, shape) if factor and shape and len(spec.matrices) == 2 else None
        if factor:
            square = _carried_over(square, factor, kept)
        if kept:
            new |= {f"{side}_covariance": kept.covariance, f"{side}_basis": kept.basis}

    def shaped(matrix: Tensor) -> Tensor:
        real = matrix.reshape(real_shape).contiguous()
        return torch.view_as_complex(real) if parameter.is_complex() else real

    for factor in old_factors.values():
        mean = factor.multiply(mean, factor.basis.mT)
    new["exp_avg"] = shaped(mean * (1 - beta1**step))
    new["exp_avg_sq"] = shaped(square * (1 - beta2**step))
    if "remainder" in saved:
        new["remainder"] = shaped(saved["remainder"])
    new |= {key: common[key] for key in ("skipped", "cut", "cut_weight")}
    new["gradient_avg_sq"] = common["level"].exp()
    if group["automatic"]:
        new |= dict(zip(STATE_KEYS, (common["distance"], common["share"], common["slope"])))
        new["trust_limit"] = saved["limit"].reshape(())
        new["age"] = torch.tensor(first_age(common["clock"]))
    new = spec.repaired(parameter, new, copy=True)
    return {key: value for key, value in new.items() if key not in WEIGHT_COPIES}


def _recut(factor: Factor, shape: tuple[int, ...]) -> Factor:
    """The factor with blocks of another order. If those are larger, its basis stays as it was."""
    order, old_order = shape[-1], factor.basis.shape[-1]

    def blocks(stack: Tensor) -> Tensor:
        whole = torch.block_diag(*stack)
        cuts = range(0, len(whole), order)
        return torch.stack([whole[i : i + order, i : i + order] for i in cuts]).view(shape)

    covariance = blocks(factor.covariance)
    nested = order % old_order == 0
    basis = blocks(factor.basis) if nested else torch.linalg.eigh(covariance).eigenvectors.flip(-1)
    return Factor(factor.axis, covariance, basis)


def _carried_over(square: Tensor, old: Factor, new: Factor | None) -> Tensor:
    """The second moment in the new basis of one side, or in none."""
    if new is None:
        return old.multiply(square, old.basis.mT.square())
    before, after = (torch.block_diag(*f.basis.view(-1, *f.basis.shape[-2:])) for f in (old, new))
    return old.multiply(square, (before.mT @ after).square())
