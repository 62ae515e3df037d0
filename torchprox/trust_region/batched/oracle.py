"""A batch as the iteration sees it: a row for each problem, and calls on all of them at once."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core.graph import reaches
from torchprox.core.oracle import Meter, Oracle, Sample
from torchprox.core.precision import with_callers_autocast
from torchprox.core.rows import Rows
from torchprox.core.space import Space
from torchprox.layers.batch import check_independent
from torchprox.trust_region.fitting.losses import SQUARED, Loss
from torchprox.trust_region.per_problem import Mask, Scalar


class RowSpace(Space):
    """Each reduction gives a column with an entry for each problem, and leaves it on the device.

    `tensors` and `size` describe one problem. Vectors have the `wide` dtype.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__([tensor[0] for tensor in rows.space.tensors])
        self.rows = rows
        self.dtype = self.wide
        self._ones = self.zeros(self.size, size=1).add_(1)

    def dot(self, a: Tensor, b: Tensor) -> Scalar:
        return (a * b) @ self._ones  # on the CPU, far quicker than a sum along short rows

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> list[Scalar]:
        return [self.dot(a, b) for a, b in pairs]

    def norm(self, vector: Tensor) -> Scalar:
        return self.dot(vector, vector).sqrt_()

    def max_abs(self, vector: Tensor) -> Scalar:
        return vector.abs().amax(1, keepdim=True).nan_to_num(torch.inf, torch.inf)

    def any(self, mask: Tensor) -> Mask:
        return mask.any(1, keepdim=True)

    def rounded(self, vector: Tensor) -> Tensor:
        if self.eps == torch.finfo(vector.dtype).eps:
            return vector
        return self.rows.join(self.rows.split(vector)).to(vector.dtype)


class BatchOracle(Oracle):
    """`function` maps the user's point to a value for each problem, or to a row of residuals."""

    space: RowSpace

    def __init__(
        self, function: Callable[[Any], Tensor], rows: Rows, meter: Meter, loss: Loss = SQUARED
    ) -> None:
        super().__init__(RowSpace(rows), meter)
        self._function = with_callers_autocast(function, rows.space.device)
        self.rows, self.loss = rows, loss
        self._shape: torch.Size | None = None

    def call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The function's output with its graph, and the leaf that it depends on."""
        self.meter.charge()
        leaf = x.to(self.rows.space.dtype).detach().requires_grad_()
        with torch.enable_grad():
            output = self._function(self.rows.to_user(leaf))
        if self._shape is None:
            self.meter.note(output)
            if not reaches(output, leaf):
                raise ValueError(
                    "With batched=True, the function must depend on x through autograd. Compute "
                    "it without detach(), item() or numpy()."
                )
            check_independent(output, leaf, "the function")
            self._shape = output.shape
        if output.shape != self._shape:
            raise ValueError("Each point needs the same number of residuals.")
        return output, leaf

    def evaluate(self, x: Tensor) -> Sample:
        raise NotImplementedError("A batch has no single value. Use `call`.")
