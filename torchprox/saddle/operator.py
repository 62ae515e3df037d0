"""The coupling A: dense, sparse or matrix-free, as counted products on flat vectors."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.core.lanczos import probe_spectrum
from torchprox.core.options import check_number
from torchprox.core.oracle import Meter
from torchprox.core.space import Space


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


def _user_shape(space: Space) -> tuple[int, ...]:
    return tuple(space.tensors[0].shape) if len(space.tensors) == 1 else (space.size,)


class Coupling:
    """A, bound to the spaces of w and v.

    Attributes:
        explicit: A as a dense or sparse tensor; None for a `LinearOperator`.
    """

    def __init__(
        self, operator: Any, primal: Space, dual: Space, like: Space, meter: Meter
    ) -> None:
        self._meter, self._dual, self._like = meter, dual, like
        self._primal = primal
        self.shape = primal.size, dual.size
        self.explicit: Tensor | None = None
        if isinstance(operator, np.ndarray):
            operator = torch.as_tensor(operator, dtype=like.dtype).to(like.device)
        if not isinstance(operator, (Tensor, LinearOperator)):
            raise TypeError(
                f"A must be a dense or sparse tensor, or a LinearOperator; got "
                f"{type(operator).__name__}."
            )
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
        self.explicit = matrix = entries = matrix.to(like.dtype)
        transposed = matrix.t() if matrix.layout is torch.strided else None
        if transposed is None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="Sparse CSR tensor support")
                coo = matrix.to_sparse_coo().coalesce()
                matrix, transposed, entries = (
                    coo.to_sparse_csr(),
                    coo.t().to_sparse_csr(),
                    coo.values(),
                )
        if not like.is_finite(entries):
            raise ValueError("A must be finite; it holds NaN or inf.")
        self._forward: Callable[[Tensor], Tensor] = matrix.mv
        self._backward: Callable[[Tensor], Tensor] = transposed.mv

    def _bind_operator(self, operator: LinearOperator, primal: Space, dual: Space) -> None:
        def flat(image: Tensor, size: int, name: str) -> Tensor:
            if not isinstance(image, Tensor) or image.numel() != size:
                got = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
                raise ValueError(
                    f"A has shape {self.shape}, so {name} must give {size} entries; got {got}."
                )
            return image.detach().reshape(-1).to(self._like.dtype)

        rows, columns = _user_shape(primal), _user_shape(dual)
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
            self._dual, lambda u: self.adjoint(self.times(u)), v, noise=1.0, steps=steps
        )
        return 1.02 * spectrum.norm**0.5
