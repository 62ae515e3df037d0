"""A DTensor seen as matrices that are spread over ranks by rows, by columns, or one by one."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox.core.devices import constant
from torchprox.core.distributed import Ranks, is_dtensor, local, whole


@dataclass(frozen=True)
class _Cut:
    """One mesh axis cuts the tensor's dimension `dim` into pieces of `sizes`, one for each rank."""

    ranks: Ranks
    dim: int
    sizes: list[int]

    @property
    def own(self) -> tuple[int, int]:
        return sum(self.sizes[: self.ranks.rank]), self.sizes[self.ranks.rank]


def _chunk_sizes(length: int, count: int) -> list[int]:
    """As `torch.chunk` cuts, with empty pieces at the end where it would give too few."""
    size = -(-length // count)
    return [max(0, min(size, length - index * size)) for index in range(count)]


class Shards:
    """How one parameter lies on its device mesh.

    Attributes:
        groups: The ranks along each axis of the mesh.
        holders: Those that hold parts or copies of the same matrices.
        pieces: How many different pieces there are.
        matrix_shape: The shape of this rank's piece, as matrices.
    """

    def __init__(
        self,
        mesh: Any,
        placements: tuple[Any, ...],
        shape: tuple[int, ...],
        matrices: tuple[int, ...],
    ) -> None:
        self.groups = tuple(Ranks(mesh.get_group(axis)) for axis in range(mesh.ndim))
        self._mesh, self._placements = mesh, placements
        self._whole, self._cuts, own = matrices, [], list(shape)
        # FSDP2 cuts up what tensor parallelism left it, and marks that by a `split_factor`.
        for ranks, place in sorted(
            zip(self.groups, placements), key=lambda pair: hasattr(pair[1], "split_factor")
        ):
            if place.is_replicate() or ranks.size == 1:
                continue
            if place.is_partial() or place.dim % len(shape) >= len(matrices):
                raise ValueError(
                    "A parameter must be replicated, or sharded by rows, columns or experts; got "
                    f"placements {placements} for the shape {tuple(shape)}."
                )
            dim = place.dim % len(shape)
            self._cuts.append(cut := _Cut(ranks, dim, _chunk_sizes(own[dim], ranks.size)))
            own[dim] = cut.own[1]
        last = len(matrices) - 1
        self.matrix_shape = (*own[:last], math.prod(own[last:]))
        self._width = math.prod(shape[last + 1 :])  # the columns in one index of dimension `last`
        self.pieces = math.prod(cut.ranks.size for cut in self._cuts)
        by_expert = [cut.ranks for cut in self._along(-3)]
        self.splits_experts = bool(by_expert)
        self.holders = tuple(g for g in self.groups if g.size > 1 and g not in by_expert)

    def _along(self, axis: int) -> list[_Cut]:
        return [cut for cut in self._cuts if cut.dim - len(self._whole) == axis]

    def _exchanges(self, axis: int) -> list[tuple[Ranks, list[int], list[int]]]:
        """For each cut of `axis`, innermost first: its pieces, and those of the other axis."""
        other, exchanges = self.matrix_shape[-3 - axis], []
        for cut in reversed(self._along(axis)):
            across = _chunk_sizes(other, cut.ranks.size)
            along = [size * (self._width if axis == -1 else 1) for size in cut.sizes]
            exchanges.append((cut.ranks, along, across))
            other = across[cut.ranks.rank]
        return exchanges

    def make_whole(self, matrices: Tensor, axis: int) -> Tensor:
        """Trade pieces, so that each rank has all of `axis` (-2 or -1) and less of the other."""
        for ranks, along, across in self._exchanges(axis):
            matrices = ranks.exchange(matrices, (-3 - axis, across), (axis, along))
        return matrices

    def split_again(self, matrices: Tensor, axis: int) -> Tensor:
        """Undo `make_whole`."""
        for ranks, along, across in reversed(self._exchanges(axis)):
            matrices = ranks.exchange(matrices, (axis, along), (-3 - axis, across))
        return matrices

    def sum_over_matrix(self, values: Tensor) -> Tensor:
        for cut in self._along(-2) + self._along(-1):
            values = cut.ranks.sum(values)
        return values

    def own_part(self, tensor: Any, dims: int | None = None) -> Tensor:
        """This rank's piece of a tensor, cut like the parameter in its first `dims` dimensions."""
        if is_dtensor(tensor) and tuple(tensor.placements) == self._first_placements(dims):
            return local(tensor)
        tensor = whole(tensor)
        for cut in self._cuts:
            if dims is None or cut.dim < dims:
                tensor = tensor.narrow(cut.dim, *cut.own)
        return tensor

    def as_dtensor(self, piece: Tensor, shape: tuple[int, ...], dims: int | None = None) -> Tensor:
        """The inverse of `own_part`."""
        from torch.distributed.tensor import DTensor

        stride = torch.empty(shape, device="meta").stride()
        placements = self._first_placements(dims)
        spread = DTensor.from_local(
            piece, self._mesh, placements, shape=torch.Size(shape), stride=stride
        )
        return spread.to(piece.device)  # which an offloaded parameter's mesh is not on

    def _first_placements(self, dims: int | None) -> tuple[Any, ...]:
        from torch.distributed.tensor import Replicate

        return tuple(
            place if dims is None or getattr(place, "dim", dims) < dims else Replicate()
            for place in self._placements
        )


def sum_over_meshes(values: Tensor, spread: list[Shards | None]) -> Tensor:
    """Total each column of `values` over its own parameter's pieces. All ranks get the same."""
    groups = dict.fromkeys(g for shards in spread if shards for g in shards.groups if g.size > 1)
    if not groups:
        return values
    for ranks in groups:
        values = ranks.sum(values)
    everyone = math.prod(ranks.size for ranks in groups)
    return values * constant(
        tuple((shards.pieces if shards else 1) / everyone for shards in spread),
        values.dtype,
        values.device,
    )


def _like(parameter: Any, shape: tuple[int, ...], axis: int) -> Shards:
    """For a tensor of `shape`, whose `axis` is cut as `parameter`'s first is."""
    from torch.distributed.tensor import Shard

    placements = tuple(Shard(axis) if own.is_shard() else own for own in parameter.placements)
    return Shards(parameter.device_mesh, placements, shape, shape)


def local_like(values: Tensor, parameter: Tensor, axis: int = 0) -> Tensor:
    """This rank's part of `values`, sharded or whole, whose `axis` is `parameter`'s first."""
    if not is_dtensor(parameter):
        return whole(values)
    return _like(parameter, values.shape, axis).own_part(values)


def sharded_like(part: Tensor, parameter: Tensor, axis: int = 0) -> Tensor:
    """The inverse of `local_like`."""
    if not is_dtensor(parameter):
        return part
    shape = (*part.shape[:axis], len(parameter), *part.shape[axis + 1 :])
    return _like(parameter, shape, axis).as_dtensor(part.contiguous(), shape)
