"""A Newton step on a small program: its quadratic model, solved by interior-point steps.

This is one step of sequential quadratic programming. It solves a linear or a convex quadratic
program outright, and converges fast near the solution of any other.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.core.equilibrate import Magnitudes, equilibrate
from torchprox.core.interior_point import InteriorPoint, Model, close_gap, convex
from torchprox.core.jacobian import jacobian, joined
from torchprox.core.kkt import NOISE, Box
from torchprox.core.oracle import NoSecondDerivative, differentiate
from torchprox.monotone.multipliers.program import Program, Terms, gradient

_MAX_SIZE = 1000  # variables and constraints together
_TOL = 1e-9  # the model is solved in float64, so about as well as that allows
_BLOCKS = 4  # of interior-point steps; a model that needs more has no solution
_CONVEXIFIERS = (0.0, 10.0, 1e4)  # penalties on the equalities, over the Hessian's size


class Proposal(NamedTuple):
    """The model's solution. If it has none, the last moves of x and the multipliers hint why."""

    x: Tensor
    dual: Tensor
    moves: tuple[Tensor, ...] | None


def is_small(program: Program, constraints: int) -> bool:
    space = program.space
    plain = space.eps < 1e-6 and not any(tensor.is_complex() for tensor in space.tensors)
    alone = program.ranks.size == 1 and space.device.type != "mps"  # which has no float64
    return plain and alone and constraints > 0 and space.size + constraints <= _MAX_SIZE


def propose(
    program: Program, x: Tensor, dual: Tensor, box: Box | None, *, with_loss: bool = True
) -> Proposal | None:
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
    limits = limits * (limits.abs() > NOISE * (rows.abs() @ point.abs()))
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
    return Proposal(program.space.confine(answer[0], box), answer[1], None if solved else moves)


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
    for penalty in _CONVEXIFIERS:
        weighted = rows.T * (penalty * weights)
        if convex(curvature := hessian + weighted @ rows, eps):
            return curvature, slope + weighted @ values
    return None
