"""`ProximalPoint` and `Extragradient`: optimizers for two sets of parameters and one loss."""

from typing import Any

from torch.optim.optimizer import ParamsT

from torchprox.core.closure_optimizer import ClosureOptimizer
from torchprox.core.closure_oracle import ClosureOracle
from torchprox.core.optimizer import Group
from torchprox.core.options import check_choice
from torchprox.monotone.games.extragradient import (
    ADAM_LR,
    ExtragradientMethod,
    ExtragradientOptions,
)
from torchprox.monotone.games.fields import GameField
from torchprox.monotone.games.proximal_point import ProximalPointMethod, ProximalPointOptions


def _per_parameter(groups: list[Group], key: str) -> list[Any]:
    return [group[key] for group in groups for p in group["params"] if p.requires_grad]


class _GameOptimizer(ClosureOptimizer):
    _GROUP_DEFAULTS = (("maximize", False),)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_choice("maximize", group["maximize"], (False, True))


class ProximalPoint(_GameOptimizer):
    """The inexact, relaxed proximal point method, for min-max games that need not be monotone.

    With F the gradient, negated in groups that have `"maximize": True`, each step finds u with
    `u - x + gamma F(u)` near 0 and sets `x += relaxation (u - x)` (Combettes and Pennanen,
    Algorithm 1.1). The closure evaluates the one loss and calls `backward()`.

    Args:
        groups: Parameter groups.
        process_group: The ranks over which the loss is averaged; False for none.
        **options: `tol`, `gamma`, `relaxation` and `rho`.

    Example:
        >>> import torch, torchprox
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> groups = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = torchprox.ProximalPoint(groups)
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = x * y
        ...     loss.backward()
        ...     return loss
        >>> for _ in range(20):
        ...     _ = optimizer.step(closure)
        >>> optimizer.converged
        True
    """

    _NAME = "ProximalPoint"
    _OPTIONS = ProximalPointOptions
    _PER_GROUP = frozenset({"maximize"})

    def __init__(self, groups: ParamsT, *, process_group: Any = None, **options: Any) -> None:
        super().__init__(groups, options, process_group)

    def _bind(
        self, options: Any, oracle: ClosureOracle, groups: list[Group]
    ) -> ProximalPointMethod:
        return ProximalPointMethod([GameField(oracle, _per_parameter(groups, "maximize"))], options)


class Extragradient(_GameOptimizer):
    """The extragradient method, for min-max games with one loss, such as a GAN's.

    With F the gradient, negated in groups that have `"maximize": True`, each step is
    `x -= lr F(x - lr F(x))` (Korpelevich), for two calls of the closure.

    Args:
        groups: Parameter groups, each of which may have its own `lr`.
        lr: The step. None finds it by backtracking, or is 1e-3 in Adam's metric. A scheduler
            cannot scale a step that is found by backtracking.
        metric: "identity", or "adam" to scale both half steps as Adam would.
        process_group: The ranks over which the loss is averaged; False for none.
        **options: `tol`, and `betas` for Adam's metric.

    Example:
        >>> import torch, torchprox
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> groups = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = torchprox.Extragradient(groups)
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = x * y
        ...     loss.backward()
        ...     return loss
        >>> for _ in range(150):
        ...     _ = optimizer.step(closure)
        >>> optimizer.converged
        True
    """

    _NAME = "Extragradient"
    _OPTIONS = ExtragradientOptions
    _PER_GROUP = frozenset({"maximize", "lr"})

    def __init__(
        self,
        groups: ParamsT,
        lr: float | None = None,
        *,
        metric: str = "identity",
        process_group: Any = None,
        **options: Any,
    ) -> None:
        lr = ADAM_LR if lr is None and metric == "adam" else lr
        super().__init__(groups, {"lr": lr, "metric": metric, **options}, process_group)

    def __setattr__(self, name: str, value: Any) -> None:
        # A new scheduler notes each group's `initial_lr` and then wraps `step`. This is the last
        # moment before it multiplies None.
        groups = self.param_groups if name == "step" else []
        if any(group.get("initial_lr", 0) is None for group in groups):
            for group in groups:
                del group["initial_lr"]
            raise ValueError(
                "A scheduler needs a number to scale, and with lr=None Extragradient finds its "
                "step by backtracking. Pass one, as in Extragradient(groups, lr=1e-2)."
            )
        super().__setattr__(name, value)

    def _bind(
        self, options: Any, oracle: ClosureOracle, groups: list[Group]
    ) -> ExtragradientMethod:
        field = GameField(oracle, _per_parameter(groups, "maximize"))
        return ExtragradientMethod(
            field, options, lambda: _per_parameter(self.param_groups, "lr"), lazy=True
        )
