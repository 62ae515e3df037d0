"""Variables as a matrix with a row for each problem. A single problem is a batch of one.

Unlike `Space`, everything here keeps the graph of what it is given.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox.core.devices import send
from torchprox.core.oracle import differentiate
from torchprox.core.space import Space, real_view
from torchprox.core.torch_private import pytree
from torchprox.prox.tracking import clip

PROBE_STEPS = 1e-3, 1e3  # a map that gives the same at both step sizes is taken for a projection
_CHUNK = 128  # rows of a Jacobian in one vectorised backward pass


class Rows:
    """The layout of a start.

    Attributes:
        count: The number of problems.
        size: The number of real variables in each.
        start: The start itself, of shape `(count, size)`.
    """

    def __init__(self, start: Any, name: str = "x0", *, batched: bool) -> None:
        self.space = space = Space.of(start, name, finite=False)
        leads = {tensor.shape[:1] for tensor in space.tensors}
        if batched and (len(leads) > 1 or () in leads):
            raise ValueError(
                f"With batched=True, every tensor of {name} needs the same first dimension, which "
                f"counts the problems; got shapes {[tuple(t.shape) for t in space.tensors]}."
            )
        self.batched, self.count = batched, len(space.tensors[0]) if batched else 1
        self._views = [real_view(tensor) for tensor in space.tensors]
        self._sizes = [view.numel() // self.count for view in self._views]
        self.size, self.start = sum(self._sizes), self.join(space.tensors)

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        """Rows from tensors whose first dimension counts the problems, if there are several."""
        space = self.space
        reals = [real_view(tensor).to(space.device, space.dtype) for tensor in tensors]
        pieces = [real.reshape(self.count, real.numel() // self.count) for real in reals]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)

    def split(self, rows: Tensor) -> list[Tensor]:
        """New tensors with the variables' shapes, dtypes and devices."""
        pieces = zip(rows.split_with_sizes(self._sizes, 1), self._views, self.space.tensors)
        tensors = []
        for piece, view, tensor in pieces:
            copy = piece.to(view.device, view.dtype, copy=True).reshape(view.shape).contiguous()
            tensors.append(torch.view_as_complex(copy) if tensor.is_complex() else copy)
        return tensors

    def to_user(self, rows: Tensor) -> Any:
        return self.space.nest(self.split(rows))

    def from_user(self, value: Any, name: str, *, broadcast: bool = False) -> Tensor:
        return self.join(self.space.conform(value, name, broadcast=broadcast))

    def values(self, output: Any, name: str) -> Tensor:
        """What a user's function returned, as one number for each problem."""
        if not isinstance(output, Tensor) or not output.is_floating_point():
            raise TypeError(
                f"With batched=True or differentiable=True, {name} must be torch code that returns "
                f"a real tensor; got {getattr(output, 'dtype', type(output).__name__)}."
            )
        if output.numel() != self.count:
            raise ValueError(
                f"{name} must return one value for each of the {self.count} problems; got shape "
                f"{tuple(output.shape)}. Do not sum over the first dimension."
            )
        return output.reshape(self.count).to(self.space.device, self.space.dtype)

    def vectors(self, output: Any, name: str) -> Tensor:
        """A tensor or a structure of them, such as residuals, as one row for each problem."""
        parts = [part for part in pytree.tree_leaves(output) if part is not None]
        for part in parts:
            if not isinstance(part, Tensor) or not (part.is_floating_point() or part.is_complex()):
                raise TypeError(f"{name} must return floating-point tensors; got {part!r}.")
            if self.batched and part.shape[:1] != (self.count,):
                raise ValueError(
                    f"{name} must return a row for each of the {self.count} problems; got shape "
                    f"{tuple(part.shape)}."
                )
        return self.join(parts) if parts else self.start[:, :0]


