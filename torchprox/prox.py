"""Projections and proximal maps.

Each is callable as `p(x, step)`, and returns the minimiser over y of `r(y) + |y - x|^2 / (2 step)`
for its function r; `p.value(x)` is r(x), taken as 0 for a set. Solvers accept any callable of that
form. A parameter may be a number or a tensor, and follows `x` to its device and dtype.

Example:
    >>> import torch
    >>> from torchprox import prox
    >>> prox.L1(1.0)(torch.tensor([3.0, 0.5]), 1.0)
    tensor([2., 0.])
    >>> prox.Simplex()(torch.tensor([1.0, 1.0]), 1.0)
    tensor([0.5000, 0.5000])
"""

import math
from typing import Any

import torch
from torch import Tensor

__all__ = [
    "L1",
    "Affine",
    "Ball",
    "Box",
    "GroupL1",
    "Halfspace",
    "L1Ball",
    "NuclearNorm",
    "Simplex",
]


class _Map:
    """Keeps the parameters, with a copy for each device and dtype that they are used on."""

    _is_resolvent = True  # tells `find_zero`

    def __init__(self, *parameters: Any) -> None:
        self._parameters = [_on_host(parameter) for parameter in parameters]
        self._copies: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}

    def _like(self, x: Tensor) -> list[Tensor]:
        if not isinstance(x, Tensor):
            raise TypeError(f"{type(self).__name__} acts on one tensor; got {type(x).__name__}.")
        if not (x.is_floating_point() or x.is_complex()):
            raise TypeError(f"{type(self).__name__} needs a floating-point tensor; got {x.dtype}.")
        key = x.device, x.dtype
        if key not in self._copies:
            self._copies[key] = [p.to(x.dtype).to(x.device) for p in self._parameters]
        return self._copies[key]

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(())


def _on_host(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().cpu().double()
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def _require(condition: Tensor, message: str) -> None:
    if not condition.all():
        raise ValueError(message)


def _length(x: Tensor, dim: int | None) -> Tensor:
    return torch.linalg.vector_norm(x, dim=dim, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)


def _inverse_length(x: Tensor, dim: int | None) -> Tensor:
    """On slices as short as a pixel's gradient, `vector_norm` is many times slower than this."""
    if dim is None or not 0 < x.size(dim) <= 4 or x.dtype not in (torch.float32, torch.float64):
        return _length(x, dim).reciprocal()
    first, *others = x.split(1, dim)
    squares = first * first
    for part in others:
        squares.addcmul_(part, part)
    return squares.clamp_min_(torch.finfo(x.dtype).tiny).rsqrt()


def _per_slice(sizes: Tensor, x: Tensor, dim: int | None) -> Tensor:
    """One number, or one per slice along `dim`, made to broadcast against `x`."""
    return sizes.unsqueeze(dim) if dim is not None and 0 < sizes.ndim == x.ndim - 1 else sizes


def _totals(sizes: Tensor, x: Tensor, dim: int | None, name: str) -> Tensor:
    """`_per_slice`, refusing sizes that would vary within a slice."""
    if not sizes.ndim:
        return sizes
    shape = [1 if dim is None or axis == dim % x.ndim else n for axis, n in enumerate(x.shape)]
    try:
        return _per_slice(sizes, x, dim).expand(shape)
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


class Box(_Map):
    """The set `lower <= x <= upper`. A side that is None is infinite."""

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__(
            -math.inf if lower is None else lower, math.inf if upper is None else upper
        )
        self.lower, self.upper = self._parameters
        _require(self.lower <= self.upper, "Box needs lower <= upper, and no NaN.")

    def __call__(self, x: Tensor, step: float = 1.0) -> Tensor:
        return torch.clamp(x, *self._like(x))


class Ball(_Map):
    """The Euclidean ball `|x - center| <= radius`; with `dim`, one ball per slice along it."""

    def __init__(self, radius: Any = 1.0, center: Any = 0.0, *, dim: int | None = None) -> None:
        super().__init__(radius, center)
        self._dim = dim
        _require(self._parameters[0] >= 0, "Ball needs radius >= 0.")
        self._centered = not self._parameters[1].any()

    def __call__(self, x: Tensor, step: float = 1.0) -> Tensor:
        radius, center = self._like(x)
        offset = x if self._centered else x - center
        shrink = (_per_slice(radius, x, self._dim) * _inverse_length(offset, self._dim)).clamp_max_(
            1
        )
        return offset * shrink if self._centered else torch.addcmul(center, offset, shrink)


class Simplex(_Map):
    """The set `x >= 0`, `x.sum() = total`; with `dim`, one simplex per slice along it.

    `total` may then have an entry for each slice.
    """

    def __init__(self, total: Any = 1.0, *, dim: int | None = None) -> None:
        super().__init__(total)
        self._dim, (total,) = dim, self._parameters
        _require((total > 0) & total.isfinite(), "Simplex's total must be finite and > 0.")

    def __call__(self, x: Tensor, step: float = 1.0) -> Tensor:
        return _onto_simplex(x, _totals(self._like(x)[0], x, self._dim, "total"), self._dim)


class L1Ball(_Map):
    """The set `x.abs().sum() <= radius`; with `dim`, one ball per slice along it."""

    def __init__(self, radius: Any = 1.0, *, dim: int | None = None) -> None:
        super().__init__(radius)
        self._dim = dim
        _require(self._parameters[0] >= 0, "L1Ball needs radius >= 0.")

    def __call__(self, x: Tensor, step: float = 1.0) -> Tensor:
        radius, sizes = _totals(self._like(x)[0].real, x, self._dim, "radius"), x.abs()
        inside = sizes.sum(self._dim, keepdim=True) <= radius
        return torch.where(inside, x, x.sgn() * _onto_simplex(sizes, radius, self._dim))


class Halfspace(_Map):
    """The set `<normal, x> <= offset`."""

    def __init__(self, normal: Any, offset: Any = 0.0) -> None:
        normal, offset = _on_host(normal), _on_host(offset)
        length = normal.norm()
        _require((length > 0) & length.isfinite(), "Halfspace needs a finite, non-zero normal.")
        super().__init__(normal / length, offset / length)

    def __call__(self, x: Tensor, step: float = 1.0) -> Tensor:
        normal, offset = self._like(x)
        if normal.shape != x.shape:
            raise ValueError(f"normal has shape {tuple(normal.shape)}, and x {tuple(x.shape)}.")
        return x - ((normal * x).sum() - offset).clamp_min(0) * normal


class Affine(_Map):
    """The set `matrix @ x.flatten() = target`. Rows may be dependent, but not contradictory."""

    def __init__(self, matrix: Any, target: Any) -> None:
        narrow = any(getattr(value, "dtype", None) == torch.float32 for value in (matrix, target))
        eps = torch.finfo(torch.float32 if narrow else torch.float64).eps
        matrix, target = torch.atleast_2d(_on_host(matrix)), _on_host(target).reshape(-1)
        if matrix.ndim != 2 or len(matrix) != len(target):
            raise ValueError(
                f"Affine needs a target per row; got shapes {tuple(matrix.shape)} and "
                f"{tuple(target.shape)}."
            )
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        kept = values > eps * max(matrix.shape) * values[0]
        inside = left[:, kept].T @ target
        miss = (left[:, kept] @ inside - target).norm()
        _require(miss <= eps**0.5 * target.norm(), "Affine's equations have no solution.")
        super().__init__(right[kept], inside / values[kept])

    def __call__(self, x: Tensor, step: float = 1.0) -> Tensor:
        rows, target = self._like(x)
        if rows.shape[1] != x.numel():
            raise ValueError(f"matrix has {rows.shape[1]} columns, and x {x.numel()} entries.")
        return x - ((rows @ x.reshape(-1) - target) @ rows).view(x.shape)


class L1(_Map):
    """The function `(weight * |x|).sum()`."""

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight)
        _require(self._parameters[0] >= 0, "L1 needs weight >= 0.")

    def __call__(self, x: Tensor, step: float = 1.0) -> Tensor:
        threshold = step * self._like(x)[0]
        return x - torch.clamp(x, -threshold, threshold)

    def value(self, x: Tensor) -> Tensor:
        return (self._like(x)[0] * x.abs()).sum()


