"""Square linear systems that may be singular: stacks of small ones, or a large one by products."""

import numpy as np
import torch
from torch import Tensor

from torchprox.core.devices import send
from torchprox.core.oracle import Product
from torchprox.core.rows import probe_like
from torchprox.numerics import linalg

_SINGULAR = -2 / 3  # a condition number of eps to this power leaves a third of the digits
_BASIS_ENTRIES = 2**25  # of GMRES; 256 MB in float64
_BASIS_RANGE = 20, 300  # vectors; fewer stall, and more cost too much to keep orthogonal
_CHECK_EVERY = 5  # steps between solves of the small problem
_CHECK_GROWTH = 10  # later, they come this many times in each doubling or so of the basis
_LEAST_PROGRESS = 0.9  # a cycle that leaves more of the residual has stalled


class DenseSystems:
    """A stack of matrices, factored in units that make their rows and columns comparable.

    `matrices` is overwritten.

    Attributes:
        finite: For each matrix, whether it holds neither NaN nor inf.
        singular: Whether it is finite and singular to working precision.
    """

    def __init__(self, matrices: Tensor, eps: float) -> None:
        self._rows = _inverse_size(matrices, 2)
        self._columns = _inverse_size(matrices.mul_(self._rows), 1).mT
        self._matrices, self._limit = matrices.mul_(self._columns.mT), eps**_SINGULAR
        self.finite = matrices.sum((1, 2)).isfinite()
        *self._factors, _ = linalg.lu_factor_ex(matrices)
        probes = torch.stack([probe_like(matrices[:, 0], seed) for seed in (0, 1)], 2)
        growth = linalg.lu_solve(*self._factors, probes).abs().amax((1, 2))
        self.singular = self.finite & ~(growth < self._limit)

    def solve_transposed(self, sides: Tensor, *, any_singular: bool) -> Tensor:
        """A singular system gets its least-squares solution of least norm."""
        scaled = sides.unsqueeze(2) * self._columns
        solution = linalg.lu_solve(*self._factors, scaled, adjoint=True)
        if any_singular:
            (chosen,) = self.singular.nonzero(as_tuple=True)
            inverse = linalg.pinv(self._matrices[chosen].mT, rtol=1 / self._limit)
            solution[chosen] = inverse @ scaled[chosen]
        return (solution * self._rows).squeeze(2)


def _inverse_size(matrices: Tensor, dim: int) -> Tensor:
    largest = torch.maximum(matrices.amax(dim, keepdim=True), -matrices.amin(dim, keepdim=True))
    return largest.reciprocal_().nan_to_num_(1.0, 1.0, 1.0)


def gmres(product: Product, side: Tensor, tol: float, max_steps: int) -> tuple[Tensor, float]:
    """Saad and Schultz's restarted GMRES. Returns the solution and its relative residual."""
    least, most = _BASIS_RANGE
    length = min(max(_BASIS_ENTRIES // len(side), least), most)
    solution, residual = torch.zeros_like(side), side
    first = norm = side.norm().item()
    for _ in range(0, max_steps, length):
        if not norm > tol * first:
            break
        solution = solution + _cycle(product, residual / norm, tol * first / norm, length) * norm
        residual = side - product(solution)
        last, norm = norm, residual.norm().item()
        if not norm < _LEAST_PROGRESS * last:
            break
    return solution, norm / first if first else 0.0


def _cycle(product: Product, first: Tensor, target: float, length: int) -> Tensor:
    basis = first.new_empty(length + 1, len(first))
    hessenberg, side = np.zeros((length + 1, length)), np.eye(length + 1)[0]
    basis[0] = first
    for size in range(1, length + 1):
        image, known = product(basis[size - 1]), basis[:size]
        for _ in range(2):  # a second pass restores what rounding took from the orthogonality
            coefficients = known @ image
            image = image - coefficients @ known
            hessenberg[:size, size - 1] += coefficients.tolist()
        hessenberg[size, size - 1] = rest = image.norm().item()
        if not np.isfinite(rest):
            return first * np.nan
        exhausted = rest <= torch.finfo(first.dtype).eps * np.abs(hessenberg[:, size - 1]).max()
        if exhausted or size == length or size % max(_CHECK_EVERY, size // _CHECK_GROWTH) == 0:
            small = hessenberg[: size + 1, :size]
            weights = np.linalg.lstsq(small, side[: size + 1], rcond=None)[0]
            if exhausted or np.linalg.norm(small @ weights - side[: size + 1]) <= target:
                break
        basis[size] = image / rest
    return send(torch.from_numpy(weights).to(first.dtype), first.device) @ basis[:size]
