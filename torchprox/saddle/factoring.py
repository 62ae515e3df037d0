"""Whether to factor a problem, densely or sparsely, by what that is predicted to cost.

Costs are in multiply-adds of a sparse factorisation. The rates are our heuristics, from one CPU.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torchprox.numerics.interior_point import reduces
from torchprox.numerics.sparse_system import flops_bound, symmetric_matrix
from torchprox.saddle.problem import Problem
from torchprox.saddle.structure import Expansion
from torchprox.saddle.subproblem import MAX_DENSE_ENTRIES, MAX_STEP_FLOPS

_MAX_ENTRIES = 2**24  # of a dense A, of which the method holds several copies
_DENSE_SPEED = 15  # LAPACK's, over that of a sparse factorisation
_SLIGHT = 1e6  # a factorisation this cheap costs less than the rest of a step
_SPARSE_SHARE = 0.05  # a dense tensor with fewer nonzeros than this may be factored as a sparse one
_HESSIAN_SHARE, _HESSIAN_ENTRIES = 0.1, 1e7  # a fuller Hessian is not worth a search
MAX_SPARSE_FLOPS = 4e9
_FACTORISATIONS = 15  # in a typical solve
_STEP_OVERHEAD = 1e5  # of the torch calls in a first-order step
_LEAST_TRIAL = 600  # first-order steps; few problems need fewer
_BOUND_SLACK = 5  # minimum degree often does this much better than the bound


class Plan(NamedTuple):
    """`hessians` are sparse or diagonal, for a sparse factorisation. None is a dense one."""

    cost: float
    hessians: tuple[Tensor, Tensor] | None = None


def plan_for(
    problem: Problem, expansion: Expansion, quadratic: bool, *, forced: bool
) -> Plan | None:
    """The cheaper factorisation. None if neither is worth it, or with `forced` possible."""
    (d, n), matrix = problem.A.shape, problem.A.matrix
    dense = [own is None for own in expansion.diagonals]
    size = min(d, n) if reduces((d, n), dense) else d + n
    flops = size**3 / 3 if size == d + n else d * n * size
    fits = matrix is not None and d * n <= _MAX_ENTRIES and flops <= MAX_STEP_FLOPS
    if forced:
        fits = max(d * n, size**2) <= MAX_DENSE_ENTRIES
    plan = Plan(flops / _DENSE_SPEED if fits else math.inf)
    wide = problem.space.wide.itemsize == 8
    if plan.cost > _SLIGHT and matrix is not None and wide and (quadratic or not any(dense)):
        limit = plan.cost if fits or forced else _BOUND_SLACK * MAX_SPARSE_FLOPS
        plan = _sparse_plan(problem, matrix, expansion, _BOUND_SLACK**fits * limit) or plan
    return plan if plan.cost < math.inf else None


def _sparse_plan(problem: Problem, A: Tensor, expansion: Expansion, limit: float) -> Plan | None:
    entries = len(A.values()) if A.is_sparse else int(A.count_nonzero())
    if entries > _SPARSE_SHARE * math.prod(A.shape):
        return None

    def cost(hessians: tuple[Tensor, ...]) -> float:
        return flops_bound(symmetric_matrix(A, (hessians[0], hessians[1])), len(A))

    flops = cost(problem.split(problem.space.zeros()))  # before a search for the Hessians
    most = min(_HESSIAN_SHARE * max(A.shape) ** 2, _HESSIAN_ENTRIES)
    if flops > limit or (hessians := expansion.sparse_hessians(most)) is None:
        return None
    flops = cost(hessians) if any(block.is_sparse for block in hessians) else flops
    return Plan(flops, hessians) if flops <= limit else None


def trial_steps(problem: Problem, flops: float) -> float:
    """How many first-order steps cost as much as an interior-point solve; 0 if too few to try."""
    assert problem.A.matrix is not None
    entries = len(problem.A.matrix.to_sparse_coo().values())
    steps = _FACTORISATIONS * flops / (4 * entries + 20 * sum(problem.A.shape) + _STEP_OVERHEAD)
    return steps if steps > _LEAST_TRIAL else 0.0
