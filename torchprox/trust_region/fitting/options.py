"""The options of Levenberg-Marquardt."""

from dataclasses import dataclass

from torchprox.core.options import check_choice, check_number
from torchprox.trust_region.fitting.losses import LOSSES


@dataclass(frozen=True)
class FitOptions:
    """See docs/least-squares.md for what each one does."""

    tol: float | None = None
    loss: str = "squared"
    outlier_scale: float = 1.0
    scaling: str = "auto"
    subproblem: str = "auto"
    max_cg_steps: int | None = None

    def __post_init__(self) -> None:
        check_number("tol", self.tol, at_least=0, optional=True)
        check_choice("loss", self.loss, LOSSES)
        check_number("outlier_scale", self.outlier_scale, above=0)
        check_choice("scaling", self.scaling, ("auto", "columns", "none"))
        check_choice("subproblem", self.subproblem, ("auto", "exact", "cg"))
        check_number("max_cg_steps", self.max_cg_steps, at_least=1, integer=True, optional=True)
