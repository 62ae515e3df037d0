"""What the minibatch optimizers share: their groups, their step and their averaged weights."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox.core import distributed
from torchprox.core.devices import refuse_graph_capture
from torchprox.core.distributed import Ranks
from torchprox.core.options import check_betas, check_choice, check_number, plain, warn_ineffective
from torchprox.core.oracle import as_loss
from torchprox.core.precision import full_precision
from torchprox.optim.checkpoint import Entries
from torchprox.optim.optimizer import Group, LazyRecord
from torchprox.prox.term import check_prox
from torchprox.stochastic import schedule, swap, wrappers
from torchprox.stochastic.keeper import StateKeeper
from torchprox.stochastic.rule import MakeRule
from torchprox.stochastic.running_statistics import Batches
from torchprox.stochastic.stacks import Stack, oldest
from torchprox.stochastic.step import take_step


class MinibatchOptimizer(StateKeeper):
    """A subclass brings a `Rule` for the size of the step, and the keys that it keeps."""

    _MAX_FACTOR: ClassVar[int | None] = None  # the default

    def __init__(self, params: ParamsT, defaults: Group, process_group: Any, replicas: Any) -> None:
        self._configure(replicas)
        super().__init__(params, defaults, process_group)
        if all(group["metric"] == "diagonal" for group in self.param_groups):
            own = defaults["max_factor"] if defaults["max_factor"] != self._MAX_FACTOR else None
            given = {"max_factor": own, "replicas": replicas}
            for name, value in (
                given | {"full_precision": defaults["full_precision"] or None}
            ).items():
                if value is not None:
                    warn_ineffective(name, "with the diagonal metric, which prox selects too")

    def _configure(self, replicas: Any) -> None:
        self._replicas = Ranks(False if replicas is None else replicas)
        self._holds_average = False
        self._forget_plans()

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "_replicas": self._replicas}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._configure(None)
        super().__setstate__(state)

    def _rate_keys(self, group: Group) -> Group:
        """A new group's `lr`, and what `schedule.py` remembers in it."""
        keys = schedule.new_keys(None, self.param_groups, False)
        return keys if group.get("lr") is None else keys | {"lr": group["lr"]}

    def add_param_group(self, param_group: Group) -> None:
        if not isinstance(param_group, dict):
            return super().add_param_group(param_group)
        check_number("lr", plain(param_group.get("lr")), optional=True)
        keys = self._rate_keys(param_group)
        group = {"iteration": 0, "spare_step": None, **keys, **param_group, "lr": keys["lr"]}
        if group.get("prox", self.defaults.get("prox")) is not None:
            group["metric"] = "diagonal"  # a proximal step is right in no rotated metric
        super().add_param_group(group)
        group = self.param_groups[-1]
        self._flattening.note(group)
        schedule.warn_of_large_rate(group)

    def _check_group(self, group: Group) -> None:
        wrappers.refuse_fsdp1(self._NAME, group["params"])
        check_prox(group.get("prox"), group["params"])
        check_number("iteration", group.get("iteration"), at_least=0, integer=True)
        for name in ("weight_decay", "peak_lr"):
            check_number(name, group.get(name), at_least=0)
        # A decay that is stepped past its end leaves a negative rate, which must still load.
        check_number("lr", plain(group["lr"]), at_least=None if "initial_lr" in group else 0)
        check_number("last_multiplier", group.get("last_multiplier"))
        check_betas(group["betas"])
        check_number("eps", group["eps"], at_least=0, optional=True)
        check_number("max_factor", group["max_factor"], at_least=1, integer=True, optional=True)
        check_choice("metric", group["metric"], ("kronecker", "diagonal"))
        check_choice("maximize", group.get("maximize", False), (False, True))
        for name in ("automatic", "absolute_lr", "full_precision"):
            check_choice(name, group.get(name), (False, True))

    def _call(self, closure: Callable[[], Any] | None, loss: Any) -> Any:
        """The first part of `step`: the closure's loss, or else the given one."""
        refuse_graph_capture(self._NAME)
        self._refuse_while_averaged("step")
        if closure is None:
            return loss
        if not callable(closure):
            raise TypeError("step's argument is a closure. Pass a loss as step(loss=loss).")
        with torch.enable_grad():
            returned = closure()
        return loss if returned is None else returned

    @property
    def _device(self) -> torch.device:
        parameters = (p for group in self.param_groups for p in group["params"])
        return next((p.device for p in parameters), torch.device("cpu"))

    def _move(self, loss: Any, make_rule: MakeRule) -> list[Stack]:
        """The second part: step from the gradients. Returns the stacks that had any."""
        with torch.inference_mode(False), full_precision(device := self._device):
            # Before anything can return, since the other ranks wait in this mean.
            mean_loss = None if loss is None else self._ranks.mean(as_loss(loss, device))
            afresh = not any(self.state.values())
            if stacks := self._stacks():
                if afresh and loss is None and stacks[0].group.get("lower_bound") is not None:
                    warn_ineffective("lower_bound", "unless step is given loss= or a closure")
                replicas = (self._replicas,) if self._replicas.size > 1 else ()
                record, self._factors = take_step(
                    self.param_groups, stacks, mean_loss, replicas, make_rule
                )
                self._record = {"iteration": self._count_call(stacks, afresh), **record}
        return stacks

    def _group_step_sizes(self) -> LazyRecord:
        """Multiplied out only for a logger, so that a step has no kernels for each group."""
        sizes: dict[str, Any] = {}
        for index, group in enumerate(self.param_groups):
            rate, *tensors = getattr(self, "_factors", {}).get(id(group), [0.0])
            sizes[str(index)] = math.prod(
                (own.max() for own in tensors if own is not None), start=rate
            )
        return sizes

    def _count_call(self, stacks: list[Stack], afresh: bool) -> int:
        """Counted in the groups, since no one parameter need take part in every step."""
        count = 1 if afresh else 1 + max(group["iteration"] for group in self.param_groups)
        if self._flattening.are_pieces(p for stack in stacks for p in stack.parameters):
            count = oldest(stacks).step
        for group in self.param_groups:
            group["iteration"] = count
        return count

    def averaged(
        self, model: nn.Module | None, batches: Batches | None = None
    ) -> contextlib.AbstractContextManager[None]:
        """A context in which the parameters hold their running average, to evaluate or save.

        On leaving it, also by an exception, everything is as it was, bit for bit.

        Args:
            model: The model, or None for loose tensors.
            batches: Needed if the model has running statistics, as BatchNorm does, to recompute
                them. Either an iterable of inputs, of sequences that start with the input, or of
                dicts of keywords; or a function that runs one batch forward, to be called 32 times.
        """
        return self._swapped("averaged", model, batches, keep=False)

    def adopt_average(self, model: nn.Module | None, batches: Batches | None = None) -> None:
        """Do for good what `averaged` does for a while. Training can go on from there.

        Args:
            model, batches: As for `averaged`.
        """
        with self._swapped("adopt_average", model, batches, keep=True):
            pass

    @contextlib.contextmanager
    def _swapped(
        self, name: str, model: nn.Module | None, batches: Batches | None, keep: bool
    ) -> Iterator[None]:
        self._refuse_while_averaged(name)
        if not (model is None or isinstance(model, nn.Module)):
            raise TypeError(f"model must be a module, or None; got {type(model).__name__}.")
        if model is None and batches is not None:
            warn_ineffective("batches", "without a model")
        distributed.reshard(model)  # until then, its parameters may not be the sharded ones
        self._flattening.refuse_copies(self._parameters(), model)
        self._holds_average = True
        try:
            with swap.averaged(self._averaged_states(), model, batches, keep):
                yield
        finally:
            self._holds_average = False

    def _refuse_while_averaged(self, name: str) -> None:
        if self._holds_average:
            raise RuntimeError(
                f"{name} was called inside `with optimizer.averaged(...)`, where the parameters "
                "hold their average. Leave that block first."
            )

    @torch.inference_mode(False)
    @torch.no_grad()
    def _averaged_states(self) -> dict[Tensor, Entries]:
        """Without parameters that were frozen, since the others have adapted to them since."""
        states = {}
        for group in self.param_groups:
            for p in group["params"]:
                state = self.state.get(p, {})
                trains = p.requires_grad or p.grad is not None
                if trains and "anchor" in state and int(state.get("step", 0)):
                    if not (spec := self._spec(p, group)).fits(state):
                        self._repair(p, group, spec)
                    states[p] = state
        return states
