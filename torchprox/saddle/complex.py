"""`solve_saddle` for complex variables, as the same problem in their real and imaginary parts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core.driver import Run
from torchprox.core.result import Result, Status
from torchprox.core.space import Space
from torchprox.prox.flat import Flat, on_flat, real_matrix
from torchprox.saddle.linear_function import products_of
from torchprox.saddle.operator import LinearOperator, as_operator
from torchprox.saddle.side import term_of


def has_complex(*starts: Any) -> bool:
    spaces = (Space.of(start, f"{name}0", finite=False) for start, name in zip(starts, "wv"))
    return any(tensor.is_complex() for space in spaces for tensor in space.tensors)


def solve_in_parts(
    solve: Callable[..., Result],
    f: Any,
    A: Any,
    h: Any,
    starts: tuple[Any, Any],
    maps: list[Any],
    run: Run,
    batched: bool,
) -> Result:
    """An inner product is the real part of the complex one."""
    w, v = sides = [Flat(x, f"{name}0", batched=batched) for x, name in zip(starts, "wv")]
    names = "primal_prox", "dual_prox"
    maps = [on_flat(term_of(side.rows, *own)) for side, *own in zip(sides, maps, names)]
    run = run.showing(lambda x, dual: (w.to_user(x), v.to_user(dual)))
    result = solve(
        w.function(f, "f"), _coupling(A, w, v), v.function(h, "h"), (w.start, v.start), maps, run
    )
    if "ray" in result.info:
        side = w if result.status is Status.UNBOUNDED else v
        result.info["ray"] = side.to_user(result.info["ray"])
    return dataclasses.replace(result, x=w.to_user(result.x), dual=v.to_user(result.dual))


def _coupling(A: Any, w: Flat, v: Flat) -> Tensor | LinearOperator:
    shape = w.rows.size, v.rows.size
    if callable(A) and not w.rows.batched:
        return LinearOperator(*products_of(A, (w.rows.space, v.rows.space)), shape=shape)
    A, entries = as_operator(A, w.rows.space), tuple(len(own.places()[0]) for own in (w, v))
    if tuple(A.shape[-2:]) != entries:
        raise ValueError(f"A has shape {tuple(A.shape)}, but w and v have {entries} entries.")
    if isinstance(A, Tensor):
        return real_matrix(A, w, v)

    def product(function: Any, given: Flat, image: Flat) -> Any:
        def flat(x: Tensor) -> Tensor:
            output, like = function(given.to_user(x)), image.rows.space.tensors[0]
            output = output if like.is_complex() else torch.real(output)
            return image.from_user(output.reshape(like.shape), "A's result")

        return function and flat

    return LinearOperator(product(A._matvec, v, w), product(A._rmatvec, w, v), shape=shape)
