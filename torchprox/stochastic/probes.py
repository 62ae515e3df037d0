"""Records of the path over a sample of a chunk's entries: the evidence for the automatic step."""

import math

from torch import Tensor

from torchprox.stochastic.layout import carve

# A short memory would shrink the step of a long run far too early.
_TREND_RATE = 0.01
_HORIZONS = 4


class Probes:
    """Samples every `stride`-th column of whatever `work` holds, using `spare` for the sample.

    Attributes:
        travel: The start minus the present point.
        trend: The mean direction over the last quarter of the run, and at least a hundred steps.
        gradient_sum: A weighted sum of gradients, in the metric's basis.
        products: This step's weighted <g, travel>, and <g, trend>, over this rank's entries.
    """

    def __init__(
        self, work: Tensor, spare: Tensor, shapes: list[tuple[int, int, int]], stride: int
    ) -> None:
        self._shapes = [(n, rows, math.ceil(columns / stride)) for n, rows, columns in shapes]
        size = sum(map(math.prod, self._shapes))
        self._stride = stride
        self._path = work.new_zeros(2, size)
        self.travel, self.trend = self._path
        self.gradient_sum, self.products = work.new_zeros(size), work.new_zeros(2)
        self._advance = self.products[0]
        self._sample = work if stride == 1 else spare[:size]
        self._samples = carve(self._sample, self._shapes)
        self._sources = [stack[..., ::stride] for stack in carve(work, shapes)]

    def _take_sample(self) -> None:
        if self._stride > 1:
            for sample, source in zip(self._samples, self._sources):
                sample.copy_(source)

    def test_gradient(self, weight: float) -> None:
        self._take_sample()
        self.products.addmv_(self._path, self._sample, beta=0, alpha=self._stride)
        self._advance.mul_(weight)

    def sum_gradient(self, weight: float, *, sampled: bool) -> None:
        if not sampled:
            self._take_sample()
        self.gradient_sum.add_(self._sample, alpha=weight * self._stride)

    def note_direction(self, step: int) -> None:
        self._take_sample()
        self.trend.lerp_(self._sample, min(_TREND_RATE, _HORIZONS / step))

    def note_move(self, rate: float) -> None:
        self._take_sample()
        self.travel.add_(self._sample, alpha=rate)

    def stacks(self) -> dict[str, list[Tensor]]:
        names = "travel", "trend", "gradient_sum"
        return {name: carve(getattr(self, name), self._shapes) for name in names}
