"""Projections onto convex sets."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox.numerics import linalg
from torchprox.prox.base import (
    Map,
    Sized,
    as_rows,
    clip,
    inverse_length,
    on_host,
    per_slice,
    require,
)

_SINGLE = torch.float32, torch.complex64


def _totals(sizes: Tensor, x: Tensor, dim: int | None, name: str) -> Tensor:
    """`per_slice`, refusing sizes that would vary within a slice."""
    if not sizes.ndim:
        return sizes
    shape = [1 if dim is None or axis == dim % x.ndim else n for axis, n in enumerate(x.shape)]
    try:
        return per_slice(sizes, x, dim).expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{name} must be one number, or one for each slice along dim={dim}; got shape "
            f"{tuple(sizes.shape)} for x of shape {tuple(x.shape)}."
        ) from None


def _onto_simplex(x: Tensor, total: Tensor, dim: int | None) -> Tensor:
    """Lower each slice by the level that leaves `total` above 0 (Held, Wolfe and Crowder, 1974)."""
    if dim is None and x.ndim != 1:
        return _onto_simplex(x.reshape(-1), total.reshape(()), 0).view(x.shape)
    dim = dim or 0
    x = x - x.amax(dim, keepdim=True)  # or large entries would round the total away
    counts = torch.ones_like(x).cumsum(dim)
    levels = (x.sort(dim, descending=True).values.cumsum(dim) - total) / counts
    return (x - levels.amax(dim, keepdim=True)).clamp_min(0)


class Box(Map):
    """The projection onto the set `lower <= x <= upper`.

    Use it for bounds, and for the multipliers of inequalities. `solve_saddle` recognises a `Box`,
    and has faster methods for it than for a function that does the same. A call returns::

        min(max(x, lower), upper)

    See Parikh and Boyd, https://web.stanford.edu/~boyd/papers/prox_algs.html.

    Args:
        lower: A number, or a tensor that broadcasts against `x`. None is minus infinity.
        upper: The same for the upper bound. None is infinity.

    Example:
        >>> import torch
        >>> from torchprox import prox
        >>> prox.Box(0, 1)(torch.tensor([-2.0, 0.5, 3.0]))
        tensor([0.0000, 0.5000, 1.0000])
    """

    _entrywise = _is_ordered = True

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__(
            -math.inf if lower is None else lower, math.inf if upper is None else upper
        )

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        if any(own.is_complex() for own in given):
            raise TypeError("Box needs real bounds. For a complex equality, use Ball(0, center).")
        require(given[0] <= given[1], "Box needs lower <= upper, and no NaN.")
        return list(given)

    @property
    def lower(self) -> Tensor:
        """The lower bound, as a float64 tensor on the CPU."""
        return self._bound(0)

    @property
    def upper(self) -> Tensor:
        """The upper bound, as a float64 tensor on the CPU."""
        return self._bound(1)

    def _bound(self, side: int) -> Tensor:
        given = self._given[side]
        return on_host(given) if given.requires_grad else self._parameters[side]

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        return clip(x, *self._like(x))


class _SlicedSet(Sized):
    """A set that holds all of x, or each slice along `dim`. In a batch, all of each problem's x."""

    _size = "radius"

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        return self._project(x, self._dim, *self._like(x))

    def _on_batch(self, x: Tensor, step: Tensor) -> Tensor:
        if self._dim is not None:
            return super()._on_batch(x, step)
        size, *centers = self._like(x)
        flat_centers = (as_rows(center.expand_as(x)) for center in centers)
        return self._project(as_rows(x), 1, size.reshape(-1, 1), *flat_centers).view(x.shape)

    def _project(self, x: Tensor, dim: int | None, *parameters: Tensor) -> Tensor:
        raise NotImplementedError


