"""A fit's residuals, from a function or a closure, and the objective that they define."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox.core.graph import DOMAIN_ERRORS, NoSecondDerivative, gradient_of
from torchprox.core.oracle import AutogradOracle, FunctionOracle, Sample
from torchprox.core.space import real_view
from torchprox.core.torch_private import pytree
from torchprox.optim.closure_oracle import ClosureOracle, SkippedBatch
from torchprox.trust_region.fitting.losses import SQUARED


class ResidualOracle(AutogradOracle):
    """The sum of the residuals' costs, averaged over ranks."""

    loss = SQUARED

    @abc.abstractmethod
    def outputs(self, x: Tensor) -> tuple[Any, list[Tensor]]:
        """One call: what the user's code returned, and the leaves that it depends on."""

    @abc.abstractmethod
    def ask(self, function: Callable[..., Any], x: Tensor) -> Any:
        """Call another function of the user's, such as the Jacobian, at `x`."""

    def residuals(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """This rank's residuals as a real vector with its graph, and the leaves."""
        output, leaves = self.outputs(x)
        parts = pytree.tree_leaves(output)
        for part in parts:
            if not isinstance(part, Tensor) or not (part.is_floating_point() or part.is_complex()):
                raise TypeError(
                    "The residuals must be a floating-point tensor, or a dict, list or tuple of "
                    f"them; got {getattr(part, 'dtype', type(part).__name__)}"
                    + ("." if isinstance(part, Tensor) else ", which is no torch tensor.")
                )
            self.eps = max(self.eps, torch.finfo(part.dtype).eps)
        if not any(part.numel() for part in parts):
            raise ValueError("There are no residuals: there is nothing to fit.")
        with torch.enable_grad():
            rows = [real_view(p).to(self.space.device, self.space.dtype).flatten() for p in parts]
            return rows[0] if len(rows) == 1 else torch.cat(rows), leaves

    def pull_back(
        self, residuals: Tensor, leaves: list[Tensor], weights: Tensor
    ) -> Sequence[Tensor | None]:
        """This rank's `J' weights`, with a graph if `weights` requires a gradient."""
        parts: Sequence[Tensor | None] = [None] * len(leaves)
        if residuals.requires_grad:
            graph = weights.requires_grad
            parts = torch.autograd.grad(residuals, leaves, weights, True, graph, allow_unused=True)
        # A constant branch further on is legitimate; a constant at the start is a broken graph.
        if not self.past_start and all(p is None for p in parts) and residuals.isfinite().all():
            raise ValueError(
                "The residuals do not depend on the variables through autograd. Compute them "
                "without detach(), item() or numpy(), and join them by torch.stack or torch.cat."
            )
        return parts

    def total(self, residuals: Tensor) -> Tensor:
        return self.ranks.mean(self.loss.total(residuals))

    def sample(self, x: Tensor) -> tuple[Sample, Tensor, list[Tensor]]:
        """Like `evaluate`, with the residuals and leaves, whose graph is kept."""
        try:
            residuals, leaves = self.residuals(x)
            return self._read(*self._objective(residuals, leaves)), residuals, leaves
        except DOMAIN_ERRORS:
            value, gradient = self._undefined(x)
            return self._read(value, gradient), value[None], []

    def _objective(self, residuals: Tensor, leaves: list[Tensor]) -> tuple[Tensor, Tensor]:
        values = residuals.detach()
        parts = self.pull_back(residuals, leaves, self.loss.slopes(values))
        return self.total(values), self.ranks.mean(self.space.flatten(parts))

    def call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._objective(*self.residuals(x))

    def call_with_graph(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor | None], list[Tensor]]:
        residuals, leaves = self.residuals(x)
        if not residuals.requires_grad:
            raise NoSecondDerivative("The residuals are constant here.")
        with torch.enable_grad():
            cost = self.loss.total(residuals)
        return self.total(residuals.detach()), gradient_of(cost, leaves, graph=True), leaves


class FunctionResiduals(ResidualOracle, FunctionOracle):
    def outputs(self, x: Tensor) -> tuple[Any, list[Tensor]]:
        return self.run(x)

    def ask(self, function: Callable[..., Any], x: Tensor) -> Any:
        with torch.enable_grad():
            return function(self.space.to_user(x))


class ClosureResiduals(ResidualOracle, ClosureOracle):
    def outputs(self, x: Tensor) -> tuple[Any, list[Tensor]]:
        output = self.run(x)
        if any(parameter.grad is not None for parameter in self.space.tensors):
            raise ValueError("The closure must return the residuals, and not call backward().")
        if output is None:
            raise SkippedBatch
        self._checked = True
        return output, self.space.tensors

    def ask(self, function: Callable[..., Any], x: Tensor) -> Any:
        self.return_to(x)
        with self._replay.call(), torch.enable_grad():
            return function()

    def total(self, residuals: Tensor) -> Tensor:
        value = super().total(residuals)
        if self.first_loss is None:
            self.first_loss = value
        return value

    def refuse_accumulation(self, x: Tensor) -> None:
        """There is nothing to refuse: this closure computes no gradients."""
