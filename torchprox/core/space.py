"""The vector space of a problem's variables.

Algorithms see one flat, real vector: float32 or float64, on the variables' device, and under FSDP2
only this rank's part. Elementwise arithmetic needs nothing from here. Every reduction over a vector
must go through `Space`, which completes it across shards and batches the reads by the host.
"""

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.core import distributed
from torchprox.core.devices import send
from torchprox.core.shards import local_like
from torchprox.core.torch_private import pytree

Box = tuple[Tensor, Tensor]

_TO_BOUNDARY = 0.99  # the fraction of the way to a bound that interior-point methods go
# Far beyond any change of units, and yet with a square that the dtype can hold.
_HORIZONS = {torch.float64: 1e20, torch.float32: 1e12}


def real_view(tensor: Tensor) -> Tensor:
    """A tensor's local entries as dense real numbers; a view unless it is sparse or conjugated."""
    tensor = distributed.local(tensor)
    if tensor.layout is not torch.strided:
        tensor = tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def leaves_no_point(lower: Tensor, upper: Tensor) -> Tensor:
    return ~(lower <= upper) | (lower == math.inf) | (upper == -math.inf)


def signature(tensors: Sequence[Tensor]) -> list[Any]:
    return [(id(tensor), tensor.dtype, tensor.shape, tensor.device) for tensor in tensors]


