"""Picks the solver of BAXG's subproblem from the structure of A and of v's prox."""

import torch

from torchprox.saddle import inner
from torchprox.saddle.direct import DirectSolver
from torchprox.saddle.problem import Problem

MAX_DENSE_ENTRIES = 2**27


def factoring_pays(problem: Problem) -> bool:
    """Whether to factor: once for a free v, and many times for a box."""
    (d, n), explicit = problem.A.shape, problem.A.explicit
    if explicit is None or not (problem.dual.free or problem.dual.box):
        return False
    dense = explicit.layout is torch.strided
    flops = (2e11 if problem.dual.free else 4e9) / (1 if dense else 20)
    return d * n * min(d, n) <= flops and d * n <= (MAX_DENSE_ENTRIES if dense else 2**22)


class Subsolver:
    def __init__(self, problem: Problem, kind: str) -> None:
        if not problem.primal.free:
            raise ValueError("BAXG needs a free w. With a primal_prox, use method='primal-dual'.")
        free, (d, n) = problem.dual.free, problem.A.shape
        if kind == "auto":
            choices = ("eigen", "newton") if factoring_pays(problem) else ("lanczos", "pagd")
            kind = choices[0] if free else choices[1]
        if kind in ("eigen", "lanczos", "cg") and not free:
            raise ValueError(f"inner={kind!r} needs a free v. With a dual_prox, use inner='pagd'.")
        if kind == "newton" and problem.dual.box is None:
            raise ValueError("inner='newton' needs dual_prox to be a torchprox.prox.Box.")
        if kind in ("eigen", "newton") and d * n > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"inner={kind!r} needs A as a dense matrix, and {d} x {n} is too large. Use "
                "inner='auto', or method='primal-dual'."
            )
        self.kind, self._problem, self._direct = kind, problem, DirectSolver(problem)

    def allocate(self) -> inner.Basis:
        return inner.Basis.allocate(self._problem, self.kind == "lanczos")

    def solve(self, sub: inner.Subproblem, basis: inner.Basis, norm: float) -> inner.Solution:
        problem = self._problem
        if self.kind == "eigen":
            return self._direct.spectral(sub)
        if self.kind == "newton":
            return self._direct.newton(sub)
        if self.kind == "lanczos":
            return basis.solve(problem, sub)
        if self.kind == "cg":
            return inner.conjugate_gradients(problem, sub)
        d, n = problem.A.shape
        known = sub.strict and problem.A.explicit is not None and d * n <= 2**22
        return inner.accelerated_projections(
            problem, sub, *(self._direct.singular_range if known else (0.0, norm))
        )
