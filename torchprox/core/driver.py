"""The loop that every solver runs: budgets, callbacks, the progress bar and the result."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchprox.core.method import Method, S
from torchprox.core.options import check_number
from torchprox.core.oracle import BudgetSpent, Meter
from torchprox.core.precision import full_precision
from torchprox.core.result import Iteration, Record, Result, Status

Callback = Callable[[Iteration], Any]
Callbacks = Callback | Sequence[Callback] | None


@dataclass(frozen=True)
class Run:
    """The arguments that all solvers share. None for `max_iter` is the method's default."""

    max_iter: int | None = None
    max_evals: int | None = None
    callback: Callbacks = None
    progress: bool = False
    max_time: float | None = None

    def __post_init__(self) -> None:
        check_number("max_iter", self.max_iter, at_least=0, integer=True, optional=True)
        check_number("max_evals", self.max_evals, at_least=1, integer=True, optional=True)
        check_number("max_time", self.max_time, at_least=0, at_most=math.inf, optional=True)
        if not all(map(callable, self.callbacks)):
            raise TypeError(f"callback must be callable, or a list of such; got {self.callback!r}.")

    @property
    def callbacks(self) -> list[Any]:
        if isinstance(self.callback, (list, tuple)):
            return list(self.callback)
        return [] if self.callback is None else [self.callback]

    def showing(self, convert: Callable[[Any, Any], tuple[Any, Any]]) -> "Run":
        """The same, with callbacks that see the point and the dual as `convert` gives them."""

        def shown(callback: Callback) -> Callback:
            return lambda at: callback(Iteration(at, lambda: convert(*at._answer()), at._tol))

        return dataclasses.replace(self, callback=[*map(shown, self.callbacks)])

    def meter(self) -> Meter:
        """A meter for one run, whose clock starts now."""
        return Meter(self.max_evals, self.max_time)


def drive(method: Method[S], x0: Tensor, run: Run, *, default_max_iter: int = 2000) -> Result:
    """Run `method` from the vector `x0` until it, a budget or a callback stops it."""
    max_iter = default_max_iter if run.max_iter is None else run.max_iter
    callbacks = run.callbacks
    history: list[Record] = []
    bar = tqdm(total=run.max_iter, desc="torchprox") if run.progress else None
    with full_precision(method.space.device):
        state = method.init(x0)
        try:
            method.start(state)
            while state.status is Status.RUNNING and state.iterations < max_iter:
                method.meter.check_time()
                method.step(state)
                state.iterations += 1
                record = method.record(state)
                history.append(record)
                if bar is not None:
                    bar.set_postfix(loss=state.value, residual=state.residual, refresh=False)
                    bar.update()
                if callbacks:
                    iteration = Iteration(
                        record, lambda: method.answer(state), method.tolerance(state)
                    )
                    stops = [_asks_to_stop(callback, iteration) for callback in callbacks]
                    if any(stops) and state.status is Status.RUNNING:
                        state.status = Status.CALLBACK
        except BudgetSpent as spent:
            state.status = spent.status
        finally:
            if bar is not None:
                bar.close()
        if state.status is Status.RUNNING:
            state.status = Status.MAX_ITER
        x, dual = method.answer(state)
        return Result(
            x=x,
            dual=dual,
            fun=float(state.value),
            residual=float(state.residual),
            status=state.status,
            message=method.message(state),
            iterations=state.iterations,
            evaluations=dataclasses.replace(method.meter.counts),
            history=history,
            **method.extras(state),
        )


def _asks_to_stop(callback: Callback, iteration: Iteration) -> bool:
    try:
        with torch.enable_grad():
            reply = callback(iteration)
    except StopIteration:
        return True
    # Only a boolean counts: a lambda that ends in `file.write(...)` returns a number.
    is_boolean = isinstance(reply, (bool, np.bool_)) or getattr(reply, "dtype", None) is torch.bool
    return is_boolean and bool(reply)
