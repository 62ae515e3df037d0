"""Extragradient and accelerated mirror-prox, which the BAXG paper compares itself with."""

from dataclasses import dataclass

from torch import Tensor

from torchprox.core.oracle import Sample
from torchprox.numerics.extragradient import backtrack, extragradient_step
from torchprox.saddle.base import S, SaddleMethod, SaddleState
from torchprox.saddle.step_size import first_curvatures, larger_lipschitz

_STEP_FRACTION = 0.9  # of 1 / (L + |A|), below which the extragradient method converges


class PublishedMethod(SaddleMethod[S]):
    """A method as published, with one Lipschitz constant L: the user's, or a rising estimate."""

    def set_up(self, state: S) -> None:
        state.curvatures = first_curvatures(self.problem, state, self.options.lipschitz)

    def raise_lipschitz(self, state: S, move: Tensor, before: Tensor, after: Sample) -> bool:
        """Raise L if the gradient changed faster along `move`, and say whether it did."""
        fixed = self.options.lipschitz is not None
        larger = larger_lipschitz(self.problem, state, move, before, after, fixed=fixed)
        if larger is not None:
            state.curvatures[:] = larger
        return larger is not None


class ExtragradientMethod(PublishedMethod[SaddleState]):
    """Korpelevich's method, with the step 0.9 / (L + |A|)."""

    name = "extragradient"

    def init(self, x: Tensor) -> SaddleState:
        return SaddleState(**self.common_fields(x))

    def restart(self, state: SaddleState) -> None:
        """There is no momentum."""

    def iterate(self, state: SaddleState) -> None:
        backtrack(state, self._attempt)

    def _attempt(self, state: SaddleState) -> bool:
        problem, x = self.problem, state.x

        def operator(ahead: Tensor) -> Tensor | None:
            sample = self.oracle.evaluate(ahead)
            if self.raise_lipschitz(state, ahead - x, state.gradient, sample):
                return None
            return sample.gradient + problem.skew(ahead)

        state.step_size = float(_STEP_FRACTION / (state.curvatures.max() + state.operator_norm))
        direction = state.gradient + state.skew
        points = extragradient_step(x, direction, state.step_size, operator, problem.prox)
        if points is None:
            return False
        _, point = points
        sample = self.oracle.evaluate(point)
        if not sample.finite and self.raise_lipschitz(state, point - x, state.gradient, sample):
            return False
        self.accept(state, point, sample)
        return True


@dataclass(kw_only=True)
class AveragedState(SaddleState):
    """An accelerated method moves `z` by long steps, and `x` is a weighted mean of where they went.

    Attributes:
        cycle_steps: The steps since the last restart.
    """

    z: Tensor
    cycle_steps: int = 0


class MirrorProxMethod(PublishedMethod[AveragedState]):
    """Chen, Lan and Ouyang's accelerated mirror-prox (SAMP), with exact gradients."""

    name = "mirror-prox"

    def init(self, x: Tensor) -> AveragedState:
        return AveragedState(**self.common_fields(x), z=x)

    def restart(self, state: AveragedState) -> None:
        state.z, state.cycle_steps = state.x, 0

    def iterate(self, state: AveragedState) -> None:
        backtrack(state, self._attempt)

    def _attempt(self, state: AveragedState) -> bool:
        """An extragradient step of z, with the gradient of f + h held at one point."""
        problem, t, z = self.problem, state.cycle_steps + 1, state.z
        alpha = 2 / (t + 1)
        state.step_size = float(t / (2 * (state.curvatures.max() + t * state.operator_norm)))
        middle = state.x.lerp(z, alpha)
        gradient = self.oracle.attempt(middle)[1] if t > 1 else state.gradient

        def operator(point: Tensor) -> Tensor:
            return gradient + problem.skew(point)

        step = extragradient_step(z, operator(z), state.step_size, operator, problem.prox)
        assert step is not None  # this operator rejects nothing
        ahead, z = step
        x = state.x.lerp(ahead, alpha)
        sample = self.oracle.evaluate(x)
        if self.raise_lipschitz(state, x - middle, gradient, sample):
            self.restart(state)
            return False
        state.z, state.cycle_steps = z, t
        self.accept(state, x, sample)
        return True
