"""Trust-region Newton as the inner solver of another method, which decides when to stop."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchprox.core.oracle import AutogradOracle
from torchprox.core.result import Status
from torchprox.core.space import Box, Space
from torchprox.trust_region.curvature import Source, first_source
from torchprox.trust_region.iteration import Model
from torchprox.trust_region.newton import Newton, NewtonState
from torchprox.trust_region.options import TrustRegionOptions
from torchprox.trust_region.pairs import Pairs, default_memory
from torchprox.trust_region.second_order import follow_negative_curvature


@dataclass
class WarmStart:
    """What one inner solve passes on to the next. The functions below update it in place.

    Attributes:
        pairs: The preconditioner's curvature pairs.
        source: Where Hessian products come from.
    """

    pairs: Pairs
    source: Source


def warm_start(space: Space, curvature: str) -> WarmStart:
    """That of the first solve."""
    return WarmStart(Pairs(space.zeros(2, default_memory(space.size))), first_source(curvature))


def minimize_inexactly(
    oracle: AutogradOracle,
    x0: Tensor,
    box: Box | None,
    warm: WarmStart,
    *,
    curvature: str,
    radius: float,
    max_steps: int,
    stop: Callable[[Tensor, float], bool],
) -> tuple[Tensor, float, Status]:
    """Take steps until `stop(x, residual)`, which is asked at the start and after each of them.

    The residual is the norm of the gradient, without the entries that bounds hold back.

    Returns:
        The last point, as the tensor that the oracle was called with, and its residual. The status
        is `RUNNING`, or `NON_FINITE` at the start, or else says why no further step was found.
    """
    method, state = _start(oracle, x0, box, warm, curvature)
    state.radius = radius
    done = state.status is not Status.RUNNING or stop(state.x, state.residual)
    for _ in range(max_steps):
        if done or state.status is not Status.RUNNING:
            break
        before = state.x
        method.step(state)
        done = state.x is not before and stop(state.x, state.residual)
    warm.source = state.source
    return state.x, state.residual, state.status


def escape_saddle(
    oracle: AutogradOracle, x: Tensor, box: Box | None, warm: WarmStart, *, curvature: str
) -> Tensor | None:
    """A lower point along negative curvature from the stationary point `x`, if there is one."""
    method, state = _start(oracle, x, box, warm, curvature)
    escaped = state.status is Status.RUNNING and follow_negative_curvature(
        method, state, *method.checked_hessian(state)
    )
    warm.source = state.source
    return state.x if escaped else None


class _InnerNewton(Newton):
    """It never claims a solution, and stops on the mere suspicion that there is none."""

    def verify(self, state: NewtonState, model: Model, passed: bool, stuck: bool) -> bool:
        state.end(self.has_run_away(state), Status.UNBOUNDED)
        return False


def _start(
    oracle: AutogradOracle, x: Tensor, box: Box | None, warm: WarmStart, curvature: str
) -> tuple[Newton, NewtonState]:
    method = _InnerNewton(oracle, TrustRegionOptions(tol=0.0, curvature=curvature), box)
    state = NewtonState(x=x, gradient=method.space.zeros(), pairs=warm.pairs, source=warm.source)
    method.start(state)
    return method, state
