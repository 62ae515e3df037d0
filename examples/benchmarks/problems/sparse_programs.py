"""Large sparse linear and quadratic programs, from their public formats or made up."""

from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
import torch

import torchprox
from torchprox.prox import Box

_INFINITE = 1e20  # what the Maros-Mészáros files write for no bound


class SparseProgram(NamedTuple):
    """Minimise `x'P x / 2 + c'x`, with `row_lower <= A x <= row_upper` and bounds on x."""

    P: Any
    c: np.ndarray
    A: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def value(self, x):
        return self.c @ x + (0 if self.P is None else x @ (self.P @ x) / 2)

    def violation(self, x):
        """The worst row's, over the size of its terms."""
        excess = np.maximum(self.A @ x - self.row_upper, self.row_lower - self.A @ x)
        return (excess / (1 + abs(self.A) @ abs(x))).max()

    def solve(self, **options):
        c, *limits = (torch.tensor(own) for own in (self.c, *self[3:]))
        fun = c
        if self.P is not None:
            P = self.P.tocoo()
            P = torch.sparse_coo_tensor(
                np.array([P.row, P.col]), P.data, P.shape, check_invariants=True
            )

            def fun(x):
                return x @ (P @ x) / 2 + c @ x

        terms = [(Box(*limits[:2]), self.A)]
        return torchprox.minimize(fun, 0 * c, terms=terms, bounds=tuple(limits[2:]), **options)


def from_mps(path):
    """An MPS or QPS file, which HiGHS reads."""
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    if highs.readModel(str(path)) == highspy.HighsStatus.kError:
        raise ValueError(f"HiGHS cannot read {path}.")
    model, P = highs.getModel(), None
    lp, half = model.lp_, model.hessian_
    sign = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1

    def matrix(own, rows):
        return scipy.sparse.csc_matrix((own.value_, own.index_, own.start_), (rows, lp.num_col_))

    if half.dim_:
        P = matrix(half, lp.num_col_)
        P = sign * (P + scipy.sparse.tril(P, -1).T)
    limits = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    return SparseProgram(
        P, sign * np.array(lp.col_cost_), matrix(lp.a_matrix_, lp.num_row_), *limits
    )


def from_mat(path):
    """As the qpsolvers project keeps Maros and Mészáros's: the last rows of A are the bounds."""
    data = scipy.io.loadmat(path)
    c, lower, upper = (data[key].ravel().astype(float) for key in "qlu")
    lower[lower <= -_INFINITE], upper[upper >= _INFINITE] = -np.inf, np.inf
    P, A, rows = data["P"].astype(float), data["A"].astype(float).tocsr(), len(lower) - len(c)
    return SparseProgram(P, c, A[:rows], lower[:rows], upper[:rows], lower[rows:], upper[rows:])


def from_npz(path):
    """The vectors by name, and for A and P the arrays `A_rows`, `A_columns` and `A_values`."""
    with np.load(path) as data:

        def matrix(key, rows):
            if f"{key}_values" not in data:
                return None
            places = data[f"{key}_rows"], data[f"{key}_columns"]
            return scipy.sparse.csr_matrix((data[f"{key}_values"], places), (rows, len(data["c"])))

        P, A = matrix("P", len(data["c"])), matrix("A", len(data["row_lower"]))
        return SparseProgram(P, data["c"], A, *(data[key] for key in SparseProgram._fields[3:]))


READERS = {".mps": from_mps, ".qps": from_mps, ".mat": from_mat, ".npz": from_npz}


def banded(size, seed=0):
    """A quadratic program whose matrices have a few diagonals."""
    random = np.random.default_rng(seed)
    root, A = (
        scipy.sparse.diags(random.normal(size=(3, size - 2)), [0, 1, 2], (size - 2, size)).tocsr()
        for _ in range(2)
    )
    A, zeros = A[::2], np.zeros(size)
    middle = A @ random.uniform(size=size)
    width = random.uniform(size=len(middle)).round()
    c = random.normal(size=size)
    return SparseProgram(root.T @ root, c, A, middle - width, middle + width, zeros, zeros + 1)


def transport(side, seed=0):
    random = np.random.default_rng(seed)
    sources, targets = random.uniform(size=(2, side, 2))
    costs = np.square(sources[:, None] - targets).sum(2).ravel()
    masses, eye, ones = random.uniform(size=(2, side)), scipy.sparse.eye(side), np.ones((1, side))
    masses = (masses / masses.sum(1, keepdims=True)).ravel()
    A = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)]).tocsr()
    return SparseProgram(None, costs, A, masses, masses, 0 * costs, costs + np.inf)
