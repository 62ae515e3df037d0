"""The Gauss-Newton model from a dense Jacobian, and the sizes of a Jacobian's parts."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.space import Box, Space
from torchprox.numerics import linalg
from torchprox.trust_region.model import QuadraticModel
from torchprox.trust_region.per_problem import Mask, Scalar
from torchprox.trust_region.subproblem import Step, damped_step

RANK_TOL = 4  # machine epsilons, times the root of the size: smaller singular values are rounding


class Sizes(NamedTuple):
    """How large a Jacobian's parts are, on this rank.

    Attributes:
        squares: The columns' squared norms.
        terms: `|J|'(|r| + |J| |x|)`, the size of the terms in each entry of the gradient.
        errors: Each column's rounding error, from one product computed in two ways.
        sums: Two numbers: the squared norm of `|J| |x|`, and its inner product with `|r|`.
    """

    squares: Tensor
    terms: Tensor
    errors: Tensor
    sums: Tensor


class Factors(Protocol):
    """A factorisation of J'J, on some of the variables."""

    def product(self, vector: Tensor) -> Tensor:
        """J'J times a vector."""

    def on_face(self, free: Tensor) -> "Factors":
        """The same with only the `free` variables."""

    def inverse(self, damping: Scalar) -> tuple[Product, Mask]:
        """That of `J'J + damping I`, and whether it exists."""

    def has_full_rank(self) -> Mask:
        """Whether there is curvature along all the free variables."""


class SingularValues:
    """For one fit. J'J is never formed, so no digits are lost, and J may be very wide."""

    def __init__(self, matrix: Tensor, free: Tensor | None = None) -> None:
        self._matrix, self._free = matrix, free

    @functools.cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """`J'J = vectors' diag(values) vectors`, without the directions that are only rounding."""
        matrix = self._matrix if self._free is None else self._matrix * self._free
        rows, columns = matrix.shape
        if rows < columns:
            vectors, singular, _ = linalg.svd(matrix.T, full_matrices=False)
            vectors = vectors.T
        else:
            square = linalg.qr(matrix, mode="r").R if rows > columns else matrix
            _, singular, vectors = linalg.svd(square, full_matrices=False)
        values = singular.tolist()
        rounding = RANK_TOL * torch.finfo(matrix.dtype).eps * len(values) ** 0.5 * values[0]
        rank = sum(value > rounding for value in values)
        vectors = vectors[:rank] if self._free is None else vectors[:rank] * self._free
        return singular[:rank].square(), vectors

    def product(self, vector: Tensor) -> Tensor:
        return self._matrix.mv(vector) @ self._matrix

    def on_face(self, free: Tensor) -> "SingularValues":
        return SingularValues(self._matrix, free)

    def inverse(self, damping: float) -> tuple[Product, bool]:
        values, vectors = self.spectrum
        shifted = values + damping
        return lambda v: vectors.mv(v).div_(shifted) @ vectors, True

    def has_full_rank(self) -> bool:
        count = self._matrix.shape[1] if self._free is None else self._free.sum().item()
        return len(self.spectrum[0]) >= count


class DenseModel(QuadraticModel):
    """`factorise` takes the weights that turn the columns of `jacobian` into scaled ones.

    Columns that are not `real` count as 0.
    """

    def __init__(
        self,
        space: Space,
        x: Tensor,
        gradient: Tensor,
        box: Box | None,
        scales: Tensor,
        *,
        jacobian: Tensor,
        real: Tensor,
        factorise: Callable[[Tensor], Factors],
    ) -> None:
        super().__init__(space, x, gradient, lambda v: v, box, scales)
        self.jacobian, self._whole = jacobian, factorise(real / scales)
        self._product, self._real = self._whole.product, real
        self._first_face = self._whole if self.free is None else self._whole.on_face(self.free)

    def _solve(self, gradient: Tensor, free: Tensor | None, radius: Scalar) -> Step:
        factors = (
            self._first_face if free is None or free is self.free else self._whole.on_face(free)
        )
        return damped_step(self.space, gradient * self._real, factors.inverse, radius)

    def correction(self, change: Tensor, move: Tensor, damping: Scalar) -> Tensor:
        """The damped step that cancels what the model missed along `move`.

        `change` is J' times the change of the residuals there, which the model took to be `J move`.
        """
        assert self.scales is not None
        missed = change / self.scales - self.product(move * self.scales)
        used = self._real if self.free is None else self._real & self.free
        return -self._first_face.inverse(damping)[0](missed * used) / self.scales

    def has_full_rank(self) -> Mask:
        return self._first_face.has_full_rank()
