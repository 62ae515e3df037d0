"""BAXG made practical: backtracking, restarts, and a metric that weighs w against v.

The accelerated step with an implicit coupling is the paper's (see `classic.py`), here with one
gradient a step. The rest is our heuristics.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchprox.numerics.extragradient import backtrack
from torchprox.saddle.base import SaddleMethod
from torchprox.saddle.baselines import AveragedState
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem
from torchprox.saddle.step_size import OUTSIDE_DOMAIN_GROWTH, updated_primal_weight
from torchprox.saddle.subproblem import Basis, InnerSolver, Subproblem

# Backtracking. L falls after a step that met little curvature, or it would never recover.
_MOST_GROWTH = 1e3  # of L at once; an overshoot on exp(x) would make it absurdly large
_FALLS = (0.1, 0.5), (0.5, 0.9)  # below this curvature over L, multiply L by this factor
_CURVATURE_MEMORY = 0.9  # per step; the latest secant alone is too noisy to set the metric

# Restarts, which turn the sublinear rate into a linear one on most problems.
_RESTART_FALL = 0.1  # of the residual since the last restart
_SHORTEST_CYCLE = 4  # steps, before a cycle ends for being half of the run

# The condition number of the subproblem, tau sigma |A|^2.
_CONDITION_TIMES_EPS = 2e-3  # beyond this, rounding leaves the inner solvers too few digits
_PAGD_CONDITION = 1e5  # beyond this, PAGD runs out of steps
_TARGET_CONDITION = 1e8  # where the metric starts a cycle: the coupling is then all but exact
_CYCLE_GROWTH = 30  # the room that is left for the steps to grow within a cycle
_FLAT_SIDE = 0.1  # of the other side's curvature term, that CG and PAGD give a side without any


@dataclass(kw_only=True)
class BaxgState(AveragedState):
    """The metric is |w|^2 + dual_metric |v|^2, in which f + h has the constant `lipschitz`.

    Attributes:
        alpha: The weight of `z` in `x`, which is the point where gradients are taken.
        z_skew: Q z.
        anchor: Where the cycle began, with the residual `first_residual`.
        primal_weight: A running estimate of |v's moves| / |w's moves|.
        inverse_condition: The least product of the two sides' metrics, over |A|^2. The lower it is,
            the more of the work falls to the inner solver.
    """

    anchor: Tensor
    basis: Basis
    z_skew: Tensor
    alpha: float = 1.0
    lipschitz: float = 1.0
    dual_metric: float = 1.0
    primal_weight: float = 1.0
    inverse_condition: float = 1.0
    first_residual: float = 0.0
    total_steps: int = 0


class BaxgMethod(SaddleMethod[BaxgState]):
    name = "baxg"

    def __init__(self, problem: Problem, options: SaddleOptions) -> None:
        super().__init__(problem, options)
        self._inner = InnerSolver(problem, options.inner)
        self._worst_condition = _CONDITION_TIMES_EPS / torch.finfo(self.space.dtype).eps
        if self._inner.kind == "pagd":
            self._worst_condition = min(self._worst_condition, _PAGD_CONDITION)
        else:
            self.lanczos_steps = 4  # the other inner solvers need only the order of |A|

    def iterate(self, state: BaxgState) -> None:
        backtrack(state, self._attempt)

    def _attempt(self, state: BaxgState) -> bool:
        """One accelerated step. False if it was too long, and then L has been raised."""
        problem, x, z, alpha = self.problem, state.x, state.z, state.alpha
        if state.lipschitz > math.sqrt(torch.finfo(self.space.dtype).max):  # f or h has a kink
            return False
        state.lipschitz = max(state.lipschitz, self._least_lipschitz(state))
        tau = 1 / (alpha * state.lipschitz)

        # Move z: explicitly in the gradient at x, and implicitly in the coupling.
        w0, v0 = problem.split(state.gradient + state.z_skew)
        subproblem = Subproblem(problem.split(z)[1], w0, v0, tau, tau / state.dual_metric)
        move, accurate, correction = self._inner.solve(subproblem, state.basis, state.operator_norm)
        if not accurate:
            state.lipschitz *= 2  # a shorter step is an easier subproblem
            return False
        z = z + move if correction is None else problem.nearest(z + move + correction)

        # Move x by the fraction alpha of that, then towards z by the next fraction.
        next_alpha = alpha * (math.sqrt(alpha * alpha + 4) - alpha) / 2
        point = torch.add(x, move, alpha=alpha).lerp_(z, next_alpha)
        if problem.dual.box is not None:  # rounding must not leave the bounds
            point = problem.nearest(point)
        sample = self.oracle.evaluate(point)
        if not sample.finite:
            state.lipschitz *= OUTSIDE_DOMAIN_GROWTH
            self.restart(state)
            return False

        dx, dg = point - x, sample.gradient - state.gradient
        dg_dx, dg_dg, dx_move = self._inner_products((dg, dx), (dg, dg), (dx, move))
        if not self._adapt_lipschitz(state, dg_dx, dg_dg):
            return False
        state.z, state.alpha, state.step_size = z, next_alpha, tau
        state.cycle_steps, state.total_steps = state.cycle_steps + 1, state.total_steps + 1
        self.accept(state, point, sample)

        if self._should_restart(state, dx_move):
            self._fit_metric(state)
            self.restart(state)
        else:
            state.z_skew = problem.skew(z)
        return True

    def _least_lipschitz(self, state: BaxgState) -> float:
        """The L at which the subproblem is as ill-conditioned as its solver can bear."""
        root = math.sqrt(self._worst_condition * state.dual_metric)
        return state.operator_norm / (state.alpha * root)

    def _inner_products(self, *pairs: tuple[Tensor, Tensor]) -> np.ndarray:
        """For each pair, the inner products of the w parts and of the v parts. One read."""
        split = self.problem.split
        parts = (part for first, second in pairs for part in zip(split(first), split(second)))
        return np.reshape(self.space.dots(*parts), (-1, 2))

    def _adapt_lipschitz(self, state: BaxgState, dg_dx: np.ndarray, dg_dg: np.ndarray) -> bool:
        """Compare L with the step's curvature, and say whether the step may stand.

        The curvature is |dg|^2 / <dg, dx>, from which a stiff direction cannot hide.
        """
        lipschitz, convex = state.lipschitz, dg_dx > 0
        squares = convex * dg_dg / [1.0, state.dual_metric]
        curvature = float(squares.sum() / dg_dx[convex].sum()) if convex.any() else 0.0
        if curvature > lipschitz:
            state.lipschitz = min(max(2 * lipschitz, curvature / 2), _MOST_GROWTH * lipschitz)
            return False
        seen = np.divide(dg_dg, dg_dx, out=np.zeros(2), where=convex)
        state.curvatures = np.maximum(_CURVATURE_MEMORY * state.curvatures, seen)
        state.lipschitz *= next(
            (fall for below, fall in _FALLS if curvature < below * lipschitz), 1
        )
        return True

    @staticmethod
    def _should_restart(state: BaxgState, dx_move: np.ndarray) -> bool:
        against_momentum = dx_move[0] + state.dual_metric * dx_move[1] < 0
        much_better = state.residual <= _RESTART_FALL * state.first_residual
        long = state.cycle_steps >= max(_SHORTEST_CYCLE, state.total_steps / 2)
        return bool(against_momentum or much_better or long)

    def _fit_metric(self, state: BaxgState) -> None:
        """Fit the metric to the two sides' curvatures, or failing those to how far each moved.

        Without this, the stiffer side sets the step size of both.
        """
        moves = self.problem.squares(state.x - state.anchor)
        state.primal_weight = updated_primal_weight(state.primal_weight, *moves)
        for_w, for_v = state.curvatures.tolist()
        if not (for_w or for_v):
            state.dual_metric = state.primal_weight**-2
            return
        state.inverse_condition = self._inverse_condition(state, moves)
        product = state.inverse_condition * state.operator_norm**2
        if for_w * for_v < product:  # raise them to that product, as the primal weight suggests
            most = product / for_v if for_v else math.inf
            for_w = min(max(state.primal_weight * math.sqrt(product), for_w), most)
            for_v = product / for_w
        state.lipschitz, state.dual_metric = for_w, for_v / for_w

    def _inverse_condition(self, state: BaxgState, moves: list[float]) -> float:
        """As low as rounding allows, unless the inner solver's work grows with the condition."""
        least = max(1 / _TARGET_CONDITION, _CYCLE_GROWTH / self._worst_condition)
        if self._inner.kind not in ("cg", "pagd"):
            return least
        if not all(moves):
            return state.inverse_condition
        term = _FLAT_SIDE * (state.curvatures * moves).max()
        metrics = np.maximum(state.curvatures, term / np.array(moves))
        wanted = metrics.prod() / state.operator_norm**2
        return math.sqrt(state.inverse_condition * min(max(wanted, least), 1.0))

    def init(self, x: Tensor) -> BaxgState:
        basis = self._inner.allocate()
        return BaxgState(**self.common_fields(x), z=x, anchor=x, z_skew=x, basis=basis)

    def set_up(self, state: BaxgState) -> None:
        state.lipschitz = self.options.lipschitz or state.operator_norm

    def restart(self, state: BaxgState) -> None:
        state.z, state.anchor, state.z_skew = state.x, state.x, state.skew
        state.cycle_steps, state.alpha, state.first_residual = 0, 1.0, state.residual
