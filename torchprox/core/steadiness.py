"""Notices when a closure is no longer the function that a method has been learning."""

from dataclasses import dataclass

from torch import Tensor

from torchprox.core.oracle import Oracle, Sample
from torchprox.core.rounding import COARSEST_EPS, FUNCTION_EPSILONS

_TRUSTED_AFTER = 2.0  # steps on the same function; one agreement can be a repeated batch
_FLAT_CREDIT = 0.04  # different batches can all be flat at one point, so that agreement says little
_SAME_GRADIENT = 1e-3  # relative; nondeterministic kernels differ by less, and batches by more


@dataclass
class Steadiness:
    """Withholds a claim of convergence while the objective keeps changing between steps."""

    credit: float = _TRUSTED_AFTER

    @property
    def trusted(self) -> bool:
        return self.credit >= _TRUSTED_AFTER

    def repeats(
        self,
        oracle: Oracle,
        new: Sample,
        value: float,
        gradient: Tensor,
        scale: float = 0.0,
        *,
        coupled: bool = False,
    ) -> bool:
        """Observe whether `new` gives an earlier value and gradient at its point, up to rounding.

        Near a minimiser a gradient is all rounding, relative to the `scale` of gradients elsewhere.
        If it is `coupled` to terms that the oracle leaves out, a zero gradient is no flat point.
        """
        rounding = FUNCTION_EPSILONS * min(oracle.eps, COARSEST_EPS)
        same = abs(new.value - value) <= rounding * abs(value) and (
            oracle.space.norm(new.gradient - gradient)
            <= _SAME_GRADIENT * new.gradient_norm + rounding * scale
        )
        self.observe(same=same, flat=new.gradient_norm == 0 and not coupled)
        return same

    def observe(self, *, same: bool, flat: bool = False) -> None:
        gain = _FLAT_CREDIT if flat else 1.0
        self.credit = min(self.credit + gain, _TRUSTED_AFTER) if same else 0.0

    def doubt(self) -> None:
        """Ask for one more agreement, after a move that leaves nothing to compare with."""
        self.credit = min(self.credit, _TRUSTED_AFTER - 1)
