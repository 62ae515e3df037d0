"""`find_zero` and `minimax`."""

from collections.abc import Callable
from typing import Any

from torchprox.core.batch import drive_batch
from torchprox.core.driver import Callbacks, Run, drive
from torchprox.core.implicit import Conditions, attach, layer
from torchprox.core.options import check_choice, parse
from torchprox.core.oracle import FunctionOracle
from torchprox.core.result import Result
from torchprox.core.rows import Players, RowProx, Rows
from torchprox.core.space import Space
from torchprox.monotone.games.batched import BatchedZero
from torchprox.monotone.games.extragradient import ExtragradientMethod, ExtragradientOptions
from torchprox.monotone.games.fields import GameField, field_of, on_rows
from torchprox.monotone.games.proximal_point import (
    Control,
    ProximalPointMethod,
    ProximalPointOptions,
)


@layer
def find_zero(
    operators: Any,
    x0: Any,
    *,
    control: Control = None,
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
    """Find a common zero of one operator or several, by the relaxed proximal point method.

    Each step finds u with `u - x + gamma F(u)` near 0, and sets `x += relaxation (u - x)`.

    Args:
        operators: One or a list. Each is a function `F(x)` whose value is structured like x, or a
            resolvent `J(x, step)`, such as a map from `torchprox.prox` or a `Resolvent`.
        control: The order of the operators: a list of indices to cycle through, or a function
            from the step's number to an index. The default is cyclic.
        differentiable: Let `x` carry gradients to what the operators were made from.
        batched: The first dimension of `x0` counts independent problems, and the operators act
            on each row. They must then be torch code.
        **options: `gamma`, `relaxation` and `rho`. The other arguments are as for `minimize`.

    Example:
        >>> import torch, torchprox
        >>> sets = [torchprox.prox.Ball(2.0), torchprox.prox.Box(1.0, 3.0)]
        >>> result = torchprox.find_zero(sets, torch.zeros(2))
        >>> result.success, result.x
        (True, tensor([1., 1.]))
    """
    run = Run(max_iter, max_evals, callback, progress, max_time)
    operators = operators if isinstance(operators, (list, tuple)) else [operators]
    if not operators:
        raise ValueError("operators is empty.")
    meter, parsed = run.meter(), parse(ProximalPointOptions, {"tol": tol, **options})
    if not batched:
        space = Space.of(x0)
        fields = [field_of(operator, space, meter) for operator in operators]
        method = ProximalPointMethod(fields, parsed, control)
        result = drive(method, space.gather(), run, default_max_iter=1000 * min(len(fields), 10))
        if not differentiable:
            return result
    rows = Rows(x0, batched=batched)
    images, players = on_rows(operators, rows), Players(RowProx(rows))
    if batched:
        if options or control is not None:
            raise ValueError("batched=True takes neither control nor the proximal point's options.")
        result = drive_batch(BatchedZero(images, players, meter, parsed.tol), run)
    # A common zero is a zero of the sum, which is a square system.
    conditions = Conditions(players, lambda x: images(x).sum(1), is_field=True)
    return attach(result, conditions) if differentiable else result


@layer
def minimax(
    fun: Callable[[Any, Any], Any],
    x0: Any,
    y0: Any,
    *,
    method: str = "proximal-point",
    differentiable: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    callback: Callbacks = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Find a stationary point of min over x, max over y, of a smooth `fun(x, y)`.

    The result has y as `dual`. Unless `fun` is convex-concave, the point need not be a Nash point.

    Args:
        method: "proximal-point" or "extragradient".
        differentiable: Let `x`, `dual` and `fun` carry gradients to what `fun` was made from.
        **options: Those of `ProximalPoint` or of `Extragradient`. The other arguments are as for
            `minimize`.

    Example:
        >>> import torch, torchprox
        >>> result = torchprox.minimax(lambda x, y: (x - 2) * y, torch.ones(()), torch.ones(()))
        >>> result.success, round(result.x.item(), 3)
        (True, 2.0)
    """
    check_choice("method", method, ("proximal-point", "extragradient"))
    if not callable(fun):
        raise TypeError(f"fun must be a function; got {type(fun).__name__}.")
    run, options = Run(max_iter, max_evals, callback, progress, max_time), {"tol": tol, **options}
    ascends = [False] * len(Space.of(x0).tensors) + [True] * len(Space.of(y0, "y0").tensors)
    space = Space.of((x0, y0))
    field = GameField(FunctionOracle(lambda pair: fun(*pair), space, run.meter()), ascends)
    solver: Any
    if method == "proximal-point":
        solver = ProximalPointMethod(
            [field], parse(ProximalPointOptions, options), two_players=True
        )
    else:
        parsed = parse(ExtragradientOptions, options)
        solver = ExtragradientMethod(field, parsed, lambda: [parsed.lr] * len(ascends), lazy=False)
    result = drive(
        solver, space.gather(), run, default_max_iter=1000 if method == "proximal-point" else 10000
    )
    if not differentiable:
        return result
    x, y = (Rows(start, batched=False) for start in (x0, y0))
    players = Players(RowProx(x), RowProx(y))
    return attach(result, Conditions(players, lambda *pair: x.values(fun(*pair), "fun")))
