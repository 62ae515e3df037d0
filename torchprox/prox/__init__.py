"""Projections and proximal maps.

A proximal map gives a solver a constraint or a nonsmooth term r. It is called as `p(x, step)`, and
returns::

    the y that minimises  r(y) + |y - x|^2 / (2 step)

For a set, r is 0 inside and infinite outside, so the map is the projection and ignores `step`.
`p.value(x)` is r(x), and is always 0 for a set. Solvers also accept any callable of your own with
that form. A map's parameters may be numbers or tensors, and follow `x` to its device and dtype.

Parikh and Boyd derive these maps in chapter 6 of *Proximal Algorithms*,
https://web.stanford.edu/~boyd/papers/prox_algs.html.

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

from torchprox.numerics import linalg
from torchprox.prox.tracking import PHASE, Phase, clip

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

_SHORT_SLICE = 4  # entries, up to which adding squares by hand is faster than `vector_norm`


class _Map:
    """Keeps the parameters, with a copy for each device and dtype that they are used on.

    A differentiable solve reads again those that require a gradient, and follows their graph.
    """

    _is_resolvent = True  # tells `find_zero`
    _dim: int | None = None

    def __init__(self, *given: Any) -> None:
        self._given = [x if isinstance(x, Tensor) else _on_host(x) for x in given]
        self._read(None)

    def __getstate__(self) -> dict[str, Any]:
        """A graph can be neither copied nor pickled."""
        given = [x if x.is_leaf else x.detach() for x in self._given]
        return {**vars(self), "_given": given, "_phase": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release kept only `_parameters`, and a `Simplex` kept `_total` instead."""
        if "_total" in state:
            state = {**state, "_parameters": [_on_host(state["_total"])], "_copies": {}}
        vars(self).update({"_given": state["_parameters"], "_phase": None, **state})

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        """Check the constructor's arguments, and return the parameters that a call uses."""
        return list(given)

    def _read(self, phase: Phase | None) -> None:
        self._parameters = self._prepare(*map(_on_host, self._given))
        self._copies: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
        self._phase = phase

    def _present(self) -> list[Tensor]:
        """The parameters, on the host."""
        if (phase := PHASE.get()) is not None and any(x.requires_grad for x in self._given):
            if phase.attached and torch.is_grad_enabled():
                return self._prepare(*(x.cpu().double() for x in self._given))
            if phase is not self._phase:
                self._read(phase)
        return self._parameters

    def _like(self, x: Tensor) -> list[Tensor]:
        if not isinstance(x, Tensor):
            raise TypeError(f"{type(self).__name__} acts on one tensor; got {type(x).__name__}.")
        if not (x.is_floating_point() or x.is_complex()):
            raise TypeError(f"{type(self).__name__} needs a floating-point tensor; got {x.dtype}.")
        key, present = (x.device, x.dtype), self._present()
        copies = self._copies if present is self._parameters else {}
        if key not in copies:
            copies[key] = [p.to(x.dtype).to(x.device) for p in present]
        return copies[key]

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        """Return the image of `x` as a new tensor. A projection ignores `step`."""
        raise NotImplementedError

    def value(self, x: Tensor) -> Tensor:
        """Return the function's value at `x` as a scalar tensor. For a set it is always 0."""
        return x.new_zeros(()) if (terms := self._terms(x)) is None else terms.sum()

    def _terms(self, x: Tensor) -> Tensor | None:
        """What `value` adds up; None for a set."""
        return None

    # For `batched=True`, where the first dimension counts problems and `step` is a tensor.

    def _on_batch(self, x: Tensor, step: Tensor) -> Tensor:
        if self._dim is not None and self._dim % x.ndim == 0:
            raise ValueError(
                f"With batched=True, {type(self).__name__}'s dim cannot be the first, which counts "
                "the problems."
            )
        return self(x, step)

    def _batch_values(self, x: Tensor) -> Tensor:
        terms = self._terms(x)
        return x.real.new_zeros(len(x)) if terms is None else _flat(terms).sum(1)


