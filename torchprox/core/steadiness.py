"""Notices when a closure is no longer the function that a method has been learning."""

from dataclasses import dataclass

from torch import Tensor

from torchprox.core.oracle import Oracle, Sample

_TRUSTED_AFTER = 2.0
_FLAT_CREDIT = 0.04  # different batches can all be flat at one point, so that agreement says little


def same_sample(
    oracle: Oracle, sample: Sample, value: float, gradient: Tensor, scale: float = 0.0
) -> bool:
    """Whether `sample` repeats an earlier value and gradient at its point, up to rounding.

    Near a minimiser a gradient is all rounding, relative to the `scale` of gradients elsewhere.
    """
    rounding = 100 * min(oracle.eps, 1e-6)
    return abs(sample.value - value) <= rounding * abs(value) and (
        oracle.space.norm(sample.gradient - gradient)
        <= 1e-3 * sample.gradient_norm + rounding * scale
    )


@dataclass
class Steadiness:
    """Withholds a claim of convergence while the objective keeps changing between steps."""

    credit: float = _TRUSTED_AFTER

    @property
    def trusted(self) -> bool:
        return self.credit >= _TRUSTED_AFTER

    def observe(self, *, same: bool, flat: bool = False) -> None:
        gain = _FLAT_CREDIT if flat else 1.0
        self.credit = min(self.credit + gain, _TRUSTED_AFTER) if same else 0.0

    def doubt(self) -> None:
        """Ask for one more agreement, after a move that leaves nothing to compare with."""
        self.credit = min(self.credit, _TRUSTED_AFTER - 1)
