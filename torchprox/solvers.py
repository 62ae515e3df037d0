"""`minimize`: picks the method for a problem, and hands it to that method's family."""

import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchprox.automatic import Automatic
from torchprox.bundle import bundle_method
from torchprox.bundle.options import BundleOptions
from torchprox.core.batch import drive_batch
from torchprox.core.driver import Callbacks, Run, drive
from torchprox.core.implicit import Conditions, attach, layer
from torchprox.core.options import check_choice, check_names
from torchprox.core.prox_term import ProxTerm
from torchprox.core.result import Result
from torchprox.core.rows import Players, RowProx, Rows
from torchprox.core.smoothness import InspectedOracle
from torchprox.core.space import Space
from torchprox.monotone.multipliers import lagrangian_conditions, minimize_multipliers
from torchprox.prox import L1, Box
from torchprox.trust_region import smooth_method
from torchprox.trust_region.batched.method import DampedNewton
from torchprox.trust_region.batched.objectives import Objective
from torchprox.trust_region.options import TrustRegionOptions

METHODS = ("bundle", "trust-region", "multipliers")


@layer
def minimize(
    fun: Callable[[Any], Any],
    x0: Any,
    *,
    method: str | None = None,
    equality: Callable[[Any], Any] | None = None,
    inequality: Callable[[Any], Any] | None = None,
    bounds: Any = None,
    prox: Any = None,
    multipliers: Any = None,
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
    """Minimise `fun`, subject to `equality(x) = 0`, `inequality(x) <= 0` and `bounds`.

    Args:
        fun: Torch code that returns a scalar, or a black box that returns `(value, subgradient)`.
        x0: A tensor or NumPy array, or a dict, list or tuple of them. It is not modified.
        method: "bundle" for nonsmooth functions, "trust-region" for smooth ones, "multipliers"
            for constraints. Left out, it is "multipliers" given constraints, the method whose
            options are given, or else chosen by looking at `fun`. `info["method"]` says which.
        equality: Returns a tensor whose entries must be zero.
        inequality: Returns a tensor whose entries must not be positive.
        bounds: `(lower, upper)`; each is None, a number, or shaped like `x0`.
        prox: A proximal map `p(x, step)` for every tensor of `x0`, or maps and None structured
            like `x0`. Its function is added to `fun`, and the answer is an output of the map.
        multipliers: Those to start from: of the equalities, then of the inequalities.
        differentiable: Let `x`, `dual` and `fun` carry gradients to what the problem was made from.
        batched: The first dimension of `x0` counts independent problems, and `fun` returns a
            value for each. It must be smooth, with at most `bounds` and `prox`.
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
        method = "multipliers" if constrained else _method_of(options)
    if method is not None:
        check_choice("method", method, METHODS)
    if constrained and method != "multipliers":
        raise ValueError(
            f"method={method!r} takes no equality or inequality. Use method='multipliers'."
        )
    if multipliers is not None:
        if method != "multipliers":
            raise ValueError("multipliers belong to constraints; give equality or inequality too.")
        options["multipliers"] = multipliers
    run = Run(max_iter, max_evals, callback, progress, max_time)
    if batched:
        if method not in (None, "trust-region") or options:
            raise ValueError(
                "batched=True is for a smooth fun with bounds or a prox, and takes no method's "
                "options. For linear constraints use solve_saddle, which has batched=True too."
            )
        side = RowProx(rows := Rows(x0, batched=True), prox, bounds)
        _check_bounds_suit(side.maps, bounds)
        conditions = _conditions(fun, side, may_kink=False)
        objective = Objective(conditions.function, rows, run.meter())
        result = drive_batch(DampedNewton(objective, conditions.players, tol), run)
        return attach(result, conditions) if differentiable else result
    options = {**options, "tol": tol}
    if method == "multipliers":
        if prox is not None:
            raise ValueError(
                "prox cannot go with equality, inequality or method='multipliers'. For linear "
                "constraints use solve_saddle, which takes a primal_prox."
            )
        functions = {"fun": fun, "equality": equality, "inequality": inequality}
        result = minimize_multipliers(functions, x0, bounds, run, options)
    else:
        space = Space.of(x0)
        oracle, box = InspectedOracle(fun, space, run.meter()), space.box(bounds)
        term = _prox_term(space, prox, box)
        bind: Any = {None: Automatic, "bundle": bundle_method, "trust-region": smooth_method}[
            method
        ]
        result = drive(bind(oracle, options, box, term), space.gather(), run)
    result.info.setdefault("method", method)
    if not differentiable:
        return result
    side = RowProx(Rows(x0, batched=False), prox, bounds)
    if method == "multipliers":
        return attach(result, lagrangian_conditions(functions, side, result))
    return attach(result, _conditions(fun, side, may_kink=result.info["method"] == "bundle"))


def _conditions(fun: Callable[[Any], Any], side: RowProx, *, may_kink: bool) -> Conditions:
    return Conditions(Players(side), lambda x: side.rows.values(fun(x), "fun"), may_kink=may_kink)


def _method_of(options: dict[str, Any]) -> str | None:
    """The method that some options belong to. One that both have is the bundle method's."""
    bundle, trust_region = (
        {field.name for field in dataclasses.fields(kind)}
        for kind in (BundleOptions, TrustRegionOptions)
    )
    check_names(options, bundle | trust_region)
    if not options:
        return None
    return "bundle" if options.keys() <= bundle else "trust-region"


def _prox_term(space: Space, prox: Any, box: tuple[Tensor, Tensor] | None) -> ProxTerm | None:
    if prox is None:
        return None
    term = ProxTerm(space, prox, box)
    _check_bounds_suit(term.maps, box)
    return term


def _check_bounds_suit(maps: list[Any], bounds: Any) -> None:
    if bounds is not None and not all(item is None or type(item) in (L1, Box) for item in maps):
        raise ValueError(
            "bounds can go with L1 and Box only, which act entry by entry. Write one map for both."
        )