class Space:
    """Maps a list of tensors to flat vectors and back.

    Attributes:
        size: The number of real variables over all ranks.
        local_size: The length of a vector on this rank.
        dtype: The dtype of vectors: float64 if any variable has it, else float32.
        wide: The dtype for ill-conditioned systems: float64, if the device has it.
        eps: The machine epsilon of the coarsest variable.
        horizon: A run that goes this many times its first scale is taken to be unbounded.
    """

    def __init__(self, tensors: Sequence[Tensor], structure: Any = None) -> None:
        self.tensors = list(tensors)
        self._structure = structure
        self._signature = signature(self.tensors)
        self.shards = distributed.shard_ranks(self.tensors)
        self.sharded = self.shards.size > 1
        views = [real_view(tensor.detach()) for tensor in self.tensors]
        self._shapes = [view.shape for view in views]
        self._dtypes = [view.dtype for view in views]
        self._sizes = [view.numel() for view in views]
        self.local_size = sum(self._sizes)
        self.size = sum(t.numel() * (2 if t.is_complex() else 1) for t in self.tensors)
        self.device = views[0].device
        self.dtype = torch.float64 if torch.float64 in self._dtypes else torch.float32
        self.wide = self.dtype if self.device.type == "mps" else torch.float64
        self.horizon = _HORIZONS[self.dtype]
        # One plain tensor is the common case, and on small problems conversions outweigh the maths.
        self._simple = [(type(t), t.dtype) for t in self.tensors] == [(Tensor, self.dtype)]
        self._on_host = self.device.type == "cpu" and not self.sharded
        self._exact = all(dtype == self.dtype for dtype in self._dtypes)
        self.eps = max(torch.finfo(dtype).eps for dtype in self._dtypes)

    @classmethod
    def of(cls, start: Any, name: str = "x0", *, finite: bool = True) -> "Space":
        """The space of a solver's start: a tensor, or nested dicts, lists and tuples of them.

        A NumPy array counts as a tensor on the CPU.
        """
        leaves, structure = pytree.tree_flatten(start)
        leaves = [
            torch.from_numpy(np.array(leaf)) if isinstance(leaf, (np.ndarray, np.number)) else leaf
            for leaf in leaves
        ]
        for leaf in leaves:
            if not isinstance(leaf, Tensor):
                raise TypeError(
                    f"{name} must be a tensor, or a dict, list or tuple of tensors; it holds a "
                    f"{type(leaf).__name__}."
                )
            if not (leaf.is_floating_point() or leaf.is_complex()):
                raise TypeError(f"{name} must have a floating-point dtype; got {leaf.dtype}.")
        if not any(leaf.numel() for leaf in leaves):
            raise ValueError(f"{name} is empty: there is nothing to solve for.")
        space = cls([leaf.detach() for leaf in leaves], structure)
        if finite and not space.is_finite(space.gather()):
            raise ValueError(f"{name} must be finite; it holds NaN or inf.")
        return space

    def describes(self, tensors: Sequence[Tensor]) -> bool:
        """Whether `tensors` are these variables, still with their dtypes, shapes and devices."""
        return self._signature == signature(tensors)

    # Between tensors and vectors

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """A new vector from one tensor per variable; None stands for zeros."""
        if self._simple and (only := tensors[0]) is not None and only.layout is torch.strided:
            return only.detach().flatten().to(self.device, self.dtype, copy=True)
        pieces = [
            self.zeros(size=size)
            if tensor is None
            else real_view(tensor).to(self.device, self.dtype).reshape(-1)
            for tensor, size in zip(tensors, self._sizes)
        ]
        return torch.cat(pieces).detach()

    def gather(self) -> Tensor:
        """The variables' present values as a new vector."""
        return self.flatten(self.tensors)

    def scatter(self, vector: Tensor) -> None:
        """Write a vector into the variables."""
        # Through `.data`, so that a graph built at a point is valid again once it is restored.
        for tensor, piece in zip(self.tensors, self.split(vector)):
            real_view(tensor.data).copy_(piece)

    def split(self, vectors: Tensor) -> list[Tensor]:
        """Each variable's real entries, as views of a vector or of a stack of vectors."""
        lead = vectors.shape[:-1]
        pieces = vectors.split_with_sizes(self._sizes, -1) if len(self._sizes) > 1 else [vectors]
        return [piece.view(lead + shape) for piece, shape in zip(pieces, self._shapes)]

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        """New tensors with the variables' shapes, dtypes and devices. Differentiable."""
        if self._simple:
            return [(vector.view(self._shapes[0]) if len(self._shapes[0]) != 1 else vector).clone()]
        copies = []
        for piece, dtype, tensor in zip(self.split(vector), self._dtypes, self.tensors):
            copy = piece.to(tensor.device, dtype, copy=True)
            copies.append(torch.view_as_complex(copy) if tensor.is_complex() else copy)
        return copies

    def nest(self, tensors: list[Tensor]) -> Any:
        """Arrange one tensor per variable in the structure that the user gave."""
        if self._structure is None:
            return tensors
        if self._structure.is_leaf():
            return tensors[0]
        return pytree.tree_unflatten(tensors, self._structure)

    def to_user(self, vector: Tensor) -> Any:
        return self.nest(self.unflatten(vector))

    def from_user(self, value: Any, name: str, *, broadcast: bool = False) -> Tensor:
        """A vector from tensors or arrays that are structured like the variables.

        With `broadcast`, one number or tensor may stand for all, and shapes need only broadcast.
        """
        pieces = zip(self.conform(value, name, broadcast=broadcast), self.tensors)
        return self.flatten([local_like(new.detach(), old) for new, old in pieces])

    def conform(self, value: Any, name: str, *, broadcast: bool = False) -> list[Tensor]:
        """The same as one tensor for each variable, with its graph."""
        pieces = []
        for leaf, tensor in zip(self.leaves_of(value, name, broadcast=broadcast), self.tensors):
            dtype = torch.promote_types(tensor.dtype, self.dtype)
            piece = torch.as_tensor(leaf, dtype=dtype, device=self.device)
            with contextlib.suppress(RuntimeError):  # a mismatch is reported below
                piece = piece.expand(tensor.shape) if broadcast else piece
            if piece.shape != tensor.shape:
                raise ValueError(
                    f"{name} has shape {tuple(piece.shape)} where the variable has shape "
                    f"{tuple(tensor.shape)}."
                )
            pieces.append(piece)
        return pieces

    def leaves_of(self, value: Any, name: str, *, broadcast: bool = False) -> list[Any]:
        """One entry for each variable, from a value that is structured like them."""
        count, nested = len(self.tensors), isinstance(value, (dict, list, tuple))
        if not nested and (broadcast or count == 1):
            return [value] * count
        if self._structure is not None:
            with contextlib.suppress(ValueError):  # a list may yet stand for a tuple
                return list(self._structure.flatten_up_to(value))
        if isinstance(value, (list, tuple)) and len(value) == count:
            return list(value)
        raise ValueError(f"{name} must have the structure of the variables ({count} tensors).")

    def box(self, bounds: Any) -> Box | None:
        """`(lower, upper)` as two vectors, or None. A side that is None is infinite."""
        if bounds is None:
            return None
        lower, upper = (
            self.from_user(side, name, broadcast=True)
            for side, name in zip(self.sides_of(bounds), ("lower", "upper"))
        )
        if self.any(leaves_no_point(lower, upper)):
            raise ValueError("bounds leave no point: lower must not exceed upper, nor be NaN.")
        return lower, upper

    def sides_of(self, bounds: Any) -> list[Any]:
        """The user's two sides, with an infinity for each None."""
        if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
            raise ValueError("bounds must be a pair (lower, upper).")
        pairs = isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds)
        if pairs and len(self.tensors) == 1:
            raise ValueError("bounds must be a tuple (lower, upper), not scipy's list of pairs.")
        if any(tensor.is_complex() for tensor in self.tensors):
            raise ValueError("bounds cannot apply to complex variables.")
        return [
            pytree.tree_map(lambda leaf, far=far: far if leaf is None else leaf, side)
            for side, far in zip(bounds, (-math.inf, math.inf))
        ]

    def rounded(self, vector: Tensor) -> Tensor:
        """The nearest vector that the variables' dtypes can hold."""
        if self._exact:
            return vector
        return self.flatten(self.unflatten(vector))

    def confine(self, vector: Tensor, box: Box | None) -> Tensor:
        """The nearest point of the box that the variables can hold."""
        return self.rounded(vector if box is None else vector.clamp(*box))

    def short_of_bounds(self, x: Tensor, point: Tensor, box: Box) -> Tensor | None:
        """`point`, with the entries that went from `x` to a bound stopped just before it.

        This is for functions such as x log x, which are NaN on the bound. None if no entry did.
        """
        arrived = ((point <= box[0]) | (point >= box[1])) & (point != x)
        if self.any(arrived) is False:  # a batch answers with a mask, which is not read
            return None
        return self.rounded(torch.where(arrived, x.lerp(point, _TO_BOUNDARY), point))

    # New vectors

    def zeros(self, *lead: int, size: int | None = None) -> Tensor:
        """A zero vector, or a stack of them."""
        shape = (*lead, self.local_size if size is None else size)
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def per_tensor(self, values: Sequence[float]) -> Tensor | float:
        """A factor with one value for each variable: a vector, or a number if they all agree."""
        if len(set(values)) == 1:
            return values[0]
        runs = itertools.groupby(zip(values, self._sizes), key=lambda pair: pair[0])
        return torch.cat(
            [self.zeros(size=sum(n for _, n in run)).fill_(value) for value, run in runs]
        )

    def random(self, seed: int) -> Tensor:
        """A normal vector that depends on the seed, and not on the device or the sharding."""
        generator = torch.Generator().manual_seed(seed)
        pieces = []
        for tensor in self.tensors:
            dtype = torch.complex64 if tensor.is_complex() else torch.float32
            whole = torch.randn(tensor.shape, generator=generator, dtype=dtype, device="cpu")
            pieces.append(send(real_view(local_like(whole, tensor)), self.device))
        return self.flatten(pieces)

    def to_device(self, values: Any) -> Tensor:
        """Host numbers, such as the weights of a combination, as a tensor beside the vectors."""
        numbers = torch.from_numpy(np.ascontiguousarray(values, np.float64))
        return send(numbers.to(self.dtype), self.device)

    # Reductions. Each one that returns host numbers is one read.

    def total(self, partial_sums: Tensor) -> Tensor:
        """Complete sums over local entries, such as `stack @ vector`, on the device."""
        return self.shards.sum(partial_sums) if self.sharded else partial_sums

    def read(self, partial_sums: Tensor) -> np.ndarray:
        """Complete sums over local entries, and bring them to the host as float64."""
        return np.array(self.total(partial_sums).cpu().numpy(), dtype=np.float64)

    def dot(self, a: Tensor, b: Tensor) -> float:
        return self.total(torch.dot(a, b)).item()

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> list[float]:
        if self._on_host:  # reads are free here; stacking is not
            return [torch.dot(a, b).item() for a, b in pairs]
        return self.total(torch.stack([torch.dot(a, b) for a, b in pairs])).tolist()

    def norm(self, vector: Tensor) -> float:
        return math.sqrt(self.dot(vector, vector))

    def max_abs(self, vector: Tensor) -> float:
        """The infinity norm; inf if an entry is NaN."""
        largest = vector.abs().max() if vector.numel() else vector.new_zeros(())
        return self.shards.max(largest.nan_to_num(math.inf, math.inf)).item()

    def any(self, mask: Tensor) -> bool:
        return self.total(mask.any().to(self.dtype)).item() > 0

    def is_finite(self, vector: Tensor) -> bool:
        return math.isfinite(self.max_abs(vector))
