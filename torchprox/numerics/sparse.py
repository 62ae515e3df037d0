"""Sparse matrices: between torch and scipy, and products whose transpose is prepared once."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchprox.core.torch_private import func_transforms, version

_PRODUCTS = {"matmul", "mv", "mm", "_sparse_mm", "__matmul__"}
_REMEMBERED = 8  # matrices; a function that builds its own at each call must not fill the memory


def from_scipy(matrix: Any) -> Tensor:
    coo = matrix.tocoo()
    indices = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
    values = torch.from_numpy(np.array(coo.data))
    return torch.sparse_coo_tensor(indices, values, coo.shape, check_invariants=True)


def to_scipy(matrix: Tensor) -> Any:
    """In float64. A vector stands for a diagonal."""
    matrix = matrix.detach().cpu().double()
    if matrix.ndim == 1:
        return scipy.sparse.diags(matrix.numpy(), format="coo")
    entries = matrix.to_sparse_coo().coalesce()
    places = tuple(entries.indices().numpy())
    return scipy.sparse.coo_matrix((entries.values().numpy(), places), matrix.shape)


def with_values(matrix: Tensor, values: Tensor) -> Tensor:
    """A dense or a coalesced COO matrix, with other entries in the same places."""
    if not matrix.is_sparse:
        return values
    return torch.sparse_coo_tensor(
        matrix.indices(), values, matrix.shape, is_coalesced=True, check_invariants=False
    )


def by_rows(matrix: Tensor) -> Tensor:
    """In the layout with the fastest products."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse CSR tensor support")
        rows = matrix.to_sparse_csr()
        if max(*rows.shape, len(rows.values())) >= 2**31:
            return rows
        places = rows.crow_indices().int(), rows.col_indices().int()  # else each product converts
        return torch.sparse_csr_tensor(*places, rows.values(), rows.shape, check_invariants=False)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Tensor, transpose: Tensor) -> Tensor:
        ctx.matrices = transpose, matrix
        return matrix @ x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:  # type: ignore[override]
        return _Product.apply(gradient, *ctx.matrices), None, None


class PreparedTransposes(TorchFunctionMode):
    """Autograd transposes a sparse matrix in every backward pass, at fifty times a product's cost.

    Within this mode, a product with a constant sparse matrix reuses its transpose.
    """

    def __init__(self) -> None:
        super().__init__()
        self.known: dict[int, tuple[Tensor, int, Tensor, Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _PRODUCTS and len(args) == 2 and not kwargs:
            matrix, x = args
            sparse = matrix.layout in (torch.sparse_coo, torch.sparse_csr) and matrix.ndim == 2
            constant = sparse and not (matrix.requires_grad or matrix.is_inference())
            dense = isinstance(x, Tensor) and x.layout is torch.strided and x.ndim <= 2
            if (
                constant
                and dense
                and x.dtype in (torch.float32, torch.float64)
                and not func_transforms()
            ):
                return _Product.apply(x, *self._prepared(matrix))
        return func(*args, **(kwargs or {}))

    def _prepared(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        entry = self.known.get(id(matrix))
        if entry is None or entry[1] != version(matrix):
            if len(self.known) >= _REMEMBERED:
                self.known.clear()
            entries = matrix.to_sparse_coo()
            entry = matrix, version(matrix), by_rows(entries), by_rows(entries.t())
            self.known[id(matrix)] = entry
        return entry[2:]


def with_prepared_transposes(function: Any) -> Any:
    """The mode slows every other operation, so it ends after a call that had no use for it."""
    mode, is_useful = PreparedTransposes(), True

    def call(*arguments: Any) -> Any:
        nonlocal is_useful
        if not is_useful:
            return function(*arguments)
        with mode:
            output = function(*arguments)
        is_useful = bool(mode.known)
        return output

    return call
