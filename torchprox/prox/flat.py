"""Structured and complex variables, and their maps, as the one real tensor that a method takes."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox.core.rows import Rows
from torchprox.core.space import real_view
from torchprox.prox.base import Map
from torchprox.prox.term import Term


class Flat:
    """A vector, or for a batch a row for each problem. Both directions keep the graph."""

    def __init__(self, start: Any, name: str, *, batched: bool) -> None:
        self.rows, self._name = Rows(start, name, batched=batched), name
        self._tensors = self.rows.space.tensors
        self._views = [real_view(tensor) for tensor in self._tensors]
        self._sizes = [view.numel() // self.rows.count for view in self._views]
        self.start = self._unbatched(self.rows.start)

    def _unbatched(self, rows: Tensor) -> Tensor:
        return rows if self.rows.batched else rows[0]

    def to_user(self, x: Tensor) -> Any:
        """Views where possible, since a copy costs as much as a cheap operator."""
        x = x.reshape(self.start.shape)
        pieces, tensors = x.split_with_sizes(self._sizes, -1) if len(self._sizes) > 1 else [x], []
        for piece, view, tensor in zip(pieces, self._views, self._tensors):
            piece = piece.reshape(view.shape).to(view.dtype)
            if tensor.is_complex():
                is_aligned = piece.is_contiguous() and piece.storage_offset() % 2 == 0
                piece = torch.view_as_complex(piece if is_aligned else piece.contiguous().clone())
            tensors.append(piece)
        return self.rows.space.nest(tensors)

    def from_user(self, value: Any, name: str, *, broadcast: bool = False) -> Tensor:
        first = self._tensors[0]
        if isinstance(value, Tensor) and len(self._tensors) == 1:  # the usual case, made quick
            same = value.shape == first.shape and value.dtype is first.dtype
            if same and self._views[0].dtype is self.start.dtype:
                return real_view(value).reshape(self.start.shape)
        return self._unbatched(self.rows.from_user(value, name, broadcast=broadcast))

    def function(self, f: Any, name: str) -> Any:
        """A function of the user's variables, a linear one's costs, or None."""
        if callable(f):
            return lambda x: f(self.to_user(x))
        return None if f is None else self.from_user(f, name, broadcast=True)

    def places(self) -> tuple[Tensor, Tensor]:
        """Where each of one problem's entries has its real part, and its imaginary one or -1."""
        real, imaginary = [], []
        firsts = itertools.accumulate(self._sizes, initial=0)
        for first, size, tensor in zip(firsts, self._sizes, self._tensors):
            own = torch.arange(first, first + size, 1 + tensor.is_complex(), device=tensor.device)
            real.append(own)
            imaginary.append(own + 1 if tensor.is_complex() else torch.full_like(own, -1))
        return torch.cat(real), torch.cat(imaginary)


def real_matrix(matrix: Tensor, rows: Flat, columns: Flat) -> Tensor:
    """The matrix that maps real and imaginary parts as `matrix` maps the numbers."""
    shape, dtype = (rows.rows.size, columns.rows.size), columns.start.dtype
    if shape == matrix.shape[-2:]:
        return (matrix.real if matrix.is_complex() else matrix).to(dtype)
    entries = matrix.to_sparse_coo().coalesce()
    (*problems, i, j), values = entries.indices(), entries.values().to(dtype.to_complex())
    blocks = values.real, -values.imag, values.imag, values.real
    corners = itertools.product(rows.places(), columns.places())
    places = torch.cat(
        [torch.stack([*problems, down[i], across[j]]) for down, across in corners], 1
    )
    kept = (places >= 0).all(0) & ((parts := torch.cat(blocks)) != 0)
    whole = torch.sparse_coo_tensor(
        places[:, kept], parts[kept], (*matrix.shape[:-2], *shape), check_invariants=False
    )
    return whole.to_dense() if matrix.layout is torch.strided else whole.coalesce()


class OnFlat(Map):
    """A player's maps and bounds."""

    def __init__(self, term: Term) -> None:
        super().__init__()
        self._term = term

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        return self._term(x, step)

    def _terms(self, x: Tensor) -> Tensor:
        return self._term.values(x.reshape(self._term.rows.count, -1))


class _EntrywiseOnFlat(OnFlat):
    _entrywise = True


def on_flat(term: Term) -> Map | None:
    return None if term.free else (_EntrywiseOnFlat if term.entrywise else OnFlat)(term)


class Conjugates(Map):
    """The maps of the conjugates of several functions g, each for its part of one flat tensor.

    Each g is taken as `g(y / scale)`, which gives its multiplier a step size of its own.
    """

    def __init__(self, maps: Sequence[Any], parts: Sequence[Flat], scales: Sequence[float]) -> None:
        super().__init__()
        self._parts, self._scales, self._sizes = parts, scales, [own.rows.size for own in parts]
        # A subclass may be another function.
        balls = [
            g._dual_set(scale) if "_dual_set" in vars(type(g)) else None
            for g, scale in zip(maps, scales)
        ]
        self._balls = balls
        self._maps = [Term(part.rows, ball or g) for part, ball, g in zip(parts, balls, maps)]

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        if len(self._sizes) == 1:
            return self._image(0, x, step)
        pieces = enumerate(x.split_with_sizes(self._sizes, -1))
        return torch.cat([self._image(index, piece, step) for index, piece in pieces], -1)

    @property
    def _is_set(self) -> bool:
        return all(self._balls)

    def _image(self, index: int, v: Tensor, step: Any) -> Tensor:
        part, own, scale = self._parts[index], self._maps[index], self._scales[index]
        if (ball := self._balls[index]) is None:  # Moreau's identity
            return v - step * scale * own(v / (step * scale), 1 / (step * scale**2))
        return own(v, step) if part.rows.batched else part.from_user(ball(part.to_user(v)), "v")
