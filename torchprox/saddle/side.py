"""One player's constraint or nonsmooth term, in the units that a method works in."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchprox.core.rows import Rows
from torchprox.core.space import Box as Bounds
from torchprox.prox import Box
from torchprox.prox.flat import Conjugates
from torchprox.prox.term import Term


def term_of(rows: Rows, prox: Any, name: str) -> Term:
    """A user's map takes the whole structure, but one problem's lone tensor stands for its list."""
    start = rows.space.nest(rows.space.tensors)
    lone = isinstance(start, list) and len(start) == 1 and not rows.batched
    return Term(rows, prox, whole=not lone, name=name)


class Side:
    """For one problem or a batch.

    Attributes:
        free: Whether the player has no map.
        box: The bounds, if it is a `Box`.
        is_set: Whether the map is known to be a projection.
        separable: Whether the map acts entry by entry, and so takes a step size for each.
    """

    def __init__(self, term: Term, dtype: torch.dtype) -> None:
        self._term, self.space = term, term.rows.space
        self.free, self.separable = term.free, term.entrywise
        self.is_set = all(own is None or getattr(own, "_is_set", False) for own in term.maps)
        self._scale: Tensor | None = None
        self.box: Bounds | None = None
        if type(prox := term.maps[0]) is Box:
            lower, upper = (term.spread(own, term.name) for own in (prox.lower, prox.upper))
            self.box = lower.to(dtype), upper.to(dtype)
        self._given_box: Bounds | None = None

    @property
    def boxed(self) -> bool:
        """Whether the player has nothing but bounds, if that."""
        return self.free or self.box is not None

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        if self.boxed:
            return x if self.box is None else x.clamp(*self.box)
        if (scale := self._scale) is None:
            if type(only := self._term.maps[0]) is Conjugates and x.ndim == 1:  # spare the adapter
                return only(x, float(step))
            return self._term(x, step).to(x.dtype)
        return self._term(x * scale, step * scale.square()) / scale

    def proximal_gradient(self, x: Tensor, slope: Tensor, step: Tensor) -> Tensor:
        """`(x - prox(x - step slope)) / step`, which is zero just where `x` is optimal."""
        if self.free:
            return slope
        if self.box is not None:  # the same, without cancellation
            return slope.clamp((x - self.box[1]) / step, (x - self.box[0]) / step)
        return (x - self.prox(torch.addcmul(x, slope, step, value=-1), step)) / step

    def penalty(self, x: Tensor) -> float:
        """The value of the function behind the map, as far as the map tells."""
        return (
            0.0 if self.boxed else self._term.value(x if self._scale is None else x * self._scale)
        )

    def rescaled(self, scale: Tensor) -> "Side":
        """This side for the variable x / scale. It must be separable."""
        side = copy.copy(self)
        side._scale, side._given_box = scale, self.box
        side.box = self.box and (self.box[0] / scale, self.box[1] / scale)
        return side

    def to_user(self, x: Tensor, *, direction: bool = False) -> Any:
        """In the user's units, where rounding must not take an entry off its bound."""
        point = x if self._scale is None else x * self._scale
        if self.box and self._given_box and not direction:
            for bound, given in zip(self.box, self._given_box):
                point = torch.where(x == bound, given, point.clamp(*self._given_box))
        return self.space.to_user(point)
