"""What the package's proximal maps share: their parameters, and their form for a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.core.space import real_view

_SHORT_SLICE = 4  # entries, up to which adding squares by hand is faster than `vector_norm`


class Map:
    """Keeps the parameters, with a copy for each device and dtype that they are used on.

    One that requires a gradient is being learned. A call uses its present value, and follows its
    graph if `x` has one too.
    """

    _is_resolvent = True  # tells `find_zero`
    _dim: int | None = None
    _is_ordered = False  # whether it compares entries, and so refuses complex ones
    _derives = False  # whether `_prepare` returns other tensors than it is given
    _source: Sequence[Tensor] = ()  # what those were derived from

    def __init__(self, *given: Any) -> None:
        self._given = [x if isinstance(x, Tensor) else on_host(x) for x in given]
        self._read()

    def __getstate__(self) -> dict[str, Any]:
        """A graph can be neither copied nor pickled."""
        return {**vars(self), "_given": [x if x.is_leaf else x.detach() for x in self._given]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release kept only `_parameters`, and a `Simplex` kept `_total` instead."""
        if "_total" in state:
            state = {**state, "_parameters": [on_host(state["_total"])], "_copies": {}}
        vars(self).update({"_given": state["_parameters"], **state})

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        """Check the constructor's arguments, and return the parameters that a call uses."""
        return list(given)

    @property
    def _is_learned(self) -> bool:
        return any(x.requires_grad for x in self._given)

    def _read(self) -> None:
        given = [on_host(x) for x in self._given]
        self._parameters = self._prepare(*given)
        self._source = [x.clone() for x in given if self._derives and self._is_learned]
        self._copies: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}

    def _like(self, x: Tensor) -> list[Tensor]:
        """The parameters, on the device of `x` and in its dtype."""
        if not isinstance(x, Tensor):
            raise TypeError(f"{type(self).__name__} acts on one tensor; got {type(x).__name__}.")
        if not (x.is_floating_point() or x.is_complex()):
            raise TypeError(f"{type(self).__name__} needs a floating-point tensor; got {x.dtype}.")
        if x.is_complex() and self._is_ordered:
            raise TypeError(f"{type(self).__name__} needs real numbers, to order; got {x.dtype}.")
        key, learned = (x.device, x.dtype), self._is_learned
        attached = learned and x.requires_grad and torch.is_grad_enabled()
        if learned and self._derives:
            given = [_widened(p) for p in self._given]
            if attached:
                return [_beside(p, x) for p in self._prepare(*given)]
            if not (self._source and all(map(torch.equal, given, self._source))):
                self._read()
        if key not in self._copies:
            self._copies[key] = [_beside(p, x) for p in self._parameters]
        if self._derives or not learned:
            return self._copies[key]
        return [
            _beside(own if attached else own.detach(), x) if own.requires_grad else copy
            for own, copy in zip(self._given, self._copies[key])
        ]

    def __call__(self, x: Tensor, step: Any = 1.0) -> Tensor:
        """Return the image of `x` as a new tensor. A projection ignores `step`."""
        raise NotImplementedError

    def value(self, x: Tensor) -> Tensor:
        """Return the function's value at `x` as a scalar tensor. For a set it is always 0."""
        return x.real.new_zeros(()) if (terms := self._terms(x)) is None else terms.sum()

    def _terms(self, x: Tensor) -> Tensor | None:
        """What `value` adds up; None for a set."""
        return None

    @property
    def _is_set(self) -> bool:
        return type(self)._terms is Map._terms and type(self).__module__.startswith(__package__)

    def _dual_set(self, scale: float) -> "Map | None":
        """For a norm, the ball whose projection is its conjugate's map, shrunk by `scale`."""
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
        return x.real.new_zeros(len(x)) if terms is None else as_rows(terms).sum(1)


class Sized(Map):
    """A map whose first parameter is a radius or a weight."""

    _size = "weight"

    def _prepare(self, *given: Tensor) -> list[Tensor]:
        require(given[0] >= 0, f"{type(self).__name__} needs {self._size} >= 0.")
        return list(given)


def on_host(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return _widened(value.detach())
    dtype = torch.complex128 if np.iscomplexobj(value) else torch.float64
    return torch.as_tensor(value, dtype=dtype, device="cpu")


def _widened(x: Tensor) -> Tensor:
    return x.cpu().to(torch.promote_types(x.dtype, torch.float64))


def _beside(parameter: Tensor, x: Tensor) -> Tensor:
    """On the device of x and in its precision. A real parameter stays real."""
    if parameter.is_complex() and not x.is_complex():
        raise TypeError(f"A map with complex parameters needs a complex tensor; got {x.dtype}.")
    return parameter.to(x.dtype if parameter.is_complex() else x.dtype.to_real()).to(x.device)


def as_rows(x: Tensor) -> Tensor:
    return x.reshape(len(x), -1)


def require(condition: Tensor, message: str) -> None:
    if not condition.all():
        raise ValueError(message)


def slice_length(x: Tensor, dim: int | None) -> Tensor:
    return torch.linalg.vector_norm(x, dim=dim, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)


def inverse_length(x: Tensor, dim: int | None) -> Tensor:
    """On slices as short as a pixel's gradient, `vector_norm` is many times slower than this."""
    if (
        dim is None
        or not 0 < x.size(dim) <= _SHORT_SLICE
        or x.dtype.to_real() not in (torch.float32, torch.float64)
    ):
        return slice_length(x, dim).reciprocal()
    first, *others = real_view(x).split(1, dim % x.ndim)
    squares = first * first
    for part in others:
        squares.addcmul_(part, part)
    if x.is_complex():
        squares = torch.add(*squares.unbind(-1))
    squares.clamp_min_(torch.finfo(x.dtype).tiny)
    return squares.rsqrt() if squares.requires_grad else squares.rsqrt_()


def per_slice(sizes: Tensor, x: Tensor, dim: int | None) -> Tensor:
    """One number, or one per slice along `dim`, made to broadcast against `x`."""
    return sizes.unsqueeze(dim) if dim is not None and 0 < sizes.ndim == x.ndim - 1 else sizes


def clip(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`clamp`, whose own gradient reaches neither bound where the two are equal."""
    if x.requires_grad and torch.is_grad_enabled():
        return torch.where(x <= lower, lower, torch.where(x >= upper, upper, x))
    return torch.clamp(x, lower, upper)
