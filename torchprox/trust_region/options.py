"""The trust-region method's options."""

from dataclasses import dataclass

from torchprox.core.options import check_choice, check_number

CURVATURES = ("auto", "autograd", "finite-difference", "quasi-newton")


@dataclass(frozen=True)
class TrustRegionOptions:
    """See docs/trust-region.md for what each one does."""

    tol: float | None = None
    subproblem: str = "cg"
    curvature: str = "auto"
    initial_radius: float | None = None
    max_radius: float | None = None
    accept_ratio: float = 0.1
    shrink_ratio: float = 0.25
    expand_ratio: float = 0.75
    shrink_factor: float = 0.5
    expand_factor: float = 3.0
    extrapolate: bool = True
    memory: int | None = None
    max_cg_steps: int | None = None

    def __post_init__(self) -> None:
        check_number("tol", self.tol, at_least=0, optional=True)
        check_choice("subproblem", self.subproblem, ("cg", "cauchy", "exact"))
        check_choice("curvature", self.curvature, CURVATURES)
        check_number("max_radius", self.max_radius, above=0, optional=True)
        check_number(
            "initial_radius", self.initial_radius, above=0, at_most=self.max_radius, optional=True
        )
        check_number("accept_ratio", self.accept_ratio, at_least=0, below=1)
        check_number("shrink_ratio", self.shrink_ratio, above=self.accept_ratio, below=1)
        check_number("expand_ratio", self.expand_ratio, above=self.shrink_ratio, below=1)
        check_number("shrink_factor", self.shrink_factor, above=0, below=1)
        check_number("expand_factor", self.expand_factor, above=1)
        check_choice("extrapolate", self.extrapolate, (True, False))
        least = 1 if self.curvature == "quasi-newton" else 0
        check_number("memory", self.memory, at_least=least, integer=True, optional=True)
        check_number("max_cg_steps", self.max_cg_steps, at_least=1, integer=True, optional=True)
