"""The coupling A: dense, sparse or matrix-free, as counted products on flat vectors."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.core.options import check_number
from torchprox.core.oracle import Meter
from torchprox.core.space import Space
from torchprox.numerics.equilibrate import Magnitudes, equilibrate, geometric_mean, inverse_root
from torchprox.numerics.sparse import by_rows, from_scipy, with_values
from torchprox.numerics.stacks import matvec
from torchprox.saddle.linear_function import products_of

_NORM_PROBES = 4  # products that estimate the norms of an operator's rows, to a factor of a few
_ADJOINT_TOLERANCE = 1e-2  # loose enough for products in half precision


class LinearOperator:
    """A matrix A of shape (d, n) that is known only by its products, for `solve_saddle` or `BAXG`.

    Use it where A is too large to store, as with an image's gradient or a convolution. The two
    functions must be linear, and adjoint to each other, which a solver checks on random vectors::

        <w, matvec(v)> = <rmatvec(w), v>

    Args:
        matvec: Maps v to A v. A solver passes v in the shape of `v0` if that is one tensor, and
            flat otherwise. The result may have any shape with d entries.
        rmatvec: Maps w to A'w, in the same way. Without it, autograd differentiates `matvec`.
        shape: The pair (d, n): the number of entries of w, and of v.

    Example:
        >>> import torch, torchprox
        >>> differences = torchprox.LinearOperator(torch.diff, shape=(2, 3))
        >>> differences.rmatvec(torch.tensor([1.0, 3.0]))
        tensor([-1., -2.,  3.])
    """

    def __init__(
        self,
        matvec: Callable[[Tensor], Tensor],
        rmatvec: Callable[[Tensor], Tensor] | None = None,
        *,
        shape: tuple[int, int],
    ) -> None:
        if not callable(matvec) or not (rmatvec is None or callable(rmatvec)):
            raise TypeError("matvec and rmatvec must be functions of a tensor.")
        if not isinstance(shape, (tuple, list)) or len(shape) != 2:
            raise ValueError(f"shape must be a pair (d, n); got {shape!r}.")
        for side in shape:
            check_number("each side of shape", side, at_least=1, integer=True)
        self.shape = tuple(shape)
        self._matvec, self._rmatvec = matvec, rmatvec

    def matvec(self, v: Tensor) -> Tensor:
        """Return A v."""
        return self._matvec(v)

    def rmatvec(self, w: Tensor) -> Tensor:
        """Return A'w, the product with the transpose."""
        return self._adjoint(w, (self.shape[1],))

    def _adjoint(self, w: Tensor, domain: tuple[int, ...]) -> Tensor:
        if self._rmatvec is not None:
            return self._rmatvec(w)
        with torch.enable_grad():
            v = w.new_zeros(domain).requires_grad_()
            image = self._matvec(v)
            if not image.requires_grad:
                raise ValueError("Autograd cannot differentiate this matvec, so give rmatvec too.")
            return torch.autograd.grad(image, v, w.reshape(image.shape))[0]


def user_shape(space: Space) -> tuple[int, ...]:
    return tuple(space.tensors[0].shape) if len(space.tensors) == 1 else (space.size,)


def as_operator(operator: Any, like: Space) -> Tensor | LinearOperator:
    """The user's A, with a matrix of NumPy or scipy as a tensor."""
    if isinstance(operator, np.ndarray):
        dtype = like.dtype.to_complex() if np.iscomplexobj(operator) else like.dtype
        operator = torch.from_numpy(np.array(operator)).to(dtype).to(like.device)
    elif hasattr(operator, "tocoo"):
        operator = from_scipy(operator).to(like.device)
    if not isinstance(operator, (Tensor, LinearOperator)):
        raise TypeError(
            f"A must be a dense or sparse matrix, a torchprox.LinearOperator, or for one problem a "
            f"linear function; got "
            f"{type(operator).__name__}."
        )
    return operator


class Coupling(abc.ABC):
    """A as the methods use it: products with flat vectors, which the meter counts.

    Attributes:
        matrix: A dense or coalesced COO matrix, or a dense stack for a batch. None for an operator.
    """

    matrix: Tensor | None = None
    _forward: Callable[[Tensor], Tensor]
    _backward: Callable[[Tensor], Tensor]

    def __init__(self, shape: tuple[int, int], meter: Meter) -> None:
        self.shape, self._meter = shape, meter

    def count(self, products: int) -> None:
        self._meter.counts.operator_products += products

    def times(self, v: Tensor) -> Tensor:
        self.count(1)
        return self._forward(v)

    def adjoint(self, w: Tensor) -> Tensor:
        self.count(1)
        return self._backward(w)

    def check_adjoint(self) -> None:  # noqa: B027
        """Raise if the two products do not belong to one matrix."""

    @functools.cached_property
    @abc.abstractmethod
    def dense(self) -> Tensor:
        """A as a dense matrix."""

    @functools.cached_property
    @abc.abstractmethod
    def equilibration(self) -> Tensor:
        """Factors for A's rows, then for its columns, that make them comparable in size."""

    @abc.abstractmethod
    def terms(self, x: Tensor, side: int) -> Tensor:
        """The size of the terms in each entry of `A x` (side 0) or `A'x` (side 1): `|A| |x|`."""


