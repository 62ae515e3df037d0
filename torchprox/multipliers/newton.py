"""A Newton step on a small program: its quadratic model, solved by interior-point steps.

This is one step of sequential quadratic programming. It solves a linear or a convex quadratic
program outright, and converges fast near the solution of any other.
"""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.core.graph import NoSecondDerivative, differentiate
from torchprox.core.result import Status
from torchprox.core.space import Box
from torchprox.multipliers.checks import CLEAR_PASS, Checks
from torchprox.multipliers.program import Program, Terms, gradient
from torchprox.multipliers.state import MultiplierState
from torchprox.numerics.equilibrate import Magnitudes, equilibrate
from torchprox.numerics.interior_point import InteriorPoint, Model, close_gap, convex
from torchprox.numerics.jacobian import jacobian, joined

_MAX_SIZE = 1000  # variables and constraints together, beyond which dense factors cost too much
_MAX_EPS = 1e-6  # 16-bit derivatives are too coarse for a model
_DECREASE = 0.5  # of the best residual; Newton steps can then not undo the iteration's progress
_TOL = 1e-11  # well below the optimality test's, which a looser step can just fail to pass
_BLOCKS = 4  # of interior-point steps; a model that needs more has no solution
_CONVEXIFIER = 1e4  # times the Hessian's size: a penalty on the equalities, if it is not convex


class _Proposal(NamedTuple):
    """The model's solution. If it has none, the last moves of x and the multipliers hint why."""

    x: Tensor
    dual: Tensor
    moves: tuple[Tensor, ...] | None


def is_small(program: Program, constraints: int) -> bool:
    space = program.space
    plain = space.eps < _MAX_EPS and not any(tensor.is_complex() for tensor in space.tensors)
    alone = program.ranks.size == 1 and space.device.type != "mps"  # which has no float64
    return plain and alone and constraints > 0 and space.size + constraints <= _MAX_SIZE


def try_step(state: MultiplierState, program: Program, box: Box | None, checks: Checks) -> bool:
    """Move to the model's solution, or set a status if there is none. False if neither is done."""

    def state_at(proposal: _Proposal) -> MultiplierState:
        trial = copy.copy(state)
        checks.measure(trial, proposal.x, proposal.dual, program.terms(proposal.x))
        return trial

    x, scales = state.x, state.constraint_scales
    proposal = _propose(program, x, state.dual, box)
    if proposal is None:
        return False
    if proposal.moves is None:
        trial = state_at(proposal)
        if checks.tol < trial.residual < CLEAR_PASS * state.residual:  # exact, but for rounding?
            checks.pass_by_entries(trial)
        best = min(state.residual, state.best_residual)
        accepted = trial.residual <= max(checks.tol, _DECREASE * best)
        if accepted:
            vars(state).update(vars(trial))
        return accepted

    # The model has no solution. See whether its ray is one of the program too.
    move, dual_move = proposal.moves
    if any(checks.infeasible(x, weights, scales) for weights in (dual_move, proposal.dual)):
        state.status = Status.INFEASIBLE
    elif any(checks.unbounded(x, direction, scales) for direction in (move, proposal.x - x)):
        start = _propose(program, x, 0 * state.dual, box, with_loss=False)
        if start is not None and start.moves is None and checks.is_feasible(state_at(start)):
            state.status = Status.UNBOUNDED
    return state.status is not Status.RUNNING


def _propose(
    program: Program, x: Tensor, dual: Tensor, box: Box | None, *, with_loss: bool = True
) -> _Proposal | None:
    """None if the model is not convex, or autograd cannot give it."""
    terms = program.terms(x)
    try:
        slope, rows, hessian = (part.double() for part in _derivatives(program, terms, dual))
    except NoSecondDerivative:
        return None
    if not with_loss:
        slope, hessian = 0 * slope, 0 * hessian
    if not program.space.is_finite(torch.cat([slope, rows.flatten(), hessian.flatten()])):
        return None
    point, values, count = x.double(), terms.constraints.detach().double(), terms.equalities
    convexified = _convexified(hessian, slope, rows[:count], values[:count], program.eps)
    if convexified is None:
        return None
    curvature, slope = convexified
    limits = rows @ point - values
    start = torch.cat([point, dual.double()])
    model = Model.through(start, torch.cat([slope, limits]), (curvature, torch.zeros_like(values)))

    far = torch.full_like(point, math.inf)
    lower, upper = (-far, far) if box is None else (side.double() for side in box)
    signs = [side.double() for side in terms.multiplier_box()]
    bounds = torch.cat([lower, signs[0]]), torch.cat([upper, signs[1]])
    solver = InteriorPoint(rows.T, model, bounds, torch.cat(equilibrate(Magnitudes(rows.T))))
    iterate, sizes = solver.start(start), [len(x), len(dual)]
    for _ in range(_BLOCKS):
        iterate, step, _ = close_gap(solver, iterate, _TOL, program.meter)
        solved = solver.solved(iterate, _TOL)
        if solved:
            break
    answer = solver.on_face(iterate).to(x.dtype).split_with_sizes(sizes)
    moves = (step.z * solver.scale).to(x.dtype).split_with_sizes(sizes)
    return _Proposal(program.space.confine(answer[0], box), answer[1], None if solved else moves)


def _derivatives(program: Program, terms: Terms, dual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The loss's gradient, the constraints' Jacobian and the Lagrangian's Hessian."""
    space, leaves = program.space, terms.leaves
    with torch.enable_grad():
        lagrangian = terms.loss + terms.constraints.dot(dual)
    slopes = joined(differentiate(lagrangian, leaves, graph=True), leaves)
    program.meter.counts.hessian_products += space.size * slopes.requires_grad
    hessian = jacobian(slopes, leaves, space, program.meter)
    rows = jacobian(terms.constraints, leaves, space, program.meter)
    return gradient(program, terms.loss, terms), rows, hessian


def _convexified(
    hessian: Tensor, slope: Tensor, rows: Tensor, values: Tensor, eps: float
) -> tuple[Tensor, Tensor] | None:
    """The Hessian and the gradient with a penalty on the equalities, which moves no solution."""
    diagonal = hessian.diagonal()
    if not ((hessian != diagonal.diag()).any() | (diagonal < 0).any()):
        return diagonal, slope
    weights = (hessian.abs().max() / rows.square().sum(1)).nan_to_num(0.0, 0.0)
    for penalty in (0.0, _CONVEXIFIER):
        weighted = rows.T * (penalty * weights)
        if convex(curvature := hessian + weighted @ rows, eps):
            return curvature, slope + weighted @ values
    return None
