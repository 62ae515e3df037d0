"""The saddle problem with a row for each problem: for batches, and gradients through a solution."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Meter
from torchprox.core.precision import with_callers_autocast
from torchprox.core.rows import Rows
from torchprox.layers.batch import check_independent
from torchprox.layers.players import Players
from torchprox.numerics.jacobian import jacobians, pull_back
from torchprox.numerics.stacks import probe_like
from torchprox.saddle.operator import LinearOperator, MatrixCoupling, as_operator, user_shape
from torchprox.saddle.problem import Bilinear, check_term
from torchprox.saddle.side import Side, term_of
from torchprox.saddle.structure import finite_part, hessian_diagonals


class SaddleFunction:
    """`f(w) + <w, A v> - h(v)`, with a value for each problem, and with its graph."""

    def __init__(
        self, f: Any, A: Any, h: Any, starts: tuple[Any, Any], maps: list[Any], batched: bool
    ) -> None:
        self.rows = w, v = [Rows(x, f"{name}0", batched=batched) for x, name in zip(starts, "wv")]
        if w.count != v.count:
            raise ValueError(f"w0 has {w.count} problems, and v0 has {v.count}.")
        check_term(f, "f")
        check_term(h, "h")
        self.players = Players(*map(term_of, self.rows, maps, ("primal_prox", "dual_prox")))
        self._terms = [
            own.from_user(term, name, broadcast=True)
            if isinstance(term, (Tensor, np.ndarray))
            else term
            for own, term, name in zip(self.rows, (f, h), "fh")
        ]
        self.A = as_operator(A, w.space)
        if tuple(self.A.shape) not in ((w.size, v.size), (w.count, w.size, v.size)):
            raise ValueError(
                f"A has shape {tuple(self.A.shape)}, but must have shape {(w.size, v.size)} or "
                f"{(w.count, w.size, v.size)}."
            )

    def dense(self) -> Tensor:
        """A as one matrix, or as a matrix for each problem."""
        if isinstance(self.A, Tensor):
            return self.A.detach().to_dense()
        v = self.rows[1]
        basis = torch.eye(v.size, dtype=v.start.dtype, device=v.start.device)
        return torch.stack([self.times(vector.expand_as(v.start)) for vector in basis], 2)

    def __call__(self, w: Any, v: Any) -> Tensor:
        x, y = (rows.from_user(point, "x") for rows, point in zip(self.rows, (w, v)))
        return self.own(0, x) + (x * self.times(y)).sum(1) - self.own(1, y)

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


class BatchSample(NamedTuple):
    """f - h at `x`, the gradient of f + h, and their Hessians, each dense or a diagonal."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    hessians: tuple[Tensor, Tensor]

    @property
    def finite(self) -> Tensor:
        return (self.value + self.gradient.square().sum(1)).isfinite()


class BatchProblem(Bilinear):
    """A batch with a dense A. Its tensors have the given dtype, and f and h get the user's."""

    A: MatrixCoupling

    def __init__(
        self, function: SaddleFunction, meter: Meter, dtype: torch.dtype, eps: float
    ) -> None:
        self._meter, self._players, self._dtype, self._eps = meter, function.players, dtype, eps
        self._own = with_callers_autocast(function.own, self._players.start.device)
        self.primal, self.dual = (Side(term, dtype) for term in self._players.sides)
        with torch.no_grad():
            self.A = MatrixCoupling(function.dense().to(dtype), meter)

    @property
    def eps(self) -> float:
        return self._eps

    def random(self, seed: int) -> Tensor:
        return probe_like(self._players.start, seed).to(self._dtype)

    def gradient(self, x: Tensor) -> Tensor:
        _, values, gradients = self._call(x, graph=False)
        return self._joined(gradients) + 0 * (values[0] + values[1]).detach().unsqueeze(1)

    def first_sample(self, x: Tensor) -> BatchSample:
        """The sample at the start, where a Hessian that is diagonal is stored so."""
        leaves, values, gradients = self._call(x, graph=True)
        for value, leaf, name in zip(values, leaves, "fh"):
            check_independent(value, leaf, name)

        def hessian_times(direction: Tensor) -> Tensor:
            self._meter.counts.hessian_products += any(own.requires_grad for own in gradients)
            parts = self.split(direction.to(self._players.start.dtype))
            return finite_part(self._joined(list(map(pull_back, gradients, leaves, parts))))

        diagonals = hessian_diagonals(self, hessian_times)
        P, R = (
            self._dense_hessian(gradient, leaf) if diagonal is None else diagonal
            for diagonal, gradient, leaf in zip(diagonals, gradients, leaves)
        )
        return self._sample(x, values, gradients, (P, R))

    def sample(self, x: Tensor, hessians: tuple[Tensor, Tensor] | None = None) -> BatchSample:
        """One call of f and h. Their Hessians are computed unless they are given."""
        leaves, values, gradients = self._call(x, graph=hessians is None)
        P, R = hessians or map(self._dense_hessian, gradients, leaves)
        return self._sample(x, values, gradients, (P, R))

    def _call(self, x: Tensor, *, graph: bool) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """For f and for h: its argument, its values and its gradients."""
        self._meter.charge()
        dtype = self._players.start.dtype
        leaves = [part.to(dtype).detach().requires_grad_() for part in self.split(x)]
        with torch.enable_grad():
            values = [self._own(index, leaf) for index, leaf in enumerate(leaves)]
        gradients = [
            pull_back(value, leaf, torch.ones_like(value), graph=graph)
            for value, leaf in zip(values, leaves)
        ]
        return leaves, values, gradients

    def _sample(
        self,
        x: Tensor,
        values: list[Tensor],
        gradients: list[Tensor],
        hessians: tuple[Tensor, Tensor],
    ) -> BatchSample:
        f, h = (value.detach().to(self._dtype) for value in values)
        return BatchSample(x, f - h, self._joined(gradients), hessians)

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([part.detach().to(self._dtype) for part in parts], 1)

    def _dense_hessian(self, gradient: Tensor, leaf: Tensor) -> Tensor:
        if not gradient.requires_grad:  # a linear function, for which a diagonal will do
            return torch.zeros_like(leaf, dtype=self._dtype)
        self._meter.counts.hessian_products += leaf.shape[1]
        return jacobians(gradient, leaf).nan_to_num_(0.0, 0.0, 0.0).to(self._dtype)

    def value(self, sample: BatchSample, skew: Tensor) -> Tensor:
        """The saddle function."""
        coupled = torch.linalg.vecdot(self.split(sample.x)[0], self.split(skew)[0])
        return sample.value + coupled + self._players.penalty(sample.x)
