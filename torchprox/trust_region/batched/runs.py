"""The three solvers of a batch, as `drive_batch` runs them: one step and one read an iteration."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core.oracle import BudgetSpent, Meter
from torchprox.core.result import Status
from torchprox.layers.batch import BatchMethod, BatchState
from torchprox.layers.players import Players
from torchprox.trust_region.batched.fits import BatchFit
from torchprox.trust_region.batched.newton import BatchNewton
from torchprox.trust_region.batched.oracle import BatchOracle
from torchprox.trust_region.batched.zeros import BatchZeros
from torchprox.trust_region.fitting.uncertainty import covariances
from torchprox.trust_region.iteration import IterationState, TrustRegionIteration
from torchprox.trust_region.options import FitOptions
from torchprox.trust_region.per_problem import where

Function = Callable[[Any], Tensor]


class _Run(BatchMethod):
    """Runs a trust-region `method`, whose own state is `inner`."""

    name = "damped-newton"
    inner: Any

    def __init__(self, method: TrustRegionIteration[Any], players: Players) -> None:
        super().__init__(players, method.meter)
        self.method = method

    def start(self, state: BatchState) -> None:
        state.x = state.x.to(self.wide)
        self.inner = _started(self.method, state.x, state.codes.unsqueeze(1))
        self.report(state)

    def step(self, state: BatchState) -> None:
        self.method.step(self.inner)
        self.report(state)

    def report(self, state: BatchState) -> None:
        _copy_results(self.inner, state)
        self.read(state)

    def tolerance(self, state: BatchState) -> float:
        return self.method.tol


def _started(method: TrustRegionIteration[Any], x: Tensor, codes: Tensor) -> Any:
    inner = method.init(x)
    inner.codes = codes
    method.start(inner)
    return inner


def _copy_results(inner: Any, state: BatchState) -> None:
    """To the driver, a suspended problem is still running. Iterations count accepted steps."""
    running = state.running
    state.counts = state.counts + (running & (inner.x != state.x).any(1))
    state.x, state.values = inner.x, inner.value[:, 0]
    state.residuals = torch.where(running, inner.residual[:, 0], state.residuals)
    state.codes = inner.codes[:, 0].clamp_min(0)


class BatchedMinimize(_Run):
    method: BatchNewton

    def __init__(self, fun: Function, players: Players, meter: Meter, tol: float | None) -> None:
        oracle = BatchOracle(fun, players.sides[0].rows, meter)
        super().__init__(BatchNewton(oracle, players, tol), players)

    def step(self, state: BatchState) -> None:
        if self._any_suspended:
            self.method.check_plateaus(self.inner)
        if self._any_running:
            self.method.step(self.inner)
        self.report(state)

    def report(self, state: BatchState) -> None:
        _copy_results(inner := self.inner, state)
        masks = inner.running[:, 0], inner.suspended[:, 0]
        self._any_running, self._any_suspended = self.read(state, *masks)


class BatchedZero(_Run):
    """`images` returns a tensor of shape `(problems, operators, variables)`."""

    def __init__(self, images: Function, players: Players, meter: Meter, tol: float | None) -> None:
        oracle = BatchOracle(lambda x: images(x).flatten(1), players.sides[0].rows, meter)
        super().__init__(BatchZeros(oracle, FitOptions(tol=tol), None), players)

    def report(self, state: BatchState) -> None:
        _copy_results(self.inner, state)
        state.values = state.residuals = (2 * state.values).sqrt()
        self.read(state)


class BatchedLeastSquares(_Run):
    """Levenberg-Marquardt, which hands the problems that it cannot judge to Newton's method.

    Attributes:
        handed: Which problems those are; None until there is one.
        second: The state of Newton's method.
    """

    method: BatchFit

    def __init__(
        self,
        residuals: Function,
        players: Players,
        meter: Meter,
        options: FitOptions,
        jacobian: Callable[[Any], Any] | None,
    ) -> None:
        side = players.sides[0]
        self.oracle = BatchOracle(residuals, side.rows, meter, options.robust_loss)
        wide = self.oracle.space.dtype
        box = side.box and (side.box[0].detach().to(wide), side.box[1].detach().to(wide))
        super().__init__(BatchFit(self.oracle, options, box, jacobian), players)
        self.newton = BatchNewton(self.oracle, players, options.tol, is_fit=True)
        self.handed: Tensor | None = None
        self.second: Any = None

    def step(self, state: BatchState) -> None:
        any_fitting, any_doubtful, any_checking, any_suspended = self._work
        if any_suspended:
            self.newton.check_plateaus(self.second)
        if any_doubtful:
            self._hand_over()
        if any_checking or any_doubtful:
            self.newton.step(self.second)
        if any_fitting:
            self.method.step(self.inner)
        self.report(state)

    def _hand_over(self) -> None:
        inner, newton, before = self.inner, self.newton, self.newton.current
        new = inner.suspended if self.handed is None else inner.suspended & ~self.handed
        fresh = _started(newton, inner.x, torch.zeros_like(inner.codes))
        fresh.end(~new, Status.STALLED)  # these are never reported
        fresh.first_value, fresh.start_size = inner.first_value, inner.start_size
        fresh.gradient_scale = inner.gradient_scale
        if self.handed is None:
            self.second, self.handed = fresh, new
        else:
            self.second, self.handed = where(new, fresh, self.second), self.handed | new
            newton.current = where(new, newton.current, before)

    def report(self, state: BatchState) -> None:
        inner, second, handed = self.inner, self.second, self.handed
        nobody = torch.zeros_like(inner.running)
        masks = [inner.running, inner.suspended, nobody, nobody]
        if handed is not None:
            masks = [inner.running, inner.suspended & ~handed, second.running, second.suspended]
            names = "x", "value", "residual", "codes"
            merged = {n: where(handed, getattr(second, n), getattr(inner, n)) for n in names}
            inner = IterationState(gradient=inner.gradient, **merged)
        _copy_results(inner, state)
        self._work = self.read(state, *(mask[:, 0] for mask in masks))

    def extras(self, state: BatchState) -> dict[str, Any]:
        fit, dtype = self.method, self.space.dtype
        info: dict[str, Any] = dict.fromkeys(("covariance", "standard_errors"))
        with contextlib.suppress(BudgetSpent):
            if self.handed is not None:
                fit.move_to(self.inner, fit.evaluate(self.inner, state.x))
            covariance = covariances(fit.matrix, fit.current.local.residuals, self.oracle.loss)
            errors = covariance.diagonal(dim1=1, dim2=2).sqrt()
            info["covariance"] = covariance.to(dtype)
            info["standard_errors"] = self.oracle.rows.to_user(errors)
        residuals = fit.current.local.residuals.to(dtype)
        return {"info": {"method": self.name, "residuals": residuals, **info}}
