"""Runs a `Method` as a `torch.optim.Optimizer`, one iteration per `step(closure)`."""

import abc
import dataclasses
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.method import Method
from torchprox.core.options import accept, parse, plain, warn_ineffective
from torchprox.core.oracle import Meter
from torchprox.core.precision import full_precision, with_callers_autocast
from torchprox.core.result import ADVICE, Evaluations, Status
from torchprox.core.space import Space
from torchprox.core.torch_private import eager
from torchprox.optim import checkpoint
from torchprox.optim.checkpoint import CheckpointError, Entries
from torchprox.optim.closure_oracle import SCALER_REFUSAL, Closure, ClosureOracle, SkippedBatch
from torchprox.optim.optimizer import Group, Optimizer

_CHANGES_IN_A_ROW = 8  # fewer may be a penalty's weight that the user is raising


@dataclass
class _Engine:
    """The method as bound to one set of trainable parameters and options."""

    options: Any
    oracle: ClosureOracle
    method: Method[Any]
    state: Any

    @property
    def saved_parts(self) -> dict[str, Any]:
        return {"": self.state, "evaluations/": self.oracle.meter.counts}


class _GroupWithoutRate(dict[str, Any]):
    """Tells a scheduler, which reads `group["lr"]` first of all, why there is none."""

    def __missing__(self, key: str) -> Any:
        if key != "lr":
            raise KeyError(key)
        raise ValueError(
            f"{self['optimizer']} has no learning rate for a scheduler to change: it finds each "
            "step from the loss. Remove the scheduler, or use one of the Stochastic optimizers."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (), None, None, iter(self.items())


def _trainable(groups: list[Group]) -> list[Tensor]:
    return [p for group in groups for p in group["params"] if p.requires_grad]


class ClosureOptimizer(Optimizer):
    """Base class of the optimizers that evaluate the loss several times a step.

    A subclass names its frozen options dataclass in `_OPTIONS`, whose fields become the groups'
    keys, and builds its method in `_bind`. Changing an option that all groups share, or the set of
    trainable parameters, starts the method afresh from the present point.
    """

    _OPTIONS: ClassVar[type]
    _GROUP_DEFAULTS: ClassVar[tuple[tuple[str, Any], ...]] = ()  # group keys that are no options
    _SIBLING: ClassVar[str] = "StochasticTrustRegion"  # what to use on minibatches
    _changes = 0
    _MAY_LACK: ClassVar[tuple[str, ...]] = ()  # prefixes of keys that older formats did not have
    _step_supports_amp_scaling = True  # so that GradScaler announces itself, and can be refused

    def __init__(
        self, params: ParamsT, options: dict[str, Any], process_group: Any, **problem: Any
    ) -> None:
        """`problem` holds arguments that are not plain values, which checkpoints leave out."""
        self._engine: _Engine | None = None
        self._problem = problem
        defaults = dataclasses.asdict(accept(self._OPTIONS, options)) | dict(self._GROUP_DEFAULTS)
        super().__init__(params, defaults, process_group)
        if any(value is not None for value in problem.values()):
            self._current_engine()  # so that a mismatch with the parameters fails here

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        if "lr" not in self.defaults:
            self.param_groups[-1] = _GroupWithoutRate(self.param_groups[-1])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "lr" not in self.defaults:
            self.param_groups[:] = map(_GroupWithoutRate, self.param_groups)

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "_problem": self._problem}

    @abc.abstractmethod
    def _bind(self, options: Any, oracle: ClosureOracle, groups: list[Group]) -> Method[Any]:
        """The method for `oracle.space`, whose variables are the groups' trainable parameters.

        `groups` is for their layout. Options in `_PER_GROUP` may change from step to step, so the
        method reads those from `self.param_groups`.
        """

    def _make_oracle(self, space: Space, meter: Meter) -> ClosureOracle:
        return ClosureOracle(space, meter, self._ranks)

    @property
    def status(self) -> Status:
        """`Status.RUNNING`, or why further steps on the same objective will not move."""
        return self._engine.state.status if self._engine else Status.RUNNING

    @property
    def converged(self) -> bool:
        """Whether the optimality test held at the parameters, for the latest step's closure."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """The status in words, and what to try."""
        engine = self._engine
        return engine.method.message(engine.state) if engine else ADVICE[Status.RUNNING]

    @property
    def evaluations(self) -> Evaluations:
        """Closure calls and products made so far."""
        engine = self._engine
        return dataclasses.replace(engine.oracle.meter.counts) if engine else Evaluations()

    @eager
    def step(self, closure: Closure | None = None) -> Tensor | None:  # type: ignore[override]
        """Do one iteration, and return the loss from before it, as torch's optimizers do.

        The parameters then hold the last accepted point, even if the closure raised.

        Args:
            closure: Evaluates the objective at the parameters. It is called several times.
        """
        if hasattr(self, "found_inf"):
            del self.found_inf, self.grad_scale  # type: ignore[attr-defined]
            raise RuntimeError(SCALER_REFUSAL)
        if not callable(closure):
            raise TypeError(
                f"{self._NAME}.step needs a closure that evaluates the loss, as LBFGS does. "
                "Trainers that pass none (transformers' Trainer, Lightning at 16-mixed) need "
                "StochasticBundle."
            )
        engine = self._current_engine()
        oracle, method, space = engine.oracle, engine.method, engine.oracle.space
        closure = with_callers_autocast(closure, space.device)
        with full_precision(space.device), oracle.stepping(closure):
            state = self._follow_parameters(engine)
            try:
                oracle.refuse_accumulation(method.point(state))
                method.start(state)
                if state.status is Status.RUNNING:
                    method.step(state)
            except SkippedBatch:
                return None
            finally:
                method.release()
                space.scatter(method.point(state))
        state.iterations += 1
        self._record = method.record(state)
        self._watch_for_batches(state)
        if "lr" not in self.defaults and any("lr" in group for group in self.param_groups):
            warn_ineffective("lr", f"in {self._NAME}, which finds each step from the loss")
        return oracle.first_loss

    def _watch_for_batches(self, state: Any) -> None:
        """Warns once. The count is no part of a checkpoint, since it changes no step."""
        changed = self._objective_changed(state)
        self._changes = self._changes + 1 if changed else min(self._changes, 0)
        if self._changes == _CHANGES_IN_A_ROW:
            self._changes = -sys.maxsize
            warnings.warn(
                f"{self._NAME}'s closure has been a new function at each of {_CHANGES_IN_A_ROW} "
                "steps, as with minibatches or dropout. It then fits each batch's noise, and never "
                f"converges. Use {self._SIBLING} for those.",
                stacklevel=5,
            )

    def _objective_changed(self, state: Any) -> bool:
        return not state.steadiness.credit

    @staticmethod
    def _follow_parameters(engine: _Engine) -> Any:
        """Take up changes that the user made to the parameters since the last step."""
        space, state = engine.oracle.space, engine.state
        present, point = space.gather(), engine.method.point(state)
        changed = present != space.rounded(point)
        if space.any(changed):
            if not space.is_finite(present):
                raise ValueError("The parameters must be finite; they hold NaN or inf.")
            engine.state = engine.method.move(state, torch.where(changed, present, point))
            engine.state.iterations = state.iterations
        return engine.state

    def _shared_options(self, groups: list[Group]) -> Any:
        shared = {name: groups[0][name] for name in self.defaults.keys() - self._PER_GROUP}
        return parse(self._OPTIONS, shared)

    def _new_engine(self, groups: list[Group], parameters: list[Tensor]) -> _Engine:
        if not any(parameter.numel() for parameter in parameters):
            raise ValueError(f"{self._NAME} has no parameter that requires a gradient.")
        space, options = Space(parameters), self._shared_options(groups)
        oracle = self._make_oracle(space, Meter())
        with full_precision(space.device):
            method = self._bind(options, oracle, groups)
            return _Engine(options, oracle, method, method.init(space.gather()))

    def _current_engine(self) -> _Engine:
        if not self.state:  # the user cleared it
            self._engine = None
            self._mark_started()
        old, parameters = self._engine, _trainable(self.param_groups)
        if (
            old is not None
            and old.oracle.space.describes(parameters)
            and all(
                plain(group[name]) == getattr(old.options, name)
                for group in self.param_groups
                for name in self.defaults.keys() - self._PER_GROUP
            )
        ):
            return old
        self._check_groups(self.param_groups)
        self._engine = new = self._new_engine(self.param_groups, parameters)
        if old is not None:
            new.state.iterations = old.state.iterations
            new.oracle.meter.counts = old.oracle.meter.counts
        return new

    def _check_group(self, group: Group) -> None:
        names = self.defaults.keys() - dict(self._GROUP_DEFAULTS).keys()
        parse(self._OPTIONS, {name: group[name] for name in names})

    def _export(self) -> dict[Tensor, Entries]:
        engine = self._current_engine()
        space = engine.oracle.space
        return dict(zip(space.tensors, checkpoint.encode(engine.saved_parts, space)))

    def _stage(self, groups: list[Group], saved: dict[Tensor, Any]) -> Callable[[], None]:
        parameters = _trainable(groups)
        if {id(p) for p in parameters} != {id(p) for p in saved}:
            raise CheckpointError("it has state for other parameters than those trainable here")
        try:
            engine = self._new_engine(groups, parameters)
        except ValueError as error:
            raise CheckpointError(str(error).rstrip(".")) from error
        entries = [saved[p] for p in parameters]
        checkpoint.decode(entries, engine.saved_parts, engine.oracle.space, self._MAY_LACK)

        def install() -> None:
            self._engine = engine
            self._mark_started()

        return install