class RowProx:
    """One player's proximal maps and bounds, on rows.

    Args:
        whole: Whether a map of the user's takes the whole structure, and not each tensor.

    Attributes:
        free: Whether there is neither a map nor a bound.
        entrywise: Whether each entry is mapped by itself, and so may have its own step.
    """

    def __init__(
        self, rows: Rows, prox: Any = None, bounds: Any = None, *, whole: bool = False
    ) -> None:
        self.rows, space = rows, rows.space
        self._whole = whole and prox is not None and not hasattr(prox, "_on_batch")
        self.maps = [prox] if self._whole else space.leaves_of(prox, "prox", broadcast=True)
        given = [item for item in self.maps if item is not None]
        if not all(map(callable, given)):
            raise TypeError(f"A prox must be callable as p(x, step), or None; got {prox!r}.")
        self.free = bounds is None and not given
        self.entrywise = all(vars(type(item)).get("_entrywise", False) for item in given)
        self.box: tuple[Tensor, Tensor] | None = None
        if bounds is not None:
            lower, upper = space.sides_of(bounds)
            self.box = (
                rows.from_user(lower, "lower", broadcast=True),
                rows.from_user(upper, "upper", broadcast=True),
            )

    def _arguments(self, x: Tensor) -> list[Any]:
        return [self.rows.to_user(x)] if self._whole else self.rows.split(x)

    def __call__(self, x: Tensor, step: Tensor) -> Tensor:
        """`step` is a column, or in a batch of entrywise maps it may be shaped like `x`."""
        if any(item is not None for item in self.maps):
            points = self._arguments(x)
            images = list(map(self._image, self.maps, points, self._steps(step, points)))
            image = images[0] if self._whole else self.rows.space.nest(images)
            x = self.rows.from_user(image, "The result of prox")
        return x if self.box is None else clip(x, *self.box)

    def _steps(self, step: Tensor, points: list[Any]) -> list[Any]:
        if not self.rows.batched:
            return [step.item()] * len(points)
        if step.shape[1] > 1:
            return self.rows.split(step)
        firsts = [pytree.tree_leaves(point)[0] for point in points]
        return [step.to(x.real.dtype).view(-1, *[1] * (x.ndim - 1)) for x in firsts]

    def _image(self, item: Any, point: Any, step: Any) -> Any:
        if item is None:
            return point
        image = (getattr(item, "_on_batch", item) if self.rows.batched else item)(point, step)
        if _tracked(point) and not _tracked(image):
            raise ValueError(
                "With batched=True or differentiable=True, a prox must be torch code that autograd "
                "can follow, without detach(), numpy() or no_grad()."
            )
        return image

    def value(self, x: Tensor) -> Tensor:
        """The function behind the maps, as far as they tell."""
        rows, total = self.rows, x.new_zeros(len(x))
        for item, point in zip(self.maps, self._arguments(x)):
            if hasattr(item, "value"):
                own = getattr(item, "_batch_values", item.value) if rows.batched else item.value
                if isinstance(value := own(point), Tensor) or value:  # a set may return a plain 0
                    total = total + rows.values(value, "A prox's value")
        return total

    @functools.cached_property
    def valued(self) -> bool:
        """Whether `value` is all of that function. A map that ignores its step is a projection."""
        if all(item is None or hasattr(item, "value") for item in self.maps):
            return True
        with torch.no_grad():
            probe = self.rows.start.nan_to_num(0.0, 0.0, 0.0) + probe_like(self.rows.start)
            points, ones = self._arguments(probe), torch.ones_like(probe[:, :1])
            steps = zip(*(self._steps(ones * size, points) for size in PROBE_STEPS))
            for index, (item, pair) in enumerate(zip(self.maps, steps)):
                if not hasattr(item, "value"):
                    images = (self._image(item, self._arguments(probe)[index], t) for t in pair)
                    if not torch.equal(*(self.rows.vectors(image, "prox") for image in images)):
                        return False
        return True


