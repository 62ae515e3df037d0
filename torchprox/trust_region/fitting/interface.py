"""Least squares as a solver and as an optimizer."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.driver import Callbacks, Run, drive
from torchprox.core.options import accept, select, suggests_keywords, warn_ineffective
from torchprox.core.oracle import Meter
from torchprox.core.result import Point, Result
from torchprox.core.rows import Rows
from torchprox.core.space import Space
from torchprox.layers.batch import drive_batch
from torchprox.layers.decorator import layer
from torchprox.layers.implicit import Conditions, attach
from torchprox.layers.players import Players
from torchprox.optim.closure_optimizer import ClosureOptimizer
from torchprox.optim.optimizer import Group
from torchprox.prox.term import Term
from torchprox.trust_region.batched.runs import BatchedLeastSquares
from torchprox.trust_region.fitting.oracle import ClosureResiduals, FunctionResiduals
from torchprox.trust_region.fitting.single import SingleFit
from torchprox.trust_region.iteration import migrate_entries
from torchprox.trust_region.options import FitOptions


@layer
def least_squares(
    residuals: Callable[[Any], Any],
    x0: Point,
    *,
    bounds: Any = None,
    loss: str = "squared",
    outlier_scale: float = 1.0,
    jacobian: Callable[[Any], Any] | None = None,
    scaling: str = "auto",
    subproblem: str = "auto",
    max_cg_steps: int | None = None,
    differentiable: bool = False,
    batched: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    callback: Callbacks = None,
    progress: bool = False,
) -> Result[Point, None]:
    """Fit a model to data: minimise half the sum of the squares of `residuals(x)`.

    The method is Levenberg-Marquardt. With the residuals r and their Jacobian J, each step is::

        s = argmin |r + J s|  subject to  |D s| <= radius

    The diagonal matrix D holds the norms of J's columns, so the variables' units do not matter. The
    source is Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978),
    https://doi.org/10.1007/BFb0067700.

    Args:
        residuals: Torch code that returns a tensor of any shape, or a dict, list or tuple of them.
            It may call autograd itself.
        x0: The start: a tensor or NumPy array, or a dict, list or tuple of them. It is not changed.
        bounds: `(lower, upper)`, each None, a number, or shaped like `x0`.
        loss: "squared", or "huber" or "cauchy" for data with outliers.
        outlier_scale: The size of residual beyond which those two discount it.
        jacobian: A faster way to J than autograd's, as a function of x. It returns a matrix with a
            row for each residual, or for each variable a tensor of shape `(rows, *its shape)`.
        scaling: "columns" takes D from J, and "none" makes it the identity, which suits a neural
            network. "auto" guesses from the number and the shapes of the variables.
        subproblem: "exact" forms J and factorises it. "cg" uses only products with J, and little
            memory. "auto" is exact unless J is very large.
        max_cg_steps: The most steps of conjugate gradients for one model. None is ten for each
            variable, up to 1000.
        differentiable: Let `x` and `fun` carry gradients to what the problem was made from.
        batched: The first dimension of `x0` counts independent problems, and `residuals` returns a
            row for each. J is then always formed.
        tol: The optimality test's tolerance. None is 1e-8 in float64 and 1.2e-5 in float32.
        max_iter: The most iterations. None is 2000, or 500 for a batch.
        max_evals: The most calls of `residuals`.
        max_time: The most seconds.
        callback: One or several functions of an `Iteration`. Returning True stops the run.
        progress: Show a progress bar.

    Returns:
        A `Result`. Its `info` has the `covariance` and the `standard_errors` of the fitted
        variables, the `residuals` at the answer, and for a single fit the `rank` of J.

    Example:
        >>> import torch, torchprox
        >>> t = torch.linspace(0, 2, 20, dtype=torch.float64)
        >>> y = 3 * torch.exp(-0.5 * t)
        >>> result = torchprox.least_squares(lambda b: b[0] * torch.exp(b[1] * t) - y, t[:2])
        >>> result.success, result.x.round(decimals=6).tolist()
        (True, [3.0, -0.5])
    """
    run = Run(max_iter, max_evals, callback, progress, max_time)
    options = accept(FitOptions, select(FitOptions, locals()))
    _warn_of_unused_cg(options, jacobian)
    if not batched:
        space = Space.of(x0)
        oracle = FunctionResiduals(residuals, space, run.meter())
        method = SingleFit(oracle, options, space.box(bounds), jacobian)
        result = drive(method, space.gather(), run)
        if not differentiable:
            return result
    rows = Rows(x0, batched=batched)
    players = Players(Term(rows, bounds=bounds))

    def on_rows(x: Any) -> Tensor:
        return rows.vectors(residuals(x), "residuals")

    if batched:
        if subproblem == "cg" or max_cg_steps is not None:
            raise ValueError("batched=True takes neither subproblem='cg' nor max_cg_steps.")
        fits = BatchedLeastSquares(on_rows, players, run.meter(), options, jacobian)
        result = drive_batch(fits, run)
    conditions = Conditions(players, lambda x: options.robust_loss.total(on_rows(x)))
    return attach(result, conditions) if differentiable else result


def _warn_of_unused_cg(options: FitOptions, jacobian: Any) -> None:
    if jacobian is not None and options.subproblem == "auto" and options.max_cg_steps is not None:
        warn_ineffective("max_cg_steps", "with a jacobian")


class LevenbergMarquardt(ClosureOptimizer):
    """Levenberg-Marquardt, for sums of squares on the full data or on large batches.

    It trains a small network to an accuracy that first-order optimizers do not reach. The closure
    returns the residuals r, and does not call `backward`. With their Jacobian J, each step is::

        s = argmin |r + J s|  subject to  |D s| <= radius

    `step` returns the loss, which is half the sum of their squares. The method is that of
    `least_squares`, after Moré (1978), https://doi.org/10.1007/BFb0067700.

    Args:
        params: Parameters, or groups that all have the same options.
        loss: "squared", or "huber" or "cauchy" for data with outliers.
        outlier_scale: The size of residual beyond which those two discount it.
        bounds: `(lower, upper)`, each None, a number, or a list with an entry per trainable
            parameter. The closure is only ever called within them.
        jacobian: As for `least_squares`, but a function of no arguments, like the closure. Its list
            has an entry per trainable parameter.
        tol: The optimality test's tolerance. None is 1e-8 in float64 and 1.2e-5 in float32.
        scaling: "columns" takes D from the norms of J's columns, and "none" makes it the identity,
            which suits a network. "auto" guesses from the number and the shapes of the parameters.
        subproblem: "exact" forms J and factorises it. "cg" uses only products with J, and little
            memory. "auto" is exact unless J is very large.
        max_cg_steps: The most steps of conjugate gradients for one model. None is ten for each
            variable up to 1000, or 10 if the closure has changed since the last step.
        process_group: The ranks over which the loss is averaged. None is the default group, if
            there is one, and False turns averaging off.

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
    _FORMAT_VERSION = 3

    @suggests_keywords
    def __init__(
        self,
        params: ParamsT,
        *,
        loss: str = "squared",
        outlier_scale: float = 1.0,
        bounds: Any = None,
        jacobian: Callable[[], Any] | None = None,
        tol: float | None = None,
        scaling: str = "auto",
        subproblem: str = "auto",
        max_cg_steps: int | None = None,
        process_group: Any = None,
    ) -> None:
        options = select(FitOptions, locals())
        super().__init__(params, options, process_group, bounds=bounds, jacobian=jacobian)
        _warn_of_unused_cg(self._shared_options(self.param_groups), jacobian)

    def _make_oracle(self, space: Space, meter: Meter) -> ClosureResiduals:
        return ClosureResiduals(space, meter, self._ranks)

    def _bind(self, options: Any, oracle: Any, groups: list[Group]) -> SingleFit:
        box = oracle.space.box(self._problem["bounds"])
        return SingleFit(oracle, options, box, self._problem["jacobian"])

    def _migrate(self, version: int, groups: list[Group], saved: dict[Tensor, Any]) -> None:
        renamed = {"spread": "row_terms", "blur": "value_terms"}
        migrate_entries(saved, renamed, dropped=("pairs/vectors", "pairs/added"))
