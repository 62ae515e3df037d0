"""Each problem's value, gradient and curvature, from one call on the whole batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchprox.core.batch import check_independent, choose, times
from torchprox.core.oracle import Meter
from torchprox.core.precision import with_callers_autocast
from torchprox.core.rows import Rows, jacobians, pull_back


class Local(NamedTuple):
    """The quadratic model at a point.

    Attributes:
        terms: The size of the terms that cancel in each entry of the gradient.
        energy: `|x|' |H| |x|`, the size of the model's own terms.
        blur: The size of the terms whose rounding may reach the value.
        residuals: A fit's residuals, and `spread` their terms. Unless needed, they have no columns.
    """

    value: Tensor
    gradient: Tensor
    matrix: Tensor
    terms: Tensor
    energy: Tensor
    blur: Tensor
    residuals: Tensor
    spread: Tensor

    def where(self, mask: Tensor, other: "Local") -> "Local":
        return Local._make(choose(mask, *pair) for pair in zip(self, other))

    @property
    def finite(self) -> Tensor:
        return (self.value + self.gradient.square().sum(1)).isfinite()


class Objective:
    """`function` maps the user's point to one value for each problem.

    Attributes:
        exact: Whether the matrix is always the true Hessian.
    """

    exact = True

    def __init__(self, function: Callable[[Any], Tensor], rows: Rows, meter: Meter) -> None:
        self._function = with_callers_autocast(function, rows.space.device)
        self.rows, self.meter, self._checked = rows, meter, False

    def _call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self.meter.charge()
        leaf = x.to(self.rows.space.dtype).detach().requires_grad_()
        with torch.enable_grad():
            output = self._function(self.rows.to_user(leaf))
        if not self._checked:
            if not output.requires_grad or _unused(output, leaf):
                raise ValueError(
                    "With batched=True, the function must depend on x through autograd. Compute "
                    "it without detach(), item() or numpy()."
                )
            check_independent(output, leaf, "the function")
            self._checked = True
        return output, leaf

    def _derivatives(self, value: Tensor, leaf: Tensor) -> tuple[Tensor, Tensor]:
        gradient = pull_back(value, leaf, torch.ones_like(value), graph=True)
        self.meter.counts.hessian_products += leaf.shape[1]
        # Second derivatives such as logaddexp's overflow to NaN where they are all but 0.
        return gradient.detach(), jacobians(gradient, leaf).nan_to_num_(0.0, 0.0, 0.0)

    def expand(self, x: Tensor, exact: Tensor | None) -> Local:
        """`exact` marks the problems that need the true Hessian; None if there is none."""
        value, leaf = self._call(x)
        gradient, matrix = (own.to(x.dtype) for own in self._derivatives(value, leaf))
        terms = times(matrix.abs(), x.abs())
        energy, empty = vecdot(terms, x.abs()), x[:, :0]
        return Local(
            value.detach().to(x.dtype), gradient, matrix, terms, energy, energy, empty, empty
        )


def _unused(output: Tensor, leaf: Tensor) -> bool:
    weights = torch.ones_like(output)
    return torch.autograd.grad(output, leaf, weights, True, allow_unused=True)[0] is None
