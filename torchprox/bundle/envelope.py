"""`moreau_envelope`: the Moreau-Yosida regularisation (3), for a semidefinite metric too."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.bundle.interface import bind
from torchprox.bundle.options import BundleOptions
from torchprox.bundle.proximal import PenalisedOracle, proximal_tol
from torchprox.core.driver import Callbacks, Run, drive
from torchprox.core.implicit import Conditions, attach, layer
from torchprox.core.options import parse
from torchprox.core.oracle import FunctionOracle
from torchprox.core.precision import full_precision
from torchprox.core.result import Result
from torchprox.core.rows import Players, RowProx, Rows
from torchprox.core.space import Space


@dataclass(frozen=True, kw_only=True)
class Envelope(Result):
    """A `Result` that also unpacks as `value, gradient, point`."""

    @property
    def value(self) -> Any:
        return self.fun

    @property
    def gradient(self) -> Any:
        return self.dual

    @property
    def point(self) -> Any:
        return self.x

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.gradient, self.point))


@layer
def moreau_envelope(
    fun: Callable[[Any], Any],
    x: Any,
    metric: Any = 1.0,
    *,
    differentiable: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    callback: Callbacks = None,
    progress: bool = False,
    **options: Any,
) -> Envelope:
    """Minimise `fun(y) + <M (y - x), y - x> / 2` over y, for a convex `fun`.

    The value is the envelope at `x`, the minimiser is the proximal point p, and the envelope's
    gradient is `M (x - p)`. Where a singular M makes the envelope minus infinity, the status is
    `UNBOUNDED`. The other arguments are those of `minimize(method="bundle")`.

    Args:
        metric: M, positive semidefinite: a number, a diagonal shaped like `x`, or a symmetric
            matrix over the flattened `x`.
        differentiable: Let the three results carry gradients to `x`, `metric` and what `fun` was
            made from.

    Example:
        >>> import torch, torchprox
        >>> x = torch.tensor(3.0, dtype=torch.float64)
        >>> value, gradient, point = torchprox.moreau_envelope(torch.abs, x, 1.0)
        >>> round(value, 4), round(gradient.item(), 4), round(point.item(), 4)
        (2.5, 1.0, 2.0)
    """
    run, space = Run(max_iter, max_evals, callback, progress, max_time), Space.of(x, "x")
    centre, apply = space.gather(), _as_operator(metric, space)
    parsed = parse(
        BundleOptions, {"tol": proximal_tol(space.eps) if tol is None else tol, **options}
    )
    oracle = PenalisedOracle(FunctionOracle(fun, space, run.meter()), centre, apply)
    result = drive(bind(oracle, parsed, None), centre, run)
    if differentiable:
        return _attached(result, fun, x, metric)
    with full_precision(space.device):
        gradient = space.to_user(apply(centre - space.from_user(result.x, "x")))
    return Envelope(**{**vars(result), "dual": gradient})


def _attached(result: Result, fun: Callable[[Any], Any], x: Any, metric: Any) -> Envelope:
    rows = Rows(x, batched=False)
    centre, space = rows.from_user(x, "x"), rows.space

    def apply(offset: Tensor) -> Tensor:
        if getattr(metric, "shape", None) != (space.size, space.size):
            return offset * rows.from_user(metric, "metric", broadcast=True)
        matrix = torch.as_tensor(metric).to(space.device, space.dtype)
        return offset @ (matrix + matrix.T) / 2

    def penalised(y: Any) -> Tensor:
        offset = rows.from_user(y, "x") - centre
        return rows.values(fun(y), "fun") + (offset * apply(offset)).sum(1) / 2

    result = attach(result, Conditions(Players(RowProx(rows)), penalised, may_kink=True))
    gradient = rows.to_user(apply(centre - rows.from_user(result.x, "x")))
    return Envelope(**{**vars(result), "dual": gradient})


def _as_operator(metric: Any, space: Space) -> Callable[[Tensor], Tensor]:
    if getattr(metric, "shape", None) == (space.size, space.size):
        matrix = torch.as_tensor(metric).detach()
        rounding = (
            100 * torch.finfo(matrix.dtype if matrix.is_floating_point() else space.dtype).eps
        )
        host = matrix.cpu().double().numpy()
        slack = rounding * np.abs(host).max()
        if not np.abs(host - host.T).max() <= slack or np.linalg.eigvalsh(host)[0] < -slack:
            raise ValueError("metric must be finite, symmetric and positive semidefinite.")
        return matrix.to(space.device, space.dtype).mv
    diagonal = space.from_user(metric, "metric", broadcast=True)
    if space.any(~(diagonal.isfinite() & (diagonal >= 0))):
        raise ValueError("metric must be finite and positive semidefinite.")
    return diagonal.mul