class MatrixCoupling(Coupling):
    """A matrix with known entries. If it is dense, the vectors may be a batch of rows."""

    matrix: Tensor

    def __init__(self, matrix: Tensor, meter: Meter) -> None:
        super().__init__((matrix.shape[-2], matrix.shape[-1]), meter)
        self.matrix = matrix
        self._forward, self._backward = _products(matrix)

    @functools.cached_property
    def dense(self) -> Tensor:
        return self.matrix.to_dense()

    @functools.cached_property
    def magnitudes(self) -> Magnitudes:
        return Magnitudes(self.matrix)

    @functools.cached_property
    def equilibration(self) -> Tensor:
        return torch.cat(equilibrate(self.magnitudes), -1)

    @functools.cached_property
    def _absolute_products(self) -> list[Callable[[Tensor], Tensor]]:
        return _products(with_values(self.matrix, self.magnitudes.values))

    def terms(self, x: Tensor, side: int) -> Tensor:
        return self._absolute_products[side](x.abs())

    def rescaled(self, rows: Tensor, columns: Tensor) -> "MatrixCoupling":
        """The matrix with each row and each column multiplied by its factor."""
        values = self.matrix.values() if self.matrix.is_sparse else self.matrix
        values = values * self.magnitudes.spread(rows, 0) * self.magnitudes.spread(columns, 1)
        scaled = MatrixCoupling(with_values(self.matrix, values), self._meter)
        scaled.equilibration = self.equilibration / torch.cat([rows, columns])
        return scaled


def _products(matrix: Tensor) -> list[Callable[[Tensor], Tensor]]:
    """The products with a matrix and with its transpose, each in the fastest layout."""
    if not matrix.is_sparse:
        return [functools.partial(matvec, matrix), functools.partial(matvec, matrix.mT)]
    return [by_rows(matrix).mv, by_rows(matrix.t()).mv]


class OperatorCoupling(Coupling):
    """A `LinearOperator`, whose entries are unknown. Their sizes come from random products."""

    def __init__(
        self, operator: LinearOperator, spaces: tuple[Space, Space], like: Space, meter: Meter
    ) -> None:
        super().__init__((spaces[0].size, spaces[1].size), meter)
        self._spaces, self._like = spaces, like
        rows, columns = map(user_shape, spaces)
        self._forward = lambda v: self._flat(operator.matvec(v.view(columns)), 0)
        self._backward = lambda w: self._flat(operator._adjoint(w.view(rows), columns), 1)

    def _flat(self, image: Tensor, side: int) -> Tensor:
        if not isinstance(image, Tensor) or image.numel() != self.shape[side]:
            got = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
            raise ValueError(
                f"A has shape {self.shape}, so {('matvec', 'rmatvec')[side]} must give "
                f"{self.shape[side]} entries; got {got}."
            )
        return image.detach().reshape(-1).to(self._like.dtype)

    def _random(self, side: int, seed: int) -> Tensor:
        return self._spaces[side].random(seed).to(self._like.dtype)

    def check_adjoint(self) -> None:
        w, v = self._random(0, seed=1), self._random(1, seed=0)
        image = self.times(v)
        there, back = self._like.dots((w, image), (self.adjoint(w), v))
        if not abs(there - back) <= _ADJOINT_TOLERANCE * (self._like.norm(image) + abs(there)):
            raise ValueError(
                f"rmatvec is not the adjoint of a finite, linear matvec: <w, Av> = {there:.6g} "
                f"but <A'w, v> = {back:.6g}."
            )

    @functools.cached_property
    def dense(self) -> Tensor:
        d, n = self.shape
        basis = self._like.to_device(np.eye(min(d, n)))
        if n <= d:
            return torch.stack([self.times(vector) for vector in basis], 1)
        return torch.stack([self.adjoint(vector) for vector in basis])

    @functools.cached_property
    def equilibration(self) -> Tensor:
        return inverse_root(torch.cat([self._squared_norms(side, 1.0) for side in (0, 1)]))

    def _squared_norms(self, side: int, other_scale: Tensor | float) -> Tensor:
        """Estimates for the rows (side 0) or the columns (1), with the other side rescaled."""
        product = self.adjoint if side else self.times
        probes = (self._random(1 - side, seed) * other_scale for seed in range(_NORM_PROBES))
        return functools.reduce(torch.add, (product(x).square() for x in probes)) / _NORM_PROBES

    @functools.cached_property
    def _norms(self) -> tuple[Tensor, Tensor]:
        rows, columns = self.equilibration.split_with_sizes(self.shape)
        return self._squared_norms(0, columns).sqrt(), self._squared_norms(1, rows).sqrt()

    def terms(self, x: Tensor, side: int) -> Tensor:
        """An operator does not show which entries meet, so each row meets a typical one of `x`."""
        sizes = x.abs() / self.equilibration.split_with_sizes(self.shape)[1 - side]
        return self._norms[side] * geometric_mean(sizes).nan_to_num(0.0)


def make_coupling(A: Any, spaces: tuple[Space, Space], like: Space, meter: Meter) -> Coupling:
    """Check the user's A against the spaces of w and v. `like` gives the dtype and the device."""
    shape = spaces[0].size, spaces[1].size
    A = (
        LinearOperator(*products_of(A, spaces), shape=shape)
        if callable(A)
        else as_operator(A, like)
    )
    if tuple(A.shape) != shape:
        raise ValueError(
            f"A has shape {tuple(A.shape)}, but w has {shape[0]} entries and v has {shape[1]}, so "
            f"A must have shape {shape}."
        )
    if isinstance(A, LinearOperator):
        return OperatorCoupling(A, spaces, like, meter)
    if A.is_complex() or A.device != like.device:
        raise ValueError(f"A must be real and on {like.device}; got {A.dtype} on {A.device}.")
    matrix = A.detach().to(like.dtype)
    if matrix.layout is not torch.strided:
        matrix = matrix.to_sparse_coo().coalesce()
    if not like.is_finite(matrix.values() if matrix.is_sparse else matrix):
        raise ValueError("A must be finite; it holds NaN or inf.")
    return MatrixCoupling(matrix, meter)
