"""A nonlinear program's objective and constraints, from functions or from a closure."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchprox.core.distributed import Ranks
from torchprox.core.graph import DOMAIN_ERRORS
from torchprox.core.oracle import AutogradOracle, FunctionOracle, Meter
from torchprox.core.space import Space, real_view
from torchprox.core.torch_private import pytree
from torchprox.optim.closure_oracle import ClosureOracle, SkippedBatch


class Terms(NamedTuple):
    """The objective and the constraints at one point, with their graph, averaged over ranks.

    `constants` holds this rank's parts that have no graph, by name and place.
    """

    loss: Tensor
    constraints: Tensor
    equalities: int
    leaves: list[Tensor]
    constants: dict[tuple[str, int], Tensor]

    def detached(self) -> "Terms":
        return Terms(self.loss.detach(), self.constraints.detach(), self.equalities, [], {})

    def check_constants(self, other: "Terms") -> None:
        for key in sorted(self.constants.keys() & other.constants.keys()):
            if (self.constants[key] - other.constants[key]).abs().sum() > 0:
                raise ValueError(
                    f"The {key[0]} changes with x, but not through autograd. Compute it without "
                    "detach(), item() or numpy(), and join parts by torch.stack, not torch.tensor."
                )

    def project(self, multipliers: Tensor) -> Tensor:
        """Clamp the entries of inequalities at 0. Of the constraints, this is their violation."""
        count = self.equalities
        return torch.cat([multipliers[:count], multipliers[count:].clamp_min(0)])

    def multiplier_box(self) -> tuple[Tensor, Tensor]:
        """The bounds on the multipliers."""
        far = torch.full_like(self.constraints.detach(), math.inf)
        return self.project(-far), far

    def starting_multipliers(self, given: Any) -> Tensor:
        """The user's multipliers as a vector, or zeros for None."""
        rows = self.constraints.detach()
        if given is None:
            return torch.zeros_like(rows)
        start = torch.as_tensor(given, dtype=rows.dtype, device=rows.device).detach().flatten()
        if len(start) != len(rows):
            raise ValueError(
                f"multipliers has {len(start)} entries, but there are {self.equalities} equalities "
                f"and {len(rows) - self.equalities} inequalities."
            )
        if not (start.isfinite() & (start == self.project(start))).all():
            raise ValueError("multipliers must be finite, and those of inequalities at least 0.")
        return start.clone()


class Program(Protocol):
    """The user's functions. `terms` makes one call of them."""

    space: Space
    meter: Meter
    ranks: Ranks
    eps: float

    def terms(self, x: Tensor) -> Terms: ...

    def return_to(self, x: Tensor) -> None: ...


def gradient(program: Program, output: Tensor, terms: Terms) -> Tensor:
    """The gradient of a scalar made from `terms`, as a vector. The graph is kept."""
    parts: Any = [None] * len(terms.leaves)
    if output.requires_grad:
        parts = torch.autograd.grad(output, terms.leaves, retain_graph=True, allow_unused=True)
    return program.ranks.mean(program.space.flatten(parts))


def constraint_gradient(program: Program, terms: Terms, weights: Tensor) -> Tensor:
    """The gradient of a weighted sum of the constraints: `J' weights`, for their Jacobian J."""
    with torch.enable_grad():
        return gradient(program, terms.constraints.dot(weights), terms)


def _parts(rows: Any, name: str) -> dict[tuple[str, int], Tensor]:
    found = enumerate(pytree.tree_leaves(rows))
    parts = {(name, place): part for place, part in found if part is not None}
    if not all(isinstance(part, Tensor) and part.is_floating_point() for part in parts.values()):
        raise TypeError(f"{name} must be a real tensor, a list or dict of them, or None.")
    return parts


def _assemble(oracle: AutogradOracle, output: Any, leaves: list[Tensor]) -> Terms:
    loss, equality, inequality = output
    space, detached = oracle.space, oracle.scalar(loss)
    loss = loss if isinstance(loss, Tensor) else detached
    equalities = _parts(equality, "equality")
    parts = {("loss", 0): loss, **equalities, **_parts(inequality, "inequality")}
    constants = {key: part.clone() for key, part in parts.items() if not part.requires_grad}
    with torch.enable_grad():
        rows = [part.reshape(-1).to(space.dtype) for part in parts.values()]
        values = oracle.ranks.differentiable_mean(torch.cat(rows))
        if not values.requires_grad and values.isfinite().all():
            raise ValueError("Neither the loss nor a constraint depends on x through autograd.")
        count = sum(part.numel() for part in equalities.values())
        # An inequality with an infinite limit always holds, as a negative constant does.
        below = values[1 + count :]
        constraints = torch.cat([values[1 : 1 + count], below.masked_fill(below == -math.inf, -1)])
        return Terms(values[0], constraints, count, leaves, constants)


def _undefined(oracle: AutogradOracle, counts: tuple[int, int] | None, x: Tensor) -> Terms:
    """NaN terms, while handling one of `DOMAIN_ERRORS`. At the start it is the user's to see."""
    if counts is None or oracle.ranks.size > 1:  # the other ranks may not have raised
        raise
    leaves = [leaf.requires_grad_() for leaf in oracle.space.unflatten(x)]
    with torch.enable_grad():
        loss = math.nan * torch.stack([real_view(leaf).sum().to(x.dtype) for leaf in leaves]).sum()
        return Terms(loss, loss.expand(counts[1]), counts[0], leaves, {})


class FunctionProgram(FunctionOracle):
    _counts: tuple[int, int] | None = None  # of the equalities and of all constraints

    def __init__(
        self, functions: dict[str, Callable[[Any], Any] | None], space: Space, meter: Meter
    ) -> None:
        for name, function in functions.items():
            if not callable(function) and (function is not None or name == "fun"):
                raise TypeError(f"{name} must be a function; got {type(function).__name__}.")
        super().__init__(lambda x: [f and f(x) for f in functions.values()], space, meter)

    def terms(self, x: Tensor) -> Terms:
        try:
            output, leaves = self.run(x)
        except DOMAIN_ERRORS:
            return _undefined(self, self._counts, x)
        if isinstance(output[0], tuple):
            raise TypeError("method='multipliers' needs torch code, not a (value, gradient) pair.")
        terms = _assemble(self, output, leaves)
        self._counts = terms.equalities, len(terms.constraints)
        return terms


class ClosureProgram(ClosureOracle):
    _counts: tuple[int, int] | None = None

    def terms(self, x: Tensor) -> Terms:
        try:
            output = self.run(x)
        except DOMAIN_ERRORS:
            return _undefined(self, self._counts, x)
        if output is None:
            raise SkippedBatch
        if not isinstance(output, (tuple, list)) or len(output) != 3:
            raise TypeError(
                "The closure must return (loss, equality, inequality), with None for a kind of "
                "constraint that is absent."
            )
        if any(parameter.grad is not None for parameter in self.space.tensors):
            raise ValueError("The closure of ProximalMultipliers must not call backward().")
        terms = _assemble(self, output, self.space.tensors)
        self._checked, self._counts = True, (terms.equalities, len(terms.constraints))
        if self.first_loss is None:
            self.first_loss = terms.loss.detach()
        return terms

    def refuse_accumulation(self, x: Tensor) -> None:
        """There is nothing to refuse: this closure computes no gradients."""
