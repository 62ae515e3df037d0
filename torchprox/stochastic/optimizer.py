"""`StochasticBundle`: the `torch.optim` face of the minibatch bundle method."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from torchprox.core import distributed, precision
from torchprox.core.checkpoint import CheckpointError, Entries, check_entries
from torchprox.core.devices import refuse_graph_capture
from torchprox.core.distributed import Ranks
from torchprox.core.optimizer import Group, Optimizer
from torchprox.core.options import (
    check_betas,
    check_choice,
    check_number,
    plain,
    suggests_keywords,
    warn_ineffective,
)
from torchprox.core.oracle import as_loss
from torchprox.core.torch_private import eager
from torchprox.stochastic import layout, migration, schedule, swap, wrappers
from torchprox.stochastic.planning import GroupPlan
from torchprox.stochastic.proximal import Prox, check_prox
from torchprox.stochastic.running_statistics import Batches
from torchprox.stochastic.stacks import Member, Stack, oldest
from torchprox.stochastic.state import MOMENTS, WEIGHT_COPIES, Shared, StateSpec, kind_of
from torchprox.stochastic.step import take_step
from torchprox.stochastic.step_size import STATE_KEYS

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


class StochasticBundle(Optimizer):
    """A replacement for Adam that finds its own step size.

    Each step is::

        x -= t * u,    u = m / sqrt(v)

    As in Adam, `m` and `v` are running means of the gradient and of its square. Unlike in Adam, `m`
    has Nesterov's look-ahead, and for a matrix the division is done in the eigenbases of two
    Kronecker factors, as in SOAP (Vyas and others, https://arxiv.org/abs/2409.11321). The step
    size `t` grows while new gradients point along the recent travel, and shrinks when they point
    back, and a fading pull toward the first weights limits overfitting. Those rules are our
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
        self._configure(lr is None, automatic, replicas)
        # Wrappers and schedulers read defaults["lr"] as a number.
        rate = 1.0 if lr is None else lr
        values = rate, betas, eps, weight_decay, metric, lower_bound, maximize, max_factor
        defaults = dict(zip(_OPTIONS, (*values, prox, initial_step, full_precision)))
        super().__init__(params, defaults, process_group)
        if initial_step is not None and not any(g["automatic"] for g in self.param_groups):
            warn_ineffective("initial_step", "when lr is a number")
        if all(group["metric"] == "diagonal" for group in self.param_groups):
            for name, value in (("max_factor", max_factor), ("replicas", replicas)):
                if value is not None:
                    warn_ineffective(name, "with the diagonal metric, which prox selects too")

    def _configure(self, no_rate: bool, automatic: bool, replicas: Any) -> None:
        self._automatic, self._ignores_rates = no_rate, automatic
        self._replicas = Ranks(False if replicas is None else replicas)
        self._specs: dict[tuple[Any, ...], StateSpec] = {}
        self._plans: dict[int, Any] = {}
        self._flattening = wrappers.FlatteningWatch()
        self._holds_average = False

    def _mark_started(self) -> None:
        """The state starts empty, as Adam's does, and a fake step is harmless."""

    def _settings(self) -> dict[str, Any]:
        names = "_automatic", "_ignores_rates", "_replicas"
        return {**super()._settings(), **{name: getattr(self, name) for name in names}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._configure(False, False, None)
        defaults = {"prox": None} | migration.NEW_OPTIONS | state["defaults"]
        super().__setstate__(state | {"defaults": defaults})

    def add_param_group(self, param_group: Group) -> None:
        if not isinstance(param_group, dict):
            return super().add_param_group(param_group)
        rate = param_group.get("lr", None if self._automatic else self.defaults["lr"])
        check_number("lr", plain(rate), optional=True)
        keys = schedule.new_keys(rate, self.param_groups, self._ignores_rates)
        group = {"iteration": 0, "spare_step": None, **keys, **param_group, "lr": keys["lr"]}
        if self.param_groups:  # which a checkpoint may have changed
            group.setdefault("initial_step", self.param_groups[0]["initial_step"])
        if group.get("prox", self.defaults["prox"]) is not None:
            group["metric"] = "diagonal"  # a proximal step is right in no rotated metric
        super().add_param_group(group)
        group = self.param_groups[-1]
        self._flattening.note(group)
        schedule.warn_of_large_rate(group)

    def _check_group(self, group: Group) -> None:
        wrappers.refuse_fsdp1(group["params"])
        check_prox(group["prox"], group["params"])
        check_number("iteration", group.get("iteration"), at_least=0, integer=True)
        for name in ("weight_decay", "peak_lr"):
            check_number(name, group.get(name), at_least=0)
        # A decay that is stepped past its end leaves a negative rate, which must still load.
        check_number("lr", plain(group["lr"]), at_least=None if "initial_lr" in group else 0)
        check_number("last_multiplier", group.get("last_multiplier"))
        check_betas(group["betas"])
        check_number("eps", group["eps"], at_least=0, optional=True)
        check_number("initial_step", group["initial_step"], above=0, optional=True)
        check_number("lower_bound", group["lower_bound"], optional=True)
        check_number("max_factor", group["max_factor"], at_least=1, integer=True, optional=True)
        check_choice("metric", group["metric"], ("kronecker", "diagonal"))
        for name in ("maximize", "automatic", "absolute_lr", "full_precision"):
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
        refuse_graph_capture(self._NAME)
        self._refuse_while_averaged("step")
        if closure is not None:
            if not callable(closure):
                raise TypeError("step's argument is a closure. Pass a loss as step(loss=loss).")
            with torch.enable_grad():
                returned = closure()
            loss = loss if returned is None else returned
        parameters = (p for group in self.param_groups for p in group["params"])
        device = next((p.device for p in parameters), torch.device("cpu"))
        with torch.inference_mode(False), precision.full_precision(device):
            # Before anything can return, since the other ranks wait in this mean.
            mean_loss = None if loss is None else self._ranks.mean(as_loss(loss, device))
            afresh = not any(self.state.values())
            if stacks := self._stacks():
                if afresh and loss is None and stacks[0].group["lower_bound"] is not None:
                    warn_ineffective("lower_bound", "unless step is given loss= or a closure")
                replicas = (self._replicas,) if self._replicas.size > 1 else ()
                record = take_step(self.param_groups, stacks, mean_loss, replicas)
                self._record = {"iteration": self._count_call(stacks, afresh), **record}
        return loss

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

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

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

    def _count_call(self, stacks: list[Stack], afresh: bool) -> int:
        """Counted in the groups, since no one parameter need take part in every step."""
        count = 1 if afresh else 1 + max(group["iteration"] for group in self.param_groups)
        if self._flattening.are_pieces(p for stack in stacks for p in stack.parameters):
            count = oldest(stacks).step
        for group in self.param_groups:
            group["iteration"] = count
        return count

    def _stacks(self) -> list[Stack]:
        """The parameters that have gradients, with their states made ready."""
        plans, self._plans = self._plans, {}
        stacks = []
        for group in self.param_groups:
            plan = plans.pop(id(group), None)
            own = plan.stacks() if plan and plan.holds(self.state) else None
            if own is None or any(1 in stack.steps for stack in own):
                plan = own = None  # first, since it keeps the old buffers in memory
                plan = GroupPlan(group, self._members(group))
                own = plan.stacks()
            self._plans[id(group)] = plan
            stacks += own
        return stacks

    def _members(self, group: Group) -> list[Member]:
        """The parameters that step now, and those that have done so and still could."""
        members = []
        for parameter in group["params"]:
            if parameter.grad is None and not self.state.get(parameter):
                continue
            spec, state = self._spec(parameter, group), self.state.setdefault(parameter, {})
            if not (spec.fits(state) and int(state["step"])):
                if parameter.grad is None:
                    continue
                self._repair(parameter, group, spec)
            members.append(Member(parameter, state, spec))
        return members

    def _spec(self, parameter: Tensor, group: Group) -> StateSpec:
        if group["max_factor"] is None:  # settled this late, since a model may be moved first
            group["max_factor"] = layout.default_max_factor(parameter.device, self._parameters())
        kind = kind_of(parameter, group)
        if (spec := self._specs.get(kind)) is None:
            if len(self._specs) > 2 * len(self.state):  # parameters that keep being resized
                self._specs.clear()
            spec = self._specs[kind] = StateSpec(parameter, group)
        return spec

    def _repair(self, parameter: Tensor, group: Group, spec: StateSpec) -> None:
        """Make or repair a parameter's state in place."""
        state = self.state[parameter]
        if migration.is_old(state):  # ZeroRedundancyOptimizer loads by assignment
            self._adopt_old_states()
        spec.check_moments(state)
        self._flattening.check(parameter, group)
        if "exp_avg" in state:  # replaced with Adam's keys alone, it must not reset the shared step
            other: Entries = next((own for own in self.state.values() if STATE_KEYS[0] in own), {})
            missing = {*STATE_KEYS, *Shared._fields} - state.keys()
            state |= {key: other[key].clone() for key in other.keys() & missing}
            if missing.issuperset(STATE_KEYS) and group.get("spare_step") is not None:
                state |= zip(STATE_KEYS, torch.as_tensor(group["spare_step"]).clone())
                state.setdefault("start", migration.guessed_start(parameter, state["damping"]))
        repaired = (spec.repaired if int(state.get("step", 0)) else spec.fresh)(parameter, state)
        state.clear()
        state.update(repaired)

    def _adopt_old_states(self) -> None:
        states = {p: state for p, state in self.state.items() if migration.is_old(state)}
        version = 1 if any(map(migration.is_version_1, states.values())) else 2
        self._migrate(version, self.param_groups, states)
        for parameter, state in states.items():
            self.state[parameter].clear()
            self.state[parameter].update(state)

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors and plain numbers, which `weights_only=True` can load."""
        packed = super().state_dict()
        for group in packed["param_groups"]:
            if isinstance(spare := group.get("spare_step"), Tensor):
                group["spare_step"] = None if spare.is_meta else tuple(spare.tolist())
        return packed

    def _migrate(self, version: int, groups: list[Group], saved: dict[Tensor, Any]) -> None:
        migration.upgrade(version, groups, saved)

    def _export(self) -> dict[Tensor, Entries]:
        """With blank states for parameters yet to step, so that a checkpoint's keys are fixed."""
        if any(map(migration.is_old, self.state.values())):
            self._adopt_old_states()
        if not any(self.state.values()) and wrappers.may_shard_later(self._parameters()):
            return {}
        exported = {}
        for group in self.param_groups:
            for p in group["params"]:
                if not is_lazy(p) and (p.requires_grad or self.state.get(p)):
                    spec, state = self._spec(p, group), self.state.get(p, {})
                    spec.check_moments(state)
                    state = state if spec.fits(state) else spec.repaired(p, state)
                    # Scalars are views, and saving a view would save its neighbours too.
                    exported[p] = {
                        key: value.clone() if getattr(value, "ndim", None) == 0 else value
                        for key, value in state.items()
                    }
        return exported

    def _stage(self, groups: list[Group], saved: dict[Tensor, Any]) -> Callable[[], None]:
        states = {}
        for group in groups:
            for parameter in group["params"]:
                if parameter in saved and not _is_empty(saved[parameter]):
                    if is_lazy(parameter):
                        raise CheckpointError("a parameter is still lazy; load the model first")
                    spec = self._spec(parameter, group)
                    state = _loaded(parameter, spec, saved[parameter])
                    if not _is_blank(state, spec):  # which a wrapper would leave behind, unsharded
                        states[parameter] = state

        def install() -> None:
            self.state, self._plans = defaultdict(dict, states), {}

        return install


def _is_empty(state: Any) -> bool:
    return isinstance(state, dict) and not state


def _is_blank(state: Entries, spec: StateSpec) -> bool:
    """Whether a first step would use nothing of it."""
    if int(state["step"]) or state.keys() - {"step", *spec.keys}:
        return False
    kept = (distributed.local(state[key]) for key in (*MOMENTS, *Shared._fields))
    return not any(not tensor.is_meta and tensor.any() for tensor in kept)


def _loaded(parameter: Tensor, spec: StateSpec, saved: Any) -> Entries:
    """A checked copy of a saved state."""
    if not isinstance(saved, dict):
        raise CheckpointError("a parameter's state is not a dict")
    expected = spec.repaired(parameter, {})
    # Only 16-bit parameters have a remainder, and a run may resume in another dtype. Copies of the
    # weights can start afresh. Other keys are the user's own, as in torch.
    optional = {"remainder", *WEIGHT_COPIES} - saved.keys()
    expected = {key: value for key, value in expected.items() if key not in optional}
    check_entries({key: saved[key] for key in saved.keys() & expected.keys()}, expected)
    if saved["step"] < 0:
        raise CheckpointError("its step counts are damaged")
    state = spec.repaired(parameter, saved, copy=True)
    for key in optional.intersection(WEIGHT_COPIES):  # the model may be loaded after this
        state.pop(key, None)
    return state
