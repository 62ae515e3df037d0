"""One fit: its Jacobian as a matrix or as products, on one process or under DDP."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchprox.core.distributed import Ranks
from torchprox.core.graph import NoSecondDerivative
from torchprox.core.oracle import BudgetSpent
from torchprox.core.result import Status
from torchprox.core.space import Box
from torchprox.numerics import linalg
from torchprox.trust_region import second_order
from torchprox.trust_region.curvature import Source, checked_hessian
from torchprox.trust_region.fitting.jacobian import Jacobian
from torchprox.trust_region.fitting.method import FitState, LevenbergMarquardtMethod
from torchprox.trust_region.fitting.model import DenseModel, SingularValues
from torchprox.trust_region.fitting.oracle import ResidualOracle
from torchprox.trust_region.fitting.uncertainty import uncertainty
from torchprox.trust_region.iteration import Model, Trial
from torchprox.trust_region.model import ConjugateGradientModel
from torchprox.trust_region.newton import MAX_FORCING, cg_step_limits
from torchprox.trust_region.options import FitOptions

_MAX_DENSE_ENTRIES = 2**24  # 128 MB in float64
_MAX_DENSE_SIDE = 1500  # the backward passes and the SVD then take some seconds


class SingleFit(LevenbergMarquardtMethod):
    """A trial's `local` is the `Jacobian` there."""

    oracle: ResidualOracle

    def __init__(
        self,
        oracle: ResidualOracle,
        options: FitOptions,
        box: Box | None,
        jacobian: Callable[..., Any] | None,
    ) -> None:
        super().__init__(oracle, options, box)
        if self.space.sharded:
            raise ValueError(
                "Least squares needs a Jacobian, which FSDP2's parameters do not give. Use DDP."
            )
        options.check_jacobian(jacobian)
        oracle.box, oracle.loss = box, options.robust_loss
        self._subproblem = options.subproblem if jacobian is None else "exact"
        self._user_jacobian = jacobian

    def begin(self, state: FitState) -> None:
        super().begin(state)
        size = self.space.norm(state.x * state.scales)
        if state.radius < math.sqrt(self.oracle.eps) * size:  # it collapsed on another objective
            state.radius = 0.0

    def evaluate(self, state: FitState, x: Tensor) -> Trial:
        sample, residuals, leaves = self.oracle.sample(x)
        if leaves and x is not state.x and self.current is not None:
            counts = len(self.current.local.residuals), len(residuals)
            if counts[0] != counts[1]:
                raise ValueError(f"Each point needs the same number of residuals; got {counts}.")
        transposable = state.source is not Source.DIFFERENCES
        jacobian = Jacobian(self.oracle, x, residuals, leaves, transposable=transposable)
        if state.source is Source.UNDECIDED and sample.finite:
            jacobian.transposable = jacobian.can_transpose()
            state.source = Source.AUTOGRAD if jacobian.transposable else Source.DIFFERENCES
        return Trial(x, *sample, jacobian)

    def build_model(self, state: FitState) -> Model:
        jacobian, space, ranks = self.current.local, self.space, self.oracle.ranks
        rows = self._rows()
        if self._is_dense(rows):
            matrix = jacobian.weighted(self._matrix(state).T).T
            real = self.measure(state, jacobian.sizes(matrix), rows)
            return DenseModel(
                *(space, state.x, state.gradient, self.box, self.positive_scales(state)),
                jacobian=matrix,
                real=real,
                factorise=lambda weights: SingularValues(_stack_ranks(matrix * weights, ranks)),
            )
        self.measure(state, jacobian.estimated_sizes(state.iterations), rows)
        scales = self.positive_scales(state)
        norm = space.norm(self.projected_gradient(self.current) / scales)
        forcing = min(math.sqrt(state.residual), MAX_FORCING)
        return ConjugateGradientModel(
            *(space, state.x, state.gradient, jacobian, self.box, scales),
            norm=norm,
            target=forcing * norm,
            **cg_step_limits(self, state),
        )

    def _rows(self) -> int:
        """The residuals on all ranks."""
        rows, ranks = len(self.current.local.residuals), self.oracle.ranks
        return rows if ranks.size == 1 else int(ranks.sum(self.space.to_device([rows])).item())

    def _is_dense(self, rows: int) -> bool:
        columns = self.space.size
        fits = rows * columns <= _MAX_DENSE_ENTRIES and min(rows, columns) <= _MAX_DENSE_SIDE
        return fits if self._subproblem == "auto" else self._subproblem == "exact"

    def _matrix(self, state: FitState) -> Tensor:
        jacobian: Jacobian = self.current.local
        if self._user_jacobian is None:
            return jacobian.matrix().nan_to_num(0.0, 0.0, 0.0)
        return jacobian.from_user(self._user_jacobian, check=not state.iterations)

    def check_with_hessian(self, state: FitState, doubtful: bool, passed: bool) -> bool:
        autograd = None
        if state.source is Source.AUTOGRAD:
            with contextlib.suppress(NoSecondDerivative):
                autograd = self.oracle.expand(state.x, inspect=True)[1]
        hessian, noise = checked_hessian(self.oracle, state.x, state.gradient, autograd)
        is_fit = self._scales_columns(self._rows())
        verdict = second_order.check(self, state, hessian, noise, passed=passed, is_fit=is_fit)
        if verdict.moved:
            return True
        if verdict.on_plateau:
            state.status = Status.STALLED
        elif passed or verdict.error <= self.tol:
            state.status, state.residual = Status.CONVERGED, min(state.residual, verdict.error)
        return False

    def extras(self, state: FitState) -> dict[str, Any]:
        info: dict[str, Any] = dict.fromkeys(("covariance", "standard_errors", "rank", "residuals"))
        if self.current is not None:
            info["residuals"] = (residuals := self.current.local.residuals).clone()
            if self._is_dense(len(residuals)):
                with contextlib.suppress(BudgetSpent):
                    info |= uncertainty(
                        self.space, self._matrix(state), residuals, self.oracle.loss
                    )
        return {"info": info}


def _stack_ranks(matrix: Tensor, ranks: Ranks) -> Tensor:
    """A matrix whose J'J is the mean of the ranks'."""
    if ranks.size == 1:
        return matrix
    own = linalg.qr(matrix, mode="r").R
    heights = own.new_zeros(ranks.size)
    heights[ranks.rank] = len(own)
    ends = ranks.sum(heights).cumsum(0).long().tolist()
    whole = own.new_zeros(ends[-1], own.shape[1])
    whole[ends[ranks.rank] - len(own) : ends[ranks.rank]] = own
    return ranks.sum(whole) / ranks.size**0.5
