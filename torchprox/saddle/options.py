"""The options of the bilinear methods."""

from dataclasses import dataclass

from torchprox.core.options import check_choice, check_number

METHODS = (
    "auto",
    "baxg",
    "baxg-classic",
    "primal-dual",
    "extragradient",
    "mirror-prox",
    "interior-point",
)


@dataclass(frozen=True)
class SaddleOptions:
    """`solve_saddle` says what each one does."""

    tol: float | None = None
    method: str = "auto"
    inner: str = "auto"
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        check_number("tol", self.tol, at_least=0, optional=True)
        check_choice("method", self.method, METHODS)
        check_choice("inner", self.inner, ("auto", "eigen", "newton", "lanczos", "cg", "pagd"))
        check_number("lipschitz", self.lipschitz, above=0, optional=True)

    @property
    def adapts(self) -> bool:
        """Whether a gradient method may rescale the problem, or use what is known of f and h."""
        return self.method in ("auto", "baxg", "primal-dual") and self.lipschitz is None

    def ineffective(self) -> dict[str, str]:
        unused = [] if self.method in ("auto", "baxg", "baxg-classic") else ["inner"]
        unused += ["lipschitz"] if self.method == "interior-point" else []
        return dict.fromkeys(unused, f"with method={self.method!r}")
