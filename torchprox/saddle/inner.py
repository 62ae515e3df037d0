"""BAXG's subproblem, and the solvers that treat it as a quadratic in v.

From z = (w1, v1), find the implicit step (dw, s) of the coupling:

    dw = -tau (w0 + A s),    0 in v0 - A'dw + s / sigma + (the prox's subgradient at v1 + s),

where (w0, v0) is the gradient plus Q z. Eliminating dw leaves the quadratic with Hessian
A'A + 1 / (tau sigma). An inexact answer leaves an error e in the second equation.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.core.method import DENSE
from torchprox.saddle.problem import Problem

_MAX_STEPS = 3000


class Subproblem(NamedTuple):
    """Solved when sigma |e|^2 <= theta^2 (|s|^2 / sigma + |dw|^2 / tau); `strict` drops dw."""

    v1: Tensor
    w0: Tensor
    v0: Tensor
    tau: float
    sigma: float
    theta: float
    strict: bool = False

    @property
    def shift(self) -> float:
        return 1 / (self.tau * self.sigma)

    def allowance(self, s_square: float, pull_square: float) -> float:
        """The largest acceptable |e / tau|^2, given |s|^2 and |w0 + A s|^2."""
        primal = 0.0 if self.strict else self.shift * pull_square
        return self.theta**2 * (self.shift**2 * s_square + primal)


class Solution(NamedTuple):
    """The step (dw, s), and the errors times their step sizes; None if the solve was exact."""

    move: Tensor
    error: Tensor | None = None


def _finish(sub: Subproblem, s: Tensor, image: Tensor, slope: Tensor) -> Solution:
    """From s, A s, and the quadratic's (sub)gradient there."""
    move = torch.cat([(sub.w0 + image) * -sub.tau, s])
    return Solution(move, torch.cat([torch.zeros_like(image), slope * (sub.tau * sub.sigma)]))


def _linear_term(problem: Problem, sub: Subproblem) -> Tensor:
    return torch.add(problem.A.adjoint(sub.w0), sub.v0, alpha=1 / sub.tau)


def conjugate_gradients(
    problem: Problem, sub: Subproblem, start: tuple[Tensor, Tensor, Tensor] | None = None
) -> Solution:
    """For a free v. `start` is s, A s and the gradient there."""
    space, A = problem.space, problem.A
    s, image, slope = start or (sub.v0 * 0, sub.w0 * 0, _linear_term(problem, sub))
    direction, last = s, math.inf
    for count in range(min(_MAX_STEPS, 10 * A.shape[1])):
        pull = sub.w0 + image
        square, s_square, pull_square = space.dots((slope, slope), (s, s), (pull, pull))
        if count == 0:
            rounding = torch.finfo(space.dtype).eps ** 2 * square
        if not square > max(sub.allowance(s_square, pull_square), rounding):
            break
        direction, last = torch.add(slope, direction, alpha=square / last), square
        forward = A.times(direction)
        bend = torch.add(A.adjoint(forward), direction, alpha=sub.shift)
        length = square / (space.dot(direction, bend) or math.inf)
        s, image = torch.add(s, direction, alpha=-length), torch.add(image, forward, alpha=-length)
        slope = torch.add(slope, bend, alpha=-length)
    return _finish(sub, s, image, slope)


def accelerated_projections(
    problem: Problem, sub: Subproblem, least: float, most: float
) -> Solution:
    """The paper's Algorithm 2 (PAGD), for any prox on v, given bounds on A's singular values."""
    space, A, prox = problem.space, problem.A, problem.dual.prox
    smooth, strong = most**2 + sub.shift, least**2 + sub.shift
    growth, step = 1 + math.sqrt(strong / (2 * smooth)), 1 / (2 * smooth)
    linear = _linear_term(problem, sub)
    v = u = aggregate = sub.v1
    total, best = 0.0, None
    for _ in range(_MAX_STEPS):
        gain = total * (growth - 1) if total else step
        total += gain
        blend = v.lerp(u, gain / total)
        offset = blend - sub.v1
        image = A.times(offset)
        slope = torch.add(A.adjoint(image) + linear, offset, alpha=sub.shift)
        v = prox(torch.add(blend, slope, alpha=-step), step / sub.tau)
        target = torch.add(blend, slope, alpha=-1 / strong)
        aggregate = aggregate.lerp(target, strong * gain / (1 + strong * total))
        u = prox(aggregate, total / (1 + strong * total) / sub.tau)

        gap, s, pull = blend - v, v - sub.v1, sub.w0 + image
        gap_square, s_square, pull_square, size = space.dots(
            (gap, gap), (s, s), (pull, pull), (v, v)
        )
        if best is None or gap_square < best[0]:
            best = gap_square, gap, s
        # The subgradient at v is (2L - H) gap, so 2L |gap| bounds it: the rule (34) can be tested.
        rounding = (4 * torch.finfo(space.dtype).eps) ** 2 * size
        if not gap_square > max(sub.allowance(s_square, pull_square) * step**2, rounding):
            break
    assert best is not None
    _, gap, s = best
    return _finish(sub, s, A.times(s), gap * (1 / step - sub.shift) - A.adjoint(A.times(gap)))


@dataclass
class Basis:
    """Orthonormal directions in v with their images, which serve every shift and right side."""

    directions: Tensor = field(metadata=DENSE)
    images: Tensor = field(metadata=DENSE)
    normals: Tensor = field(metadata=DENSE)
    projected: np.ndarray
    count: int = 0

    @classmethod
    def allocate(cls, problem: Problem, wanted: bool) -> "Basis":
        d, n = problem.A.shape
        size = min(n, 512, max(8, 2**24 // (d + 2 * n))) if wanted else 0
        stacks = (problem.space.zeros(size, size=length) for length in (n, d, n))
        return cls(next(stacks), next(stacks), next(stacks), np.zeros((size, size)))

    def solve(self, problem: Problem, sub: Subproblem) -> Solution:
        """Solve within the basis, adding residuals as needed. CG takes over once it is full."""
        space, linear = problem.space, _linear_term(problem, sub)
        while True:
            count = self.count
            matrix = self.projected[:count, :count] + sub.shift * np.eye(count)
            weights = space.to_device(
                -np.linalg.solve(matrix, space.read(self.directions[:count] @ linear))
            )
            s, image = weights @ self.directions[:count], weights @ self.images[:count]
            slope = torch.add(weights @ self.normals[:count] + linear, s, alpha=sub.shift)
            pull = sub.w0 + image
            square, s_square, pull_square = space.dots((slope, slope), (s, s), (pull, pull))
            if not square > sub.allowance(s_square, pull_square):
                return _finish(sub, s, image, slope)
            if count == len(self.projected) or not self._add(problem, slope, square):
                return conjugate_gradients(problem, sub, (s, image, slope))

    def _add(self, problem: Problem, vector: Tensor, square: float) -> bool:
        known, index = self.directions[: self.count], self.count
        for _ in range(2):
            vector = vector - (known @ vector) @ known
        length = problem.space.norm(vector)
        if not length > 1e-3 * math.sqrt(square):
            return False
        self.directions[index] = vector / length
        self.images[index] = problem.A.times(self.directions[index])
        self.normals[index] = problem.A.adjoint(self.images[index])
        row = problem.space.read(self.directions[: index + 1] @ self.normals[index])
        self.projected[index, : index + 1] = self.projected[: index + 1, index] = row
        self.count += 1
        return True
