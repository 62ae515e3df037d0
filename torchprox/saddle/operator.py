"""The coupling A: dense, sparse or matrix-free, as counted products on flat vectors."""

import copy
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.core.equilibrate import Magnitudes, equilibrate, geometric_mean, inverse_root
from torchprox.core.lanczos import probe_spectrum
from torchprox.core.options import check_number
from torchprox.core.oracle import Meter
from torchprox.core.space import Space

_NORM_PROBES = 4  # products that estimate the norms of an operator's rows, to a factor of a few


class LinearOperator:
    """A matrix of shape (d, n), known by its products.

    Args:
        matvec: Maps v to A v. A solver passes v in the shape of `v0` if that is one tensor, and
            flat otherwise. The result may have any shape with d entries.
        rmatvec: Maps w to A'w, likewise. Without it, autograd differentiates `matvec`.
        shape: (d, n).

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
        return self._matvec(v)

    def rmatvec(self, w: Tensor) -> Tensor:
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


def _from_scipy(matrix: Any) -> Tensor:
    coo = matrix.tocoo()
    indices = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
    values = torch.from_numpy(np.array(coo.data))
    return torch.sparse_coo_tensor(indices, values, coo.shape, check_invariants=True)


def as_operator(operator: Any, like: Space) -> Tensor | LinearOperator:
    """The user's A, with a matrix of NumPy or scipy as a tensor."""
    if isinstance(operator, np.ndarray):
        operator = torch.from_numpy(np.array(operator)).to(like.dtype).to(like.device)
    elif hasattr(operator, "tocoo"):
        operator = _from_scipy(operator).to(like.device)
    if not isinstance(operator, (Tensor, LinearOperator)):
        raise TypeError(
            f"A must be a dense or sparse matrix, or a torchprox.LinearOperator; got "
            f"{type(operator).__name__}."
        )
    return operator


