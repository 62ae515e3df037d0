"""Levenberg-Marquardt on a batch: each problem's Jacobian, from calls on the whole batch."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core.graph import NoSecondDerivative
from torchprox.core.rounding import SUM_EPSILONS
from torchprox.core.space import Box
from torchprox.numerics.jacobian import jacobians, pull_back
from torchprox.numerics.stacks import in_blocks, probe_like, times
from torchprox.trust_region.batched.cholesky import Cholesky
from torchprox.trust_region.batched.oracle import BatchOracle, RowSpace
from torchprox.trust_region.curvature import Source
from torchprox.trust_region.fitting.jacobian import disagrees
from torchprox.trust_region.fitting.method import FitState, LevenbergMarquardtMethod
from torchprox.trust_region.fitting.model import RANK_TOL, DenseModel, Sizes
from torchprox.trust_region.iteration import Trial
from torchprox.trust_region.options import FitOptions
from torchprox.trust_region.per_problem import anywhere


@dataclass
class _Residuals:
    residuals: Tensor


class _Call(NamedTuple):
    x: Tensor
    graph: Tensor
    leaf: Tensor


class BatchFit(LevenbergMarquardtMethod):
    """A trial's `local` has only the residuals. J is formed once a point is accepted.

    Attributes:
        matrix: The unweighted J at `state.x`, of shape `(problems, residuals, variables)`.
    """

    oracle: BatchOracle
    space: RowSpace

    def __init__(
        self,
        oracle: BatchOracle,
        options: FitOptions,
        box: Box | None,
        jacobian: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__(oracle, options, box)
        options.check_jacobian(jacobian)
        self._user_jacobian = jacobian
        self._latest: _Call | None = None  # kept in case its point is accepted
        self.matrix: Any = None

    def evaluate(self, state: FitState, x: Tensor) -> Trial:
        self._latest = None  # so that two graphs are never held at once
        self._latest = call = _Call(x, *self.oracle.call(x))
        own, loss = call.graph.detach(), self.oracle.loss
        gradient = pull_back(call.graph, call.leaf, loss.slopes(own)).to(x.dtype)
        residuals = own.to(x.dtype)
        value = loss.total(residuals).unsqueeze(1)
        return Trial(x, value, gradient, self.space.norm(gradient), _Residuals(residuals))

    def move_to(self, state: FitState, trial: Trial) -> None:
        """Differentiate at once, so that a run that is cut short still has its error bars."""
        call, self._latest = self._latest, None
        if call is None or (call.x is not trial.point and anywhere(call.x != trial.point)):
            call = _Call(trial.point, *self.oracle.call(trial.point))
        self._differentiate(state, call)
        super().move_to(state, trial)

    def _differentiate(self, state: FitState, call: _Call) -> None:
        """Fill `matrix`, by a backward pass for each variable or each residual if they are fewer.

        One product `J' probe` also comes from a plain backward pass, to check the matrix against.
        """
        (count, height), width = call.graph.shape, call.leaf.shape[1]
        if first := self.matrix is None:  # it is reused, as fresh pages cost more than the sums
            self.matrix = call.x.new_empty(count, width, height).mT
        self._probe = probe = probe_like(call.graph.detach())

        def is_wrong(image: Tensor) -> bool:
            return first and disagrees(self.matrix, probe, image.detach(), self.oracle.eps)

        image, automatic = None, self._user_jacobian is None
        self.meter.counts.operator_products += min(height, width) * automatic
        if automatic and width < height and state.source is not Source.DIFFERENCES:
            with contextlib.suppress(NoSecondDerivative):
                rows = probe.detach().requires_grad_()
                linear_map = pull_back(call.graph, call.leaf, rows, graph=True)
                jacobians(linear_map, rows, self.matrix.mT)
                image = None if is_wrong(linear_map) else linear_map.detach()
            state.source = Source.DIFFERENCES if image is None else Source.AUTOGRAD
        if image is None:
            image = pull_back(call.graph, call.leaf, probe)
            if automatic:
                jacobians(call.graph, call.leaf, self.matrix)
            else:
                self.matrix.copy_(self._from_user(call))
                if is_wrong(image):
                    raise ValueError("jacobian disagrees with autograd on the residuals.")
        self._probe_image = image
        self.matrix.nan_to_num_(0.0, 0.0, 0.0)

    def _from_user(self, call: _Call) -> Tensor:
        assert self._user_jacobian is not None
        with torch.enable_grad():
            given = self._user_jacobian(self.oracle.rows.to_user(call.leaf.detach()))
        if not isinstance(given, Tensor) or given.shape != self.matrix.shape:
            shape = tuple(self.matrix.shape)
            raise ValueError(f"With batched=True, jacobian must return a tensor of shape {shape}.")
        return given.detach()

    def build_model(self, state: FitState) -> DenseModel:
        space, loss, residuals = self.space, self.oracle.loss, self.current.local.residuals
        matrix = loss.weighted(self.matrix.mT, residuals.unsqueeze(1)).mT
        gram, products = in_blocks(_products, matrix, loss.sizes(residuals))
        # These small products are far quicker than `|J| |x|` itself.
        own, mixed = times(products[:, :-1, :-1], state.x.abs()), products[:, -1, :-1]
        sums = torch.cat(space.dots((own, state.x.abs()), (mixed, state.x.abs())), 1)
        errors = self.matrix.mT @ self._probe[0].to(gram.dtype) - self._probe_image
        sizes = Sizes(gram.diagonal(dim1=1, dim2=2), own + mixed, errors, sums)
        real = self.measure(state, sizes, residuals.shape[1])
        # The rounding of J'J itself, or the square of that in J.
        noise = (
            max(SUM_EPSILONS * torch.finfo(gram.dtype).eps, (RANK_TOL * space.eps) ** 2)
            * space.size
        )
        gradient = torch.where(state.running, state.gradient, 0.0)
        return DenseModel(
            *(space, state.x, gradient, self.box, self.positive_scales(state)),
            jacobian=matrix,
            real=real,
            factorise=lambda w: Cholesky(gram * (w.unsqueeze(1) * w.unsqueeze(2)), noise),
        )

    def check_with_hessian(self, state: FitState, doubtful: Tensor, passed: Tensor) -> Tensor:
        """`runs.py` hands these problems to Newton's method."""
        state.suspend(doubtful)
        return doubtful


def _products(matrix: Tensor, row_sizes: Tensor) -> tuple[Tensor, Tensor]:
    """J'J, and the same for |J| with |r| as a further column."""
    lines = torch.cat([matrix.mT, row_sizes.unsqueeze(1)], 1).abs_()
    return matrix.mT @ matrix, lines @ lines.mT
