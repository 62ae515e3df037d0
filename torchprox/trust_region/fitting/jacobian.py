"""The Jacobian of a fit's residuals at one point, as products or as a matrix."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox.core.devices import send
from torchprox.core.graph import NoSecondDerivative, differentiate
from torchprox.core.torch_private import pytree
from torchprox.numerics.jacobian import dense, side_by_side, transposed_product
from torchprox.numerics.stacks import times
from torchprox.trust_region.curvature import differences
from torchprox.trust_region.fitting.model import Sizes
from torchprox.trust_region.fitting.oracle import ResidualOracle

_CHUNK_ENTRIES = 2**14  # of J in one vectorised pass, whose graph may be far wider than J
_LEAST_CHUNK = 4  # lines of J in one pass, below which vectorising gains nothing
_PROBES = 4  # they give a column's norm to a factor of two or so, which is enough
_MARGIN, _FAINT = 10, 1e-3  # of a column's own terms, and of the largest one's, which may cancel
_ROW_SEED = 2**20  # clear of the seeds of random directions


class Jacobian:
    """Holds the residuals' graph. Rows are this rank's, and weighted for the robust loss.

    Calling it gives the Gauss-Newton product `J'J v`, averaged over ranks.

    Attributes:
        transposable: Whether `J v` can come from differentiating `J'u` by u. Else it costs a call.
    """

    def __init__(
        self,
        oracle: ResidualOracle,
        x: Tensor,
        residuals: Tensor,
        leaves: list[Tensor],
        *,
        transposable: bool,
    ) -> None:
        self._oracle, self._space, self._x = oracle, oracle.space, x
        self._graph, self._leaves = residuals, leaves
        self._pull_back = functools.partial(transposed_product, residuals, leaves, oracle.space)
        self.residuals, self.transposable = residuals.detach(), transposable

    def __call__(self, direction: Tensor) -> Tensor:
        self._oracle.meter.counts.hessian_products += 1
        return self._oracle.ranks.mean(self.adjoint(self.times(direction)))

    def weighted(self, rows: Tensor) -> Tensor:
        return self._oracle.loss.weighted(rows, self.residuals)

    def sizes(self, matrix: Tensor) -> Sizes:
        """From the weighted matrix."""
        rows, magnitudes = self.random_rows(0), matrix.abs()
        row_sizes, row_terms = self._oracle.loss.sizes(self.residuals), magnitudes @ self._x.abs()
        terms, errors = (row_sizes + row_terms) @ magnitudes, rows @ matrix - self.adjoint(rows)
        sums = torch.stack([row_terms, row_sizes]) @ row_terms
        return Sizes(magnitudes.square_().sum(0), terms, errors, sums)

    def estimated_sizes(self, draw: int) -> Sizes:
        """From products with random vectors. Sums of sizes come out too small, which is safe.

        Each `draw` has its own vectors, so that no column is underestimated for long.
        """
        space, row_sizes = self._space, self._oracle.loss.sizes(self.residuals)
        row_terms = self.times(self._x * space.random(1).sign()).abs().nan_to_num_(0.0, 0.0)
        (squares, terms, images), total = space.zeros(3), torch.zeros_like(row_terms)
        for seed in range(_PROBES):
            rows = self.random_rows(draw * _PROBES + seed)
            image = self.adjoint(rows)
            total, images, squares = total + rows, images + image, squares + image * image
            terms += self.adjoint(rows * (row_sizes + row_terms)).abs_()
        sums = torch.stack([row_terms, row_sizes]) @ row_terms
        return Sizes(squares / _PROBES, terms / _PROBES, self.adjoint(total) - images, sums)

    def random_rows(self, seed: int) -> Tensor:
        """A normal number for each residual, independent over ranks."""
        ranks = self._oracle.ranks
        generator = torch.Generator().manual_seed(_ROW_SEED + seed * ranks.size + ranks.rank)
        numbers = torch.randn(len(self.residuals), generator=generator, device="cpu")
        return send(numbers.to(self._space.dtype), self._space.device)

    def can_transpose(self) -> bool:
        """Whether double backward gives a `J v` with `<J v, u> = <v, J'u>`, on every rank."""
        direction, rows = self._space.random(0), self.random_rows(0)
        try:
            left, right = self.times(direction) * rows, self.adjoint(rows) * direction
            allowed = math.sqrt(self._oracle.eps) * (left.abs().sum() + right.abs().sum())
            wrong = ~((left.sum() - right.sum()).abs() <= allowed)
        except NoSecondDerivative:
            wrong = rows.new_ones(())
        return not self._oracle.ranks.max(wrong.to(rows.dtype)).item()

    def adjoint(self, rows: Tensor) -> Tensor:
        self._oracle.return_to(self._x)
        parts = self._oracle.pull_back(self._graph, self._leaves, self.weighted(rows))
        return self._space.flatten(parts)

    def times(self, direction: Tensor) -> Tensor:
        self._oracle.meter.check_time()
        if self.transposable:
            return self.weighted(self._push_forward(direction))
        oracle = self._oracle
        product = differences(
            oracle, lambda x: oracle.residuals(x)[0].detach(), self._x, self.residuals
        )
        return self.weighted(product(direction))

    @functools.cached_property
    def _linear_map(self) -> tuple[Tensor, list[int], list[Tensor]]:
        """A vector u, and the parts of `J'u` that depend on it, with their places."""
        self._oracle.return_to(self._x)
        rows = torch.zeros_like(self.residuals).requires_grad_()
        parts: Sequence[Any] = []
        if self._graph.requires_grad:
            parts = differentiate(self._graph, self._leaves, rows, graph=True)
        places = [i for i, part in enumerate(parts) if part is not None and part.requires_grad]
        return rows, places, [parts[i] for i in places]

    def _push_forward(self, directions: Tensor) -> Tensor:
        """`J v`, unweighted, for a vector or for each of a stack."""
        rows, places, outputs = self._linear_map
        image = None
        if places:
            self._oracle.return_to(self._x)
            pieces = self._space.split(directions)
            weights = [_like(pieces[i], self._leaves[i]) for i in places]
            batched = directions.ndim > 1
            (image,) = differentiate(outputs, [rows], weights, graph=False, batched=batched)
        return rows.new_zeros(*directions.shape[:-1], len(rows)) if image is None else image

    def matrix(self) -> Tensor:
        """The unweighted matrix, from a backward pass for each row or each column."""
        self._oracle.return_to(self._x)
        rows, columns = len(self.residuals), self._space.size
        by_columns = self.transposable and columns < rows
        product = self._push_forward if by_columns else self._pull_back
        like, chunk = (
            self._x if by_columns else self.residuals,
            max(_LEAST_CHUNK, _CHUNK_ENTRIES // rows),
        )
        whole = dense(product, like, self._oracle.meter, chunk)
        self._oracle.meter.counts.operator_products += len(whole)
        return whole.T if by_columns else whole

    def from_user(self, function: Callable[..., Any], *, check: bool) -> Tensor:
        """The unweighted matrix from the user's `jacobian`. Autograd can check one product."""
        matrix = self._as_matrix(self._oracle.ask(function, self._x))
        rows = self.random_rows(0)
        if check and disagrees(matrix, rows, self._pull_back(rows), self._oracle.eps):
            raise ValueError(
                "jacobian disagrees with autograd on the residuals. Check its signs, and the "
                "order of its rows and columns."
            )
        return matrix.nan_to_num(0.0, 0.0, 0.0)

    def _as_matrix(self, given: Any) -> Tensor:
        space, count = self._space, len(self.residuals)
        if getattr(given, "shape", None) == (count, space.size):
            return torch.as_tensor(given).detach().to(space.device, space.dtype)
        parts = space.leaves_of(given, "The Jacobian") if len(self._leaves) > 1 else None
        parts = [torch.as_tensor(part) for part in parts or pytree.tree_leaves(given)]
        sizes = [count * leaf.numel() for leaf in self._leaves]
        if [part.numel() for part in parts] != sizes or any(
            part.shape[part.ndim - leaf.ndim :] != leaf.shape
            for part, leaf in zip(parts, self._leaves)
        ):
            raise ValueError(
                f"The Jacobian must have shape {(count, space.size)}, or hold for each variable a "
                f"tensor of shape ({count}, *its shape); got {[tuple(p.shape) for p in parts]}."
            )
        return side_by_side(parts, self._leaves, space, (count,))


def disagrees(matrix: Tensor, rows: Tensor, image: Tensor, eps: float) -> bool:
    """Whether `J' rows` differs from `image` in half of its digits, for a matrix or a stack."""
    rows = rows.to(matrix.dtype)
    terms = times(matrix.abs().mT, rows.abs())
    allowed = math.sqrt(eps) * (_MARGIN * terms + _FAINT * terms.amax(-1, keepdim=True))
    error = (times(matrix.mT, rows) - image).abs()
    return bool((image.isfinite() & ~(error <= allowed)).any())


def _like(piece: Tensor, leaf: Tensor) -> Tensor:
    """A variable's real entries, as `Space.split` gives them, in that variable's dtype."""
    piece = torch.view_as_complex(piece.clone()) if leaf.is_complex() else piece
    return piece.to(leaf.device, leaf.dtype)
