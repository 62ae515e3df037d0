"""`minimize`: picks the method for a problem, and hands it to that method's family."""

from collections.abc import Callable, Sequence
from typing import Any

from torchprox.bundle import bundle_method
from torchprox.bundle.options import BundleOptions
from torchprox.core.driver import Callbacks, Run, drive
from torchprox.core.options import check_choice, field_names
from torchprox.core.result import Point, Result
from torchprox.core.rows import Rows
from torchprox.core.space import Space
from torchprox.layers.batch import drive_batch
from torchprox.layers.decorator import layer
from torchprox.layers.implicit import Conditions, attach
from torchprox.layers.players import Players
from torchprox.minimize.automatic import Automatic
from torchprox.minimize.edges import Sphere, without_edges
from torchprox.minimize.smoothness import InspectedOracle
from torchprox.minimize.terms import minimize_terms
from torchprox.multipliers import lagrangian_conditions, minimize_multipliers
from torchprox.multipliers.options import MultiplierOptions
from torchprox.prox.flat import Flat
from torchprox.prox.term import Term
from torchprox.trust_region import (
    BatchedMinimize,
    CompositeOptions,
    TrustRegionOptions,
    smooth_method,
)

METHODS = ("bundle", "trust-region", "multipliers")
_OPTIONS = {
    method: set(field_names(kind)) - {"tol"}
    for method, kind in zip(METHODS, (BundleOptions, TrustRegionOptions, MultiplierOptions))
}


