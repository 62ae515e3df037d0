"""The saddle function on rows, with its graph: for gradients through a solution, and batches."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.core.rows import Players, RowProx, Rows
from torchprox.saddle.operator import LinearOperator, as_operator, user_shape


class SaddleFunction:
    """`f(w) + <w, A v> - h(v)`, with a value for each problem."""

    def __init__(
        self, f: Any, A: Any, h: Any, starts: tuple[Any, Any], maps: tuple[Any, Any], batched: bool
    ) -> None:
        self.rows = w, v = [Rows(x, f"{name}0", batched=batched) for x, name in zip(starts, "wv")]
        if w.count != v.count:
            raise ValueError(f"w0 has {w.count} problems, and v0 has {v.count}.")
        if any(tensor.is_complex() for own in self.rows for tensor in own.space.tensors):
            raise ValueError("Bilinear saddle problems take no complex variables.")
        self.maps = maps
        self.players = Players(*(RowProx(*own, whole=True) for own in zip(self.rows, maps)))
        self._terms = [
            own.from_user(term, name, broadcast=True)
            if isinstance(term, (Tensor, np.ndarray))
            else term
            for own, term, name in zip(self.rows, (f, h), "fh")
        ]
        for term, name in zip(self._terms, "fh"):
            if not (term is None or callable(term) or isinstance(term, Tensor)):
                raise TypeError(
                    f"{name} must be a function, a tensor or None; got {type(term).__name__}."
                )
        self.A = as_operator(A, w.space)
        if tuple(self.A.shape) not in ((w.size, v.size), (w.count, w.size, v.size)):
            raise ValueError(
                f"A has shape {tuple(self.A.shape)}, but must have shape {(w.size, v.size)} or "
                f"{(w.count, w.size, v.size)}."
            )
        self.A_is_shared = isinstance(self.A, Tensor) and self.A.ndim == 2

    def dense(self) -> Tensor:
        """A as a matrix for each problem."""
        w, v = self.rows
        if isinstance(self.A, Tensor):
            return self.A.detach().to_dense().expand(w.count, w.size, v.size)
        basis = torch.eye(v.size, dtype=v.start.dtype, device=v.start.device)
        return torch.stack([self.times(unit.expand_as(v.start)) for unit in basis], 2)

    def __call__(self, w: Any, v: Any) -> Tensor:
        x, y = (rows.from_user(point, "x") for rows, point in zip(self.rows, (w, v)))
        return self.own(0, x) + (x * self.times(y)).sum(1) - self.own(1, y)

    def is_function(self, index: int) -> bool:
        return callable(self._terms[index])

    def own(self, index: int, x: Tensor) -> Tensor:
        """f for index 0, and h for 1."""
        term, rows = self._terms[index], self.rows[index]
        if not callable(term):
            return x.new_zeros(len(x)) if term is None else (term * x).sum(1)
        value = term(rows.to_user(x))
        if isinstance(value, (int, float)):
            return x.new_full((len(x),), value)
        return rows.values(value, "fh"[index])

    def times(self, v: Tensor) -> Tensor:
        """A v."""
        A, (primal, dual) = self.A, self.rows
        if isinstance(A, LinearOperator):
            shape = user_shape(dual.space)
            several = dual.batched and len(dual.space.tensors) > 1
            image = primal.vectors(A.matvec(v if several else v.reshape(shape)), "matvec")
            if v.requires_grad and not image.requires_grad:
                raise ValueError(
                    "With differentiable=True, autograd must be able to follow matvec."
                )
            return image
        if A.layout is torch.strided:
            return v @ A.to(v.dtype).T if A.ndim == 2 else (v[:, None] @ A.to(v.dtype).mT)[:, 0]
        entries = A.to_sparse_coo().coalesce()
        if entries.ndim == 3:
            return (v[:, None] @ entries.to_dense().to(v.dtype).mT)[:, 0]
        rows, columns = entries.indices()
        products = entries.values().to(v.dtype) * v[:, columns]
        return v.new_zeros(len(v), primal.size).index_add(1, rows, products)