class Players:
    """A minimising player and perhaps a maximising one, side by side in one row.

    Attributes:
        signs: 1 for the entries of the first, and -1 for those of the second.
    """

    def __init__(self, *sides: RowProx) -> None:
        self.sides, self.sizes = sides, [side.rows.size for side in sides]
        self.start = torch.cat([side.rows.start for side in sides], 1)
        self.free = all(side.free for side in sides)
        self.entrywise = all(side.entrywise for side in sides)
        self.eps = max(side.rows.space.eps for side in sides)
        self.signs = torch.ones_like(self.start[0])
        self.signs[self.sizes[0] :] = -1

    def split(self, z: Tensor) -> tuple[Tensor, ...]:
        return z.split_with_sizes(self.sizes, -1)

    def to_user(self, z: Tensor) -> list[Any]:
        return [side.rows.to_user(part) for side, part in zip(self.sides, self.split(z))]

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        if self.free:
            return z
        steps = self.split(step) if step.shape[1] > 1 else [step] * len(self.sides)
        images = [side(*own) for side, *own in zip(self.sides, self.split(z), steps)]
        return torch.cat(images, 1).to(z.dtype)

    def nearest(self, z: Tensor) -> Tensor:
        """The nearest point at which the maps' functions are finite."""
        return self.prox(z, torch.full_like(z[:, :1], torch.finfo(z.dtype).tiny ** 0.5))

    def penalty(self, z: Tensor) -> Tensor:
        """What the maps' functions add to the objective."""
        first, *second = (side.value(part) for side, part in zip(self.sides, self.split(z)))
        return first - second[0] if second else first

    def derivative(self, image: Tensor, z: Tensor) -> Tensor:
        """The Jacobian of `image = prox(z, step)`: its diagonal, if the maps are entrywise."""
        if self.entrywise:
            return pull_back(image, z, torch.ones_like(z))
        return jacobians(image, z, light=True)

    def linearise(self, z: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """`prox` and its `derivative`."""
        with torch.enable_grad():
            leaf = z.detach().requires_grad_()
            image = self.prox(leaf, step)
        return image.detach(), self.derivative(image, leaf)


def _tracked(value: Any) -> bool:
    return any(getattr(leaf, "requires_grad", False) for leaf in pytree.tree_leaves(value))


def probe_like(rows: Tensor, seed: int = 0) -> Tensor:
    """One normal row for all problems, so that none depends on its place in the batch."""
    row = torch.randn(rows.shape[1], generator=torch.Generator().manual_seed(seed), device="cpu")
    return send(row.to(rows.dtype), rows.device).expand_as(rows)


def pull_back(outputs: Tensor, leaf: Tensor, weights: Tensor, *, graph: bool = False) -> Tensor:
    """`J' weights`. The graph of `outputs` is kept."""
    pulled = None
    if outputs.requires_grad:
        (pulled,) = differentiate(outputs, [leaf], weights, graph=graph)
    return torch.zeros_like(leaf) if pulled is None else pulled


def jacobians(
    outputs: Tensor, leaf: Tensor, out: Tensor | None = None, *, light: bool = False
) -> Tensor:
    """Each problem's Jacobian. Problems are independent, so one pass gives a row of them all.

    Vectorising the passes would copy a batch's data for every row. A `light` graph holds little.
    """
    count, height = outputs.shape
    out = leaf.new_empty(count, height, leaf.shape[1]) if out is None else out
    if not outputs.requires_grad:
        return out.zero_()
    basis = torch.eye(height, dtype=outputs.dtype, device=outputs.device).unsqueeze(1)
    if light or count == 1:
        with contextlib.suppress(RuntimeError):
            for chunk, block in zip(basis.split(_CHUNK), out.split(_CHUNK, 1)):
                weights = chunk.expand(-1, count, -1)
                (rows,) = torch.autograd.grad(outputs, leaf, weights, True, is_grads_batched=True)
                block.copy_(rows.transpose(0, 1))
            return out
    for index, row in enumerate(basis):
        out[:, index] = pull_back(outputs, leaf, row.expand_as(outputs))
    return out


def newton_matrix(derivative: Tensor, jacobian: Tensor, step: Tensor) -> Tensor:
    """The Jacobian of `z - prox(z - step F(z))`, from those of the map and of F."""
    if derivative.ndim == 2:
        matrix = jacobian * (derivative * step).unsqueeze(-1)
        matrix.diagonal(dim1=1, dim2=2).add_(1 - derivative)
        return matrix
    identity = torch.eye(jacobian.shape[1], dtype=jacobian.dtype, device=jacobian.device)
    return (identity - derivative) + derivative @ jacobian * step.unsqueeze(-1)
