"""The method of multipliers as a solver and as an optimizer."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.driver import Run, drive
from torchprox.core.method import Method
from torchprox.core.options import accept, select, suggests_keywords, warn_ineffective
from torchprox.core.oracle import Meter
from torchprox.core.result import Result
from torchprox.core.rows import Rows
from torchprox.core.space import Space
from torchprox.core.torch_private import pytree
from torchprox.layers.implicit import Conditions
from torchprox.layers.players import Players
from torchprox.multipliers import migration
from torchprox.multipliers.method import MultiplierMethod
from torchprox.multipliers.minibatch import MinibatchMultipliers
from torchprox.multipliers.options import MultiplierOptions
from torchprox.multipliers.program import ClosureProgram, FunctionProgram
from torchprox.optim.checkpoint import CheckpointError
from torchprox.optim.closure_optimizer import ClosureOptimizer
from torchprox.optim.optimizer import Group
from torchprox.prox.term import Term

_MAX_ITER = 200  # the default; each iteration is a whole inner solve


def minimize_multipliers(
    functions: dict[str, Callable[[Any], Any] | None],
    x0: Any,
    bounds: Any,
    run: Run,
    options: dict[str, Any],
) -> Result:
    """`minimize` with constraints. `functions` has its `fun`, `equality` and `inequality`."""
    space = Space.of(x0)
    program = FunctionProgram(functions, space, run.meter())
    multipliers = options.pop("multipliers", None)
    parsed = accept(MultiplierOptions, options)
    method = MultiplierMethod(program, parsed, space.box(bounds), multipliers)
    return drive(method, space.gather(), run, default_max_iter=_MAX_ITER)


def lagrangian_conditions(functions: dict[str, Any], side: Term, result: Result) -> Conditions:
    """The KKT conditions: x minimises the Lagrangian, and the multipliers maximise it."""
    rows = side.rows

    def constraints(name: str, x: Any) -> Tensor:
        return rows.vectors(functions[name] and functions[name](x), name)[0]

    def lagrangian(x: Any, multipliers: Tensor | None = None) -> Tensor:
        value = rows.values(functions["fun"](x), "fun")
        if multipliers is None:
            return value
        below = constraints("inequality", x)
        below = below.masked_fill(below == -math.inf, -1)  # an infinite limit always holds
        return value + torch.cat([constraints("equality", x), below]).dot(multipliers)

    if not len(result.dual):
        return Conditions(Players(side), lagrangian)
    lower = torch.zeros_like(result.dual)
    with torch.enable_grad():  # a constraint may call autograd itself
        x = rows.to_user(rows.from_user(result.x, "x").requires_grad_())
        lower[: len(constraints("equality", x))] = -math.inf
    dual = Term(Rows(torch.zeros_like(lower), batched=False), bounds=(lower, None))
    return Conditions(Players(side, dual), lagrangian)


def _copied(packed: Any) -> Any:
    """torch's optimizers share tensors with the dicts that they save and load."""
    return pytree.tree_map_only(Tensor, Tensor.clone, packed)


def _ids(optimizer: torch.optim.Optimizer) -> set[int]:
    return {id(p) for group in optimizer.param_groups for p in group["params"]}


