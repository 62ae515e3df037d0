"""The interior-point method's Newton system as one sparse matrix, factorised on the host.

With the sign of v's equations turned, `[[P + D, A], [A', -R - D]]` is quasi-definite. So it has an
LDL' factorisation in any order, with no pivoting (Vanderbei, 1995). QDLDL orders it once.
"""

import math
from typing import Any

import numpy as np
import qdldl
import scipy.sparse
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from torchprox.numerics.sparse import to_scipy

_REGULARISATION = 1e-7  # of the factors alone; with a tenth of it, rounding swamps some pivots
_MAX_SOLVES, _ACCURACY = 5, 1e-6  # with them, for one right side
_DENSE_NODE = 10  # times the mean number of neighbours


def symmetric_matrix(coupling: Tensor, hessians: tuple[Tensor, Tensor]) -> Any:
    P, R = map(to_scipy, hessians)
    A = to_scipy(coupling)
    return scipy.sparse.bmat([[P, A], [A.T, -R]], format="csr")


def is_semidefinite(block: Tensor, rounding: float) -> bool:
    """Whether all pivots are positive, once each diagonal entry has gained its row's rounding."""
    matrix = to_scipy(block).tocsc()
    sums = np.asarray(abs(matrix).sum(1)).ravel()
    if (2 * matrix.diagonal() >= sums).all():  # by Gershgorin's theorem
        return True
    shift = scipy.sparse.diags(np.where(sums > 0, rounding * sums, 1.0))
    try:
        return bool((qdldl.Solver((matrix + shift).tocsc()).factors()[1] > 0).all())
    except RuntimeError:
        return False


def flops_bound(matrix: Any, split: int) -> float:
    """The multiply-adds of a factorisation in a plain order, which minimum degree seldom exceeds.

    That order takes first the nodes of the larger side that touch no other of their side, and last
    the dense nodes. The rest are banded by reverse Cuthill-McKee. No factor is formed.
    """
    size = matrix.shape[0]
    graph = (abs(matrix) + scipy.sparse.eye(size)).astype(bool).tocsr()
    degrees, larger = np.diff(graph.indptr), (np.arange(size) < split) == (2 * split >= size)
    dense = degrees > _DENSE_NODE * degrees.mean()
    first = larger & ~dense & (graph @ larger.astype(float) == 1)
    rest, flops = ~first & ~dense, float(np.square(degrees[first], dtype=float).sum())
    if flops > 100 * _DENSE_NODE * (graph.nnz + 1e5) or not rest.any():
        return flops + (size - first.sum()) ** 3 / 3
    links = graph[first][:, rest]
    schur = (graph[rest][:, rest] + links.T @ links).tocsr()
    ranks = np.argsort(reverse_cuthill_mckee(schur, symmetric_mode=True))
    starts = np.minimum.reduceat(ranks[schur.indices], schur.indptr[:-1])
    heights = np.cumsum(np.bincount(starts, minlength=len(ranks)) - 1.0) + dense.sum()
    return (flops + np.square(heights).sum() + dense.sum() ** 3 / 3) / 2


class SparseSystem:
    """Has the methods of `WholeSystem`.

    Attributes:
        flops: The multiply-adds of a factorisation, once there has been one.
    """

    def __init__(self, coupling: Tensor, linear: Tensor, hessians: tuple[Tensor, Tensor]) -> None:
        self._like, self._linear = linear, linear.cpu().numpy()
        self._matrix = symmetric_matrix(coupling, hessians)
        self._signs = np.where(np.arange(len(linear)) < coupling.shape[0], 1.0, -1.0)
        self._own_diagonal = self._matrix.diagonal()
        identity = scipy.sparse.eye(len(linear))
        self._upper = (scipy.sparse.triu(self._matrix, 1) + identity).tocsc()
        self._upper.sort_indices()
        self._factors: Any = None
        self.failed = linear.new_zeros(1, dtype=torch.bool)

    def _to_device(self, vector: np.ndarray) -> Tensor:
        return torch.from_numpy(vector).to(self._like)

    def field(self, z: Tensor) -> Tensor:
        return self._to_device(self._matrix @ z.cpu().numpy() * self._signs + self._linear)

    def factor(self, diagonal: Tensor) -> None:
        self._diagonal = self._signs * diagonal.cpu().numpy()
        whole = self._own_diagonal + self._diagonal
        self._weights = (abs(whole) + 1) ** -0.5  # or rows that bounds hold would drown the rest
        self._upper.data[self._upper.indptr[1:] - 1] = whole + self._signs * _REGULARISATION
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self._upper, upper=True)
            else:
                self._factors.update(self._upper, upper=True)
            self.failed = self.failed & False
        except RuntimeError:  # a pivot of exactly 0
            self.failed = self.failed | True

    def solve(self, right: Tensor) -> Tensor:
        """Conjugate residuals remove what the regularisation and rounding leave."""
        if self._factors is None:
            return torch.zeros_like(right)
        target = self._signs * right.cpu().numpy()
        solution, rest = np.zeros_like(target), target * self._weights
        goal = _ACCURACY**2 * (rest @ rest)
        steps: list[np.ndarray] = []
        images: list[np.ndarray] = []
        while len(steps) < _MAX_SOLVES and rest @ rest > goal:
            step = self._factors.solve(rest / self._weights)
            image = (self._matrix @ step + self._diagonal * step) * self._weights
            for old_step, old_image in zip(steps, images):
                overlap = image @ old_image
                step, image = step - overlap * old_step, image - overlap * old_image
            if not 0 < (length := math.sqrt(image @ image)) < math.inf:
                break
            steps.append(step / length)
            images.append(image / length)
            share = rest @ images[-1]
            solution, rest = solution + share * steps[-1], rest - share * images[-1]
        return self._to_device(solution)

    @property
    def flops(self) -> float:
        if self._factors is None:
            return math.inf
        heights = np.diff(self._factors.factors()[0].tocsc().indptr)
        return float(np.square(heights, dtype=float).sum()) / 2
