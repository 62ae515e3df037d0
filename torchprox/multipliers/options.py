"""The options of the method of multipliers."""

from dataclasses import dataclass

from torchprox.core.options import check_choice, check_number
from torchprox.core.sequences import Numbers, check_sequence
from torchprox.trust_region import CURVATURES


@dataclass(frozen=True)
class MultiplierOptions:
    """`ProximalMultipliers` documents them. The range of `relaxation` is Theorem 4.3's (iii)."""

    tol: float | None = None
    gamma: Numbers | None = None
    relaxation: Numbers = 1.0
    curvature: str = "auto"
    max_inner: int = 50

    def __post_init__(self) -> None:
        check_number("tol", self.tol, at_least=0, optional=True)
        check_sequence("gamma", self.gamma, optional=True)
        check_sequence("relaxation", self.relaxation, below=2)
        check_choice("curvature", self.curvature, CURVATURES)
        check_number("max_inner", self.max_inner, at_least=1, integer=True)

    @property
    def gamma_is_scaled(self) -> bool:
        """A list applies to the functions as written; anything else, to the scaled ones."""
        return not isinstance(self.gamma, (list, tuple))
