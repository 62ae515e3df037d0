"""`find_zero` on a batch: Levenberg-Marquardt on the operators' values, judged by those alone."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchprox.core.batch import BatchState, times
from torchprox.core.oracle import Meter
from torchprox.core.result import Status
from torchprox.core.rows import Players
from torchprox.core.verdict import relative_errors
from torchprox.trust_region.batched.fits import Fit
from torchprox.trust_region.batched.method import DampedNewton

_ROUNDING = 10  # machine epsilons of an entry's terms


class _Images(Fit):
    def _kept(self, residuals: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """As for one problem, an entry's terms are its change across `|x| + 1`."""
        assert self._buffer is not None  # which holds |J|' by now
        return residuals, times(self._buffer[:, :-1].mT, x.abs() + 1)


class BatchedZero(DampedNewton):
    """`images` has the shape (problems, operators, variables). A minimum of |F| is no success."""

    def __init__(
        self, images: Callable[[Any], Tensor], players: Players, meter: Meter, tol: float | None
    ) -> None:
        fit = _Images(lambda x: images(x).flatten(1), players.sides[0].rows, meter)
        super().__init__(fit, players, tol)

    def way_out(self, state: BatchState) -> Tensor:
        """Against F, where a monotone operator's zeros lie."""
        image = self.local.residuals.unflatten(1, (-1, state.x.shape[1])).sum(1)
        return image * (-self.reach / image.abs().amax(1)).unsqueeze(1)

    def judge(self, state: BatchState, stuck: Tensor) -> None:
        local = self.local
        state.values = state.residuals = norm = (2 * local.value).sqrt()
        noise = local.spread.amax(1, keepdim=True) * self.eps / max(self.tol, self.eps)
        error = relative_errors(local.residuals, local.spread, noise).amax(1)
        small = norm <= self.tol * (2 * self._first).sqrt().clamp_max(1)
        # In large units, rounding keeps |F| above tol at a zero. Its entries still tell.
        at_rounding = stuck | (error <= _ROUNDING * self.eps)
        state.end((error <= self.tol) & (small | at_rounding), Status.CONVERGED)
        self.escaping = local.gradient.abs().amax(1) == 0
        state.end(stuck & (error <= self.eps**0.25), Status.PRECISION_LIMIT)
        state.end(stuck, Status.STALLED)
