"""`ProximalPoint` and `Extragradient`: optimizers for two sets of parameters and one loss."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.options import check_choice, check_number, select, suggests_keywords
from torchprox.core.torch_private import eager
from torchprox.games.constrained import ConstrainedField
from torchprox.games.extragradient import ADAM_LR, ExtragradientMethod, ExtragradientOptions
from torchprox.games.fields import GameField
from torchprox.games.proximal_point import ProximalPointMethod, ProximalPointOptions
from torchprox.optim.checkpoint import rename_entries
from torchprox.optim.closure_optimizer import ClosureOptimizer
from torchprox.optim.closure_oracle import Closure, ClosureOracle
from torchprox.optim.optimizer import Group
from torchprox.prox.term import check_prox

_FORMAT_1_NAMES = {
    "reach": "start_norm",
    "idle": "idle_steps",
    "slopes": "lipschitz",
    "mean": "exp_avg",
    "square": "exp_avg_sq",
    "automatic": "found_lr",
    "caution": "backoff",
}


def _per_parameter(groups: list[Group], value: Callable[[Group], Any]) -> list[Any]:
    return [value(group) for group in groups for p in group["params"] if p.requires_grad]


def _game_field(oracle: ClosureOracle, groups: list[Group]) -> GameField:
    return GameField(oracle, _per_parameter(groups, lambda group: group["maximize"]))


def _given_lr(group: Group) -> float | None:
    """A group's `lr`, or None if that only shows the step size that the optimizer found."""
    lr, found = group["lr"], group["found_lr"]
    return None if found is not None and lr == found else lr


class _GameOptimizer(ClosureOptimizer):
    _FORMAT_VERSION = 2
    _SIBLING = "StochasticProximalPoint"
    _GROUP_DEFAULTS: ClassVar[tuple[tuple[str, Any], ...]] = (("maximize", False),)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_choice("maximize", group["maximize"], (False, True))

    def _migrate(self, version: int, groups: list[Group], saved: dict[Tensor, Any]) -> None:
        rename_entries(saved, _FORMAT_1_NAMES, dropped=("applied", "circling"))


class ProximalPoint(_GameOptimizer):
    """The proximal point method, for min-max games on which descent-ascent cycles or diverges.

    Let F be the gradient of the loss, negated in groups that have `"maximize": True`. Each step is
    implicit: it solves an equation for a point u, and then moves towards u::

        u - x + gamma F(u) = 0        (approximately)
        x += relaxation (u - x)

    The closure computes the one loss and calls `backward()`. It is called several times a step.
    This is Algorithm 1.1 of Combettes and Pennanen, https://doi.org/10.1137/S0363012903427336.

    Args:
        groups: Parameter groups. Those of the maximising player have `"maximize": True`.
        tol: The tolerance on the norm of F. The default is 1e-8, or 1.2e-5 in float32.
        gamma: The step size: a number, or a list with one for each step, whose last entry repeats.
            None adapts it.
        relaxation: The fraction of the way to u that a step goes, between 0 and 2: a number, or a
            list as for `gamma`. None is 1, or `1 - rho / gamma` if both of those are given.
        rho: How far F is from monotone: the least number for which
            `<F(a) - F(b), a - b> >= -rho |F(a) - F(b)|^2`. If you give it, `gamma` and
            `relaxation` are held to the range in which the paper proves convergence.
        process_group: The ranks over which the loss is averaged; False for none.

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

    @suggests_keywords
    def __init__(
        self,
        groups: ParamsT,
        *,
        tol: float | None = None,
        gamma: float | Sequence[float] | None = None,
        relaxation: float | Sequence[float] | None = None,
        rho: float | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(groups, select(ProximalPointOptions, locals()), process_group)

    def _bind(
        self, options: Any, oracle: ClosureOracle, groups: list[Group]
    ) -> ProximalPointMethod:
        return ProximalPointMethod([_game_field(oracle, groups)], options)


class Extragradient(_GameOptimizer):
    """The extragradient method, for min-max games with one loss that is the same at every call.

    Let F be the gradient of the loss, negated in groups that have `"maximize": True`. Each step
    looks ahead, and then moves from where it was with the F that it found there::

        x -= lr F(x - lr F(x))

    The closure computes the one loss and calls `backward()`. It is called twice a step, and again
    for each backtrack. The method is Korpelevich's (1976). Its form in Adam's metric is that of
    Gidel and others, https://arxiv.org/abs/1802.10551.

    Args:
        groups: Parameter groups. Those of the maximising player have `"maximize": True`. Each may
            have its own `lr`, and a `prox`: a proximal map `p(x, step)` for each of its tensors.
        lr: The step size. None is 1e-3 in Adam's metric, and otherwise finds it by backtracking.
            After each step the group's `lr` then shows the size that was found. Once you or
            `ReduceLROnPlateau` change that number, it is used as it stands.
        metric: "identity", or "adam" to scale both half steps as Adam would.
        betas: The decay rates of Adam's two moments.
        tol: The tolerance on the norm of F. The default is 1e-8, or 1.2e-5 in float32.
        process_group: The ranks over which the loss is averaged; False for none.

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
    _GROUP_DEFAULTS = (("maximize", False), ("found_lr", None))
    _PER_GROUP = frozenset({"maximize", "lr", "found_lr"})
    _UNSAVED = frozenset({"prox"})

    @suggests_keywords
    def __init__(
        self,
        groups: ParamsT,
        lr: float | None = None,
        *,
        metric: str = "identity",
        betas: tuple[float, float] = (0.0, 0.99),
        tol: float | None = None,
        process_group: Any = None,
    ) -> None:
        lr = ADAM_LR if lr is None and metric == "adam" else lr
        super().__init__(groups, select(ExtragradientOptions, locals()), process_group)

    @eager
    def step(self, closure: Closure | None = None) -> Tensor | None:  # type: ignore[override]
        """Do one iteration, and return the loss from before it.

        Args:
            closure: Computes the loss at the parameters, and calls `backward()`.
        """
        loss = super().step(closure)
        assert self._engine is not None
        found = self._engine.state.found_lr or None  # nothing is found until a step moves
        for group in self.param_groups:
            if _given_lr(group) is None:
                group["lr"] = group["found_lr"] = found
        return loss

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

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_number("found_lr", group["found_lr"], at_least=0, optional=True)
        check_prox(group.get("prox"), group["params"])

    def _objective_changed(self, state: Any) -> bool:
        return self._engine is not None and self._engine.method.is_on_a_new_batch  # type: ignore[attr-defined]

    def _migrate(self, version: int, groups: list[Group], saved: dict[Tensor, Any]) -> None:
        super()._migrate(version, groups, saved)
        for options in (self.defaults, *groups):  # an old pickle has its own defaults
            options.setdefault("found_lr", None)

    def _bind(
        self, options: Any, oracle: ClosureOracle, groups: list[Group]
    ) -> ExtragradientMethod:
        def rates() -> list[float | None]:
            return _per_parameter(self.param_groups, _given_lr)

        def maps() -> list[Any]:
            return _per_parameter(self.param_groups, lambda group: group.get("prox"))

        field = ConstrainedField(_game_field(oracle, groups), maps)
        return ExtragradientMethod(field, options, rates, lazy=True)
