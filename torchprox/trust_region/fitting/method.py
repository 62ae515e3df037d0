"""Levenberg-Marquardt in Moré's form: the trust region with the model `|r + J s|^2 / 2`.

The region is measured in scales that the Jacobian's columns set. All rules here serve one fit
(`single.py`) and a batch (`batched/fits.py`), which differ in how they get and factorise J.
"""

import abc
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox.core.result import Status
from torchprox.core.space import Box
from torchprox.core.verdict import worst_error
from torchprox.numerics.stacks import times
from torchprox.trust_region.curvature import Source
from torchprox.trust_region.fitting.model import DenseModel, Sizes
from torchprox.trust_region.fitting.runaway import Runaway
from torchprox.trust_region.iteration import (
    TINY,
    IterationState,
    Model,
    Trial,
    TrustRegionIteration,
)
from torchprox.trust_region.options import FitOptions, TrustRegionOptions
from torchprox.trust_region.per_problem import Mask, Scalar, anywhere, maximum, minimum, where
from torchprox.trust_region.subproblem import Step

_ACCEPT_RATIO, _EXPAND_FACTOR = 1e-4, 2.0  # MINPACK's: a Jacobian is dear, so any decrease is kept
_FEW_VARIABLES = 32  # a model this small is no network, whatever its tensors' shapes
_FIRST_RADIUS = 0.3  # of the scaled start; a step as long as that could turn a variable's sign
_MOST_RESTRAINT = 10.0  # on a scale; without a limit, a variable near 0 could not move
_VISIBLE = 1e3  # the first radius allows a gain of at least this many rounding errors
_NOISY_COLUMN = 1e-4  # two ways of computing a column disagree this much if it is rounding error
_NOISE_MARGIN = 10  # times the root of the machine epsilon, where that is more
_MAX_CORRECTIONS = 6  # of one step; together they cost about as much as the Jacobian, at most
_LONGEST_CORRECTION = 0.5  # of the step; a longer one means that second order does not describe it
_ZERO_MARGIN = 10  # residuals this far below the resolution of their terms count as 0
_COARSEST_EPS = 1e-7  # in half precision, a fall by the epsilon squared would prove too little
_NO_MINIMUM = (
    " A fit also ends so where its parameters run off to infinity, or where a part of the model has"
    " faded out of the data. Then try another start, or bounds."
)


@dataclass(kw_only=True)
class FitState(IterationState):
    """`residual` is the largest of the gradient's entries, each over its `terms`.

    Attributes:
        source: Whether products with J come from autograd or from finite differences.
        scales: What each variable's step is multiplied by, to measure it against the radius.
        terms: `|J|'(|r| + |J| |x|)`, at the latest Jacobian.
        row_terms: The norm of `|J| |x|`, from which the residuals' rounding error follows.
    """

    source: Source = Source.UNDECIDED
    scales: Tensor
    terms: Tensor
    row_terms: Scalar = 0.0


