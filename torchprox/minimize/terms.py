"""`minimize(terms=)`: `fun(x) + r(x) + sum of g(K(x))`, handed to the saddle methods.

With a multiplier v for the terms, that is the saddle function `fun(x) + r(x) + <v, K(x)> - g*(v)`.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.core.driver import Run
from torchprox.core.options import accept
from torchprox.core.precision import full_precision
from torchprox.core.result import Iteration, Result, Status
from torchprox.layers.implicit import Conditions, attach
from torchprox.layers.players import Players
from torchprox.minimize.affine import Affine
from torchprox.minimize.duals import BoxedDual, Dual, ProximalDual, is_polyhedral
from torchprox.prox import Box
from torchprox.prox.flat import Flat, on_flat
from torchprox.prox.term import Term
from torchprox.saddle import LinearOperator, SaddleOptions, solve_real

_HUGE = 1e16  # for an infinite cost: it adds nothing at 0, and still holds its entry there
_MESSAGES = {
    Status.UNBOUNDED: (
        "The problem is unbounded: the objective falls without limit along info['ray']. Check the "
        "signs, or add bounds or a penalty."
    ),
    Status.INFEASIBLE: (
        "The constraints are infeasible. info['ray'] has a tensor for each term, whose nonzero "
        "entries mark constraints that contradict each other."
    ),
}


class _Sum:
    """The problem, on flat variables."""

    def __init__(self, fun: Any, primal: Flat, side: Term, terms: Sequence[Any]) -> None:
        if not (fun is None or callable(fun) or isinstance(fun, (Tensor, np.ndarray))):
            raise TypeError(f"fun must be a function, a tensor or None; got {type(fun).__name__}.")
        self.primal, self.side, self.fun = primal, side, primal.function(fun, "fun")
        self.operators: list[Affine] = []
        self.penalties: list[Term] = []
        for index, term in enumerate(terms if isinstance(terms, (list, tuple)) else [None]):
            self._add(term, f"terms[{index}]")
        maps = [g for g, _ in terms]
        self.is_boxed = all(map(is_polyhedral, maps, self.operators))
        self.dual: Dual = (BoxedDual if self.is_boxed else ProximalDual)(maps, self.operators)
        self._sizes = [K.image.rows.size for K in self.operators]

    def _add(self, term: Any, name: str) -> None:
        if not (isinstance(term, (list, tuple)) and len(term) == 2 and callable(term[0])):
            raise TypeError(f"{name} must be a pair (g, K) of a proximal map and an operator.")
        K = Affine(term[1], self.primal, name)
        penalty = Term(K.image.rows, term[0], name=f"{name}'s g")
        try:
            with torch.no_grad():
                penalty(K.image.start, 1.0)
        except (IndexError, RuntimeError, TypeError, ValueError) as error:
            shapes = ", ".join(str(tuple(own.shape)) for own in K.image.rows.space.tensors)
            raise ValueError(f"{name}'s g does not fit K(x), of shape {shapes}: {error}") from error
        self.operators.append(K)
        self.penalties.append(penalty)

    # Between the terms and the method's v

    def _joined(self, images: Sequence[Tensor], dim: int = -1) -> Tensor:
        scaled = [
            own if scale == 1 else own * scale for own, scale in zip(images, self.dual.scales)
        ]
        whole = torch.cat(scaled, dim) if len(scaled) > 1 else scaled[0]
        return whole if self.dual.rows is None else whole.index_select(dim, self.dual.rows)

    def _parts(self, v: Tensor) -> list[Tensor]:
        if self.dual.rows is not None:
            v = v.new_zeros(*v.shape[:-1], sum(self._sizes)).index_add(-1, self.dual.rows, v)
        pairs = zip(v.split_with_sizes(self._sizes, -1), self.dual.scales)
        return [own if scale == 1 else own * scale for own, scale in pairs]

    def multipliers(self, v: Tensor) -> list[Any]:
        return [K.image.to_user(own) for K, own in zip(self.operators, self._parts(v))]

    # The saddle problem

    def limits(self) -> Tensor:
        """h's costs."""
        start = self.primal.start
        offsets = [0 * K.image.start if K.offset is None else K.offset for K in self.operators]
        return self.dual.limits - self._joined([own.to(start) for own in offsets])

    def coupling(self, size: int) -> Tensor | LinearOperator:
        """A matrix where the methods can use its entries, and otherwise the products."""
        operators, rows = self.operators, self.primal.rows
        given = all(K.matrix is not None for K in operators)
        if given or rows.batched or (self.is_boxed and isinstance(self.primal_prox, Box | None)):
            blocks: list[Any] = [K.formed() for K in operators]
            if all(block is not None for block in blocks):
                if rows.batched:
                    blocks = [own.to_dense().expand(rows.count, -1, -1) for own in blocks]
                elif any(block.is_sparse for block in blocks):
                    blocks = [block.to_sparse_coo() for block in blocks]
                return self._joined(blocks, blocks[0].ndim - 2).transpose(-2, -1)

        def adjoint(v: Tensor) -> Tensor:
            return functools.reduce(torch.add, map(Affine.adjoint, operators, self._parts(v)))

        def times(x: Tensor) -> Tensor:
            return self._joined([K.times(x) for K in operators])

        return LinearOperator(adjoint, times, shape=(rows.size, size))

    @functools.cached_property
    @torch.enable_grad()  # a bound may be learned
    def primal_prox(self) -> Any:
        """Bounds and boxes become one `Box`, which the methods know."""
        side, flat = self.side, self.primal
        if side.free or not all(type(own) in (Box, type(None)) for own in side.maps):
            return on_flat(side)
        lower, upper = side.box or (
            flat.start.new_tensor(-math.inf),
            flat.start.new_tensor(math.inf),
        )
        for index, far in enumerate((-math.inf, math.inf)):
            ends: list[Any] = [far if own is None else own._given[index] for own in side.maps]
            end = flat.from_user(flat.rows.space.nest(ends), "A Box's bound", broadcast=True)
            lower, upper = (lower, upper.minimum(end)) if index else (lower.maximum(end), upper)
        return Box(lower, upper)

    def smooth_part(self, x: Tensor) -> Tensor:
        """For each problem, with its graph."""
        if callable(self.fun):
            return self.primal.rows.values(self.fun(x), "fun")
        costs = 0 * x.detach() if self.fun is None else self.fun
        costs = costs.nan_to_num(math.nan, _HUGE, -_HUGE)
        return (costs * x).reshape(self.primal.rows.count, -1).sum(1)

    def saddle_function(self, x: Tensor, v: Tensor) -> Tensor:
        gains = (self._joined([K(x) for K in self.operators]) - self.dual.limits) * v
        return self.smooth_part(x) + gains.reshape(self.primal.rows.count, -1).sum(1)

    def objective(self, x: Tensor) -> Tensor:
        count = self.primal.rows.count
        total = self.smooth_part(x) + self.side.values(x.reshape(count, -1))
        for K, penalty in zip(self.operators, self.penalties):
            total = total + penalty.values(K(x).reshape(count, -1)).to(total)
        return total if self.primal.rows.batched else total[0]


