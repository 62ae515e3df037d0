"""What all torchprox optimizers share: group checks, `stats`, and versioned checkpoints."""

import abc
import copy
import difflib
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core import torch_private
from torchprox.core.distributed import Ranks
from torchprox.core.options import check_names, plain
from torchprox.core.result import Record
from torchprox.optim.checkpoint import CheckpointError, Entries

Group = dict[str, Any]
LazyRecord = Mapping[str, float | Tensor]

# Options of other optimizers, which a user would wrongly expect to act if they were let through.
_TORCH_OPTIONS = {"lr", "weight_decay", "momentum", "betas", "eps", "maximize", "amsgrad"}
_OWN_OPTIONS = {"prox", "primal_prox", "dual_prox", "bounds", "lower_bound", "tol", "max_factor"}
_OWN_OPTIONS |= {"initial_step", "full_precision", "curvature", "lipschitz", "relaxation"}
_BOOKKEEPING = {"params", "param_names", "initial_lr", "max_lr", "min_lr"}
_MISSPELLING = 0.82  # a key this similar to an option is a typo, and any other is the user's label


def _option(name: str, value: Any) -> Any:
    """A tensor `lr` stays itself, so that changing it in place has an effect."""
    return value if name == "lr" and isinstance(value, Tensor) else plain(value)


def read_records(records: list[LazyRecord]) -> list[Record]:
    """Turn the tensors among the records' values into floats, with one read per device."""
    floats: list[dict[str, Any]] = [dict(record) for record in records]
    waiting = defaultdict(list)
    for record in floats:
        for key, value in record.items():
            if isinstance(value, Tensor):
                waiting[value.device].append((record, key))
    for places in waiting.values():
        numbers = torch.stack([record[key] for record, key in places]).tolist()
        for (record, key), number in zip(places, numbers):
            record[key] = number
    return [{key: float(value) for key, value in record.items()} for record in floats]


def rates_of(optimizer: torch.optim.Optimizer) -> LazyRecord:
    rates = (group.get("lr") for group in optimizer.param_groups)
    return {str(index): float(rate) for index, rate in enumerate(rates) if rate is not None}


