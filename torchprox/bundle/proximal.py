"""Proximal points computed by an inner bundle run, and Algorithm 5.1, which steps to them."""

from collections.abc import Callable

from torch import Tensor

from torchprox.bundle.candidate import Candidate
from torchprox.bundle.method import BundleMethod
from torchprox.bundle.model import Trial
from torchprox.bundle.options import BundleOptions
from torchprox.bundle.state import BundleState
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.result import Status

_MAX_INNER_ITERATIONS = 200


def proximal_tol(eps: float) -> float:
    """Tighter than usual, because a point is only as accurate as the root of its value."""
    return max(1e-12, min(20 * eps, 1e-2))


class PenalisedOracle(Oracle):
    """f(y) + <M (y - centre), y - centre> / 2. `listener` sees each sample of f itself."""

    def __init__(
        self,
        oracle: Oracle,
        centre: Tensor,
        metric: Callable[[Tensor], Tensor],
        listener: Callable[[Tensor, Sample], None] = lambda point, sample: None,
    ) -> None:
        super().__init__(oracle.space, oracle.meter)
        self._oracle, self._centre, self._metric, self._listener = oracle, centre, metric, listener

    def evaluate(self, x: Tensor) -> Sample:
        sample = self._oracle.evaluate(x)
        self.eps = self._oracle.eps
        self._listener(x, sample)
        offset = x - self._centre
        pull = self._metric(offset)
        gradient = sample.gradient + pull
        penalty, square = self.space.dots((pull, offset), (gradient, gradient))
        return Sample(sample.value + penalty / 2, gradient, square**0.5)


class ExactProximalPoint(BundleMethod):
    """Algorithm 5.1. The inner run's samples also feed the outer model, for the optimality test."""

    def _search(self, state: BundleState, candidate: Candidate) -> Trial | None:
        def listen(point: Tensor, sample: Sample) -> None:
            self.model.add(state, Trial(point, sample))
            state.fruitless += 1

        oracle = PenalisedOracle(self.oracle, state.x, lambda offset: offset / state.step, listen)
        options = BundleOptions(
            tol=proximal_tol(self.oracle.eps),
            convex=state.convex,
            bundle_size=self.options.bundle_size,
        )
        method = BundleMethod(oracle, options, self.model.box)
        inner = method.init(state.x)
        method.start(inner)
        for _ in range(_MAX_INNER_ITERATIONS):
            if inner.status is not Status.RUNNING:
                break
            method.step(inner)
        sample = self.oracle.evaluate(inner.x)
        if sample.value < state.value:
            return Trial(inner.x, sample, step=state.step)
        state.step *= 10
        self.model.test(state)
        return None
