"""Ranks and shards: the only code that calls `torch.distributed`."""

import math
import sys
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    """The processes that average their losses: None is the default group, False is none."""

    def __init__(self, process_group: Any = False) -> None:
        if not (
            process_group is None
            or process_group is False
            or (dist.is_available() and isinstance(process_group, dist.ProcessGroup))
        ):
            raise TypeError(
                "process_group must be a torch.distributed group, None for the default group, or "
                f"False for no averaging; got {process_group!r}."
            )
        self.group: Any = process_group

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ranks) and self.group is other.group

    def __hash__(self) -> int:
        return id(self.group)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self  # a process group cannot be copied

    @property
    def size(self) -> int:
        if self.group is False or not (dist.is_available() and dist.is_initialized()):
            return 1
        return dist.get_world_size(self.group)

    @property
    def rank(self) -> int:
        return dist.get_rank(self.group) if self.size > 1 else 0

    def sum(self, values: Tensor) -> Tensor:
        return self._reduce(values, "SUM")

    def max(self, values: Tensor) -> Tensor:
        return self._reduce(values, "MAX")

    def mean(self, values: Tensor) -> Tensor:
        size = self.size
        return values if size == 1 else self.sum(values) / size

    def differentiable_mean(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else _Mean.apply(values, self)

    def _reduce(self, values: Tensor, operation: str) -> Tensor:
        if self.size == 1:
            return values
        total = self._sendable(values.detach()).clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, getattr(dist.ReduceOp, operation), self.group)
        return total.to(values.device)

    def exchange(
        self, values: Tensor, split: tuple[int, list[int]], join: tuple[int, list[int]]
    ) -> Tensor:
        """Send each rank its piece along one axis, and join what arrives along another.

        `split` and `join` each give an axis, and every rank's length along it.
        """
        sent = values.split(split[1], split[0])
        shapes = [list(sent[self.rank].shape) for _ in sent]
        for shape, length in zip(shapes, join[1]):
            shape[join[0]] = length
        sizes = [math.prod(shape) for shape in shapes]
        outgoing = self._sendable(torch.cat([piece.flatten() for piece in sent]))
        incoming = outgoing.new_empty(sum(sizes))
        dist.all_to_all_single(incoming, outgoing, sizes, [p.numel() for p in sent], self.group)
        pieces = [piece.view(shape) for piece, shape in zip(incoming.split(sizes), shapes)]
        return torch.cat(pieces, join[0]).to(values.device)

    def _sendable(self, values: Tensor) -> Tensor:
        """A group may have no backend for the CPU, where offloaded parameters are."""
        if not values.is_cpu:
            return values
        kinds = [pair.split(":")[0] for pair in dist.get_backend_config(self.group).split(",")]
        if "cpu" in kinds:
            return values
        return values.cuda() if "cuda" in kinds else values.to(kinds[0])


class _Mean(torch.autograd.Function):
    """The mean over ranks is its own adjoint, so it can be differentiated any number of times."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, ranks: Ranks) -> Tensor:
        ctx.ranks = ranks
        return ranks.mean(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return _Mean.apply(gradient, ctx.ranks), None


def is_dtensor(tensor: Any) -> bool:
    # Importing DTensor is slow, and no tensor can be one before its module is loaded.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Tensor) -> Tensor:
    """This rank's part of a tensor, sharing its memory."""
    return tensor.detach().to_local() if is_dtensor(tensor) else tensor  # type: ignore[attr-defined]


def whole(tensor: Tensor) -> Tensor:
    """All of a tensor. If it is sharded, every rank must ask."""
    return tensor.full_tensor() if is_dtensor(tensor) else tensor  # type: ignore[attr-defined]


def is_fully_sharded(module: torch.nn.Module) -> bool:
    return isinstance(module, getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", ()))


def reshard(model: torch.nn.Module | None) -> None:
    """Make FSDP2 drop the whole weights that it keeps after a forward pass with no backward."""
    for module in filter(is_fully_sharded, () if model is None else model.modules()):
        module.reshard()  # type: ignore[operator]


def shard_ranks(tensors: list[Any]) -> Ranks:
    """The ranks over which `tensors` are split; a single rank if they are whole."""
    groups = {_shard_group(tensor) for tensor in tensors}
    if len(groups) > 1:
        raise ValueError(
            "Some parameters are sharded and others are not, or they are sharded over different "
            "ranks. Apply fully_shard to the root module too, or use one optimizer for each kind."
        )
    return Ranks(groups.pop() if groups else False)


def _shard_group(tensor: Any) -> Any:
    if not is_dtensor(tensor):
        return False
    axes = [axis for axis, place in enumerate(tensor.placements) if not place.is_replicate()]
    if len(axes) != 1 or not tensor.placements[axes[0]].is_shard(0):
        raise ValueError(
            "Only parameters sharded along their first dimension over one mesh axis (FSDP2, HSDP) "
            f"are supported; got placements {tensor.placements}."
        )
    return tensor.device_mesh.get_group(axes[0])
