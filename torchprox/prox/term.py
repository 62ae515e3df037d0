"""The one adapter between a user's proximal maps and the flat vectors that methods see."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchprox.core.distributed import is_dtensor
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.rows import Rows
from torchprox.core.space import Box
from torchprox.core.torch_private import pytree
from torchprox.numerics.stacks import probe_like
from torchprox.prox.base import Map, clip

_PROBE_STEPS = 1e-3, 1e3  # a map that gives the same at both step sizes is taken for a projection


class Term:
    """The function r behind one player's maps and bounds.

    A point is a matrix with a row for each problem, or for one problem it may be a vector. A step
    is a number, a column, or for `entrywise` maps a tensor shaped like the point.

    Args:
        prox: One map for every tensor, or maps and None that are structured like the variables.
        whole: Whether a map of the user's takes the whole structure, and not each tensor.

    Attributes:
        free: Whether there is neither a map nor a bound.
        entrywise: Whether each entry is mapped by itself, and so may have its own step.
    """

    def __init__(
        self,
        rows: Rows,
        prox: Any = None,
        bounds: Any = None,
        *,
        whole: bool = False,
        name: str = "prox",
    ) -> None:
        self.rows, self.name, space = rows, name, rows.space
        self._whole = whole and prox is not None and not isinstance(prox, Map)
        self.maps = [prox] if self._whole else space.leaves_of(prox, name, broadcast=True)
        self._given = given = [item for item in self.maps if item is not None]
        for item in given:
            if not callable(item):
                raise TypeError(
                    f"{name} must be callable as p(x, step), or None; got {type(item).__name__}."
                )
            if isinstance(item, Map) and item._is_learned:
                item._read()  # which checks the present values
        self.free = bounds is None and not given
        self.entrywise = all(
            item is None or (vars(type(item)).get("_entrywise", False) and not tensor.is_complex())
            for item, tensor in zip(self.maps, space.tensors)
        )
        # The package's own maps leave their argument alone, so they need no copy of it.
        own = type(self.maps[0]).__module__.startswith(__package__)
        self._direct = own and [tensor.dtype for tensor in space.tensors] == [space.dtype]
        self.box: Box | None = None
        if bounds is not None:
            lower, upper = map(self.spread, space.sides_of(bounds), ("lower", "upper"))
            self.box = lower, upper

    def spread(self, value: Any, name: str) -> Tensor:
        """A bound, with an entry for each of a point's."""
        rows = self.rows.from_user(value, name, broadcast=True)
        return rows if self.rows.batched else rows[0]

    def __call__(self, x: Tensor, step: Tensor | float) -> Tensor:
        """The minimiser of `r(y) + |y - x|^2 / (2 step)`. Differentiable if the maps are."""
        if self._given:
            points = self._arguments(x)
            images = list(map(self._image, self.maps, points, self._steps(step, points)))
            if not self._direct:
                image = images[0] if self._whole else self.rows.space.nest(images)
                images = [self.rows.from_user(image, f"The result of {self.name}")]
            x = images[0].reshape(x.shape)
        return x if self.box is None else clip(x, *self.box)

    def nearest(self, x: Tensor) -> Tensor:
        """The nearest point at which r is finite."""
        return self(x, torch.finfo(x.dtype).tiny ** 0.5)

    def value(self, x: Tensor) -> float:
        """r for one problem, as far as the maps tell."""
        pairs = zip(self.maps, self._arguments(x))
        return sum((float(item.value(own)) for item, own in pairs if hasattr(item, "value")), 0.0)

    def values(self, x: Tensor) -> Tensor:
        """The same for each row, with its graph."""
        rows, total = self.rows, x.new_zeros(len(x))
        for item, point in zip(self.maps, self._arguments(x)):
            if hasattr(item, "value"):
                own = getattr(item, "_batch_values", item.value) if rows.batched else item.value
                if isinstance(value := own(point), Tensor) or value:  # a set may return a plain 0
                    total = total + rows.values(value, "A prox's value")
        return total

    @functools.cached_property
    @torch.no_grad()
    def valued(self) -> bool:
        """Whether `value` is all of r. A map that ignores its step is a projection."""
        for index, item in enumerate(self.maps):
            if item is not None and not hasattr(item, "value"):
                probe = self.rows.start.nan_to_num(0.0, 0.0, 0.0) + probe_like(self.rows.start)
                images = []
                for step in _PROBE_STEPS:
                    points = self._arguments(probe)
                    image = self._image(item, points[index], self._steps(step, points)[index])
                    images.append(map(torch.as_tensor, pytree.tree_leaves(image)))
                if not all(map(torch.equal, *images)):
                    return False
        return True

    def _arguments(self, x: Tensor) -> list[Any]:
        if self._direct:
            tensor = self.rows.space.tensors[0]
            return [x.reshape(tensor.shape).to(tensor.dtype)]
        return [self.rows.to_user(x)] if self._whole else self.rows.split(x)

    def _steps(self, step: Tensor | float, points: list[Any]) -> list[Any]:
        if isinstance(step, Tensor) and step.numel() > self.rows.count:
            return [own.real for own in self._arguments(step)]
        if not self.rows.batched:
            return [step.item() if isinstance(step, Tensor) else step] * len(points)
        column = step if isinstance(step, Tensor) else torch.full_like(self.rows.start[:, 0], step)
        firsts = [pytree.tree_leaves(point)[0] for point in points]
        return [column.to(x.real.dtype).view(-1, *[1] * (x.ndim - 1)) for x in firsts]

    def _image(self, item: Any, point: Any, step: Any) -> Any:
        if item is None:
            return point
        image = (getattr(item, "_on_batch", item) if self.rows.batched else item)(point, step)
        if isinstance(point, Tensor) and getattr(image, "shape", point.shape) != point.shape:
            raise ValueError(
                f"{self.name} returned shape {tuple(image.shape)} for a tensor of shape "
                f"{tuple(point.shape)}."
            )
        if not self._direct and _tracked(point) and not _tracked(image):
            raise ValueError(
                "With batched=True or differentiable=True, a prox must be torch code that autograd "
                "can follow, without detach(), numpy() or no_grad()."
            )
        return image


class CompositeOracle(Oracle):
    """The value of f + r, with the gradient of f alone."""

    def __init__(self, oracle: Oracle, term: Term) -> None:
        super().__init__(oracle.space, oracle.meter)
        self._oracle, self._term = oracle, term

    def evaluate(self, x: Tensor) -> Sample:
        sample = self._oracle.evaluate(x)
        self.eps = self._oracle.eps
        return sample._replace(value=sample.value + self._term.value(x))


def _tracked(value: Any) -> bool:
    return any(getattr(leaf, "requires_grad", False) for leaf in pytree.tree_leaves(value))


def check_prox(prox: Any, parameters: list[Tensor]) -> None:
    if prox is None:
        return
    if not callable(prox):
        raise TypeError(f"prox must be a proximal map p(x, step), or None; got {prox!r}.")
    if any(is_dtensor(parameter) or parameter.is_complex() for parameter in parameters):
        raise ValueError("prox needs real parameters that are not sharded.")
