"""Sparse matrices: between torch and scipy, and in the layout for products."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor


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