class ProximalMultipliers(ClosureOptimizer):
    """Training under constraints, by the proximal method of multipliers.

    The closure returns `(loss, equality, inequality)`, for the constraints `equality = 0` and
    `inequality <= 0`, with None for a kind that is absent. It does not call `backward()`.

    Let F stack the constraints, let y be their multipliers, and let P clamp the inequalities'
    entries at 0. Each step minimises a penalised loss, and then updates the multipliers::

        x+ = argmin over u of  f(u) + (|u - x|^2 + |P(y + gamma F(u))|^2) / (2 gamma)
        y+ = P(y + gamma F(x+))
        (x, y) += relaxation ((x+, y+) - (x, y))

    The parameters and `multipliers` then hold `x+` and `y+`. This is Algorithm 4.1 of Combettes and
    Pennanen, https://doi.org/10.1137/S0363012903427336.

    Args:
        params: Parameters, or groups that all have the same options.
        inner: For minibatches: a first-order optimizer over the same parameters, or a class or
            function that makes one from them. None solves each subproblem by the trust region.
        bounds: `(lower, upper)`, each None, a number, or a list with an entry per trainable
            parameter.
        multipliers: Those to start from: of the equalities, then of the inequalities.
        tol: The tolerance of the optimality test. The default is 1e-8, or 1.2e-4 in float32.
            There is no such test with `inner`.
        gamma: The step size, which is also the penalty's weight. A number applies after the loss
            and each constraint are scaled to a slope of 1 at the start, so it suits any units. A
            list is the paper's sequence, for the functions as you wrote them: it has an entry for
            each step, and the last repeats. With `inner`, neither is scaled. None adapts gamma,
            and allows Newton steps on small problems.
        relaxation: The fraction of each step that is taken, between 0 and 2: a number, or a list
            with an entry for each step, whose last entry repeats.
        curvature: Where the trust region gets second derivatives: "auto", "autograd",
            "finite-difference" or "quasi-newton". It is not used with `inner`.
        max_inner: The most trust-region steps for one subproblem. With `inner`, the number of
            batches over which one update of the multipliers is spread.
        process_group: The ranks over which the loss and constraints are averaged; False for none.

    Example:
        >>> import torch, torchprox
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = torchprox.ProximalMultipliers([x])
        >>> for _ in range(20):
        ...     _ = optimizer.step(lambda: (x.square().sum(), x.sum() - 1, None))
        >>> optimizer.converged, optimizer.multipliers.round(decimals=6).tolist()
        (True, [-1.0])
    """

    _SIBLING = "ProximalMultipliers(inner=StochasticBundle)"
    _NAME = "ProximalMultipliers"
    _OPTIONS = MultiplierOptions
    _FORMAT_VERSION = 2

    @suggests_keywords
    def __init__(
        self,
        params: ParamsT,
        *,
        inner: Any = None,
        bounds: Any = None,
        multipliers: Any = None,
        tol: float | None = None,
        gamma: float | Sequence[float] | None = None,
        relaxation: float | Sequence[float] = 1.0,
        curvature: str = "auto",
        max_inner: int = 50,
        process_group: Any = None,
    ) -> None:
        options = select(MultiplierOptions, locals())
        super().__init__(
            params, options, process_group, bounds=bounds, inner=None, multipliers=multipliers
        )
        if inner is None:
            return
        parameters = [p for group in self.param_groups for p in group["params"]]
        inner = inner(parameters) if callable(inner) else inner
        if not isinstance(inner, torch.optim.Optimizer) or isinstance(
            inner, (ClosureOptimizer, torch.optim.LBFGS)
        ):
            raise TypeError("inner must be a first-order optimizer, such as StochasticBundle.")
        if _ids(inner) != _ids(self):
            raise ValueError("inner must have the same parameters as ProximalMultipliers.")
        for name in ("tol", "curvature"):
            if options[name] != getattr(MultiplierOptions, name):
                warn_ineffective(name, "with an inner optimizer")
        self._problem["inner"], self._engine = inner, None

    @property
    def inner(self) -> torch.optim.Optimizer | None:
        """The first-order inner optimizer, to which a scheduler can be attached."""
        return self._problem["inner"]

    @property
    def multipliers(self) -> Tensor:
        """Those of the equalities, then of the inequalities; empty before the first step."""
        return self._current_engine().state.dual.clone()

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        if self.inner is not None:
            known = _ids(self.inner)
            if new := [p for p in self.param_groups[-1]["params"] if id(p) not in known]:
                self.inner.add_param_group({"params": new})

    def _objective_changed(self, state: Any) -> bool:
        return self.inner is None and super()._objective_changed(state)

    def _make_oracle(self, space: Space, meter: Meter) -> ClosureProgram:
        return ClosureProgram(space, meter, self._ranks)

    def _bind(self, options: Any, oracle: Any, groups: list[Group]) -> Method[Any]:
        if oracle.space.sharded:
            raise ValueError("ProximalMultipliers does not take sharded parameters; use DDP.")
        box, first = oracle.space.box(self._problem["bounds"]), self._problem.get("multipliers")
        if self.inner is None:
            return MultiplierMethod(oracle, options, box, first)
        return MinibatchMultipliers(oracle, options, box, self.inner, first)

    def _migrate(self, version: int, groups: list[Group], saved: dict[Tensor, Any]) -> None:
        migration.upgrade_multipliers(saved)

    def state_dict(self) -> dict[str, Any]:
        packed = super().state_dict()
        return packed if self.inner is None else {**packed, "inner": self.inner.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.inner is None or not isinstance(state_dict, dict) or "inner" not in state_dict:
            return super().load_state_dict(state_dict)
        self._stage(*self._unpack(state_dict))  # raises before the inner optimizer is touched
        before = _copied(self.inner.state_dict())
        try:
            self.inner.load_state_dict(_copied(state_dict["inner"]))
        except Exception as error:
            self.inner.load_state_dict(before)
            raise CheckpointError(f"the inner optimizer refused its part ({error})") from error
        return super().load_state_dict(state_dict)