class LevenbergMarquardtMethod(TrustRegionIteration[FitState]):
    """A trial's `local` has the `residuals` there. The oracle has the `loss`."""

    oracle: Any

    def __init__(self, oracle: Any, options: FitOptions, box: Box | None) -> None:
        rules = TrustRegionOptions(
            tol=options.tol,
            max_cg_steps=options.max_cg_steps,
            accept_ratio=_ACCEPT_RATIO,
            expand_factor=_EXPAND_FACTOR,
        )
        super().__init__(oracle, rules, box)
        self._scaling = options.scaling
        self._runaway = Runaway()

    def init(self, x: Tensor) -> FitState:
        gradient, scales, terms = (torch.zeros_like(x) for _ in range(3))
        return FitState(x=x, gradient=gradient, scales=scales, terms=terms)

    def begin(self, state: FitState) -> None:
        self._runaway = Runaway()
        state.first_residual = state.last_residual = 1.0
        state.residual = where(state.residual > 0, 1.0, state.residual)  # the terms are not known

    def residual(self, state: FitState, trial: Trial) -> Scalar:
        return minimum(worst_error(self.space, self.projected_gradient(trial), state.terms), 1.0)

    def step_norm(self, state: FitState, move: Tensor) -> Scalar:
        return self.space.norm(move * self.positive_scales(state))

    @staticmethod
    def positive_scales(state: FitState) -> Tensor:
        return torch.where(state.scales > 0, state.scales, 1.0)

    def measure(self, state: FitState, sizes: Sizes, rows: int) -> Tensor:
        """From a new Jacobian, update the scales, the residual and the estimates of rounding.

        Returns the columns that are more than rounding error. One that is not, as for a bias before
        a centring, must not be scaled up, and its gradient has nothing to be tested against.
        """
        space, mean = self.space, self.oracle.ranks.mean
        norms = mean(sizes.squares).sqrt()
        noise = max(_NOISY_COLUMN, _NOISE_MARGIN * math.sqrt(self.oracle.eps))
        real = mean(sizes.errors.abs().nan_to_num_(0.0, 0.0)) <= noise * norms
        state.terms = torch.where(real, mean(sizes.terms), torch.finfo(norms.dtype).max)
        state.residual = self.residual(state, self.current)
        sums = mean(sizes.sums)
        square, state.value_terms = sums.tolist() if sums.ndim == 1 else sums.split(1, 1)
        state.row_terms = square**0.5

        # A column keeps its largest norm, or a variable would run off along its plateau. The limit
        # keeps it visible in the factorisation after a start at which it was enormous.
        norms, scaled, fresh = norms * real, self._scales_columns(rows), state.radius == 0
        remembered = where(fresh, norms, state.scales.clamp(norms, norms / math.sqrt(space.eps)))
        # A variable with a small part in the fit would leap, across a pole or onto a plateau.
        parts = norms * state.x.abs()
        restraint = (space.max_abs(parts) / parts).nan_to_num(1.0, 1.0).clamp_max(_MOST_RESTRAINT)
        remembered = remembered.maximum(norms * restraint)
        state.scales = remembered if scaled else torch.ones_like(norms)
        if anywhere(fresh):
            size, misfit = space.norm(state.x * state.scales), (2 * state.value) ** 0.5
            share = _FIRST_RADIUS if scaled else 1.0
            first = maximum(share * size, _VISIBLE * self.oracle.eps * misfit)
            first = where(size > 0, first, misfit if scaled else 1.0)
            state.radius = where(fresh, first, state.radius)
        return real

    def _scales_columns(self, rows: int) -> bool:
        """Not for a network: its weights share a unit, and a faint column is a saturated neuron."""
        tensors, size = self.space.tensors, self.space.size
        layered = len(tensors) > 1 and any(tensor.ndim > 1 for tensor in tensors)
        network = size > _FEW_VARIABLES and (layered or rows < size)
        return not network if self._scaling == "auto" else self._scaling == "columns"

    def correct(self, state: FitState, model: Model, step: Step, trial: Trial) -> Trial:
        """Bend a poor step along the valley, by solving again for what the linear model missed.

        This is Transtrum and Sethna's geodesic acceleration (2012), with the trial itself as the
        finite difference. Each correction costs a call, and no new Jacobian.
        """
        if not isinstance(model, DenseModel):
            return trial
        here, straight, bending = self.current.local.residuals, trial.point, trial.finite
        for _ in range(min(_MAX_CORRECTIONS, self.space.size // 2 + 1)):
            ratio = self.reduction_ratio(state, step, trial)
            bending = bending & (ratio <= self.options.expand_ratio)
            if self.meter.spent or not anywhere(bending):
                break
            change = self.oracle.loss.weighted(trial.local.residuals - here, here)
            gradient = self.oracle.ranks.mean(times(model.jacobian.mT, change))
            correction = model.correction(gradient, trial.point - state.x, step.damping)
            length = self.step_norm(state, correction)
            bending = bending & (length > 0) & (length <= _LONGEST_CORRECTION * state.step_length)
            if not anywhere(bending):
                break
            point = where(bending, self.nearest(straight + correction), trial.point)
            bent = self.evaluate(state, point)
            bending = bending & bent.finite & (bent.value < trial.value)
            trial = where(bending, bent, trial)
        return trial

    # The verdict

    def is_negligible(self, state: FitState, step: Step) -> Mask:
        return step.predicted_reduction <= self.tol * state.value + self._zero(state)

    def _zero(self, state: FitState) -> Scalar:
        """A value this small is that of residuals which vanish beside their own terms."""
        size = self.resolution * state.row_terms / _ZERO_MARGIN
        return size * size

    def verify(self, state: FitState, model: Model, passed: Mask, stuck: Mask) -> Mask:
        # Where the answer is 0 the terms vanish with the residuals, which then decide alone.
        fall = (state.value / (state.first_value + TINY)) ** 0.5
        vanished = fall <= min(self.oracle.eps, _COARSEST_EPS) ** 2
        state.residual = where(vanished, minimum(state.residual, fall), state.residual)
        # After a negligible step, the model's rank is that at the new point too.
        regular = isinstance(model, DenseModel) and anywhere(passed) and model.has_full_rank()
        regular = regular & state.settled
        solved = vanished | (passed & (regular | (state.value <= self._zero(state))))
        state.end(solved, Status.CONVERGED)
        state.end(self._runs_away(state, model, passed | stuck), Status.STALLED)
        doubtful = state.running & (passed | (stuck & state.steadiness.trusted))
        return anywhere(doubtful) and self.check_with_hessian(state, doubtful, passed)

    def _runs_away(self, state: FitState, model: Model, ending: Mask) -> Mask:
        if not isinstance(model, DenseModel):
            return False
        size = self.space.norm(state.x)
        if anywhere(doubled := state.running & self._runaway.has_doubled(size)):
            promise = model.step(state.radius + math.inf).predicted_reduction
            after = self._runaway.after_doubling(size, state.value, promise)
            self._runaway = where(doubled, after, self._runaway)
        under_way = self._runaway.is_under_way(state.value)
        far = size > self.space.horizon * state.start_size
        return (ending & (under_way | far)) | (under_way & self._runaway.is_hopeless)

    def explain(self, state: FitState) -> str:
        return super().explain(state) + _NO_MINIMUM * (state.status is Status.STALLED)

    @abc.abstractmethod
    def check_with_hessian(self, state: FitState, doubtful: Mask, passed: Mask) -> Mask:
        """Where J'J is singular or misleads, only the true Hessian can tell a minimum.

        Returns whether the check moved to a better point.
        """
