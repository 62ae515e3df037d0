"""Finds out whether f and h are quadratic, and whether their Hessians are diagonal.

The answers come from derivatives at two points, so a method that relies on them checks them again
at every iteration. The functions here serve one problem or a batch.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from torchprox.core.graph import differentiate
from torchprox.core.oracle import Product, Sample
from torchprox.numerics.interior_point import Model
from torchprox.numerics.jacobian import jacobian, joined
from torchprox.numerics.sparse import from_scipy
from torchprox.numerics.sparse_hessian import sparse_from_products
from torchprox.saddle.problem import Bilinear, Problem

_PROBE_LENGTH = 0.1  # of the size of x; far enough for a third derivative to show
_ROUNDING_POWER = 0.6  # eps to this power allows for the rounding of long sums in the user's code


class Unsuited(Exception):
    """A method has found that it cannot take the problem. The argument says why."""


def nearby_point(problem: Bilinear, x: Tensor) -> Tensor:
    """A random allowed point near `x`. An entry that a bound stops goes the other way."""
    move = _PROBE_LENGTH * (x.abs() + 1) * problem.random(2)
    ahead = problem.nearest(x + move)
    return problem.nearest(torch.where(ahead == x, problem.nearest(x - move), ahead))


def _agree(problem: Bilinear, seen: Tensor, predicted: Tensor, terms: Tensor) -> Tensor:
    """For w, then for v, whether two vectors differ by no more than rounding can explain."""
    excess = (seen - predicted).abs_().sub_(terms, alpha=problem.eps**_ROUNDING_POWER)
    return torch.stack([side.amax(-1) for side in problem.split(excess)]) <= 0


def follows_model(
    problem: Bilinear, model: Model, origin: Tensor, x: Tensor, gradient: Tensor
) -> Tensor:
    """Whether the quadratic `model`, which was fitted at `origin`, gives the gradient at `x`."""
    terms = model.linear.abs() + model.hessian_terms(x.abs() + origin.abs())
    return _agree(problem, gradient, model.gradient(x), terms).all(0)


def hessian_diagonals(problem: Bilinear, hessian_times: Product) -> list[Tensor | None]:
    """For f and for h, the Hessian's diagonal, if two products show that it has no other entry."""
    probe = problem.random(3)
    diagonal = hessian_times(torch.ones_like(probe))
    fits = _agree(problem, hessian_times(probe), diagonal * probe, (diagonal * probe).abs())
    everywhere = fits.reshape(2, -1).all(1).tolist()
    return [side if fit else None for side, fit in zip(problem.split(diagonal), everywhere)]


def finite_part(derivative: Tensor) -> Tensor:
    """Second derivatives such as logaddexp's overflow to NaN where they are all but 0."""
    return derivative.nan_to_num(0.0, 0.0, 0.0)


class Expansion:
    """The value, gradient and Hessian of one problem's f + h at `x`. It holds a graph.

    Its members raise `NoSecondDerivative` where autograd cannot give the Hessian.
    """

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.x, self._problem = x, problem
        if problem.linear:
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

    def hessian_times(self, direction: Tensor) -> Tensor:
        space, pairs = self._problem.space, zip(self._gradients, self._problem.split(direction))
        curved = [(g, part.to(g.dtype)) for g, part in pairs if g.requires_grad]
        if not curved:
            return space.zeros()
        self._problem.oracle.meter.counts.hessian_products += 1
        outputs, weights = zip(*curved)
        parts = differentiate(outputs, self._leaves, weights, graph=False)
        return finite_part(space.flatten(parts))

    def hessian_of_f_times(self, direction: Tensor) -> Tensor:
        space, gradient = self._problem.primal.space, self._gradients[0]
        self._problem.oracle.meter.counts.hessian_products += 1
        leaves = self._leaves[: len(space.tensors)]
        parts = differentiate([gradient], leaves, [direction.to(gradient.dtype)], graph=False)
        return space.flatten(parts).to(direction.dtype)

    @functools.cached_property
    def diagonals(self) -> list[Tensor | None]:
        """For f and for h, the Hessian's diagonal if it has no other entry."""
        if self._problem.linear:
            return list(self._problem.split(self._problem.space.zeros()))
        return hessian_diagonals(self._problem, self.hessian_times)

    @functools.cached_property
    def hessians(self) -> tuple[Tensor, Tensor]:
        """Those of f and h: each a diagonal, or else a dense matrix."""
        problem, blocks = self._problem, []
        for index, block in enumerate(self.diagonals):
            if block is None:
                meter = problem.oracle.meter
                rows = jacobian(self._gradients[index], self._leaves, problem.space, meter)
                block = finite_part(problem.split(rows)[index])
                meter.counts.hessian_products += len(block)
            blocks.append(block)
        return blocks[0], blocks[1]

    def sparse_hessians(self, most_entries: float) -> tuple[Tensor, Tensor] | None:
        """The same with sparse matrices, unless one has too many entries."""
        problem, blocks = self._problem, []
        for index, block in enumerate(self.diagonals):

            def product(part: np.ndarray, index: int = index) -> np.ndarray:
                direction = problem.space.zeros()
                problem.split(direction)[index].copy_(problem.space.to_device(part))
                return problem.split(self.hessian_times(direction))[index].cpu().double().numpy()

            if block is None:
                size = problem.A.shape[index]
                if (
                    found := sparse_from_products(product, size, problem.eps, most_entries)
                ) is None:
                    return None
                block = from_scipy(found).coalesce().to(self.x.device)
            blocks.append(block)
        return blocks[0], blocks[1]

    def is_quadratic(self) -> bool:
        """Whether the Hessian predicts the gradient at a nearby point. This costs one call."""
        problem, gradient = self._problem, self.sample.gradient
        if problem.linear:
            return True
        point = nearby_point(problem, self.x)
        change = self.hessian_times(point - self.x)
        terms = gradient.abs() + change.abs() + self.hessian_times(point.abs()).abs()
        return bool(_agree(problem, problem.gradient(point), gradient + change, terms).all())
