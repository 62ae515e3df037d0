"""Runs a saddle problem in real variables: one or a batch, with or without gradients."""

from typing import Any

import torch
from torch import Tensor

from torchprox.core.driver import Run, drive
from torchprox.core.result import Result
from torchprox.core.rows import Rows
from torchprox.core.space import Space
from torchprox.layers.batch import drive_batch
from torchprox.layers.implicit import Conditions, attach
from torchprox.saddle.automatic import solver_method
from torchprox.saddle.batched import BatchedSaddle
from torchprox.saddle.batched_problem import SaddleFunction
from torchprox.saddle.forbidden import solve_without_forbidden
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Bilinear, PotentialOracle, Problem

_MAX_ITER = 10000  # first-order methods need thousands of iterations on a hard program


def solve_real(
    f: Any,
    A: Any,
    h: Any,
    starts: tuple[Any, Any],
    maps: list[Any],
    run: Run,
    *,
    options: SaddleOptions,
    batched: bool,
    differentiable: bool,
) -> Result:
    meter, (w0, v0) = run.meter(), starts
    problem: Bilinear

    def solve(functions: list[Any], maps: list[Any]) -> Result:
        nonlocal problem
        f, h = functions
        if batched:
            solver = BatchedSaddle(SaddleFunction(f, A, h, starts, maps, True), meter, options.tol)
            problem, result = solver.problem, drive_batch(solver, run)
            return attach(result, solver.conditions()) if differentiable else result
        spaces, space = (Space.of(w0, "w0"), Space.of(v0, "v0")), Space.of(starts)
        problem = Problem(PotentialOracle(f, h, space, meter), spaces, A, *maps)
        method = solver_method(problem, options)
        result = drive(method, space.gather(), run, default_max_iter=_MAX_ITER)
        if not differentiable:
            return result
        function = SaddleFunction(f, A, h, starts, maps, batched=False)
        return attach(result, Conditions(function.players, function))

    def couplings(result: Result) -> tuple[Tensor, ...]:
        points = (Rows(own, batched=batched).start for own in (result.x, result.dual))
        x = torch.cat([*points], 1).to(problem.A.equilibration.dtype)
        return problem.split(problem.skew(x) if batched else problem.skew(x[0])[None])

    return solve_without_forbidden(solve, couplings, [f, h], maps, starts, batched)
