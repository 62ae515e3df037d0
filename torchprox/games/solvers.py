"""`find_zero` and `minimax`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchprox.core.driver import Callbacks, Run, drive
from torchprox.core.options import accept, check_choice, parse, select, warn_ineffective
from torchprox.core.oracle import FunctionOracle
from torchprox.core.result import Dual, Point, Result
from torchprox.core.rows import Rows
from torchprox.core.space import Space
from torchprox.games.constrained import ConstrainedField
from torchprox.games.either_sign import EitherSign
from torchprox.games.extragradient import ExtragradientMethod, ExtragradientOptions
from torchprox.games.fields import FunctionField, GameField, on_rows
from torchprox.games.proximal_point import ProximalPointMethod, ProximalPointOptions
from torchprox.layers.batch import drive_batch
from torchprox.layers.decorator import layer
from torchprox.layers.implicit import Conditions, attach
from torchprox.layers.players import Players
from torchprox.prox.term import Term
from torchprox.trust_region import BatchedZero

_MAX_ITER = 1000  # the default for one operator; several need more cycles
_MAX_ITER_FACTOR = 10  # the most that several operators, or extragradient's short steps, get
_GAME_OPTIONS = {"proximal-point": ProximalPointOptions, "extragradient": ExtragradientOptions}


@layer
def find_zero(
    operators: Any,
    x0: Point,
    *,
    control: Sequence[int] | Callable[[int], int] | None = None,
    gamma: float | Sequence[float] | None = None,
    relaxation: float | Sequence[float] | None = None,
    rho: float | None = None,
    differentiable: bool = False,
    batched: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    callback: Callbacks = None,
    progress: bool = False,
) -> Result[Point, None]:
    """Solve `F(x) = 0` for one operator F, or for several at once, by the proximal point method.

    Each step takes one operator, solves an equation for a point u, and moves towards u::

        u - x + gamma F(u) = 0        (approximately)
        x += relaxation (u - x)

    F needs no derivative. With projections for operators, this finds a point in several sets. It is
    Algorithm 1.1 of Combettes and Pennanen, https://doi.org/10.1137/S0363012903427336.

    Args:
        operators: One or a list. Each is a function `F(x)` whose value is structured like x, or a
            resolvent `J(x, step)`, such as a map from `torchprox.prox` or a `Resolvent`.
        x0: A tensor or NumPy array, or a dict, list or tuple of them. It is not modified.
        control: The order of the operators: a list of indices to cycle through, or a function
            from the step's number to an index. The default takes them in turn.
        gamma: The step size: a number, or a list with one for each step, whose last entry repeats.
            None adapts it.
        relaxation: The fraction of the way to u that a step goes, between 0 and 2: a number, or a
            list as for `gamma`. None is 1, or `1 - rho / gamma` if both of those are given.
        rho: How far the operators are from monotone, as for `ProximalPoint`.
        differentiable: Let `x` carry gradients to what the operators were made from.
        batched: The first dimension of `x0` counts independent problems, and the operators act
            on each row. They must then be torch code. The batch is solved by Levenberg-Marquardt
            steps, so `control`, `gamma`, `relaxation` and `rho` are refused.
        tol: The tolerance on the norm of F. The default is 1e-8, or 1.2e-5 in float32.
        max_iter: The most cycles through the operators. The default is 1000 for each operator, up
            to 10,000.
        max_evals: The most calls of the operators, all together.
        max_time: The most seconds, checked at every call.
        callback: One or several functions of an `Iteration`. Returning True stops the run.
        progress: Show a progress bar.

    Returns:
        A `Result`. Its `residual` is the largest norm of any operator at `x`.

    Example:
        >>> import torch, torchprox
        >>> sets = [torchprox.prox.Ball(2.0), torchprox.prox.Box(1.0, 3.0)]
        >>> result = torchprox.find_zero(sets, torch.zeros(2))
        >>> result.success, result.x
        (True, tensor([1., 1.]))
    """
    options = accept(ProximalPointOptions, select(ProximalPointOptions, locals()))
    run = Run(max_iter, max_evals, callback, progress, max_time)
    operators = operators if isinstance(operators, (list, tuple)) else [operators]
    if not operators:
        raise ValueError("operators is empty.")
    if batched and any(value is not None for value in (control, gamma, relaxation, rho)):
        raise ValueError("batched=True takes neither control nor the proximal point's options.")
    if control is not None and len(operators) == 1:
        warn_ineffective("control", "on the steps of a single operator")
    meter = run.meter()
    if not batched:
        space = Space.of(x0)
        fields = [FunctionField(operator, space, meter) for operator in operators]
        # A given gamma or rho describes the operators as they are.
        kind = EitherSign if gamma is rho is None else ProximalPointMethod
        method = kind(fields, options, control)
        cycles = _MAX_ITER * min(len(fields), _MAX_ITER_FACTOR)
        result = drive(method, space.gather(), run, default_max_iter=cycles)
        if not differentiable:
            return result
    rows = Rows(x0, batched=batched)
    images, players = on_rows(operators, rows), Players(Term(rows))
    if batched:
        result = drive_batch(BatchedZero(images, players, meter, options.tol), run)
        if not differentiable:
            return result
    # A common zero is a zero of the sum, which is a square system.
    signs = [1] * len(operators) if batched else [-1 if own.is_negated else 1 for own in fields]
    factors = torch.tensor(signs, device="cpu").to(rows.start).unsqueeze(1)
    conditions = Conditions(players, lambda x: (images(x) * factors).sum(1), is_field=True)
    return attach(result, conditions)


@layer
def minimax(
    fun: Callable[[Any, Any], Any],
    x0: Point,
    y0: Dual,
    *,
    method: str = "proximal-point",
    gamma: float | Sequence[float] | None = None,
    relaxation: float | Sequence[float] | None = None,
    rho: float | None = None,
    lr: float | None = None,
    metric: str = "identity",
    betas: tuple[float, float] = (0.0, 0.99),
    differentiable: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    callback: Callbacks = None,
    progress: bool = False,
) -> Result[Point, Dual]:
    """Solve the game in which x minimises a smooth `fun(x, y)`, and y maximises it.

    It finds a zero of the operator::

        F(x, y) = (gradient in x, -gradient in y)

    Unless `fun` is convex in x and concave in y, that stationary point need not be a Nash
    equilibrium. The default method is Algorithm 1.1 of Combettes and Pennanen,
    https://doi.org/10.1137/S0363012903427336.

    Args:
        fun: Torch code that returns a scalar.
        x0: The minimising player's start: a tensor or NumPy array, or a dict, list or tuple of
            them. It is not modified.
        y0: The maximising player's start, likewise.
        method: "proximal-point", the method of `ProximalPoint`, or "extragradient", the method of
            `Extragradient`. An option of the other method has no effect, and warns.
        gamma: The proximal point's step size: a number, or a list with one for each step, whose
            last entry repeats. None adapts it.
        relaxation: The fraction of the proximal point's step that is taken, between 0 and 2: a
            number or a list. None is 1, or `1 - rho / gamma` if both of those are given.
        rho: How far F is from monotone, as for `ProximalPoint`.
        lr: The extragradient's step size. None finds it by backtracking, or is 1e-3 in Adam's
            metric.
        metric: The extragradient's metric, "identity" or "adam".
        betas: The decay rates of Adam's two moments.
        differentiable: Let `x`, `dual` and `fun` carry gradients to what `fun` was made from.
        tol: The tolerance on the norm of F. The default is 1e-8, or 1.2e-5 in float32.
        max_iter: The most iterations. The default is 1000, or 10,000 for the extragradient.
        max_evals: The most calls of `fun`.
        max_time: The most seconds, checked at every call.
        callback: One or several functions of an `Iteration`. Returning True stops the run.
        progress: Show a progress bar.

    Returns:
        A `Result`, with the minimising player as `x` and the maximising player as `dual`.

    Example:
        >>> import torch, torchprox
        >>> result = torchprox.minimax(lambda x, y: (x - 2) * y, torch.ones(()), torch.ones(()))
        >>> result.success, round(result.x.item(), 3)
        (True, 2.0)
    """
    options = _game_options(method, locals())
    if not callable(fun):
        raise TypeError(f"fun must be a function; got {type(fun).__name__}.")
    run = Run(max_iter, max_evals, callback, progress, max_time)
    ascends = [False] * len(Space.of(x0).tensors) + [True] * len(Space.of(y0, "y0").tensors)
    space = Space.of((x0, y0))
    field = GameField(FunctionOracle(lambda pair: fun(*pair), space, run.meter()), ascends)
    solver: Any
    if method == "proximal-point":
        solver, steps = ProximalPointMethod([field], options, two_players=True), _MAX_ITER
    else:
        rates, steps = [options.lr] * len(ascends), _MAX_ITER * _MAX_ITER_FACTOR
        solver = ExtragradientMethod(ConstrainedField(field), options, lambda: rates, lazy=False)
    result = drive(solver, space.gather(), run, default_max_iter=steps)
    if not differentiable:
        return result
    x, y = (Rows(start, batched=False) for start in (x0, y0))
    players = Players(Term(x), Term(y))
    return attach(result, Conditions(players, lambda *pair: x.values(fun(*pair), "fun")))


def _game_options(method: str, arguments: dict[str, Any]) -> Any:
    """The method's options among `minimax`'s arguments, with a warning for any of the other's."""
    check_choice("method", method, _GAME_OPTIONS)
    (other,) = (kind for name, kind in _GAME_OPTIONS.items() if name != method)
    for name, value in vars(parse(other, select(other, arguments))).items():
        if name != "tol" and value != getattr(other, name):
            warn_ineffective(name, f"with method={method!r}")
    return accept(_GAME_OPTIONS[method], select(_GAME_OPTIONS[method], arguments))
