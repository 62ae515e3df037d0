"""`StochasticBundle`: the `torch.optim` face of the minibatch bundle method."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.options import (
    check_choice,
    check_number,
    plain,
    suggests_keywords,
    warn_ineffective,
)
from torchprox.core.torch_private import eager
from torchprox.optim.optimizer import Group
from torchprox.stochastic import migration, schedule
from torchprox.stochastic.adaptation import Adaptation
from torchprox.stochastic.family import MinibatchOptimizer
from torchprox.stochastic.proximal import Prox
from torchprox.stochastic.state import VOTE_KEYS

_OPTIONS = (
    "lr",
    "betas",
    "eps",
    "weight_decay",
    "metric",
    "lower_bound",
    "maximize",
    "max_factor",
    "prox",
    "initial_step",
    "full_precision",
)


class StochasticBundle(MinibatchOptimizer):
    """A replacement for Adam that finds its own step size.

    Each step is::

        x -= t * u,    u = m / sqrt(v)

    As in Adam, `m` and `v` are running means of the gradient and of its square. Unlike in Adam, `m`
    has Nesterov's look-ahead, and for a matrix the division is done in the eigenbases of two
    Kronecker factors, as in SOAP (Vyas and others, https://arxiv.org/abs/2409.11321). The step
    size `t` grows while new gradients point along the recent travel, and shrinks when they point
    back, and a fading pull toward pretrained weights limits overfitting. Those rules are our
    heuristics, and the method has no convergence theorem.

    With no scheduler, evaluate inside `averaged`, and end the run with `adopt_average`.

    Args:
        params: Parameters, or parameter groups.
        lr: None finds the step size, and `group["lr"]` then starts at 1.0 as a multiplier for
            schedulers. A number is `t` itself. It has the scale of Adam's rate, but the direction
            is not Adam's, so the best value may differ.
        betas: The decay rates of `m` and of `v`.
        eps: Added to the denominator, as in Adam. None scales it with the gradients.
        weight_decay: Decoupled, as in AdamW. An automatic step size counts as at most 0.001 in it.
        metric: "kronecker", or "diagonal" for cheaper steps that make less progress.
        lower_bound: A number that the loss cannot fall below. A step that is given the loss stops
            where its linear model would reach this bound.
        maximize: Ascend instead. `lower_bound` then bounds minus the objective.
        max_factor: The largest order of a Kronecker factor; longer sides are cut into blocks. None
            is 256 on an accelerator, and on a CPU 320, or less for a large model.
        automatic: Find the step size even though `lr` is a number, for libraries that always pass
            one. Only the shape of their schedule is then used.
        initial_step: Where the search for the step size starts, in the units of
            `stats["step_size"]`. None starts with a very short step.
        full_precision: Rotate in float32 even on an accelerator that is quicker in bfloat16.
        prox: A proximal map `p(x, step)`, applied to each tensor, whose function joins the loss.
        process_group: The ranks over which a given loss is averaged. None is the default group,
            and False turns averaging off.
        replicas: A process group whose ranks hold the same parameters and gradients, as under DDP.
            They share the work of refreshing the eigenbases.

    Example:
        >>> import torch, torchprox
        >>> _ = torch.manual_seed(0)
        >>> model, x = torch.nn.Linear(4, 1), torch.randn(64, 4)
        >>> optimizer = torchprox.StochasticBundle(model.parameters())
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     loss = (model(x) - x.sum(1, keepdim=True)).square().mean()
        ...     loss.backward()
        ...     _ = optimizer.step()
        >>> optimizer.adopt_average(model)
        >>> (model(x) - x.sum(1, keepdim=True)).square().mean().item() < 1e-3
        True
    """

    _NAME = "StochasticBundle"
    _FORMAT_VERSION = 3
    _RULE_KEYS = VOTE_KEYS
    _UNSAVED = frozenset({"prox"})
    _PER_GROUP = frozenset(_OPTIONS) - {"lower_bound", "initial_step"}

    @suggests_keywords
    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float | None = None,
        weight_decay: float = 0.0,
        *,
        metric: str = "kronecker",
        lower_bound: float | None = None,
        maximize: bool = False,
        max_factor: int | None = None,
        automatic: bool = False,
        initial_step: float | None = None,
        full_precision: bool = False,
        prox: Prox | None = None,
        process_group: Any = None,
        replicas: Any = None,
    ) -> None:
        check_choice("automatic", automatic, (False, True))
        self._automatic, self._ignores_rates = lr is None, automatic
        # Wrappers and schedulers read defaults["lr"] as a number.
        rate = 1.0 if lr is None else lr
        values = rate, betas, eps, weight_decay, metric, lower_bound, maximize, max_factor
        defaults = dict(zip(_OPTIONS, (*values, prox, initial_step, full_precision)))
        super().__init__(params, defaults, process_group, replicas)
        if initial_step is not None and not any(g["automatic"] for g in self.param_groups):
            warn_ineffective("initial_step", "when lr is a number")

    def _settings(self) -> dict[str, Any]:
        names = "_automatic", "_ignores_rates"
        return {**super()._settings(), **{name: getattr(self, name) for name in names}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._automatic = self._ignores_rates = False
        defaults = {"prox": None} | migration.NEW_OPTIONS | state["defaults"]
        super().__setstate__(state | {"defaults": defaults})

    def _rate_keys(self, group: Group) -> Group:
        rate = group.get("lr", None if self._automatic else self.defaults["lr"])
        check_number("lr", plain(rate), optional=True)
        keys = schedule.new_keys(rate, self.param_groups, self._ignores_rates)
        # That of the running groups, which a checkpoint may have changed.
        return keys | {"initial_step": (self.param_groups or [self.defaults])[0]["initial_step"]}

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_number("initial_step", group["initial_step"], above=0, optional=True)
        check_number("lower_bound", group["lower_bound"], optional=True)

    @eager
    def step(
        self, closure: Callable[[], Any] | None = None, *, loss: Tensor | float | None = None
    ) -> Any:
        """Update the parameters from their gradients, and return the loss if there is one.

        Args:
            closure: Called once, to compute the gradients; it may return the loss.
            loss: The batch's loss, for `lower_bound` and for `stats`.
        """
        loss = self._call(closure, loss)
        self._move(loss, Adaptation)
        return loss

    def _migrate(self, version: int, groups: list[Group], saved: dict[Tensor, Any]) -> None:
        migration.upgrade(version, groups, saved)