def _with_transpose(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A dense or COO matrix and its transpose, each in the layout with the fastest product."""
    if not matrix.is_sparse:
        return matrix, matrix.t()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse CSR tensor support")
        return matrix.to_sparse_csr(), matrix.t().to_sparse_csr()


def _with_values(matrix: Tensor, values: Tensor) -> Tensor:
    """A dense or COO matrix with other entries in the same places."""
    if not matrix.is_sparse:
        return values
    return torch.sparse_coo_tensor(
        matrix.indices(), values, matrix.shape, is_coalesced=True, check_invariants=False
    )


class Coupling:
    """A, bound to the spaces of w and v.

    Attributes:
        explicit: A as a dense or a coalesced COO tensor; None for a `LinearOperator`.
    """

    def __init__(
        self, operator: Any, primal: Space, dual: Space, like: Space, meter: Meter
    ) -> None:
        self._meter, self._dual, self._like = meter, dual, like
        self._primal = primal
        self.shape = primal.size, dual.size
        self.explicit: Tensor | None = None
        operator = as_operator(operator, like)
        if tuple(operator.shape) != self.shape:
            raise ValueError(
                f"A has shape {tuple(operator.shape)}, but w has {primal.size} entries and v has "
                f"{dual.size}, so A must have shape {self.shape}."
            )
        if isinstance(operator, Tensor):
            self._bind_tensor(operator.detach(), like)
        else:
            self._bind_operator(operator, primal, dual)

    def _bind_tensor(self, matrix: Tensor, like: Space) -> None:
        if matrix.is_complex() or matrix.device != like.device:
            raise ValueError(
                f"A must be real and on {like.device}; got {matrix.dtype} on {matrix.device}."
            )
        matrix = matrix.to(like.dtype)
        if matrix.layout is not torch.strided:
            matrix = matrix.to_sparse_coo().coalesce()
        if not like.is_finite(matrix.values() if matrix.is_sparse else matrix):
            raise ValueError("A must be finite; it holds NaN or inf.")
        self._adopt(matrix)

    def _adopt(self, matrix: Tensor) -> None:
        self.explicit, (straight, transposed) = matrix, _with_transpose(matrix)
        self._forward: Callable[[Tensor], Tensor] = straight.mv
        self._backward: Callable[[Tensor], Tensor] = transposed.mv

    def _bind_operator(self, operator: LinearOperator, primal: Space, dual: Space) -> None:
        def flat(image: Tensor, size: int, name: str) -> Tensor:
            if not isinstance(image, Tensor) or image.numel() != size:
                got = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
                raise ValueError(
                    f"A has shape {self.shape}, so {name} must give {size} entries; got {got}."
                )
            return image.detach().reshape(-1).to(self._like.dtype)

        rows, columns = user_shape(primal), user_shape(dual)
        self._forward = lambda v: flat(operator.matvec(v.view(columns)), primal.size, "matvec")
        self._backward = lambda w: flat(
            operator._adjoint(w.view(rows), columns), dual.size, "rmatvec"
        )

    def count(self, products: int) -> None:
        self._meter.counts.operator_products += products

    def times(self, v: Tensor) -> Tensor:
        self._meter.counts.operator_products += 1
        return self._forward(v)

    def adjoint(self, w: Tensor) -> Tensor:
        self._meter.counts.operator_products += 1
        return self._backward(w)

    @functools.cached_property
    def magnitudes(self) -> Magnitudes:
        assert self.explicit is not None
        return Magnitudes(self.explicit)

    @functools.cached_property
    def units(self) -> Tensor:
        """Factors for A's rows, then for its columns, that make them comparable."""
        if self.explicit is not None:
            return torch.cat(equilibrate(self.magnitudes))
        return inverse_root(torch.cat([self._mean_squares(side, 1.0) for side in (0, 1)]))

    def _mean_squares(self, side: int, units: Tensor | float) -> Tensor:
        """Estimates of the squared norms of the rows (0) or columns (1), in the other's units."""
        product, space = (self.adjoint, self._primal) if side else (self.times, self._dual)
        probes = (space.random(seed).to(self._like.dtype) * units for seed in range(_NORM_PROBES))
        return functools.reduce(torch.add, (product(x).square() for x in probes)) / _NORM_PROBES

    @functools.cached_property
    def _absolute(self) -> tuple[Tensor, Tensor]:
        """|A| and its transpose. For an operator, the norms of its rows and of its columns."""
        if self.explicit is not None:
            return _with_transpose(_with_values(self.explicit, self.magnitudes.values))
        rows, columns = self.units.split_with_sizes(self.shape)
        return self._mean_squares(0, columns).sqrt(), self._mean_squares(1, rows).sqrt()

    def terms(self, x: Tensor, side: int) -> Tensor:
        """The size of the terms in each entry of `A x` (side 0) or of `A'x` (side 1).

        An operator does not show which entries meet, so each row meets a typical entry of `x`.
        """
        if self.explicit is not None:
            return self._absolute[side].mv(x.abs())
        sizes = x.abs() / self.units.split_with_sizes(self.shape)[1 - side]
        return self._absolute[side] * geometric_mean(sizes).nan_to_num(0.0)

    def rescaled(self, rows: Tensor, columns: Tensor) -> "Coupling":
        assert self.explicit is not None
        matrix, spread = self.explicit, self.magnitudes.spread
        values = (matrix.values() if matrix.is_sparse else matrix) * spread(rows, 0)
        scaled = copy.copy(self)
        scaled.units = self.units / torch.cat([rows, columns])
        for cached in ("magnitudes", "_absolute"):
            vars(scaled).pop(cached, None)
        scaled._adopt(_with_values(matrix, values * spread(columns, 1)))
        return scaled

    def dense(self) -> Tensor:
        if self.explicit is not None:
            return self.explicit.to_dense()
        d, n = self.shape
        units = self._like.to_device(np.eye(min(d, n)))
        if n <= d:
            return torch.stack([self.times(unit) for unit in units], 1)
        return torch.stack([self.adjoint(unit) for unit in units])

    def estimate_norm(self, steps: int) -> float:
        """Slightly over |A|, by Lanczos. Also refuses an adjoint that does not match."""
        like = self._like
        if not steps and self.explicit is not None:
            return 0.0
        v, w = self._dual.random(0).to(like.dtype), self._primal.random(1).to(like.dtype)
        if self.explicit is None:
            image = self.times(v)
            there, back = like.dots((w, image), (self.adjoint(w), v))
            if not abs(there - back) <= 1e-2 * (like.norm(image) + abs(there)):
                raise ValueError(
                    f"rmatvec is not the adjoint of a finite, linear matvec: <w, Av> = {there:.6g} "
                    f"but <A'w, v> = {back:.6g}."
                )
        spectrum = probe_spectrum(
            self._dual, lambda u: self.adjoint(self.times(u)), v, noise=1.0, steps=steps or 1
        )
        return 1.02 * spectrum.norm**0.5