def _on_host(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().cpu().double()
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def _flat(x: Tensor) -> Tensor:
    return x.reshape(len(x), -1)


def _require(condition: Tensor, message: str) -> None:
    if not condition.all():
        raise ValueError(message)


def _length(x: Tensor, dim: int | None) -> Tensor:
    return torch.linalg.vector_norm(x, dim=dim, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)


def _inverse_length(x: Tensor, dim: int | None) -> Tensor:
    """On slices as short as a pixel's gradient, `vector_norm` is many times slower than this."""
    if (
        dim is None
        or not 0 < x.size(dim) <= _SHORT_SLICE
        or x.dtype not in (torch.float32, torch.float64)
    ):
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

    _entrywise = True

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__(
            -math.inf if lower is None else lower, math.inf if upper is None else upper
        )

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        _require(given[0] <= given[1], "Box needs lower <= upper, and no NaN.")
        return list(given)

    @property
    def lower(self) -> Tensor:
        """The lower bound, as a float64 tensor on the CPU."""
        return self._present()[0]

    @property
    def upper(self) -> Tensor:
        """The upper bound, as a float64 tensor on the CPU."""
        return self._present()[1]

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        return clip(x, *self._like(x))


class _Sized(_Map):
    """A map whose first parameter is a radius or a weight."""

    _size = "weight"

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        _require(given[0] >= 0, f"{type(self).__name__} needs {self._size} >= 0.")
        return list(given)


class _SlicedSet(_Sized):
    """A set that holds all of x, or each slice along `dim`. In a batch, all of each problem's x."""

    _size = "radius"

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        return self._project(x, self._dim, *self._like(x))

    def _on_batch(self, x: Tensor, step: Tensor) -> Tensor:
        if self._dim is not None:
            return super()._on_batch(x, step)
        size, *centers = self._like(x)
        flat_centers = (_flat(center.expand_as(x)) for center in centers)
        return self._project(_flat(x), 1, size.reshape(-1, 1), *flat_centers).view(x.shape)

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
        shrink = (_per_slice(radius, x, dim) * _inverse_length(offset, dim)).clamp_max_(1)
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

    def __init__(self, total: Any = 1.0, *, dim: int | None = None) -> None:
        super().__init__(total)
        self._dim = dim

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        _require((given[0] > 0) & given[0].isfinite(), "Simplex's total must be finite and > 0.")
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
        radius, sizes = _totals(parameters[0].real, x, dim, "radius"), x.abs()
        inside = sizes.sum(dim, keepdim=True) <= radius
        return torch.where(inside, x, x.sgn() * _onto_simplex(sizes, radius, dim))


class Halfspace(_Map):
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

    def __init__(self, normal: Any, offset: Any = 0.0) -> None:
        super().__init__(normal, offset)

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        normal, offset = given
        length = normal.norm()
        _require((length > 0) & length.isfinite(), "Halfspace needs a finite, non-zero normal.")
        return [normal / length, offset / length]

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        normal, offset = self._like(x)
        if normal.shape != x.shape:
            raise ValueError(f"normal has shape {tuple(normal.shape)}, and x {tuple(x.shape)}.")
        return x - ((normal * x).sum() - offset).clamp_min(0) * normal

    def _on_batch(self, x: Tensor, step: Tensor) -> Tensor:
        normal, offset = self._like(x)
        if normal.shape not in (x.shape, x.shape[1:]):
            raise ValueError(f"normal has shape {tuple(normal.shape)}, and x {tuple(x.shape)}.")
        normals = _flat(normal.expand_as(x))
        excess = ((normals * _flat(x)).sum(1) - offset.flatten()).clamp_min(0)
        return x - (normals * (excess / normals.square().sum(1))[:, None]).view(x.shape)


class Affine(_Map):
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

    def __init__(self, matrix: Any, target: Any) -> None:
        narrow = any(getattr(value, "dtype", None) == torch.float32 for value in (matrix, target))
        self._eps = torch.finfo(torch.float32 if narrow else torch.float64).eps
        super().__init__(matrix, target)

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        matrix, target, eps = torch.atleast_2d(given[0]), given[1].reshape(-1), self._eps
        if matrix.ndim != 2 or len(matrix) != len(target):
            raise ValueError(
                f"Affine needs a target per row; got shapes {tuple(matrix.shape)} and "
                f"{tuple(target.shape)}."
            )
        left, values, right = linalg.svd(matrix.detach(), full_matrices=False)
        kept = values > eps * max(matrix.shape) * values[0]
        inside = left[:, kept].T @ target
        miss = (left[:, kept] @ inside - target).norm()
        _require(miss <= eps**0.5 * target.norm(), "Affine's equations have no solution.")
        rows, target = right[kept], inside / values[kept]
        if matrix.requires_grad:  # the SVD's own gradient fails where singular values repeat
            rows = (left[:, kept] / values[kept]).T @ matrix
            whiten = linalg.inv(linalg.cholesky(rows @ rows.T))
            rows, target = whiten @ rows, whiten @ target
        return [rows, target]

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        rows, target = self._for_size(x, x.numel())
        return x - ((rows @ x.reshape(-1) - target) @ rows).view(x.shape)

    def _on_batch(self, x: Tensor, step: Tensor) -> Tensor:
        rows, target = self._for_size(x, x[0].numel())
        return x - ((_flat(x) @ rows.T - target) @ rows).view(x.shape)

    def _for_size(self, x: Tensor, size: int) -> list[Tensor]:
        rows, target = self._like(x)
        if rows.shape[1] != size:
            raise ValueError(f"matrix has {rows.shape[1]} columns, and x {size} entries.")
        return [rows, target]


class L1(_Sized):
    """The proximal map of `(weight * x.abs()).sum()`, which is known as soft thresholding.

    Use it for a lasso penalty: it sets small entries to exactly zero. A call returns::

        sign(x) max(|x| - step weight, 0)

    See Parikh and Boyd, https://web.stanford.edu/~boyd/papers/prox_algs.html.

    Args:
        weight: A number that is not negative, or a tensor of them that broadcasts against `x`.

    Example:
        >>> import torch
        >>> from torchprox import prox
        >>> prox.L1(2.0)(torch.tensor([3.0, -0.5]), 0.5)
        tensor([2., 0.])
    """

    _entrywise = True

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight)

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        threshold = step * self._like(x)[0]
        return x - clip(x, -threshold, threshold)

    def _terms(self, x: Tensor) -> Tensor:
        return self._like(x)[0] * x.abs()


