"""Zeros of operators on a batch: Levenberg-Marquardt on their values, judged by those alone."""

import torch
from torch import Tensor

from torchprox.core.result import Status
from torchprox.core.verdict import worst_error
from torchprox.numerics.stacks import times
from torchprox.trust_region.batched.fits import BatchFit
from torchprox.trust_region.fitting.method import FitState
from torchprox.trust_region.iteration import Model
from torchprox.trust_region.per_problem import anywhere, where
from torchprox.trust_region.subproblem import Step


class BatchZeros(BatchFit):
    """The residuals are the operators' values, one after another. A minimum of |F| is no zero."""

    def solve_subproblem(self, state: FitState, model: Model) -> Step:
        """Where |F| has no slope, step against F, which is where a monotone operator's zeros lie.

        Each rejection halves that step and turns it round.
        """
        step = model.step(state.radius)
        if not anywhere(flat := state.running & (self.current.gradient_norm == 0)):
            return step
        image = self.current.local.residuals.unflatten(1, (-1, self.space.size)).sum(1)
        length = state.start_size * (-0.5) ** state.rejections
        vector = (image * -length / self.space.norm(image)).nan_to_num(0.0)
        return where(flat, Step(vector, self.rounding(state), on_boundary=True), step)

    def verify(self, state: FitState, model: Model, passed: Tensor, stuck: Tensor) -> bool:
        space, tol, eps = self.space, self.tol, self.oracle.eps
        # As for one problem, an entry's terms are its change across `|x| + 1`.
        terms = times(self.matrix.abs(), state.x.abs() + 1)
        noise = space.max_abs(terms) * eps / max(tol, eps)
        error = worst_error(space, self.current.local.residuals, terms, noise)
        small = state.value <= tol**2 * torch.clamp(state.first_value, max=0.5)
        # In large units, rounding keeps |F| above tol at a zero. Its entries still tell.
        state.end((error <= tol) & (small | stuck), Status.CONVERGED)
        state.end(stuck & (error <= eps**0.25), Status.PRECISION_LIMIT)
        state.end(stuck, Status.STALLED)
        return False
