"""Variables as a matrix with a row for each problem. A single problem is a batch of one.

Unlike `Space`, everything here keeps the graph of what it is given.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox.core.space import Space, real_view
from torchprox.core.torch_private import pytree


class Rows:
    """The layout of a start, or of its `Space`.

    Attributes:
        count: The number of problems.
        size: The number of real variables in each.
    """

    def __init__(self, start: Any, name: str = "x0", *, batched: bool) -> None:
        self.space = space = (
            start if isinstance(start, Space) else Space.of(start, name, finite=False)
        )
        leads = {tensor.shape[:1] for tensor in space.tensors}
        if batched and (len(leads) > 1 or () in leads):
            raise ValueError(
                f"With batched=True, every tensor of {name} needs the same first dimension, which "
                f"counts the problems; got shapes {[tuple(t.shape) for t in space.tensors]}."
            )
        self.batched, self.count = batched, len(space.tensors[0]) if batched else 1
        self._views = [real_view(tensor) for tensor in space.tensors]
        self._sizes = [view.numel() // self.count for view in self._views]
        self.size = sum(self._sizes)

    @functools.cached_property
    def start(self) -> Tensor:
        """Of shape `(count, size)`."""
        return self.join(self.space.tensors)

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        """Rows from tensors whose first dimension counts the problems, if there are several."""
        space = self.space
        reals = [real_view(tensor).to(space.device, space.dtype) for tensor in tensors]
        pieces = [real.reshape(self.count, real.numel() // self.count) for real in reals]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)

    def split(self, rows: Tensor) -> list[Tensor]:
        """New tensors with the variables' shapes, dtypes and devices."""
        pieces = zip(rows.split_with_sizes(self._sizes, -1), self._views, self.space.tensors)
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
