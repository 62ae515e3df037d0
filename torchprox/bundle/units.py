"""A change of each variable's unit, for when their slopes differ too much for one metric."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox.bundle.state import BundleState
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.space import Space

Box = tuple[Tensor, Tensor]


def balancing_units(space: Space, state: BundleState) -> Tensor:
    """Units in which each variable's largest slope in the bundle is about the same.

    They are powers of two, so that changing to them and back is exact, and at least 1.
    """
    steepness = torch.linalg.vector_norm(state.cuts.live, torch.inf, dim=0)
    ratios = space.max_abs(steepness) / steepness
    return ratios.nan_to_num_(1.0, 1.0).clamp_(1, space.eps**-1.5).log2_().round_().exp2_()


class UnitOracle(Oracle):
    """The objective and its bounds as seen by the variables `x / state.units`, while `applied`."""

    def __init__(self, oracle: Oracle, box: Box | None) -> None:
        super().__init__(oracle.space, oracle.meter, oracle.ranks)
        self.eps, self.box = oracle.eps, box
        self._oracle, self._box = oracle, box
        self._units: Tensor | None = None

    def evaluate(self, x: Tensor) -> Sample:
        units = self._units
        sample = self._oracle.evaluate(x if units is None else x * units)
        self.eps = self._oracle.eps
        if units is None:
            return sample
        gradient = sample.gradient * units
        return Sample(sample.value, gradient, self.space.norm(gradient))

    def confine(self, point: Tensor) -> Tensor:
        if self._units is None:
            return self.space.confine(point, self._box)
        return self.space.confine(point * self._units, self._box) / self._units

    @contextlib.contextmanager
    def applied(self, state: BundleState) -> Iterator[None]:
        """Outside this, `state.x` is in the user's units. The rest of the state never is."""
        self._enter(state)
        try:
            yield
        finally:
            self._leave(state)

    def rescale(self, state: BundleState, factors: Tensor) -> None:
        """Multiply the units, while they are applied. The model must then begin again."""
        self._leave(state)
        state.units, state.rescaled = state.units * factors, True
        self._enter(state)

    def _enter(self, state: BundleState) -> None:
        if state.rescaled:
            state.x, self._units = state.x / state.units, state.units
            self.box = self._box and (self._box[0] / state.units, self._box[1] / state.units)

    def _leave(self, state: BundleState) -> None:
        if self._units is not None:
            state.x, self._units, self.box = state.x * self._units, None, self._box