class GroupL1(_Map):
    """`weight` times the sum of the Euclidean norms of the slices along `dim`."""

    def __init__(self, weight: Any = 1.0, dim: int = -1) -> None:
        super().__init__(weight)
        self._dim = dim
        _require(self._parameters[0] >= 0, "GroupL1 needs weight >= 0.")

    def __call__(self, x: Tensor, step: float = 1.0) -> Tensor:
        threshold = step * self._weight(x)
        return x * (1 - threshold * _inverse_length(x, self._dim)).clamp_min(0)

    def value(self, x: Tensor) -> Tensor:
        return (self._weight(x) * _length(x, self._dim)).sum()

    def _weight(self, x: Tensor) -> Tensor:
        return _per_slice(self._like(x)[0], x, self._dim)


class NuclearNorm(_Map):
    """`weight` times the sum of a matrix's singular values, which favours a low rank.

    Leading dimensions count matrices, and `weight` may have an entry for each.
    """

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight)
        _require(self._parameters[0] >= 0, "NuclearNorm needs weight >= 0.")

    def __call__(self, x: Tensor, step: float = 1.0) -> Tensor:
        threshold = step * self._weight(x)
        left, values, right = torch.linalg.svd(self._factorable(x), full_matrices=False)
        image = (left * (values - threshold).clamp_min(0).unsqueeze(-2)) @ right
        return image.to(x.dtype) + 0 * x  # NaN stays NaN, for a solver to reject

    def value(self, x: Tensor) -> Tensor:
        weight = self._weight(x)
        return (weight * torch.linalg.svdvals(self._factorable(x))).sum() + 0 * x.abs().sum()

    def _weight(self, x: Tensor) -> Tensor:
        weight = self._like(x)[0].real
        if x.ndim < 2 or weight.ndim > x.ndim - 2:
            raise ValueError(
                "NuclearNorm needs a matrix or a stack of them, with at most one weight for each; "
                f"got x of shape {tuple(x.shape)} and weight of shape {tuple(weight.shape)}."
            )
        return weight.unsqueeze(-1)

    @staticmethod
    def _factorable(x: Tensor) -> Tensor:
        """The SVD takes neither 16-bit types nor NaN."""
        return torch.where(x.isfinite(), x, 0).to(torch.promote_types(x.dtype, torch.float32))
