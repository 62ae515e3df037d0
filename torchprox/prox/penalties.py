"""The proximal maps of convex functions that are not sets."""

from typing import Any

import torch
from torch import Tensor

from torchprox.numerics import linalg
from torchprox.prox.base import Map, Sized, clip, inverse_length, per_slice, slice_length
from torchprox.prox.sets import Ball


class L1(Sized):
    """The proximal map of `(weight * x.abs()).sum()`, which is known as soft thresholding.

    Use it for a lasso penalty: it sets small entries to exactly zero. A call returns::

        sign(x) max(|x| - step weight, 0)

    A complex entry keeps its phase. See Parikh and Boyd,
    https://web.stanford.edu/~boyd/papers/prox_algs.html.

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
        if x.is_complex():
            return x * (
                1 - threshold / x.abs().clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
            ).clamp_min(0)
        return x - clip(x, -threshold, threshold)

    def _terms(self, x: Tensor) -> Tensor:
        return self._like(x)[0] * x.abs()

    def _dual_set(self, scale: float) -> Map:
        return _Moduli(self._given[0] / scale)


class _Moduli(Sized):
    """The projection onto `x.abs() <= weight`."""

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        limit = self._like(x)[0]
        if not x.is_complex():
            return clip(x, -limit, limit)
        return x * (limit * inverse_length(x.unsqueeze(0), 0)[0]).clamp_max(1)


class GroupL1(Sized):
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
        return x * (1 - threshold * inverse_length(x, self._dim)).clamp_min(0)

    def _terms(self, x: Tensor) -> Tensor:
        return self._weight(x) * slice_length(x, self._dim)

    def _dual_set(self, scale: float) -> Map:
        return Ball(self._given[0] / scale, dim=self._dim)

    def _weight(self, x: Tensor) -> Tensor:
        return per_slice(self._like(x)[0], x, self._dim)


class NuclearNorm(Sized):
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
        weight = self._like(x)[0]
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


class Hinge(Sized):
    """The proximal map of `(weight * (1 - x).clamp_min(0)).sum()`, the hinge loss.

    Use it for a support vector machine, with `x` for the labels times the scores. A call returns::

        x + min(max(1 - x, 0), step weight)

    Args:
        weight: A number that is not negative, or a tensor of them that broadcasts against `x`.

    Example:
        >>> import torch
        >>> from torchprox import prox
        >>> prox.Hinge()(torch.tensor([-1.0, 0.8, 3.0]), 0.5)
        tensor([-0.5000,  1.0000,  3.0000])
    """

    _entrywise = _is_ordered = True

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight)

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        return clip(torch.ones_like(x), x, x + step * self._like(x)[0])

    def _terms(self, x: Tensor) -> Tensor:
        return self._like(x)[0] * (1 - x).clamp_min(0)


class Poisson(Sized):
    """The proximal map of `(x - counts * x.log()).sum()` on `x >= 0`.

    That is the negative log-likelihood of Poisson counts with the means `x`, up to a constant. Use
    it for images of few photons. With `y = x - step`, a call returns::

        (y + sqrt(y^2 + 4 step counts)) / 2

    See Combettes and Pesquet, https://arxiv.org/abs/0912.3522.

    Args:
        counts: Numbers that are not negative, which broadcast against `x`.

    Example:
        >>> import torch
        >>> from torchprox import prox
        >>> prox.Poisson([2.0, 0.0])(torch.tensor([2.0, 0.5]), 1.0)
        tensor([2., 0.])
    """

    _entrywise = _is_ordered = True
    _size = "counts"

    def __init__(self, counts: Any) -> None:
        super().__init__(counts)

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        half, product = (x - step) / 2, step * self._like(x)[0]
        larger = half.abs() + (half.square() + product + torch.finfo(x.dtype).tiny).sqrt()
        return torch.where(half > 0, larger, product / larger)  # so that nothing cancels

    def _terms(self, x: Tensor) -> Tensor:
        counts = self._like(x)[0]
        return x - counts * torch.where(counts > 0, x, 1).clamp_min(0).log()
