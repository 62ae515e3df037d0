"""An algorithm's state as a checkpoint: fixed keys of tensors and plain numbers, per parameter.

Vectors are cut up by parameter, so that a distributed checkpoint can reshard them. All else goes
with the first parameter.
"""

import dataclasses
import enum
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.core import distributed
from torchprox.core.shards import local_like, sharded_like
from torchprox.core.space import Space

Entries = dict[str, Any]


class CheckpointError(ValueError):
    """A state dict that does not fit the optimizer."""

    def __init__(self, problem: str) -> None:
        super().__init__(f"Cannot load this state dict: {problem}. The optimizer is unchanged.")


def _fields(state: Any, prefix: str = "") -> Iterator[tuple[str, Any, str, str]]:
    """Each leaf's key, its owner, its attribute name, and for a tensor how it is stored."""
    for field in dataclasses.fields(state):
        value = getattr(state, field.name)
        if dataclasses.is_dataclass(value):
            yield from _fields(value, f"{prefix}{field.name}/")
        elif value is not None:
            kind = next(iter(field.metadata), "vectors") if isinstance(value, Tensor) else ""
            yield prefix + field.name, state, field.name, kind


def encode(states: Mapping[str, Any], space: Space) -> list[Entries]:
    """One dict per variable of `space`, from dataclasses keyed by a prefix. Tensors are views."""
    entries: list[Entries] = [{} for _ in space.tensors]
    seen = set()
    for prefix, state in states.items():
        for key, owner, name, kind in _fields(state, prefix):
            value = getattr(owner, name)
            if kind == "vectors":
                # A distributed checkpoint loads in place, so no two entries may share memory.
                value = value.clone() if id(value) in seen else value
                seen.add(id(getattr(owner, name)))
                for entry, piece, tensor in zip(entries, space.split(value), space.tensors):
                    entry[key] = sharded_like(piece, tensor, value.ndim - 1)
            elif kind == "ragged":  # a distributed checkpoint takes a tuple as one opaque value
                entries[0][key] = tuple(value.tolist())
            elif isinstance(value, np.ndarray):
                entries[0][key] = torch.from_numpy(value.copy())
            elif isinstance(value, enum.Enum):
                entries[0][key] = value.value
            else:
                entries[0][key] = value.item() if isinstance(value, np.generic) else value
    return entries


def decode(
    entries: list[Entries], states: Mapping[str, Any], space: Space, may_lack: tuple[str, ...] = ()
) -> None:
    """Fill freshly allocated dataclasses from what `encode` gave.

    If no key starts with an entry of `may_lack`, the fields whose keys do stay as they are.
    """
    blanks = encode(states, space)
    for prefix in may_lack if all(isinstance(entry, dict) for entry in entries) else ():
        if not any(str(key).startswith(prefix) for entry in entries for key in entry):
            kept = ({k: v for k, v in blank.items() if k.startswith(prefix)} for blank in blanks)
            entries = [entry | own for entry, own in zip(entries, kept)]
    for entry, expected in zip(entries, blanks):
        check_entries(entry, expected)
    for prefix, state in states.items():
        for key, owner, name, kind in _fields(state, prefix):
            value: Any
            blank, saved = getattr(owner, name), entries[0][key]
            if kind == "vectors":
                value = torch.empty_like(blank)
                for entry, piece, tensor in zip(entries, space.split(value), space.tensors):
                    piece.copy_(local_like(entry[key], tensor, blank.ndim - 1))
            elif kind == "ragged":
                if not all(isinstance(number, float) for number in saved):
                    raise CheckpointError(f"{key!r} is not a tuple of floats")
                value = space.to_device(saved)
            elif kind:
                value = torch.empty_like(blank).copy_(saved)
            elif isinstance(blank, np.ndarray):
                value = saved.cpu().numpy().astype(blank.dtype)
            elif isinstance(blank, enum.Enum):
                if saved not in [member.value for member in type(blank)]:
                    raise CheckpointError(f"{key!r} cannot be {saved!r}")
                value = type(blank)(saved)
            else:
                value = saved
            setattr(owner, name, value)


def rename_entries(
    saved: dict[Tensor, Any],
    names: Mapping[str, str],
    dropped: tuple[str, ...] = (),
    kept: tuple[str, ...] = (),
) -> None:
    """Give an older format's entries their new keys. Damaged states are left for the loader.

    Keys that start with one of `dropped` go, unless they start with one of `kept`.
    """
    for parameter, entries in saved.items():
        if isinstance(entries, dict):
            saved[parameter] = {
                names.get(key, key): value
                for key, value in entries.items()
                if str(key).startswith(kept) or not str(key).startswith(dropped)
            }


def check_entries(saved: Any, expected: Entries) -> None:
    """Require the keys, kinds and shapes of `expected`, and no NaN where a blank state has none."""
    if not isinstance(saved, dict):
        raise CheckpointError(f"a parameter's state is {type(saved).__name__}, not a dict")
    if saved.keys() != expected.keys():
        missing, extra = expected.keys() - saved.keys(), saved.keys() - expected.keys()
        raise CheckpointError(
            f"a parameter's state lacks {sorted(missing)} and has unknown {sorted(map(str, extra))}"
        )
    for key, blank in expected.items():
        value = saved[key]
        if not isinstance(blank, Tensor):
            kinds = (int, float) if isinstance(blank, float) else type(blank)
            if not isinstance(value, kinds):
                raise CheckpointError(f"{key!r} is {value!r}, not {type(blank).__name__}")
        elif not isinstance(value, Tensor) or value.layout is not torch.strided:
            raise CheckpointError(f"{key!r} is not a dense tensor")
        elif value.shape != blank.shape:
            raise CheckpointError(
                f"{key!r} has shape {tuple(value.shape)} where this model and these options need "
                f"{tuple(blank.shape)}"
            )
        elif any(
            kind(value) != kind(blank) for kind in (torch.is_complex, torch.is_floating_point)
        ):
            raise CheckpointError(f"{key!r} has dtype {value.dtype}, not {blank.dtype}")
        elif distributed.local(value).isnan().any() and not distributed.local(blank).isnan().any():
            raise CheckpointError(f"{key!r} holds NaN")
