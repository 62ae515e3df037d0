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
    """See docs/saddle.md for what each one does."""

    tol: float | None = None
    method: str = "auto"
    inner: str = "auto"
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        check_number("tol", self.tol, at_least=0, optional=True)
        check_choice("method", self.method, METHODS)
        check_choice("inner", self.inner, ("auto", "eigen", "newton", "lanczos", "cg", "pagd"))
        check_number("lipschitz", self.lipschitz, above=0, optional=True)
        if self.lipschitz is not None and self.method == "interior-point":
            raise ValueError("lipschitz is no option of method='interior-point'.")
        if self.inner != "auto" and self.method not in METHODS[:3]:
            raise ValueError(f"inner is an option of BAXG, not of method={self.method!r}.")
