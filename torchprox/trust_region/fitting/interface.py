"""Least squares as a solver and as an optimizer."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.batch import drive_batch
from torchprox.core.closure_optimizer import ClosureOptimizer
from torchprox.core.driver import Callbacks, Run, drive
from torchprox.core.implicit import Conditions, attach, layer
from torchprox.core.optimizer import Group
from torchprox.core.options import parse
from torchprox.core.oracle import Meter
from torchprox.core.result import Result
from torchprox.core.rows import Players, RowProx, Rows
from torchprox.core.space import Space
from torchprox.trust_region.batched.fits import BatchedFit, Fit
from torchprox.trust_region.fitting.losses import Loss
from torchprox.trust_region.fitting.method import LevenbergMarquardtMethod
from torchprox.trust_region.fitting.options import FitOptions
from torchprox.trust_region.fitting.oracle import ClosureResiduals, FunctionResiduals


@layer
def least_squares(
    residuals: Callable[[Any], Any],
    x0: Any,
    *,
    bounds: Any = None,
    loss: str = "squared",
    outlier_scale: float = 1.0,
    jacobian: Callable[[Any], Any] | None = None,
    differentiable: bool = False,
    batched: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    callback: Callbacks = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimise half the sum of the squares of `residuals(x)`, by Levenberg-Marquardt.

    Each step minimises `|r + J s|` over `|D s| <= radius`, where J is the Jacobian and D holds the
    norms of its columns, so that the variables' units do not matter. The source is Moré, "The
    Levenberg-Marquardt algorithm: implementation and theory" (1978).

    Args:
        residuals: Torch code that returns a tensor of any shape, or a dict, list or tuple of them.
            It may call autograd itself.
        x0: A tensor or NumPy array, or a dict, list or tuple of them. It is not modified.
        bounds: `(lower, upper)`; each is None, a number, or shaped like `x0`.
        loss: "squared", or "huber" or "cauchy" for data with outliers.
        outlier_scale: The size of residual beyond which those two discount it.
        jacobian: A faster way to J than autograd's, as a function of x. It returns a matrix with a
            row for each residual, or for each variable a tensor of shape `(rows, *its shape)`.
        differentiable: Let `x` and `fun` carry gradients to what the problem was made from.
        batched: The first dimension of `x0` counts independent problems, and `residuals`
            returns a row for each.
        tol: The optimality test's tolerance. The default depends on the dtype.
        max_iter: The most iterations.
        max_evals: The most calls of `residuals`.
        max_time: The most seconds.
        callback: One or several functions of an `Iteration`. Returning True stops the run.
        progress: Show a progress bar.
        **options: `scaling` ("auto", "columns" or "none"), `subproblem` ("auto", "exact" or "cg")
            and `max_cg_steps`.

    Returns:
        A `Result` whose `info` has `covariance`, `standard_errors`, `rank` and `residuals`.

    Example:
        >>> import torch, torchprox
        >>> t = torch.linspace(0, 2, 20, dtype=torch.float64)
        >>> y = 3 * torch.exp(-0.5 * t)
        >>> result = torchprox.least_squares(lambda b: b[0] * torch.exp(b[1] * t) - y, t[:2])
        >>> result.success, result.x.round(decimals=6).tolist()
        (True, [3.0, -0.5])
    """
    run = Run(max_iter, max_evals, callback, progress, max_time)
    parsed = parse(
        FitOptions, {"tol": tol, "loss": loss, "outlier_scale": outlier_scale, **options}
    )
    if not batched:
        space = Space.of(x0)
        oracle = FunctionResiduals(residuals, space, run.meter())
        method = LevenbergMarquardtMethod(oracle, parsed, space.box(bounds), jacobian)
        result = drive(method, space.gather(), run)
        if not differentiable:
            return result
    rows, robust = Rows(x0, batched=batched), Loss(loss, parsed.outlier_scale)
    players = Players(RowProx(rows, bounds=bounds))

    def on_rows(x: Any) -> Tensor:
        return rows.vectors(residuals(x), "residuals")

    if batched:
        if options:
            raise ValueError(f"batched=True takes none of the options {', '.join(options)}.")
        fit = Fit(on_rows, rows, run.meter(), loss=robust, jacobian=jacobian)
        result = drive_batch(BatchedFit(fit, players, parsed.tol), run)
    conditions = Conditions(players, lambda x: robust.costs(on_rows(x)).sum(1))
    return attach(result, conditions) if differentiable else result


class LevenbergMarquardt(ClosureOptimizer):
    """Levenberg-Marquardt, for sums of squares on the full data or on large batches.

    The closure returns the residuals, and does not call `backward`. `step` returns the loss, which
    is half the sum of their squares.

    Args:
        params: Parameters, or groups that all have the same options.
        loss: "squared", or "huber" or "cauchy" for data with outliers.
        outlier_scale: The size of residual beyond which those two discount it.
        bounds: `(lower, upper)`, each None, a number, or a list with an entry per trainable
            parameter.
        jacobian: As for `least_squares`, but a function of no arguments, like the closure. Its list
            has an entry per trainable parameter.
        process_group: The ranks over which the loss is averaged; False for none.
        **options: `tol`, `scaling`, `subproblem` and `max_cg_steps`, as for `least_squares`.

    Example:
        >>> import torch, torchprox
        >>> x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
        >>> optimizer = torchprox.LevenbergMarquardt([x])
        >>> for _ in range(30):
        ...     _ = optimizer.step(lambda: [10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> optimizer.converged, x.detach().round(decimals=6).tolist()
        (True, [1.0, 1.0])
    """

    _NAME = "LevenbergMarquardt"
    _OPTIONS = FitOptions
    _FORMAT_VERSION = 2

    def __init__(
        self,
        params: ParamsT,
        *,
        loss: str = "squared",
        outlier_scale: float = 1.0,
        bounds: Any = None,
        jacobian: Callable[[], Any] | None = None,
        process_group: Any = None,
        **options: Any,
    ) -> None:
        options = {"loss": loss, "outlier_scale": outlier_scale, **options}
        super().__init__(params, options, process_group, bounds=bounds, jacobian=jacobian)

    def _make_oracle(self, space: Space, meter: Meter) -> ClosureResiduals:
        return ClosureResiduals(space, meter, self._ranks)

    def _bind(self, options: Any, oracle: Any, groups: list[Group]) -> LevenbergMarquardtMethod:
        box = oracle.space.box(self._problem["bounds"])
        return LevenbergMarquardtMethod(oracle, options, box, self._problem["jacobian"])