def minimize_terms(
    fun: Any,
    primal: Flat,
    side: Term,
    terms: Sequence[Any],
    tol: float | None,
    run: Run,
    differentiable: bool,
) -> Result:
    options, batched = accept(SaddleOptions, {"tol": tol}), primal.rows.batched
    if not (batched or primal.start.isfinite().all()):
        raise ValueError("x0 must be finite; it holds NaN or inf.")
    problem, losses = _Sum(fun, primal, side, terms), []

    def note_loss(at: Iteration) -> None:
        with torch.no_grad():
            losses.append(problem.objective(at.x).nanmean().item())

    def with_loss(callback: Any) -> Any:
        return lambda at: callback(Iteration({**at, "loss": losses[-1]}, at._answer, at._tol))

    run = run.showing(lambda x, v: (primal.to_user(x), problem.multipliers(v)))
    # The saddle function tends to the objective, unless it lacks the value of a conjugate.
    if not (problem.is_boxed or problem.dual.prox._is_set):
        run = dataclasses.replace(run, callback=[note_loss, *map(with_loss, run.callbacks)])
    with full_precision(primal.start.device):
        limits = problem.limits()
        starts, maps = (
            (primal.start, torch.zeros_like(limits)),
            [problem.primal_prox, problem.dual.prox],
        )
        result = solve_real(
            *(problem.fun, problem.coupling(limits.shape[-1]), limits, starts, maps, run),
            options=options,
            batched=batched,
            differentiable=False,
        )
        value = problem.objective(result.x)
    for record, loss in zip(result.history, losses):
        record["loss"] = loss
    result = dataclasses.replace(result, fun=value if batched else value.item())
    if differentiable:
        result = _with_gradients(problem, result, maps)
    return _in_users_terms(problem, result)


def _with_gradients(problem: _Sum, result: Result, maps: list[Any]) -> Result:
    batched = problem.primal.rows.batched
    sides = (Flat(own, "x", batched=batched).rows for own in (result.x, result.dual))
    result = attach(result, Conditions(Players(*map(Term, sides, maps)), problem.saddle_function))
    if problem.is_boxed or problem.dual.prox._is_set:
        return result
    # The envelope theorem would need each conjugate's value, so the gradient goes through x.
    return dataclasses.replace(result, fun=problem.objective(result.x))


def _in_users_terms(problem: _Sum, result: Result) -> Result:
    message, status = result.message, result.status
    if "ray" in result.info and isinstance(status, Status):
        shown = problem.primal.to_user if status is Status.UNBOUNDED else problem.multipliers
        message, result.info["ray"] = _MESSAGES[status], shown(result.info["ray"])
    if not all(own.valued for own in (problem.side, *problem.penalties)):
        message += " A proximal map has no value(x), so `fun` leaves its function out."
    x, dual = problem.primal.to_user(result.x), problem.multipliers(result.dual)
    return dataclasses.replace(result, x=x, dual=dual, message=message)
