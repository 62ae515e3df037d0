"""The function phi_n of (4.3), which one iteration of the method of multipliers minimises."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.core.graph import gradient_of
from torchprox.core.oracle import AutogradOracle
from torchprox.core.space import real_view
from torchprox.multipliers.program import Program, Terms

_CACHED_POINTS = 3  # a point, and two probes near it


class Subproblem(NamedTuple):
    """The data of (4.3) and (4.4), in the user's units. In the paper all the gammas are equal.

    Attributes:
        center: x_n, and `dual_center` is y_n.
        primal_gamma: gamma in the proximal term.
        dual_gamma: gamma for each constraint.
        dual_weights: Factors that make the constraints' values comparable with the loss's gradient.
        scale: A factor on the whole function. It moves no minimiser, and keeps float32 in range.
    """

    center: Tensor
    dual_center: Tensor
    primal_gamma: float
    dual_gamma: Tensor
    dual_weights: Tensor | float
    scale: float

    def multipliers(self, terms: Terms) -> Tensor:
        """(4.4): P(y_n + gamma F(x)), where P clamps the inequalities' entries at 0."""
        return terms.project(self.dual_center.addcmul(self.dual_gamma, terms.constraints.detach()))

    def dual_step(self, terms: Terms) -> Tensor:
        """`(multipliers - y_n) / gamma`, free of cancellation, and with the graph of F(x)."""
        count, rows = terms.equalities, terms.constraints
        kinks = -(self.dual_center / self.dual_gamma)[count:]
        return torch.cat([rows[:count], rows[count:].clamp_min(kinks)])


class Lagrangian(AutogradOracle):
    """`scale` times f + |x - x_n|^2 / (2 gamma) + (|P(y_n + gamma F)|^2 - |y_n|^2) / (2 gamma)."""

    def __init__(self, program: Program, subproblem: Subproblem) -> None:
        super().__init__(program.space, program.meter, program.ranks)
        self._program, self._subproblem, self.eps = program, subproblem, program.eps
        self._cache: deque[tuple[Tensor, Terms]] = deque(maxlen=_CACHED_POINTS)

    def terms(self, x: Tensor) -> Terms:
        """f(x) and F(x) with no graph. That costs no call if `x` was just evaluated."""
        for point, terms in self._cache:
            if point is x:
                return terms
        return self._program.terms(x).detached()

    def call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, leaves = self._value(x)
        parts = gradient_of(value, leaves, graph=False)
        return value.detach(), self.ranks.mean(self.space.flatten(parts))

    def call_with_graph(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor | None], list[Tensor]]:
        value, leaves = self._value(x)
        return value.detach(), gradient_of(value, leaves, graph=True), leaves

    def return_to(self, x: Tensor) -> None:
        self._program.return_to(x)

    def _value(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        terms, problem = self._program.terms(x), self._subproblem
        self.eps = self._program.eps
        self._cache.append((x, terms.detached()))
        with torch.enable_grad():
            point = torch.cat([real_view(leaf).reshape(-1) for leaf in terms.leaves])
            offset, step = point.to(self.space.dtype) - problem.center, problem.dual_step(terms)
            penalty = step.dot(problem.dual_center.addcmul(problem.dual_gamma, step, value=0.5))
            value = (terms.loss + penalty) * problem.scale
            weight = 0.5 * problem.scale / problem.primal_gamma
            return value.add(offset.dot(offset), alpha=weight), terms.leaves
