"""OR-Tools' PDLP and OSQP on a `Program`. Each gives its point, its steps and its seconds.

Their matrices are converted beforehand. Their own scaling and factorisations are timed.
"""

import numpy as np
import osqp
import scipy.sparse
import torch
from ortools.pdlp import solve_log_pb2, solvers_pb2
from ortools.pdlp.python import pdlp

from reporting import timed


def _rows(program):
    A, upper = (part.numpy() for part in program.rows)
    lower = np.where(np.arange(len(upper)) < len(program.b_eq), upper, -np.inf)
    return scipy.sparse.csc_matrix(A), lower, upper


def by_pdlp(program, tol):
    lp, options = pdlp.QuadraticProgram(), solvers_pb2.PrimalDualHybridGradientParams()
    lp.constraint_matrix, lp.constraint_lower_bounds, lp.constraint_upper_bounds = _rows(program)
    lp.objective_vector = program.c.numpy()
    lp.variable_lower_bounds, lp.variable_upper_bounds = (
        program.lower.numpy(),
        program.upper.numpy(),
    )
    options.termination_criteria.iteration_limit = 400000
    criteria = options.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tol
    result, seconds = timed(lambda: pdlp.primal_dual_hybrid_gradient(lp, options))
    solved = result.solve_log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL
    x = torch.tensor(result.primal_solution) if solved else None
    return x, result.solve_log.iteration_count, seconds


def by_osqp(program, tol):
    A, lower, upper = _rows(program)
    A = scipy.sparse.vstack([A, scipy.sparse.eye(A.shape[1])], format="csc")
    lower, upper = np.r_[lower, program.lower.numpy()], np.r_[upper, program.upper.numpy()]
    P = scipy.sparse.triu(program.P.numpy(), format="csc")
    options = {"eps_abs": tol, "eps_rel": tol, "max_iter": 400000, "verbose": False}

    def solve():
        solver = osqp.OSQP()
        solver.setup(P, program.c.numpy(), A, lower, upper, polishing=True, **options)
        return solver.solve(raise_error=False)

    result, seconds = timed(solve)
    return (
        torch.tensor(result.x) if result.info.status == "solved" else None,
        result.info.iter,
        seconds,
    )