class Optimizer(torch.optim.Optimizer, abc.ABC):
    """Base class of the package's optimizers."""

    _NAME: ClassVar[str]  # what checkpoints call it, which a user's subclass must not change
    _FORMAT_VERSION: ClassVar[int] = 1  # of its checkpoints; `_migrate` reads the older ones
    _UNSAVED: ClassVar[frozenset[str]] = frozenset()  # options that are code, and saved as None
    _PER_GROUP: ClassVar[frozenset[str]] = frozenset()  # the options that groups may set apart

    def __init__(self, params: ParamsT, defaults: Group, process_group: Any) -> None:
        self._ranks = Ranks(process_group)
        self._record: LazyRecord = {}
        super().__init__(params, {name: _option(name, value) for name, value in defaults.items()})
        self._mark_started()

    def _mark_started(self) -> None:
        # Given an empty state, a distributed checkpoint makes one with a fake step.
        for parameter in [p for group in self.param_groups for p in group["params"]][:1]:
            self.state.setdefault(parameter, {})

    def _origin(self) -> Group:
        """Kept in the live groups, from which a flattened checkpoint takes its keys."""
        return {"optimizer": self._NAME, "format_version": self._FORMAT_VERSION}

    @property
    def stats(self) -> Record:
        """The latest step's scalars. They are read from the device only now, in one transfer."""
        self._record = record = read_records([self._record])[0]
        return dict(record)

    def _group_step_sizes(self) -> LazyRecord:
        """The latest step's, by the group's index, where groups have their own."""
        return rates_of(self)

    @abc.abstractmethod
    def _check_group(self, group: Group) -> None:
        """Raise if an option's value is not allowed."""

    @abc.abstractmethod
    def _export(self) -> dict[Tensor, Entries]:
        """The state, per parameter."""

    @abc.abstractmethod
    def _stage(self, groups: list[Group], saved: dict[Tensor, Any]) -> Callable[[], None]:
        """Check and copy a saved state, changing nothing; return the function that installs it."""

    def _migrate(self, version: int, groups: list[Group], saved: dict[Tensor, Any]) -> None:
        """Update an older format's groups and entries in place, leaving its tensors alone."""

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict):
            # Other keys are the user's own labels, as in torch.
            suspects = [
                key
                for key in param_group.keys() - _BOOKKEEPING - self._UNSAVED
                if key in _TORCH_OPTIONS | _OWN_OPTIONS
                or difflib.get_close_matches(key, self.defaults, 1, _MISSPELLING)
            ]
            check_names(suspects, self.defaults)
            param_group = {
                key: _option(key, value) if key in self.defaults else value
                for key, value in param_group.items()
            } | self._origin()
        super().add_param_group(param_group)
        try:
            group = self.param_groups[-1]
            self._drop_repeats(group)
            self._check_groups(self.param_groups)
        except Exception:
            self.param_groups.pop()
            raise

    @staticmethod
    def _drop_repeats(group: Group) -> None:
        """Keep one mention of a tied parameter."""
        first = {id(p): index for index, p in reversed(list(enumerate(group["params"])))}
        for key in group.keys() & {"params", "param_names"}:
            group[key] = [group[key][index] for index in sorted(first.values())]

    def _check_groups(self, groups: list[Group]) -> None:
        for group in groups:
            self._check_group(group)
            for name in self.defaults.keys() - self._PER_GROUP:
                if group[name] != groups[0][name]:
                    raise ValueError(
                        f"{self._NAME} needs the same {name} in every parameter group; got "
                        f"{groups[0][name]!r} and {group[name]!r}."
                    )

    @torch.inference_mode(False)  # it may allocate the state, which steps update in place
    @torch.no_grad()
    def state_dict(self) -> dict[str, Any]:
        """The state as tensors and plain numbers, which `weights_only=True` can load."""
        live, self.state = self.state, defaultdict(dict, self._export())
        try:
            packed = super().state_dict()
        finally:
            self.state = live
        origin = self._origin()  # anew: a wrapper may have copied an older one into the groups
        packed["param_groups"] = [
            {key: value for key, value in group.items() if key not in origin}
            | dict.fromkeys(sorted(self._UNSAVED & group.keys()))
            | origin
            for group in packed["param_groups"]
        ]
        return {**packed, "format_version": self._FORMAT_VERSION}

    @torch.inference_mode(False)
    @torch.no_grad()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Copy a saved state onto the parameters' devices, or raise and change nothing."""
        # torch's own loader would cast the float32 state to the parameters' dtype.
        if not isinstance(state_dict, Mapping):
            raise CheckpointError(f"it is {type(state_dict).__name__}, not a dict")
        state_dict = dict(state_dict)
        pre_hooks, post_hooks = torch_private.load_hooks(self)
        for hook in pre_hooks:
            state_dict = hook(self, state_dict) or state_dict
        groups, saved = self._unpack(state_dict)
        install = self._stage(groups, saved)
        # In place, because schedulers and trainers hold on to the groups.
        for group, loaded in zip(self.param_groups, groups):
            group.clear()
            group.update(loaded)
        self._record = {}
        install()
        for post_hook in post_hooks:
            post_hook(self)

    def _unpack(self, packed: dict[str, Any]) -> tuple[list[Group], dict[Tensor, Any]]:
        saved_groups, states = packed.get("param_groups"), packed.get("state")
        if not (isinstance(saved_groups, (list, tuple)) and isinstance(states, Mapping)):
            raise CheckpointError("it lacks the list 'param_groups' or the dict 'state'")
        if len(saved_groups) != len(self.param_groups):
            raise CheckpointError(
                f"it has {len(saved_groups)} parameter groups, not {len(self.param_groups)}"
            )
        groups: list[Group] = []
        owners: dict[int | str, Tensor] = {}
        for group, saved in zip(self.param_groups, saved_groups):
            version = self._saved_version(saved, packed)
            keys = saved.get("params")
            if not isinstance(keys, (list, tuple)) or len(keys) != len(group["params"]):
                raise CheckpointError(f"a group does not list {len(group['params'])} parameters")
            if not all(isinstance(key, (int, str)) for key in keys):
                raise CheckpointError("a group's 'params' are not indices or names")
            owners.update(zip(keys, group["params"]))
            kept = {
                key: group[key] for key in group.keys() & {"params", "param_names", *self._UNSAVED}
            }
            groups.append({**copy.deepcopy(dict(saved)), **kept, **self._origin()})
        if len(owners) != sum(len(group["params"]) for group in groups) or states.keys() - owners:
            raise CheckpointError("its state and its groups name different parameters")
        entries = {owners[key]: copy.copy(own) for key, own in states.items()}
        if version < self._FORMAT_VERSION:
            self._migrate(version, groups, entries)
        for group in groups:
            if missing := self.defaults.keys() - group.keys():
                raise CheckpointError(f"a group lacks the options {sorted(missing)}")
        try:
            self._check_groups(groups)
        except (TypeError, ValueError, RuntimeError) as error:
            raise CheckpointError(str(error).rstrip(".")) from error
        return groups, entries

    def _saved_version(self, group: Any, packed: dict[str, Any]) -> int:
        writer = group.get("optimizer") if isinstance(group, Mapping) else None
        if not isinstance(writer, str) or writer != self._NAME:
            writer = writer if isinstance(writer, str) else "another optimizer"
            raise CheckpointError(f"it was saved by {writer}, not by {self._NAME}")
        for version in (packed.get("format_version", 1), group.get("format_version")):
            if type(version) is not int or not 1 <= version <= self._FORMAT_VERSION:
                raise CheckpointError(
                    f"its format version is {version!r}, and this release reads those up to "
                    f"{self._FORMAT_VERSION}"
                )
        return version

    def _settings(self) -> dict[str, Any]:
        """Constructor arguments that live outside the groups, which a copy must keep."""
        return {"_ranks": self._ranks}

    def __getstate__(self) -> dict[str, Any]:
        return {
            "defaults": self.defaults,
            "param_groups": self.param_groups,
            "state": list(self._export().items()),
            "_record": dict(self._record),
            **self._settings(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "state": defaultdict(dict)})
        self.defaults.pop("differentiable", None)  # torch adds it
        saved, version = dict(state["state"]), self.param_groups[0].get("format_version", 1)
        if version < self._FORMAT_VERSION:
            self._migrate(version, self.param_groups, saved)
        for group in self.param_groups:
            group.update(self._origin())
        self._stage(self.param_groups, saved)()
