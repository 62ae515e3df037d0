"""The trust-region method as a solver and as an optimizer."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.options import accept, select, suggests_keywords
from torchprox.core.oracle import AutogradOracle
from torchprox.core.space import Box
from torchprox.optim.closure_optimizer import ClosureOptimizer
from torchprox.optim.closure_oracle import ClosureOracle
from torchprox.optim.optimizer import Group
from torchprox.prox.term import Term
from torchprox.trust_region.composite import ProximalQuasiNewton
from torchprox.trust_region.iteration import migrate_entries
from torchprox.trust_region.newton import Newton
from torchprox.trust_region.options import CompositeOptions, TrustRegionOptions
from torchprox.trust_region.secants import newton_for


def smooth_method(
    oracle: AutogradOracle, options: dict[str, Any], box: Box | None, term: Term | None
) -> Newton | ProximalQuasiNewton:
    """What `minimize(method="trust-region")` runs. `term` includes the box, if there are both."""
    if term is None:
        return newton_for(oracle, accept(TrustRegionOptions, options), box)
    return ProximalQuasiNewton(oracle, accept(CompositeOptions, options), term)


class TrustRegion(ClosureOptimizer):
    """Trust-region Newton, for smooth losses on the full data or on large batches.

    Each step minimises a quadratic model of the loss within a ball, whose radius adapts to how well
    the model predicted the loss. With the gradient g and the Hessian B::

        s = argmin <g, s> + <s, B s> / 2  subject to  |s| <= radius
        ratio = (actual reduction of the loss) / (reduction of the model)

    `step` takes the closure that one writes for `torch.optim.LBFGS`, and tries steps until one is
    accepted. The method is Algorithm 4.1 of Nocedal and Wright, *Numerical Optimization* (2006),
    https://doi.org/10.1007/978-0-387-40065-5.

    Args:
        params: Parameters, or groups that all have the same options.
        subproblem: How the model is minimised: by conjugate gradients ("cg"), along the gradient
            alone ("cauchy"), or from the dense Hessian ("exact").
        curvature: Where products with B come from: "autograd", "finite-difference" or
            "quasi-newton". "auto" takes autograd where that works, and else finite differences. On
            over 1000 variables it begins with quasi-Newton steps, which cost no products.
        bounds: `(lower, upper)`, each None, a number, or a list with an entry per trainable
            parameter. The closure is only ever called within them.
        tol: The tolerance on the gradient's norm. None is 1e-8 in float64 and 1.2e-5 in float32.
        initial_radius: The first radius. None takes it from the curvature along the gradient.
        max_radius: The largest radius. None is no limit.
        accept_ratio: A step is taken if its ratio is above this.
        shrink_ratio: The radius shrinks if the ratio is below this.
        expand_ratio: The radius expands if the ratio is above this, and the step reached it.
        shrink_factor: The new radius is then this times the step's length.
        expand_factor: The factor by which the radius expands.
        extrapolate: Also try a longer step, where the loss grows faster than a quadratic.
        memory: How many pairs of vectors are kept, to precondition conjugate gradients or for the
            quasi-Newton model. None is up to 20, and fewer on large models.
        max_cg_steps: The most steps of conjugate gradients for one model. None is ten for each
            variable up to 1000, or 10 if the closure has changed since the last step.
        process_group: The ranks over which the loss is averaged. None is the default group, if
            there is one, and False turns averaging off.

    Example:
        >>> import torch, torchprox
        >>> x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
        >>> optimizer = torchprox.TrustRegion([x])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        ...     loss.backward()
        ...     return loss
        >>> for _ in range(40):
        ...     _ = optimizer.step(closure)
        >>> optimizer.converged, x.detach().round(decimals=6).tolist()
        (True, [1.0, 1.0])
    """

    _NAME = "TrustRegion"
    _OPTIONS = TrustRegionOptions
    _FORMAT_VERSION = 3
    _MAY_LACK = ("secants/",)

    @suggests_keywords
    def __init__(
        self,
        params: ParamsT,
        *,
        subproblem: str = "cg",
        curvature: str = "auto",
        bounds: Any = None,
        tol: float | None = None,
        initial_radius: float | None = None,
        max_radius: float | None = None,
        accept_ratio: float = 0.1,
        shrink_ratio: float = 0.25,
        expand_ratio: float = 0.75,
        shrink_factor: float = 0.5,
        expand_factor: float = 3.0,
        extrapolate: bool = True,
        memory: int | None = None,
        max_cg_steps: int | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, select(TrustRegionOptions, locals()), process_group, bounds=bounds)

    def _bind(self, options: Any, oracle: ClosureOracle, groups: list[Group]) -> Newton:
        return newton_for(oracle, options, oracle.space.box(self._problem["bounds"]))

    def _migrate(self, version: int, groups: list[Group], saved: dict[Tensor, Any]) -> None:
        if version == 1:
            migrate_entries(saved, renamed={}, dropped=())
