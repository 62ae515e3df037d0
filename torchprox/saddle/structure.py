"""What kind of functions f and h are, found from their derivatives at two points.

A method that relies on the answer checks it again at every iteration.
"""

import functools

import torch
from torch import Tensor

from torchprox.core.jacobian import jacobian, joined
from torchprox.core.oracle import Sample, differentiate
from torchprox.saddle.problem import Problem

_PROBE_LENGTH = 0.1  # of the size of x; far enough for a third derivative to show


class Expansion:
    """The value, gradient and Hessian of f + h at `x`. It holds a graph.

    Raises `NoSecondDerivative` where autograd cannot give the Hessian.
    """

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.x, self._problem = x, problem
        if problem.given_linear:
            self.sample = problem.oracle.evaluate(x)
            self._gradients = problem.split(self.sample.gradient)
            return
        value, gradients, self._leaves = problem.oracle.call_with_graph(x)
        count = len(problem.primal.space.tensors)
        self._gradients = (
            joined(gradients[:count], self._leaves[:count]),
            joined(gradients[count:], self._leaves[count:]),
        )
        gradient = torch.cat(self._gradients).detach().to(problem.space.dtype)
        self.sample = Sample(value.item(), gradient, problem.space.norm(gradient))

    def times(self, direction: Tensor) -> Tensor:
        """The Hessian's product."""
        space, pairs = self._problem.space, zip(self._gradients, self._problem.split(direction))
        curved = [(g, part.to(g.dtype)) for g, part in pairs if g.requires_grad]
        if not curved:
            return space.zeros()
        self._problem.oracle.meter.counts.hessian_products += 1
        outputs, weights = zip(*curved)
        # Second derivatives such as logaddexp's overflow to NaN where they are all but 0.
        return space.flatten(differentiate(outputs, self._leaves, weights, graph=False)).nan_to_num(
            0.0, 0.0, 0.0
        )

    @functools.cached_property
    def diagonals(self) -> list[Tensor | None]:
        """For f and for h, the Hessian's diagonal if it has no other entry."""
        problem = self._problem
        if not any(gradient.requires_grad for gradient in self._gradients):
            return list(problem.split(problem.space.zeros()))
        probe = problem.space.random(3)
        diagonal = self.times(torch.ones_like(probe))
        fits = agrees(problem, self.times(probe), diagonal * probe, (diagonal * probe).abs())
        return [side if fit else None for side, fit in zip(problem.split(diagonal), fits)]

    @functools.cached_property
    def curvatures(self) -> tuple[Tensor, Tensor]:
        """The Hessians of f and h: each a diagonal, or else a dense matrix."""
        problem, blocks = self._problem, []
        for index, block in enumerate(self.diagonals):
            if block is None:
                rows = jacobian(
                    self._gradients[index], self._leaves, problem.space, problem.oracle.meter
                )
                block = rows.split_with_sizes(problem.A.shape, -1)[index].nan_to_num(0.0, 0.0, 0.0)
                problem.oracle.meter.counts.hessian_products += len(block)
            blocks.append(block)
        return blocks[0], blocks[1]


def agrees(problem: Problem, seen: Tensor, predicted: Tensor, terms: Tensor) -> list[bool]:
    """For each side, whether two vectors differ by no more than rounding can explain."""
    excess = problem.split((seen - predicted).abs_().sub_(terms, alpha=problem.oracle.eps**0.6))
    return (torch.stack([side.max() for side in excess]) <= 0).tolist()


class Structure:
    """An expansion at the start, and for f and for h whether it is `quadratic` at most."""

    def __init__(self, problem: Problem, expansion: Expansion) -> None:
        self.expansion, x, gradient = expansion, expansion.x, expansion.sample.gradient
        self.quadratic = [True, True]
        if not problem.given_linear:
            move = _PROBE_LENGTH * (x.abs() + 1) * problem.space.random(2)
            ahead = problem.prox(x + move, 1e-30)
            point = torch.where(ahead == x, problem.prox(x - move, 1e-30), ahead)
            point = problem.prox(point, 1e-30)
            change, seen = expansion.times(point - x), problem.oracle.attempt(point)[1]
            terms = gradient.abs() + change.abs() + expansion.times(point.abs()).abs()
            self.quadratic = agrees(problem, seen, gradient + change, terms)


class Unsuited(Exception):
    """A method has found that it cannot take the problem. The argument says why."""
