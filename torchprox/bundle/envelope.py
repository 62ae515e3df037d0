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
from torchprox.core.options import accept, select
from torchprox.core.oracle import FunctionOracle
from torchprox.core.precision import full_precision
from torchprox.core.result import Result
from torchprox.core.rounding import FUNCTION_EPSILONS
from torchprox.core.rows import Rows
from torchprox.core.space import Space
from torchprox.layers.decorator import layer
from torchprox.layers.implicit import Conditions, attach
from torchprox.layers.players import Players
from torchprox.prox.term import Term


@dataclass(frozen=True, kw_only=True)
class Envelope(Result):
    """The `Result` of `moreau_envelope`, which also unpacks as `value, gradient, point`."""

    @property
    def value(self) -> Any:
        """The envelope at x; the same as `fun`."""
        return self.fun

    @property
    def gradient(self) -> Any:
        """The envelope's gradient at x; the same as `dual`."""
        return self.dual

    @property
    def point(self) -> Any:
        """The proximal point; the same as `x`."""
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
    convex: bool = True,
    lower_bound: float | None = None,
    search: str = "curved",
    pair: str = "reversal",
    bundle_size: int | None = None,
    memory: int | None = None,
    initial_step: float | None = None,
    safeguard: bool = False,
    degenerate: bool = False,
    descent_fraction: float = 0.1,
    slope_fraction: float = 0.5,
    error_fraction: float | None = None,
    dilation: float = 2.0,
    dilation_vector: str = "difference",
) -> Envelope:
    """The Moreau envelope of a convex function at `x`, with its gradient and the proximal point.

    The envelope is a smooth function with the same minimisers as `fun`. The bundle method finds::

        value    = min over y of  fun(y) + <M (y - x), y - x> / 2
        point    = the y that attains it
        gradient = M (x - point)

    These are (3) and (8) in Lemaréchal and Sagastizábal, *A class of variable metric bundle
    methods* (1993), https://inria.hal.science/inria-00074544.

    Args:
        fun: Torch code that returns a scalar, or a black box that returns `(value, subgradient)`.
        x: A tensor, or a dict, list or tuple of tensors. It is not modified.
        metric: M, which must be positive semidefinite: a number, a diagonal shaped like `x`, or a
            symmetric matrix over the flattened `x`.
        differentiable: Let the three results carry gradients to `x`, to `metric` and to the
            tensors that `fun` uses.
        tol: The relative tolerance on the value. The default is 1e-12 in float64 and 2.4e-6 in
            float32, because the point is only about as accurate as its square root.
        max_iter: The most iterations; 2000 by default.
        max_evals: The most calls of `fun`.
        max_time: The most seconds, checked at every call of `fun`.
        callback: One or several functions of an `Iteration`. Returning True stops the run.
        progress: Show a progress bar.
        convex, lower_bound, search, pair, bundle_size, initial_step: As for `ProximalBundle`. They
            apply to the minimisation over y.
        safeguard, degenerate, descent_fraction, slope_fraction, error_fraction: Likewise.
        memory, dilation, dilation_vector: These have no effect, since that minimisation always
            uses the scalar update.

    Returns:
        An `Envelope`, which unpacks as `value, gradient, point`. If a singular M makes the value
        minus infinity, its status is `UNBOUNDED`.

    Example:
        >>> import torch, torchprox
        >>> x = torch.tensor(3.0, dtype=torch.float64)
        >>> value, gradient, point = torchprox.moreau_envelope(torch.abs, x, 1.0)
        >>> round(value, 4), round(gradient.item(), 4), round(point.item(), 4)
        (2.5, 1.0, 2.0)
    """
    run, space = Run(max_iter, max_evals, callback, progress, max_time), Space.of(x, "x")
    centre, apply = space.gather(), _as_operator(metric, space)
    options = select(BundleOptions, locals()) | {
        "metric": BundleOptions.metric,  # this function's `metric` is the envelope's
        "tol": proximal_tol(space.eps) if tol is None else tol,
    }
    oracle = PenalisedOracle(FunctionOracle(fun, space, run.meter()), centre, apply)
    result = drive(bind(oracle, accept(BundleOptions, options), None), centre, run)
    if differentiable:
        return _attached(result, fun, x, metric)
    with full_precision(space.device):
        gradient = space.to_user(apply(centre - space.from_user(result.x, "x")))
    return Envelope(**{**vars(result), "dual": gradient})


def _attached(result: Result, fun: Callable[[Any], Any], x: Any, metric: Any) -> Envelope:
    """The result with gradients, by implicit differentiation of the penalised problem."""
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

    result = attach(result, Conditions(Players(Term(rows)), penalised, may_kink=True))
    gradient = rows.to_user(apply(centre - rows.from_user(result.x, "x")))
    return Envelope(**{**vars(result), "dual": gradient})


def _as_operator(metric: Any, space: Space) -> Callable[[Tensor], Tensor]:
    if getattr(metric, "shape", None) == (space.size, space.size):
        matrix = torch.as_tensor(metric).detach()
        eps = torch.finfo(matrix.dtype if matrix.is_floating_point() else space.dtype).eps
        host = matrix.cpu().double().numpy()
        slack = FUNCTION_EPSILONS * eps * np.abs(host).max()
        if not np.abs(host - host.T).max() <= slack or np.linalg.eigvalsh(host)[0] < -slack:
            raise ValueError("metric must be finite, symmetric and positive semidefinite.")
        return matrix.to(space.device, space.dtype).mv
    diagonal = space.from_user(metric, "metric", broadcast=True)
    if space.any(~(diagonal.isfinite() & (diagonal >= 0))):
        raise ValueError("metric must be finite and positive semidefinite.")
    return diagonal.mul
