"""`minimize`: picks the method for a problem, and hands it to that method's family."""

from collections.abc import Callable
from typing import Any

from torchprox.bundle import minimize_bundle
from torchprox.core.driver import Callbacks, Run
from torchprox.core.inference import outside_inference_mode
from torchprox.core.options import check_choice
from torchprox.core.result import Result
from torchprox.monotone.multipliers import minimize_multipliers
from torchprox.trust_region import minimize_trust_region

METHODS = ("bundle", "trust-region", "multipliers")


@outside_inference_mode
def minimize(
    fun: Callable[[Any], Any],
    x0: Any,
    *,
    method: str | None = None,
    equality: Callable[[Any], Any] | None = None,
    inequality: Callable[[Any], Any] | None = None,
    bounds: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    callback: Callbacks = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimise `fun`, subject to `equality(x) = 0`, `inequality(x) <= 0` and `bounds`.

    Args:
        fun: Torch code that returns a scalar, or a black box that returns `(value, subgradient)`.
        x0: A tensor or NumPy array, or a dict, list or tuple of them. It is not modified.
        method: "bundle" for nonsmooth functions, "trust-region" for smooth ones, "multipliers"
            for constraints. The default is "multipliers" given constraints, else "bundle".
        equality: Returns a tensor whose entries must be zero.
        inequality: Returns a tensor whose entries must not be positive.
        bounds: `(lower, upper)`; each is None, a number, or shaped like `x0`.
        tol: The optimality test's tolerance. The default depends on the method and the dtype.
        max_iter: The most iterations.
        max_evals: The most calls of `fun`.
        max_time: The most seconds, checked at every call of `fun`.
        callback: One or several functions of an `Iteration`. Returning True stops the run.
        progress: Show a progress bar.
        **options: The method's own options.

    Example:
        >>> import torch, torchprox
        >>> target = torch.tensor([1.0, -2.0], dtype=torch.float64)
        >>> result = torchprox.minimize(lambda x: (x - target).abs().sum(), 0 * target)
        >>> result.success, result.x.round(decimals=4).tolist()
        (True, [1.0, -2.0])
    """
    constrained = equality is not None or inequality is not None
    if method is None:
        method = "multipliers" if constrained else "bundle"
    check_choice("method", method, METHODS)
    if constrained and method != "multipliers":
        raise ValueError(
            f"method={method!r} takes no equality or inequality. Use method='multipliers'."
        )
    run = Run(max_iter, max_evals, callback, progress, max_time)
    options = {**options, "tol": tol}
    if method == "bundle":
        return minimize_bundle(fun, x0, bounds, run, options)
    if method == "trust-region":
        return minimize_trust_region(fun, x0, bounds, run, options)
    functions = {"fun": fun, "equality": equality, "inequality": inequality}
    return minimize_multipliers(functions, x0, bounds, run, options)