class GroupL1(_Sized):
    """The proximal map of `(weight * x.norm(dim=dim)).sum()`, the group lasso penalty.

    Use it to set whole groups to zero, such as the rows of a layer's weight. For each slice g along
    `dim`, a call returns::

        g max(1 - step weight / |g|, 0)

    See Parikh and Boyd, https://web.stanford.edu/~boyd/papers/prox_algs.html.

    Args:
        weight: A number that is not negative, or one for each group.
        dim: The dimension along which the entries of one group lie.

    Example:
        >>> import torch
        >>> from torchprox import prox
        >>> prox.GroupL1(1.0)(torch.tensor([[3.0, 4.0], [0.3, 0.4]]), 1.0)
        tensor([[2.4000, 3.2000],
                [0.0000, 0.0000]])
    """

    def __init__(self, weight: Any = 1.0, dim: int = -1) -> None:
        super().__init__(weight)
        self._dim = dim

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        threshold = step * self._weight(x)
        return x * (1 - threshold * _inverse_length(x, self._dim)).clamp_min(0)

    def _terms(self, x: Tensor) -> Tensor:
        return self._weight(x) * _length(x, self._dim)

    def _weight(self, x: Tensor) -> Tensor:
        return _per_slice(self._like(x)[0], x, self._dim)


class NuclearNorm(_Sized):
    """The proximal map of `weight` times the sum of a matrix's singular values.

    Use it to favour a low rank. The last two dimensions of `x` are a matrix, and any others count
    matrices. A call takes the SVD `U diag(s) V'` of each, and returns::

        U diag(max(s - step weight, 0)) V'

    See Parikh and Boyd, https://web.stanford.edu/~boyd/papers/prox_algs.html.

    Args:
        weight: A number that is not negative, or one for each matrix.

    Example:
        >>> import torch
        >>> from torchprox import prox
        >>> x = torch.tensor([[3.0, 0.0], [0.0, 0.5]])
        >>> torch.linalg.svdvals(prox.NuclearNorm(1.0)(x, 1.0))
        tensor([2., 0.])
    """

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight)

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        threshold = step * self._weight(x)
        left, values, right = linalg.svd(self._factorable(x), full_matrices=False)
        image = (left * (values - threshold).clamp_min(0).unsqueeze(-2)) @ right
        return image.to(x.dtype) + 0 * x  # NaN stays NaN, for a solver to reject

    def _on_batch(self, x: Tensor, step: Tensor) -> Tensor:
        if x.ndim < 3:
            raise ValueError("With batched=True, NuclearNorm needs a matrix for each problem.")
        return self(x, step.squeeze(-1))

    def _terms(self, x: Tensor) -> Tensor:
        weighted = self._weight(x) * linalg.svdvals(self._factorable(x))
        return weighted.sum(-1) + 0 * x.abs().sum((-2, -1))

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
