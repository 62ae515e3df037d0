"""The bundle method as a solver and as an optimizer."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.bundle.method import BundleMethod
from torchprox.bundle.options import BundleOptions
from torchprox.bundle.proximal import ExactProximalPoint
from torchprox.bundle.state import from_format_1
from torchprox.core.options import accept, select, suggests_keywords
from torchprox.core.oracle import Oracle
from torchprox.core.space import Box
from torchprox.optim.closure_optimizer import ClosureOptimizer
from torchprox.optim.closure_oracle import ClosureOracle
from torchprox.optim.optimizer import Group
from torchprox.prox.term import Term


def bind(
    oracle: Oracle, options: BundleOptions, box: Box | None, term: Term | None = None
) -> BundleMethod:
    kind = ExactProximalPoint if options.search == "exact" else BundleMethod
    return kind(oracle, options, box, term)


def bundle_method(
    oracle: Oracle, options: dict[str, Any], box: Box | None, term: Term | None
) -> BundleMethod:
    """The method for a user's options, with a warning for each that has no effect."""
    return bind(oracle, accept(BundleOptions, options), box, term)


class ProximalBundle(ClosureOptimizer):
    """The variable-metric proximal bundle method, for nonsmooth losses on the full data.

    Each call of the closure gives a cut: a plane that touches the loss at one point. With the cuts'
    maximum as a model of the loss, and x as the present parameters, the next trial point is::

        y = argmin  model(y) + <M (y - x), y - x> / 2

    If the loss falls enough at y, the parameters move there and the metric M gets a quasi-Newton
    update. Otherwise y's cut improves the model, and the method tries again. One `step` calls the
    closure until the parameters move, or for 30 such tries. It returns the loss from before it.

    The method is Algorithm 6.3 of Lemaréchal and Sagastizábal, *A class of variable metric bundle
    methods* (1993), https://inria.hal.science/inria-00074544. The numbers below are that paper's.

    Args:
        params: Parameters, or groups that all have the same options.
        metric: How M is updated. "scalar" keeps it a multiple of the identity, and "fixed" has no
            update. "bfgs", "sr1" and "shor" update a matrix.
        bounds: `(lower, upper)`, each None, a number, or a list with an entry for each trainable
            parameter. The closure is only called within them. The metric must not be a matrix.
        tol: The relative tolerance of the optimality test: by default 1e-8 in float64, and 1.2e-5
            in float32.
        convex: Whether to assume a convex loss, until a cut proves otherwise.
        lower_bound: A value that the loss never goes below, which is used as a cut.
        search: How each trial's step size is chosen. "bracketed" is the paper's curved search
            (Algorithm 6.4), and "curved" a quicker variant of it. "line" searches along a line,
            "none" makes one trial (Algorithm 3.1), and "exact" steps to exact proximal points
            (Algorithm 5.1), which is slow.
        pair: What the update measures curvature on: the loss ("reversal"), or the model before
            ("model") or after ("updated-model") the newest cut.
        bundle_size: The most cuts to keep. The default is 96, and falls to 10 for large models.
        memory: The most directions in which a matrix metric differs from a scalar. The default is
            all of them up to 100 variables, then 20, and falls to 4 for large models.
        initial_step: The first inverse metric. The default is `max(1, norm(x)) / norm(gradient)`.
        safeguard: Whether to put the constant (17) under the model, which limits the next decrease
            to the last one over `descent_fraction`.
        degenerate: Whether a scalar or BFGS metric may become zero where the loss shows no
            curvature. This turns the safeguard on.
        descent_fraction: The fraction of the nominal decrease that a step must achieve: m in (2).
        slope_fraction: A step is lengthened if the loss still falls at more than this fraction of
            the nominal decrease: m' in (29). It must exceed `descent_fraction`.
        error_fraction: A failed trial shortens the step if its cut's error is more than this
            multiple of the nominal decrease: m'' in (30). The default is 10 at first, then 1.
        dilation: Shor's coefficient, beta in Remark 4.1.
        dilation_vector: Shor's direction: the "difference" of two subgradients, or the "gradient".
        process_group: The ranks over which the loss is averaged. The default is all of them, and
            False turns averaging off.

    Example:
        >>> import torch, torchprox
        >>> median = torch.zeros(1, requires_grad=True)
        >>> optimizer = torchprox.ProximalBundle([median])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (median - torch.tensor([1.0, 2.0, 9.0])).abs().sum()
        ...     loss.backward()
        ...     return loss
        >>> for _ in range(10):
        ...     _ = optimizer.step(closure)
        >>> optimizer.converged, round(median.item(), 3)
        (True, 2.0)
    """

    _SIBLING = "StochasticBundle"
    _NAME = "ProximalBundle"
    _OPTIONS = BundleOptions
    _FORMAT_VERSION = 2

    @suggests_keywords
    def __init__(
        self,
        params: ParamsT,
        *,
        metric: str = "scalar",
        bounds: Any = None,
        tol: float | None = None,
        convex: bool = True,
        lower_bound: float | None = None,
        search: str = "curved",
        pair: str = "reversal",
        bundle_size: int | None = None,
        memory: int | None = None,
        initial_step: float | None = None,
        safeguard: bool = False,
        degenerate: bool = False,
        descent_fraction: float = 0.1,
        slope_fraction: float = 0.5,
        error_fraction: float | None = None,
        dilation: float = 2.0,
        dilation_vector: str = "difference",
        process_group: Any = None,
    ) -> None:
        super().__init__(params, select(BundleOptions, locals()), process_group, bounds=bounds)

    def _bind(self, options: Any, oracle: ClosureOracle, groups: list[Group]) -> BundleMethod:
        return bind(oracle, options, oracle.space.box(self._problem["bounds"]))

    def _migrate(self, version: int, groups: list[Group], saved: dict[Tensor, Any]) -> None:
        for options in (self.defaults, *groups):  # a pickle brings its own defaults
            options.setdefault("error_fraction", None)
        from_format_1(saved)
