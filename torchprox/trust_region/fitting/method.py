"""Levenberg-Marquardt in Moré's form: a trust region in units set by the Jacobian's columns."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchprox.core.oracle import BudgetSpent, NoSecondDerivative, Product
from torchprox.core.result import Status
from torchprox.core.verdict import worst_error
from torchprox.trust_region.balance import Balanced, resolution
from torchprox.trust_region.curvature import Source, checked_hessian
from torchprox.trust_region.fitting.jacobian import Jacobian
from torchprox.trust_region.fitting.losses import Loss
from torchprox.trust_region.fitting.model import DenseModel, Sizes, stack_ranks
from torchprox.trust_region.fitting.options import FitOptions
from torchprox.trust_region.fitting.oracle import ResidualOracle
from torchprox.trust_region.fitting.uncertainty import uncertainty
from torchprox.trust_region.loop import MAX_IDLE_STEPS, Trial, TrustRegionLoop
from torchprox.trust_region.options import TrustRegionOptions
from torchprox.trust_region.pairs import Pairs
from torchprox.trust_region.quadratic import CAREFUL_CG_STEPS, Quadratic
from torchprox.trust_region.state import TrustRegionState
from torchprox.trust_region.subproblem import Exit, Step

_MAX_DENSE_ENTRIES = 2**24  # 128 MB in float64
_MAX_DENSE_SIDE = 1500  # the backward passes and the SVD then take some seconds
_FEW_VARIABLES = 32  # a model this small is no network, whatever its tensors' shapes
_ACCEPT_RATIO = 1e-4  # MINPACK's: a Jacobian is dear, so any real decrease is kept
_VISIBLE = 1e3  # the first radius allows a gain of at least this many rounding errors
_NOISY = 1e-4  # a column that two ways of computing it disagree on by this much is rounding error
_CORRECTIONS = 6  # of one step; each is far cheaper than a Jacobian
_LONGEST_CORRECTION = 0.5  # of the step; a longer one means that second order does not describe it


@dataclass(kw_only=True)
class FitState(TrustRegionState):
    """`residual` is the largest of the gradient's entries, each over its `terms`.

    Attributes:
        scales: What each variable's step is multiplied by, to measure it against the radius.
        terms: `|J|'(|r| + |J| |x|)`, at the latest Jacobian.
        spread: The norm of `|J| |x|`, from which the residuals' rounding error follows.
        blur: `|r|'|J| |x|`, from which that of the value follows.
    """

    scales: Tensor
    terms: Tensor
    spread: float = 0.0
    blur: float = 0.0


class LevenbergMarquardtMethod(TrustRegionLoop[FitState]):
    oracle: ResidualOracle
    _product: Jacobian | None

    def __init__(
        self,
        oracle: ResidualOracle,
        options: FitOptions,
        box: tuple[Tensor, Tensor] | None,
        jacobian: Callable[..., Any] | None,
    ) -> None:
        loop = TrustRegionOptions(
            tol=options.tol,
            max_cg_steps=options.max_cg_steps,
            accept_ratio=_ACCEPT_RATIO,
            expand_factor=2.0,
        )
        super().__init__(oracle, loop, box)
        if self.space.sharded:
            raise ValueError(
                "Least squares needs a Jacobian, which FSDP2's parameters do not give. Use DDP."
            )
        if jacobian is not None and not callable(jacobian):
            raise TypeError(f"jacobian must be a function; got {type(jacobian).__name__}.")
        if jacobian is not None and options.subproblem == "cg":
            raise ValueError("subproblem='cg' forms no Jacobian, so it takes no jacobian.")
        oracle.loss = Loss(options.loss, options.outlier_scale)
        self._subproblem = options.subproblem if jacobian is None else "exact"
        self._scaling, self._user_jacobian = options.scaling, jacobian
        self._dense: tuple[DenseModel, Tensor] | None = None

    def init(self, x: Tensor) -> FitState:
        zeros = self.space.zeros
        return FitState(
            x=x,
            gradient=zeros(),
            pairs=Pairs(zeros(2, 0)),
            source=Source.UNDECIDED,
            scales=zeros(),
            terms=zeros(),
        )

    def release(self) -> None:
        self._product = self._dense = None

    def _begin(self, state: FitState) -> None:
        state.gradient_scale = self.space.norm(state.gradient)
        state.first_residual = state.last_residual = 1.0
        state.residual = float(state.residual > 0)  # the terms are not known yet
        size = self.space.norm(state.x * state.scales)
        if state.radius < math.sqrt(self.oracle.eps) * size:  # it collapsed on another objective
            self._forget_units(state)

    def _forget_units(self, state: FitState) -> None:
        state.radius, state.scales = 0.0, self.space.zeros()

    def _evaluate(self, state: FitState, x: Tensor) -> Trial:
        sample, residuals, leaves = self.oracle.sample(x)
        if leaves and x is not state.x and self._product is not None:
            counts = len(self._product.residuals), len(residuals)
            if counts[0] != counts[1]:
                raise ValueError(f"Each point needs the same number of residuals; got {counts}.")
        transposable = state.source is not Source.DIFFERENCES
        jacobian = Jacobian(self.oracle, x, residuals, leaves, transposable=transposable)
        if state.source is Source.UNDECIDED and sample.finite:
            jacobian.transposable = jacobian.can_transpose()
            state.source = Source.AUTOGRAD if jacobian.transposable else Source.DIFFERENCES
        return Trial(x, sample, jacobian)

    def _residual(self, state: FitState, gradient: Tensor, norm: float | None) -> float:
        return min(worst_error(self.space, gradient, state.terms), 1.0)

    def _in_ball_units(self, state: FitState, move: Tensor) -> Tensor:
        return move * torch.where(state.scales > 0, state.scales, 1.0)

    def _rounding(self, state: FitState) -> float:
        return super()._rounding(state) + min(self.oracle.eps, 1e-6) * state.blur

    def _is_idle(self, state: FitState, step: Step, gain: float) -> bool:
        """By the true gain: near a large residual's minimum, the model goes on promising more.

        Each idle step may rise by rounding, and winning that back is no gain.
        """
        return gain <= 2 * MAX_IDLE_STEPS * self._rounding(state)

    # The model and its step

    def _row_count(self, jacobian: Jacobian) -> int:
        rows, ranks = len(jacobian.residuals), self.oracle.ranks
        return rows if ranks.size == 1 else int(ranks.sum(self.space.to_device([rows])).item())

    def _is_dense(self, rows: int) -> bool:
        columns = self.space.size
        fits = rows * columns <= _MAX_DENSE_ENTRIES and min(rows, columns) <= _MAX_DENSE_SIDE
        return fits if self._subproblem == "auto" else self._subproblem == "exact"

    def _scales_columns(self, rows: int) -> bool:
        """Not for a network: its weights share a unit, and a faint column is a saturated neuron."""
        tensors = self.space.tensors
        layered = len(tensors) > 1 and any(tensor.ndim > 1 for tensor in tensors)
        network = self.space.size > _FEW_VARIABLES and (layered or rows < self.space.size)
        return not network if self._scaling == "auto" else self._scaling == "columns"

    def _matrix(self, state: FitState, jacobian: Jacobian) -> Tensor:
        if self._user_jacobian is None:
            return jacobian.matrix().nan_to_num(0.0, 0.0, 0.0)
        return jacobian.from_user(self._user_jacobian, check=not state.iterations)

    def _model(self, state: FitState) -> Quadratic:
        jacobian, space = self._product, self.space
        assert jacobian is not None
        self._dense, matrix, rows = None, None, self._row_count(jacobian)
        if self._is_dense(rows):
            matrix = jacobian.weighted(self._matrix(state, jacobian).T).T
            sizes = Sizes.measure(matrix, jacobian, state.x)
        else:
            sizes = Sizes.estimate(space, jacobian, state.x, state.iterations)
        real = self._note_sizes(state, sizes, jacobian.row_sizes, scaled=self._scales_columns(rows))
        units = torch.where(state.scales > 0, state.scales, 1.0).reciprocal_()
        free = self._free(state)
        gradient = state.gradient if free is None else state.gradient * free
        state.residual, norm = self._residual(state, gradient, None), space.norm(gradient * units)
        if matrix is not None:
            scaled = stack_ranks(matrix * (units * real), self.oracle.ranks)
            self._dense = DenseModel(space, state.gradient, norm, scaled, units), matrix
            return self._dense[0]
        careful = state.residual <= self.tol or state.idle_steps
        least = min(2 * space.size, CAREFUL_CG_STEPS) if careful else 1
        return Quadratic(
            space,
            state.gradient,
            norm,
            jacobian,
            units=units,
            target=max(min(math.sqrt(state.residual), 0.1), 10 * space.eps) * norm,
            steps=(least, self._max_cg_steps(state)),
        )

    def _note_sizes(self, state: FitState, sizes: Sizes, rows: Tensor, *, scaled: bool) -> Tensor:
        """Update the units, the gradient's terms and the estimates of rounding.

        Returns the columns that are more than rounding error. One that is not, as for a bias before
        a centring, must not be scaled up, and its gradient has nothing to be tested against.
        """
        mean = self.oracle.ranks.mean
        norms = mean(sizes.squares).sqrt()
        real = mean(sizes.errors) <= max(_NOISY, 10 * math.sqrt(self.oracle.eps)) * norms
        state.terms = torch.where(real, mean(sizes.terms), torch.finfo(self.space.dtype).max)
        norms *= real
        # A column keeps its largest norm, or a variable would run off along its plateau. The limit
        # keeps it visible in the factorisation after a start at which it was enormous.
        remembered = state.scales.clamp(norms, norms / math.sqrt(self.space.eps))
        state.scales = remembered if scaled else torch.ones_like(norms)
        sums = torch.stack([sizes.row_terms.dot(sizes.row_terms), sizes.row_terms.dot(rows)])
        square, state.blur = mean(sums).tolist()
        state.spread = math.sqrt(square)
        if not state.radius:
            size, misfit = self.space.norm(state.x * state.scales), math.sqrt(2 * state.value)
            visible = _VISIBLE * self.oracle.eps * misfit
            state.radius = max(size, visible) if size else misfit if scaled else 1.0
        return real

    def _improve(self, state: FitState, step: Step, trial: Trial) -> Trial:
        """Bend a poor step along the valley, by solving again for what the linear model missed.

        This is Transtrum and Sethna's geodesic acceleration (2012), with the trial itself as the
        finite difference. Each correction costs a call, and no new Jacobian.
        """
        if self._dense is None or self._product is None or not trial.sample.finite:
            return trial
        (model, matrix), here = self._dense, self._product
        straight = trial.point
        for _ in range(_CORRECTIONS):
            good = self._ratio(state, step, trial.sample) > self.options.expand_ratio
            if good or self.meter.spent:
                break
            change = cast(Jacobian, trial.product).residuals - here.residuals
            missed = here.weighted(change) - matrix @ (trial.point - state.x)
            correction = model.damped_solve(self.oracle.ranks.mean(missed @ matrix))
            length = self.space.norm(self._in_ball_units(state, correction))
            if not 0 < length <= _LONGEST_CORRECTION * state.step_length:
                break
            bent = self._evaluate(state, self.space.confine(straight + correction, self.box))
            if not (bent.sample.finite and bent.sample.value < trial.sample.value):
                break
            trial = bent
        return trial

    def _note_step(
        self, state: FitState, step: Step, move: Tensor, last_gradient: Tensor, size: float
    ) -> None:
        if step.exit is Exit.BOUNDARY and abs(state.ratio - 1) < 1e-3:
            state.radius *= 5  # the model is as good as exact, as it is after a tiny start
        negligible = self.tol * state.value + self._zero(state)
        state.settled = step.exit is not Exit.BOUNDARY and step.decrease <= negligible

    # The verdict

    def _zero(self, state: FitState) -> float:
        """A value this small is that of residuals which vanish beside their own terms."""
        return (resolution(self.tol, self.oracle.eps) * state.spread / 10) ** 2

    def _judge(self, state: FitState) -> None:
        stuck = state.status is not Status.RUNNING
        passed = not state.residual or (state.residual <= self.tol and state.settled and not stuck)
        regular = self._dense is not None and self._dense[0].full_rank
        if state.value <= min(self.oracle.eps, 1e-7) ** 4 * state.first_value:
            # Where the answer is 0 the terms vanish with the residuals, which then decide alone.
            state.status = Status.CONVERGED
            state.residual = min(state.residual, math.sqrt(state.value / (state.first_value or 1)))
        elif passed and (regular or state.value <= self._zero(state)):
            state.status = Status.CONVERGED
        elif passed or (stuck and state.steadiness.trusted):
            # Where J'J is singular or misleads, only the true Hessian can tell a minimum.
            self._dense, before = None, state.x
            self._verify(state, *self._hessian(state), passed=passed)
            if state.x is not before:
                self._forget_units(state)

    def _hessian(self, state: FitState) -> tuple[Product, float]:
        """Products with the true Hessian, and their relative error."""
        hessian = None
        if state.source is Source.AUTOGRAD:
            with contextlib.suppress(NoSecondDerivative):
                hessian = self.oracle.expand(state.x, inspect=True)[1]
        return checked_hessian(self.oracle, state.x, state.gradient, hessian)

    def _conclude(self, state: FitState, balanced: Balanced, *, passed: bool, solved: bool) -> None:
        if passed or solved:
            state.status, state.residual = Status.CONVERGED, min(state.residual, balanced.error)

    def extras(self, state: FitState) -> dict[str, Any]:
        info: dict[str, Any] = dict.fromkeys(("covariance", "standard_errors", "rank", "residuals"))
        if (jacobian := self._product) is not None:
            info["residuals"] = jacobian.residuals.clone()
            if self._is_dense(len(jacobian.residuals)):
                with contextlib.suppress(BudgetSpent):
                    matrix = self._matrix(state, jacobian)
                    info |= uncertainty(self.space, matrix, jacobian.residuals, self.oracle.loss)
        return {"info": info}
