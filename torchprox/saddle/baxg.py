"""BAXG made practical: backtracking, restarts, and a metric that weighs w against v.

The accelerated step with an implicit coupling is the paper's. The rest is our heuristics.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Sample
from torchprox.core.result import Status
from torchprox.saddle.base import MAX_BACKTRACKS, SaddleMethod, balanced_weight
from torchprox.saddle.baselines import AveragedState
from torchprox.saddle.inner import Basis, Subproblem
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem
from torchprox.saddle.subsolver import Subsolver


@dataclass(kw_only=True)
class BaxgState(AveragedState):
    """The metric is |w|^2 + ratio |v|^2, in which f + h has the constant `lipschitz`.

    Attributes:
        share: The weight of the leader z in `x`, which is the point where gradients are taken.
        anchor: Where the cycle began, with the residual `first_residual`.
        weight: A running estimate of |v's moves| / |w's moves|.
        stiffness: The least product of the two sides' metrics, over |A|^2. The lower it is, the
            more of the work falls to the inner solver.
    """

    anchor: Tensor
    basis: Basis
    leader_skew: Tensor
    share: float = 1.0
    lipschitz: float = 1.0
    ratio: float = 1.0
    weight: float = 1.0
    stiffness: float = 1.0
    first_residual: float = 0.0
    steps: int = 0


class BaxgMethod(SaddleMethod[BaxgState]):
    name = "baxg"

    def __init__(self, problem: Problem, options: SaddleOptions) -> None:
        super().__init__(problem, options)
        self._subsolver = Subsolver(problem, options.inner)
        if self._subsolver.kind != "pagd":  # otherwise |A| is only a unit
            self.norm_steps = 4

    def init(self, x: Tensor) -> BaxgState:
        return BaxgState(
            **self.common(x), leader=x, anchor=x, leader_skew=x, basis=self._subsolver.allocate()
        )

    def begin(self, state: BaxgState) -> None:
        state.lipschitz = self.options.lipschitz or state.norm

    def restart(self, state: BaxgState) -> None:
        state.leader = state.anchor = state.x
        state.leader_skew = state.skew
        state.count, state.share, state.first_residual = 0, 1.0, state.residual

    def advance(self, state: BaxgState) -> None:
        for _ in range(MAX_BACKTRACKS):
            if state.lipschitz > math.sqrt(torch.finfo(self.space.dtype).max):  # f or h has a kink
                break
            if self._attempt(state):
                return
        state.status = Status.STALLED

    def _attempt(self, state: BaxgState) -> bool:
        """One accelerated step from the extrapolated point `state.x`, for one gradient."""
        problem, y, z, share = self.problem, state.x, state.leader, state.share
        least = state.norm / (share * math.sqrt(self._worst_condition() * state.ratio))
        state.lipschitz = lipschitz = max(state.lipschitz, least)
        gain, theta = 1 / (lipschitz * share), 0.8 if self._subsolver.kind == "cg" else 0.5
        w0, v0 = problem.split(state.gradient + state.leader_skew)
        sub = Subproblem(problem.split(z)[1], w0, v0, gain, gain / state.ratio, theta)
        move, error = self._subsolver.solve(sub, state.basis, state.norm)
        if error is not None and not self._length(state, error) <= self._length(state, move):
            state.lipschitz *= 2  # the inner solver failed, and a shorter step is an easier problem
            return False
        leader = z + (move if error is None else move - error)
        next_share = share * (math.sqrt(share * share + 4) - share) / 2
        point = torch.add(y, move, alpha=share).lerp_(leader, next_share)
        if problem.dual.box is not None:
            point, leader = problem.prox(point, 1.0), problem.prox(leader, 1.0)
        sample = self.oracle.evaluate(point)
        if not sample.finite:
            state.lipschitz *= 4
            self.restart(state)
            return False

        bends, changes, _, momenta = self._measure(sample, state.gradient, point - y, move)
        metric = np.array([1.0, state.ratio])
        # |dg|^2 / <dg, dx> is the estimate that a stiff direction cannot hide from.
        curvature = float(changes @ (1 / metric) / bends.sum()) if bends.any() else 0.0
        if curvature > lipschitz:
            state.lipschitz = min(max(2 * lipschitz, 0.5 * curvature), 1e3 * lipschitz)
            return False
        seen = np.divide(changes, bends, out=np.zeros(2), where=bends > 0)
        state.curvatures = np.maximum(0.9 * state.curvatures, seen)
        if curvature < 0.5 * lipschitz:
            state.lipschitz *= 0.5 if curvature < 0.1 * lipschitz else 0.9

        state.leader, state.share, state.step_size = leader, next_share, gain
        state.count, state.steps = state.count + 1, state.steps + 1
        self.adopt(state, point, sample)
        long = state.count >= max(4, state.steps / 2)
        if momenta @ metric < 0 or state.residual <= 0.1 * state.first_residual or long:
            self._rescale(state)
            self.restart(state)
        else:
            state.leader_skew = problem.skew(leader)
        return True

    def _length(self, state: BaxgState, vector: Tensor) -> float:
        primal, dual = self.problem.squares(vector)
        return primal + state.ratio * dual

    def _worst_condition(self) -> float:
        """The cap on tau sigma |A|^2, which is the condition number of the subproblem."""
        limit = 2e-3 / torch.finfo(self.space.dtype).eps
        return min(limit, 1e5) if self._subsolver.kind == "pagd" else limit

    def _measure(
        self, sample: Sample, gradient: Tensor, advance: Tensor, move: Tensor
    ) -> np.ndarray:
        """For each side: <dg, advance>, |dg|^2, |advance|^2 and <advance, move>."""
        change = sample.gradient - gradient
        firsts, seconds = (change, change, advance, advance), (advance, change, advance, move)
        sums = np.array(self.problem.products(torch.stack(firsts), torch.stack(seconds))).T
        rounding = 10 * self.oracle.eps * sample.gradient_norm * np.sqrt(sums[2])
        sums[:2, sums[0] <= rounding] = 0
        return sums

    def _rescale(self, state: BaxgState) -> None:
        """Fit the metric to the two sides' curvatures, or failing those to how far each moved."""
        primal, dual = self.problem.squares(state.x - state.anchor)
        state.weight = balanced_weight(state.weight, primal, dual)
        primal_c, dual_c = state.curvatures.tolist()
        if not (primal_c or dual_c):
            state.ratio = state.weight**-2
            state.lipschitz = min(state.lipschitz, 1 / state.step_size)
            return
        kind, least = self._subsolver.kind, max(1e-8, 30 / self._worst_condition())
        if kind in ("eigen", "lanczos"):
            state.stiffness = least
        elif kind == "newton":
            state.stiffness = max(0.03 * state.stiffness, least)
        elif primal and dual:
            energy = 0.1 * max(primal_c * primal, dual_c * dual)
            wanted = max(primal_c, energy / primal) * max(dual_c, energy / dual) / state.norm**2
            state.stiffness = math.sqrt(state.stiffness * min(max(wanted, least), 1.0))
        product = state.stiffness * state.norm**2
        primal_m, dual_m = primal_c, dual_c
        if primal_c * dual_c < product:
            primal_m = max(state.weight * math.sqrt(product), primal_c)
            primal_m = min(primal_m, product / dual_c) if dual_c else primal_m
            dual_m = product / primal_m
        state.lipschitz, state.ratio = primal_m, dual_m / primal_m