class Ball(_SlicedSet):
    """The projection onto the Euclidean ball `|x - center| <= radius`.

    Use it to limit a norm. A call returns::

        center + (x - center) min(1, radius / |x - center|)

    See Parikh and Boyd, https://web.stanford.edu/~boyd/papers/prox_algs.html.

    Args:
        radius: A number that is not negative. With `dim`, it may have an entry for each slice.
        center: A number, or a tensor that broadcasts against `x`.
        dim: With a dimension, each slice along it is projected by itself. None takes all of `x` as
            one vector.

    Example:
        >>> import torch
        >>> from torchprox import prox
        >>> prox.Ball(1.0)(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    _centered = False  # for a pickle of the first release

    def __init__(self, radius: Any = 1.0, center: Any = 0.0, *, dim: int | None = None) -> None:
        super().__init__(radius, center)
        self._dim = dim
        self._centered = not (isinstance(center, Tensor) or self._parameters[1].any())

    def _project(self, x: Tensor, dim: int | None, *parameters: Tensor) -> Tensor:
        radius, center = parameters
        offset = x if self._centered else x - center
        shrink = (per_slice(radius, x, dim) * inverse_length(offset, dim)).clamp_max_(1)
        return offset * shrink if self._centered else torch.addcmul(center, offset, shrink)


class Simplex(_SlicedSet):
    """The projection onto the set `x >= 0`, `x.sum() = total`.

    Use it for probabilities, mixture weights and mixed strategies. A call sorts `x`, and returns::

        max(x, level) - level,  with the level at which these entries add up to total

    See Parikh and Boyd, https://web.stanford.edu/~boyd/papers/prox_algs.html.

    Args:
        total: A positive number. With `dim`, it may have an entry for each slice.
        dim: With a dimension, each slice along it is projected by itself. None takes all of `x` as
            one vector.

    Example:
        >>> import torch
        >>> from torchprox import prox
        >>> prox.Simplex()(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    _is_ordered = True

    def __init__(self, total: Any = 1.0, *, dim: int | None = None) -> None:
        super().__init__(total)
        self._dim = dim

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        require((given[0] > 0) & given[0].isfinite(), "Simplex's total must be finite and > 0.")
        return list(given)

    def _project(self, x: Tensor, dim: int | None, *parameters: Tensor) -> Tensor:
        return _onto_simplex(x, _totals(parameters[0], x, dim, "total"), dim)


class L1Ball(_SlicedSet):
    """The projection onto the set `x.abs().sum() <= radius`.

    Use it for sparsity under a fixed budget. A call returns a point inside the set as it is, and
    for any other::

        sign(x) max(|x| - level, 0),  with the level at which the sizes add up to radius

    See Parikh and Boyd, https://web.stanford.edu/~boyd/papers/prox_algs.html.

    Args:
        radius: A number that is not negative. With `dim`, it may have an entry for each slice.
        dim: With a dimension, each slice along it is projected by itself. None takes all of `x` as
            one vector.

    Example:
        >>> import torch
        >>> from torchprox import prox
        >>> prox.L1Ball(1.0)(torch.tensor([3.0, -2.5, 0.1]))
        tensor([ 0.7500, -0.2500,  0.0000])
    """

    def __init__(self, radius: Any = 1.0, *, dim: int | None = None) -> None:
        super().__init__(radius)
        self._dim = dim

    def _project(self, x: Tensor, dim: int | None, *parameters: Tensor) -> Tensor:
        radius, sizes = _totals(parameters[0], x, dim, "radius"), x.abs()
        inside = sizes.sum(dim, keepdim=True) <= radius
        return torch.where(inside, x, x.sgn() * _onto_simplex(sizes, radius, dim))


class Halfspace(Map):
    """The projection onto the set `<normal, x> <= offset`.

    Use it for one linear inequality. A call returns::

        x - normal max(<normal, x> - offset, 0) / |normal|^2

    See Parikh and Boyd, https://web.stanford.edu/~boyd/papers/prox_algs.html.

    Args:
        normal: A tensor with the shape of `x`, which is not all zero.
        offset: A number.

    Example:
        >>> import torch
        >>> from torchprox import prox
        >>> prox.Halfspace(torch.ones(2), 1.0)(torch.tensor([2.0, 1.5]))
        tensor([0.7500, 0.2500])
    """

    _derives = True

    def __init__(self, normal: Any, offset: Any = 0.0) -> None:
        super().__init__(normal, offset)

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        normal, offset = given
        length = normal.norm()
        require((length > 0) & length.isfinite(), "Halfspace needs a finite, non-zero normal.")
        return [normal / length, offset / length]

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        normal, offset = self._like(x)
        if normal.shape != x.shape:
            raise ValueError(f"normal has shape {tuple(normal.shape)}, and x {tuple(x.shape)}.")
        return x - ((normal.conj() * x).real.sum() - offset).clamp_min(0) * normal

    def _on_batch(self, x: Tensor, step: Tensor) -> Tensor:
        normal, offset = self._like(x)
        if normal.shape not in (x.shape, x.shape[1:]):
            raise ValueError(f"normal has shape {tuple(normal.shape)}, and x {tuple(x.shape)}.")
        normals = as_rows(normal.expand_as(x))
        excess = ((normals.conj() * as_rows(x)).real.sum(1) - offset.flatten()).clamp_min(0)
        return x - (normals * (excess / normals.abs().square().sum(1))[:, None]).view(x.shape)


class Affine(Map):
    """The projection onto the set `matrix @ x.flatten() = target`.

    Use it for a few linear equalities. The constructor takes one SVD of the matrix, and a call
    returns::

        x - pinv(matrix) (matrix x - target)

    See Parikh and Boyd, https://web.stanford.edu/~boyd/papers/prox_algs.html.

    Args:
        matrix: A dense matrix with a column for each entry of `x`. Its rows may be dependent, but
            they must not contradict each other.
        target: A number for each row.

    Example:
        >>> import torch
        >>> from torchprox import prox
        >>> prox.Affine([[1.0, 1.0]], [1.0])(torch.tensor([0.5, 0.0]))
        tensor([0.7500, 0.2500])
    """

    _derives = True

    def __init__(self, matrix: Any, target: Any) -> None:
        narrow = any(getattr(value, "dtype", None) in _SINGLE for value in (matrix, target))
        self._eps = torch.finfo(torch.float32 if narrow else torch.float64).eps
        super().__init__(matrix, target)

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        matrix, target, eps = torch.atleast_2d(given[0]), given[1].reshape(-1), self._eps
        if matrix.ndim != 2 or len(matrix) != len(target):
            raise ValueError(
                f"Affine needs a target per row; got shapes {tuple(matrix.shape)} and "
                f"{tuple(target.shape)}."
            )
        dtype = torch.promote_types(matrix.dtype, target.dtype)
        matrix, target = matrix.to(dtype), target.to(dtype)
        left, values, right = linalg.svd(matrix.detach(), full_matrices=False)
        kept = values > eps * max(matrix.shape) * values[0]
        inside = left[:, kept].mH @ target
        miss = (left[:, kept] @ inside - target).norm()
        require(miss <= eps**0.5 * target.norm(), "Affine's equations have no solution.")
        rows, target = right[kept], inside / values[kept]
        if matrix.requires_grad:  # the SVD's own gradient fails where singular values repeat
            rows = (left[:, kept] / values[kept]).mH @ matrix
            whiten = linalg.inv(linalg.cholesky(rows @ rows.mH))
            rows, target = whiten @ rows, whiten @ target
        return [rows, target]

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        rows, target = self._for_size(x, x.numel())
        return x - ((rows @ x.reshape(-1) - target) @ rows.conj()).view(x.shape)

    def _on_batch(self, x: Tensor, step: Tensor) -> Tensor:
        rows, target = self._for_size(x, x[0].numel())
        return x - ((as_rows(x) @ rows.T - target) @ rows.conj()).view(x.shape)

    def _for_size(self, x: Tensor, size: int) -> list[Tensor]:
        rows, target = self._like(x)
        if rows.shape[1] != size:
            raise ValueError(f"matrix has {rows.shape[1]} columns, and x {size} entries.")
        return [rows.to(x.dtype), target]
