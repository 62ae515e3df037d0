"""The K of a term `g(K(x))` on flat variables: its value, its linear part, and the adjoint."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.core.torch_private import pytree
from torchprox.numerics.adjoints import with_quick_adjoints
from torchprox.numerics.jacobian import jacobians
from torchprox.numerics.sparse import by_rows, from_scipy
from torchprox.numerics.sparse_hessian import sparse_from_products
from torchprox.numerics.stacks import probe_like
from torchprox.prox.flat import Flat, real_matrix
from torchprox.saddle import LinearOperator, as_operator

_ROUNDING_POWER = 0.5  # eps to this power allows for the rounding of the user's long sums
_NORM_STEPS = 4  # of the power method; the norm only balances the terms
_FEW = 64  # rows or columns, up to which a matrix is formed one of them at a time
_DENSE_ENTRIES, _SPARSE_ENTRIES = 2**24, 2**21  # of a matrix that is formed from products
_DENSE_SIDE = 2000


class Affine:
    """`name` is the term's, for errors.

    Attributes:
        image: The layout of `K(x)`.
        offset: `K(0)`, or None if that is 0.
        matrix: The real matrix, if K was given as one.
    """

    def __init__(self, K: Any, primal: Flat, name: str) -> None:
        self._primal, self._name, self._given = primal, name, K
        self.matrix: Tensor | None = None
        self.offset: Tensor | None = None
        if callable(K) or isinstance(K, LinearOperator):
            self._from_function(K)
        else:
            self._from_matrix(K)

    def _from_matrix(self, K: Any) -> None:
        primal, rows = self._primal, self._primal.rows
        try:
            K = as_operator(K, rows.space)
        except TypeError:
            raise TypeError(
                f"{self._name}'s K must be a matrix, a LinearOperator or an affine torch function; "
                f"got {type(K).__name__}."
            ) from None
        entries, leads = len(primal.places()[0]), [(), *[(rows.count,)] * rows.batched]
        if K.ndim < 2 or K.shape[-1] != entries or K.shape[:-2] not in leads:
            raise ValueError(
                f"{self._name}'s matrix has shape {tuple(K.shape)}, but x has {entries} entries, "
                "and it needs a column for each."
            )
        if K.device != primal.start.device:
            raise ValueError(
                f"{self._name}'s matrix is on {K.device}, and x on {rows.space.device}."
            )
        K = K if K.layout is torch.strided else K.to_sparse_coo().coalesce()
        is_complex, dtype = K.is_complex() or entries < rows.size, primal.start.dtype
        shape = (*primal.start.shape[:-1], K.shape[-2])
        zeros = primal.start.new_zeros(shape, dtype=dtype.to_complex() if is_complex else dtype)
        self.image = Flat(zeros, self._name, batched=rows.batched)
        self.matrix = real_matrix(K, self.image, primal)
        values = self.matrix.coalesce().values() if self.matrix.is_sparse else self.matrix
        if not values.isfinite().all():
            raise ValueError(f"{self._name}'s matrix must be finite; it holds NaN or inf.")

    def _from_function(self, K: Any) -> None:
        primal, name = self._primal, self._name
        if isinstance(K, LinearOperator) and K.shape[1] != len(primal.places()[0]):
            raise ValueError(f"{name}'s operator has shape {K.shape}, which does not fit x.")
        self._function = with_quick_adjoints(K if callable(K) else K.matvec)
        self._has_adjoint = getattr(K, "_rmatvec", None) is not None and not primal.rows.batched
        self._origin = torch.zeros_like(primal.start).requires_grad_(not self._has_adjoint)
        try:
            with torch.enable_grad():
                output = self._function(primal.to_user(self._origin))
                self.image = Flat(output, "its result", batched=primal.rows.batched)
                self._graph = self.image.from_user(output, "its result")
        except (IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(f"{name}'s K does not fit x: {error}") from error
        if self.image.rows.count != primal.rows.count:
            raise ValueError(f"With batched=True, {name}'s K must return a row for each problem.")
        if not (self._has_adjoint or self._graph.requires_grad):
            raise ValueError(f"{name}'s K must be torch code that autograd can follow.")
        self.offset = self._graph.detach().clone() if self._graph.any() else None
        self._check_affine()

    @torch.no_grad()
    def _check_affine(self) -> None:
        """A product's adjoint is that at 0, so it must predict the function far from there too."""
        start = self._primal.start.nan_to_num(0.0, 0.0, 0.0)
        x = (1 + start.abs().amax(-1, keepdim=True)) * _random(start, 0)
        there, back = self.times(x), self.times(-2 * x)
        v = _random(there, 1)
        sizes = there.norm(dim=-1) + (0 if self.offset is None else self.offset.norm(dim=-1))
        odd = (there + back / 2).norm(dim=-1)
        mismatch = ((there * v).sum(-1) - (self.adjoint(v) * x).sum(-1)).abs()
        eps = max(self._primal.rows.space.eps, self.image.rows.space.eps)
        if not (odd.maximum(mismatch / 10) <= eps**_ROUNDING_POWER * sizes).all():
            adjoint = ", with rmatvec for its adjoint" * self._has_adjoint
            raise ValueError(
                f"{self._name}'s K is not affine. It must be linear in x{adjoint}, plus a finite "
                "constant. Put a smooth function of x into fun, and a kink into g."
            )

    def __call__(self, x: Tensor) -> Tensor:
        """K(x), with its graph."""
        if (matrix := self.matrix) is None:
            output = self._function(self._primal.to_user(x))
            return self.image.from_user(output, self._name).to(x.dtype)
        if matrix.is_sparse and matrix.ndim == 2:
            rows, columns = (entries := matrix.coalesce()).indices()
            products = entries.values() * x[..., columns]
            return torch.zeros_like(self.image.start).index_add(-1, rows, products)
        return (x.unsqueeze(-2) @ matrix.to_dense().mT).squeeze(-2)

    def times(self, x: Tensor) -> Tensor:
        """The linear part."""
        if self.matrix is not None:
            return self._products[0].mv(x)
        return self(x) if self.offset is None else self(x) - self.offset

    def adjoint(self, v: Tensor) -> Tensor:
        if self.matrix is not None:
            return self._products[1].mv(v)
        if not self._has_adjoint:
            v = v.to(self._graph.dtype)
            return torch.autograd.grad(self._graph, self._origin, v, retain_graph=True)[0]
        parts = pytree.tree_leaves(self._given.rmatvec(self.image.to_user(v)))
        return self._primal.rows.join(parts)[0]

    @functools.cached_property
    def _products(self) -> list[Tensor]:
        assert self.matrix is not None
        both = [self.matrix.detach(), self.matrix.detach().t()]
        return [*map(by_rows, both)] if self.matrix.is_sparse else both

    def norm(self) -> float:
        """Of the linear part, roughly."""
        x = _random(self._primal.start, 2)
        for _ in range(_NORM_STEPS):
            x = self.adjoint(self.times(x / x.norm()))
        return math.sqrt(x.norm().nan_to_num(0.0).item())

    def formed(self) -> Tensor | None:
        """The linear part as a matrix, if that is small or sparse. A batch gets dense ones."""
        start, shape = self._primal.start, (self.image.rows.size, self._primal.rows.size)
        if self.matrix is not None:
            return self.matrix.detach()
        if self._primal.rows.batched:
            return jacobians(self._graph, self._origin).to(start.dtype)
        if min(shape) > _FEW and (found := self._sparse_matrix(shape)) is not None:
            return found
        if math.prod(shape) > _DENSE_ENTRIES or min(shape) > _DENSE_SIDE:
            return None
        basis = torch.eye(min(shape), dtype=start.dtype, device=start.device)
        if shape[0] < shape[1]:
            return torch.stack([*map(self.adjoint, basis)])
        return torch.stack([*map(self.times, basis)], 1)

    def _sparse_matrix(self, shape: tuple[int, int]) -> Tensor | None:
        """As a block of the symmetric `[[0, K], [K', 0]]`."""
        start, most = self._primal.start, min(_SPARSE_ENTRIES, math.prod(shape) / 10)

        def product(vector: np.ndarray) -> np.ndarray:
            v, x = torch.from_numpy(vector).to(start.dtype).to(start.device).split_with_sizes(shape)
            return torch.cat([self.times(size * x) / size, self.adjoint(v)]).cpu().double().numpy()

        # A power of two so large that the constant's rounding is lost beside the product.
        size = 1.0 if self.offset is None else 2.0 ** (20 + math.frexp(self.offset.abs().max())[1])
        found = sparse_from_products(product, sum(shape), self._primal.rows.space.eps, most)
        if found is None:
            return None
        return from_scipy(found[: shape[0], shape[0] :]).to(start.dtype).to(start.device)


def _random(like: Tensor, seed: int) -> Tensor:
    return probe_like(like.reshape(-1, like.shape[-1]), seed).reshape(like.shape)
