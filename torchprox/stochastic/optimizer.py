"""`StochasticBundle`: the `torch.optim` face of the minibatch bundle method."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from torchprox.core.checkpoint import CheckpointError, Entries, check_entries
from torchprox.core.optimizer import Group, Optimizer, eager
from torchprox.core.options import check_betas, check_choice, check_names, check_number, plain
from torchprox.core.oracle import as_loss
from torchprox.core.precision import full_precision
from torchprox.core.space import signature
from torchprox.stochastic import schedule, snapshot
from torchprox.stochastic.engine import Engine

_OPTIONS = ("lr", "betas", "eps", "weight_decay", "metric", "lower_bound", "maximize")
_SCHEDULE_MEMORY = {"peak_lr": 0.0, "last_multiplier": 0.0, "absolute_lr": False}


def _without(entries: Entries, keys: set[str]) -> Entries:
    return {key: value for key, value in entries.items() if key not in keys}


class StochasticBundle(Optimizer):
    """A replacement for Adam that finds its own step size.

    Each step is `x -= t M^-1 m`, where m is the running mean of gradients (the slope of one
    aggregate cut), M is Adam's metric in the eigenbasis of Kronecker factors, and t comes from a
    bound on the distance to a minimiser. It adapts Lemaréchal and Sagastizábal's bundle method to
    noisy gradients, borrows from SOAP, Prodigy and MoMo, and has no convergence theorem.

    Args:
        params: Parameters, or parameter groups.
        lr: None finds the step, and `group["lr"]` starts at 1.0 as a multiplier for schedulers. A
            number is the step, as in Adam.
        betas: The decay rates of the gradient's mean and of the metric.
        eps: Added to the denominator, as in Adam. None scales it with the gradients.
        weight_decay: Decoupled: a step of size t multiplies the weights by `1 - t weight_decay`.
        metric: "kronecker", or "diagonal" for cheaper steps.
        lower_bound: A floor under the minimised loss. It caps steps for which a loss is given.
        maximize: Ascend instead. `lower_bound` then bounds minus the objective.
        process_group: The ranks over which a given loss is averaged; False for none.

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
        >>> loss.item() < 1e-3
        True
    """

    _NAME = "StochasticBundle"
    _PER_GROUP = frozenset(_OPTIONS) - {"lower_bound"}

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        betas: tuple[float, float] = (0.85, 0.998),
        eps: float | None = None,
        weight_decay: float = 0.0,
        *,
        metric: str = "kronecker",
        lower_bound: float | None = None,
        maximize: bool = False,
        process_group: Any = None,
        **unknown: Any,
    ) -> None:
        check_names(unknown, (*_OPTIONS, "process_group"))
        self._engine: Engine | None = None
        self._layout: Any = None
        self._automatic = lr is None
        # Wrappers and schedulers read defaults["lr"] as a number.
        values = 1.0 if lr is None else lr, betas, eps, weight_decay, metric, lower_bound, maximize
        super().__init__(params, dict(zip(_OPTIONS, values)), process_group)

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict):
            automatic = param_group["lr"] is None if "lr" in param_group else self._automatic
            param_group = {"automatic": automatic, **_SCHEDULE_MEMORY, **param_group}
            if automatic:
                param_group["lr"] = 1.0
        super().add_param_group(param_group)
        first, new = self.param_groups[0], self.param_groups[-1]
        # Lightning's fine-tuning callbacks derive a new group's lr from the first one's.
        late = first["automatic"] and self.state and not new["automatic"]
        if late and new["lr"] >= schedule.ABSOLUTE_BELOW:
            warnings.warn(
                f"The new group's lr={new['lr']:g} is a literal Adam rate, and a large one. The "
                "first group's lr is only a multiplier; give lr=None to share its automatic step.",
                stacklevel=2,
            )

    def _check_group(self, group: Group) -> None:
        for name in ("weight_decay", "peak_lr"):
            check_number(name, group.get(name), at_least=0)
        # A decay that is stepped past its end leaves a negative rate, which must still load.
        check_number("lr", plain(group["lr"]), at_least=None if "initial_lr" in group else 0)
        check_number("last_multiplier", group.get("last_multiplier"))
        check_betas(group["betas"])
        check_number("eps", group["eps"], at_least=0, optional=True)
        check_number("lower_bound", group["lower_bound"], optional=True)
        check_choice("metric", group["metric"], ("kronecker", "diagonal"))
        for name in ("maximize", "automatic", "absolute_lr"):
            check_choice(name, group.get(name), (False, True))

    @eager
    def step(
        self, closure: Callable[[], Any] | None = None, *, loss: Tensor | float | None = None
    ) -> Any:
        """Update the parameters from their gradients, and return the loss if there is one.

        Args:
            closure: Called once, to compute the gradients; it may return the loss.
            loss: The batch's loss, for `lower_bound` and for `stats`.
        """
        if closure is not None:
            if not callable(closure):
                raise TypeError("step's argument is a closure. Pass a loss as step(loss=loss).")
            with torch.enable_grad():
                returned = closure()
            loss = loss if returned is None else returned
        if all(p.grad is None for group in self.param_groups for p in group["params"]):
            return loss
        engine = self._current_engine()
        assert engine is not None
        device = engine.first.device
        # Inference mode spares each of a step's many small kernels some bookkeeping.
        with torch.inference_mode(engine.plain), full_precision(device):
            mean_loss = None if loss is None else self._ranks.mean(as_loss(loss, device))
            self._record = engine.step(self.param_groups, mean_loss)
        return loss

    def _members(self, groups: list[Group], known: Any) -> list[list[Tensor]]:
        """The parameters that have state. One that is frozen later keeps it."""

        def has_state(p: Tensor) -> bool:
            return not is_lazy(p) and bool(p.requires_grad or p.grad is not None or known.get(p))

        return [list(filter(has_state, group["params"])) for group in groups]

    @staticmethod
    def _describe(members: list[list[Tensor]], groups: list[Group]) -> list[Any]:
        return [(signature(own), group["metric"]) for own, group in zip(members, groups)]

    def _current_engine(self) -> Engine | None:
        """The engine, rebuilt around its state if parameters were added, unfrozen or moved."""
        if not self.state:  # the user cleared it
            self._install(None, None)
        old, groups = self._engine, self.param_groups
        members = self._members(groups, self.state)
        layout = self._describe(members, groups)
        if layout != self._layout and any(members):
            if old and any(was[1] != now[1] for was, now in zip(self._layout, layout)):
                raise ValueError("A group's metric cannot change once the optimizer has state.")
            own = snapshot.per_parameter(old) if old else {}
            engine = self._build(members, groups, own, old.counters.clock if old else 0)
            if old:
                snapshot.restore(engine, own, snapshot.shared(old))
            self._install(engine, layout)
        return self._engine

    @staticmethod
    def _build(
        members: list[list[Tensor]], groups: list[Group], saved: dict[Tensor, Entries], clock: Any
    ) -> Engine:
        joined = {p: saved.get(p, {}).get("joined", clock) for own in members for p in own}
        if not all(type(n) is int and 0 <= n <= clock for n in (clock, *joined.values())):
            raise CheckpointError("its step counts are damaged")
        return Engine(members, groups, joined)

    def _install(self, engine: Engine | None, layout: Any) -> None:
        self._engine, self._layout = engine, layout
        self.state = defaultdict(dict, snapshot.per_parameter(engine) if engine else {})
        self._mark_started()

    def _export(self) -> dict[Tensor, Entries]:
        engine = self._current_engine()
        if engine is None:
            return {}
        entries = snapshot.per_parameter(engine)
        entries[engine.first] |= snapshot.shared(engine)
        return entries

    def _stage(self, groups: list[Group], saved: dict[Tensor, Any]) -> Callable[[], None]:
        members, engine = self._members(groups, dict.fromkeys(saved, True)), None
        if any(members):
            if not all(isinstance(own, dict) for own in saved.values()):
                raise CheckpointError("a parameter's state is not a dict")
            holders = [p for p, own in saved.items() if "clock" in own]
            if len(holders) != 1:
                raise CheckpointError("it does not hold exactly one copy of the step size's state")
            common = saved[holders[0]]
            engine = self._build(members, groups, saved, common["clock"])
            expected = snapshot.per_parameter(engine)
            expected[holders[0]] |= snapshot.shared(engine)
            for parameter, own in saved.items():
                # Only 16-bit parameters have a remainder, and a run may resume in another dtype.
                unshared = (own.keys() ^ expected[parameter].keys()) & {"remainder"}
                check_entries(*(_without(side, unshared) for side in (own, expected[parameter])))
            snapshot.restore(engine, saved, common)
        return lambda: self._install(engine, self._describe(members, groups))

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "_automatic": self._automatic}
