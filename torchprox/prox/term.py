"""The function r behind the proximal maps of `minimize(prox=)`, on flat vectors."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox.core.distributed import is_dtensor
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.rows import PROBE_STEPS
from torchprox.core.space import Space

_LEAST_NORM = 1e-30  # keeps a zero direction from giving NaN


def check_prox(prox: Any, parameters: list[Tensor]) -> None:
    if prox is None:
        return
    if not callable(prox):
        raise TypeError(f"prox must be a proximal map p(x, step), or None; got {prox!r}.")
    if any(is_dtensor(parameter) or parameter.is_complex() for parameter in parameters):
        raise ValueError("prox needs real parameters that are not sharded.")


class ProxTerm:
    """One map, or None, for each variable; and a box, for maps that act entry by entry.

    Attributes:
        valued: Whether r's value is known. A map without `value` that does not depend on its step
            is a projection, whose value is 0.
    """

    def __init__(self, space: Space, prox: Any, box: tuple[Tensor, Tensor] | None) -> None:
        self._space, self.box = space, box
        self.maps = space.leaves_of(prox, "prox", broadcast=True)
        for item in self.maps:
            if item is not None and not callable(item):
                raise TypeError(
                    "prox must be callable as p(x, step), or hold such a map or None for each "
                    f"tensor of x0; got {type(item).__name__}."
                )
        probes = space.unflatten(space.gather() + space.random(0))
        self.valued = all(
            item is None
            or hasattr(item, "value")
            or torch.equal(*(self._image(item, probe.clone(), step) for step in PROBE_STEPS))
            for item, probe in zip(self.maps, probes)
        )

    @staticmethod
    def _image(item: Any, tensor: Tensor, step: float) -> Tensor:
        image = tensor if item is None else torch.as_tensor(item(tensor, step))
        if image.shape != tensor.shape:
            raise ValueError(
                f"prox returned shape {tuple(image.shape)} for a tensor of shape "
                f"{tuple(tensor.shape)}."
            )
        return image

    def __call__(self, x: Tensor, step: float) -> Tensor:
        """The minimiser of `r(y) + |y - x|^2 / (2 step)`. Differentiable if the maps are."""
        space = self._space
        images = [self._image(*pair, step) for pair in zip(self.maps, space.unflatten(x))]
        reals = [torch.view_as_real(image) if image.is_complex() else image for image in images]
        pieces = [real.to(space.device, space.dtype).flatten() for real in reals]
        point = pieces[0] if len(pieces) == 1 else torch.cat(pieces)
        return point if self.box is None else point.clamp(*self.box)

    def nearest(self, x: Tensor) -> Tensor:
        """The nearest point at which r is finite."""
        return self(x, math.sqrt(torch.finfo(self._space.dtype).tiny))

    def value(self, x: Tensor) -> float:
        pairs = zip(self.maps, self._space.unflatten(x))
        return sum((float(item.value(t)) for item, t in pairs if hasattr(item, "value")), 0.0)

    def derivatives(self, x: Tensor, step: float, directions: Tensor) -> Tensor:
        """The map's derivative at `x` along each of a stack. Its Jacobian is symmetric."""
        try:
            with torch.enable_grad():
                leaf = x.detach().requires_grad_()
                image = self(leaf, step)
            (rows,) = torch.autograd.grad(image, leaf, directions, is_grads_batched=True)
            if self._space.is_finite(rows):
                return rows
        except RuntimeError:  # a map that autograd cannot follow
            pass
        image = self(x, step)
        lengths = torch.linalg.vector_norm(directions, dim=1).clamp_min(_LEAST_NORM)
        shifts = math.sqrt(self._space.eps) * (self._space.norm(x) or 1.0) / lengths
        moved = [self(point, step) for point in x + directions * shifts[:, None]]
        return (torch.stack(moved) - image) / shifts[:, None]


class CompositeOracle(Oracle):
    """The value of f + r, with the gradient of f alone."""

    def __init__(self, oracle: Oracle, term: ProxTerm) -> None:
        super().__init__(oracle.space, oracle.meter)
        self._oracle, self._term = oracle, term

    def evaluate(self, x: Tensor) -> Sample:
        sample = self._oracle.evaluate(x)
        self.eps = self._oracle.eps
        return sample._replace(value=sample.value + self._term.value(x))