@layer
def minimize(
    fun: Any,
    x0: Point,
    *,
    method: str | None = None,
    equality: Callable[[Any], Any] | None = None,
    inequality: Callable[[Any], Any] | None = None,
    bounds: Any = None,
    prox: Any = None,
    terms: Sequence[tuple[Any, Any]] | None = None,
    multipliers: Any = None,
    differentiable: bool = False,
    batched: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    callback: Callbacks = None,
    progress: bool = False,
    # The bundle method
    convex: bool | None = None,
    lower_bound: float | None = None,
    metric: str | None = None,
    search: str | None = None,
    pair: str | None = None,
    bundle_size: int | None = None,
    initial_step: float | None = None,
    safeguard: bool | None = None,
    degenerate: bool | None = None,
    descent_fraction: float | None = None,
    slope_fraction: float | None = None,
    error_fraction: float | None = None,
    dilation: float | None = None,
    dilation_vector: str | None = None,
    # The bundle method and the trust region
    memory: int | None = None,
    # The trust region
    subproblem: str | None = None,
    initial_radius: float | None = None,
    max_radius: float | None = None,
    accept_ratio: float | None = None,
    shrink_ratio: float | None = None,
    expand_ratio: float | None = None,
    shrink_factor: float | None = None,
    expand_factor: float | None = None,
    extrapolate: bool | None = None,
    max_cg_steps: int | None = None,
    # The trust region and the method of multipliers
    curvature: str | None = None,
    # The method of multipliers
    gamma: float | Sequence[float] | None = None,
    relaxation: float | Sequence[float] | None = None,
    max_inner: int | None = None,
) -> Result[Point, Any]:
    """Minimise a function, with or without kinks, constraints, bounds or a penalty.

    The problem is as follows, where r is the function behind `prox`::

        minimise    fun(x) + r(x) + the sum of g(K(x)) over the terms
        subject to  equality(x) = 0,  inequality(x) <= 0,  lower <= x <= upper

    Only `fun` and `x0` are needed. The arguments from `convex` on are the three methods' own
    options, and None stands for the method's default. An option of a method other than the one
    that runs is an error. `ProximalBundle`, `TrustRegion` and `ProximalMultipliers` describe the
    methods, and link their papers.

    Args:
        fun: Torch code that returns a scalar, or a black box that returns `(value, subgradient)`.
            With `terms` it is smooth and convex, a tensor of costs, or None.
        x0: The start: a tensor or NumPy array, or a dict, list or tuple of them. It is not changed.
        method: "bundle" for nonsmooth functions, "trust-region" for smooth ones, "multipliers"
            for constraints. Left out, it is "multipliers" given constraints, the method whose
            options are given, or else chosen by looking at `fun`. `info["method"]` says which.
        equality: Returns a tensor whose entries must be zero.
        inequality: Returns a tensor whose entries must not be positive.
        bounds: `(lower, upper)`, each None, a number, or shaped like `x0`.
        prox: A proximal map `p(x, step)` for every tensor of `x0`, or maps and None structured
            like `x0`. Its function is added to `fun`, and the answer is an output of the map.
        terms: Pairs `(g, K)` of a proximal map and a dense or sparse matrix, a `LinearOperator` or
            an affine torch function of x. `dual` then has a multiplier for each, shaped like
            `K(x)`. They go with `bounds` and `prox`, and are solved by `solve_saddle`'s methods.
        multipliers: Those to start from: of the equalities, then of the inequalities.
        differentiable: Let `x`, `dual` and `fun` carry gradients to what the problem was made from.
        batched: The first dimension of `x0` counts independent problems, and `fun` returns a
            value for each. It must be smooth, with at most `bounds` and `prox`, and no options.
        tol: The optimality test's tolerance. The default depends on the method and the dtype.
        max_iter: The most iterations. The default depends on the method.
        max_evals: The most calls of `fun`.
        max_time: The most seconds, checked at every call of `fun`.
        callback: One or several functions of an `Iteration`. Returning True stops the run.
        progress: Show a progress bar.
        convex: Bundle. Whether to assume that `fun` is convex until it proves not to be (True).
        lower_bound: Bundle. A number that `fun` is known never to fall below.
        metric: Bundle. The proximal term: "scalar" (the default), "fixed", "bfgs", "sr1" or "shor".
        search: Bundle. How the step size is searched: "curved" (the default), "bracketed", "line",
            "none" or "exact".
        pair: Bundle. Which differences update the metric: "reversal" (the default), "model" or
            "updated-model".
        bundle_size: Bundle. The most cutting planes that are kept.
        initial_step: Bundle. The first step size. By default it is estimated at the start.
        safeguard: Bundle. Whether to put a constant under the model, which limits each decrease
            by the last one (False).
        degenerate: Bundle. Whether the metric may become zero where `fun` shows no curvature
            (False).
        descent_fraction: Bundle. The fraction of the predicted decrease that a step must achieve
            (0.1).
        slope_fraction: Bundle. A step is lengthened if `fun` still falls at more than this fraction
            of the predicted decrease (0.5).
        error_fraction: Bundle. A failed trial shortens the step if its cut's error is more than
            this multiple of the predicted decrease (10 at first, then 1).
        dilation: Bundle. The factor by which `metric="shor"` dilates the space (2).
        dilation_vector: Bundle. The direction of that dilation: "difference" (the default) or
            "gradient".
        memory: Bundle and trust region. How many updates a quasi-Newton matrix or a preconditioner
            keeps. It is the trust region's only option with a `prox`.
        subproblem: Trust region. How the model is minimised: "cg" (the default), "cauchy" or
            "exact".
        initial_radius: Trust region. The first radius. By default it comes from the curvature.
        max_radius: Trust region. The largest radius. By default there is no limit.
        accept_ratio: Trust region. A step is taken if it achieves more than this fraction of the
            predicted reduction (0.1).
        shrink_ratio: Trust region. The radius shrinks if that fraction is below this (0.25).
        expand_ratio: Trust region. The radius may expand if that fraction is above this (0.75).
        shrink_factor: Trust region. The shrunk radius is this times the step's length (0.5).
        expand_factor: Trust region. The factor by which the radius expands (3).
        extrapolate: Trust region. Whether also to try a longer step, where `fun` grows faster than
            a quadratic (True).
        max_cg_steps: Trust region. The most steps of conjugate gradients for one model (ten for
            each variable, up to 1000).
        curvature: Trust region and multipliers. Where Hessian products come from: "auto" (the
            default), "autograd", "finite-difference" or "quasi-newton".
        gamma: Multipliers. The proximal parameter. A number applies after the functions are scaled
            to slopes of 1. A list has an entry for each iteration, applies to the functions as
            written, and repeats its last entry. By default it adapts.
        relaxation: Multipliers. The fraction of each proximal step that is taken, between 0 and 2
            (1), or a list of them as for `gamma`.
        max_inner: Multipliers. The most trust-region steps in one iteration (50).

    Returns:
        A `Result`. Its `success` is true only if the optimality test held at `x`, and `dual` holds
        the multipliers of any constraints.

    Example:
        >>> import torch, torchprox
        >>> target = torch.tensor([1.0, -2.0], dtype=torch.float64)
        >>> result = torchprox.minimize(lambda x: (x - target).abs().sum(), 0 * target)
        >>> result.success, result.x.round(decimals=4).tolist()
        (True, [1.0, -2.0])
    """
    given = {name: value for name, value in locals().items() if value is not None}
    options = {name: given[name] for name in given if any(name in own for own in _OPTIONS.values())}
    constrained = equality is not None or inequality is not None
    run = Run(max_iter, max_evals, callback, progress, max_time)
    if terms is not None and (len(terms) if isinstance(terms, (list, tuple)) else True):
        if constrained or options or method is not None or multipliers is not None:
            raise ValueError(
                "terms go with bounds and prox, and with no method, options, equality or "
                "inequality. Write a linear constraint as the term (Box(lower, upper), A)."
            )
        primal = Flat(x0, "x0", batched=batched)
        side = _term(primal.rows, prox, bounds)
        return minimize_terms(fun, primal, side, terms, tol, run, differentiable)
    if method is None and (constrained or options):
        # An option that both have is the bundle method's.
        unconstrained = "bundle" if options.keys() <= _OPTIONS["bundle"] else "trust-region"
        method = "multipliers" if constrained else unconstrained
    if method is not None:
        check_choice("method", method, METHODS)
    if constrained and method != "multipliers":
        raise ValueError(
            f"method={method!r} takes no equality or inequality. Use method='multipliers'."
        )
    if multipliers is not None and method != "multipliers":
        raise ValueError("multipliers belong to constraints; give equality or inequality too.")
    if batched and (method not in (None, "trust-region") or options):
        raise ValueError(
            "batched=True is for a smooth fun with bounds or a prox, and takes no method's "
            "options. For linear constraints use solve_saddle, which has batched=True too."
        )
    _check_options_suit(options, method, with_prox=prox is not None)
    may_change_variables = prox is not None and method != "bundle" and not options
    options["tol"] = tol
    if method == "multipliers":
        if prox is not None:
            raise ValueError(
                "prox cannot go with equality, inequality or method='multipliers'. For linear "
                "constraints use solve_saddle, which takes a primal_prox."
            )
        if multipliers is not None:
            options["multipliers"] = multipliers
        functions = {"fun": fun, "equality": equality, "inequality": inequality}
        result = minimize_multipliers(functions, x0, bounds, run, options)
        result.info.setdefault("method", method)
        if not differentiable:
            return result
        side = Term(Rows(x0, batched=False), None, bounds)
        return attach(result, lagrangian_conditions(functions, side, result))

    meter, sphere = run.meter(), None
    side = solved = _term(Rows(x0 if batched else Space.of(x0), batched=batched), prox, bounds)
    if may_change_variables and (other := without_edges(fun, side, meter)) is not None:
        if isinstance(other, Sphere):
            sphere, fun, point = other, other.objective(fun), other.point
            run = run.showing(lambda roots, _: (point(roots), None))
            side = solved = Term(Rows(sphere.start, batched=batched))
        else:
            solved, bounds = Term(side.rows), other
    if batched:
        conditions = _conditions(fun, side, may_kink=False)
        batch = BatchedMinimize(conditions.function, conditions.players, meter, tol)
        result = drive_batch(batch, run)
    else:
        space = side.rows.space
        oracle, box = InspectedOracle(fun, space, meter), space.box(bounds)
        term = solved if any(item is not None for item in solved.maps) else None
        methods: Any = {None: Automatic, "bundle": bundle_method, "trust-region": smooth_method}
        result = drive(methods[method](oracle, options, box, term), space.gather(), run)
        result.info.setdefault("method", method)
        conditions = _conditions(fun, side, may_kink=result.info["method"] == "bundle")
    result = attach(result, conditions) if differentiable else result
    return sphere.answer(result) if sphere else result


def _conditions(fun: Callable[[Any], Any], side: Term, *, may_kink: bool) -> Conditions:
    return Conditions(Players(side), lambda x: side.rows.values(fun(x), "fun"), may_kink=may_kink)


def _check_options_suit(options: dict[str, Any], method: str | None, *, with_prox: bool) -> None:
    for name in options:
        owners = [owner for owner, names in _OPTIONS.items() if name in names]
        if method not in owners:
            raise TypeError(
                f"{name} is an option of method={' or '.join(map(repr, owners))}, and this call "
                f"runs method={method!r}."
            )
        if method == "trust-region" and with_prox and name not in field_names(CompositeOptions):
            raise TypeError(f"With a prox, method='trust-region' does not take the option {name}.")


def _term(rows: Rows, prox: Any, bounds: Any) -> Term:
    term = Term(rows, prox, bounds)
    if bounds is not None and not term.entrywise:
        raise ValueError(
            "bounds can go with L1 and Box only, which act entry by entry. Write one map for both."
        )
    return term
