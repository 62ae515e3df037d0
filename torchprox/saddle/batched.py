"""`solve_saddle` on a batch of small, dense problems.

Quadratic problems in boxes take the steps of `InteriorPoint`, as one problem does. All others, and
any that those steps leave unsolved, take proximal point steps, each solved by Newton's method on
the linearised field. Such a step must pass the relative error test of Solodov and Svaiter (1999),
or halve the least residual so far. That exception, leaving out their projection, and the proximal
weight's schedule are our heuristics.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchprox.core.batch import BatchMethod, BatchState, choose
from torchprox.core.implicit import Conditions
from torchprox.core.interior_point import (
    BLOCK,
    OVERSHOOT,
    PRODUCTS_PER_STEP,
    InteriorPoint,
    Iterate,
    convex,
    field_matrix,
)
from torchprox.core.oracle import Meter, default_tol
from torchprox.core.result import Status
from torchprox.core.rows import probe_like
from torchprox.core.semismooth import solve_model
from torchprox.saddle.batched_model import BatchedProblem, Sample
from torchprox.saddle.conditions import SaddleFunction
from torchprox.saddle.options import SaddleOptions

_LATER_BLOCK = 4  # interior-point steps between the tests that follow the first
_INTERIOR_STEPS = 80  # after which the proximal point steps take over
_RELATIVE_ERROR = 0.9  # of a proximal step
_WEIGHT_FACTOR = 3.0
_PATIENCE = 60  # proximal steps that do not lower the least residual


class BatchedSaddle(BatchMethod):
    name = "interior-point"

    def __init__(self, function: SaddleFunction, meter: Meter, options: SaddleOptions) -> None:
        super().__init__(function.players, meter)
        if options != SaddleOptions(options.tol):
            raise ValueError("batched=True chooses its own method, and takes none of its options.")
        self.tol = default_tol(10 * self.eps, 1e-6) if options.tol is None else options.tol
        self.problem = BatchedProblem(function, meter, self.wide)
        self._advance: Callable[[BatchState], None] = self._interior_step
        self._tested = False  # whether the latest factorisation is that of a test

    def start(self, state: BatchState) -> None:
        problem, state.x = self.problem, state.x.to(self.wide)
        problem.begin(state.x)
        state.values = problem.value(problem.first)
        state.end(~(problem.first.finite & state.values.isfinite()), Status.NON_FINITE)
        self._convex = self._is_convex(problem.first)
        self.read(state)
        problem.note_sizes(problem.first, problem.skew(state.x))
        probe = self.players.nearest(state.x + 0.1 * (state.x.abs() + 1) * probe_like(state.x))
        sample = problem.sample(probe, problem.first.curvatures)
        f, h = problem.follows_model(sample, self.eps)
        changed = (sample.value - problem.first.value).abs() > 0
        if (changed & ~(sample.gradient.any(1) | problem.first.gradient.any(1))).any():
            raise ValueError("f or h changes with its argument, but not through autograd.")
        if all(problem.boxed) and not self.read(state, ~(f & h))[0]:
            self._begin_interior(state)
        else:
            self._begin_proximal(state)

    def step(self, state: BatchState) -> None:
        self._advance(state)

    def finish(self, state: BatchState) -> None:
        if self.name == "interior-point" and state.iterations:
            self._interior_test(state)

    def conditions(self, function: SaddleFunction) -> Conditions:
        """Interior-point steps leave a backward pass the Hessians, and a factorisation."""
        if self.name != "interior-point" or not self._tested:
            return Conditions(self.players, function)
        solver, A, curvatures = self._solver, self.problem.A, self.problem.model.curvatures
        dtype, solved = self.players.start.dtype, self.state.has(Status.CONVERGED)

        def inverse(side: Tensor) -> Tensor:
            return solver.solve_transposed(side.to(self.wide)).to(dtype)

        regular = (solver.is_regular() | ~solved).all()
        return Conditions(
            self.players,
            function,
            jacobian=lambda: field_matrix(A, curvatures).to(dtype),
            inverse=inverse if regular else None,
        )

    def _is_convex(self, sample: Sample) -> Tensor:
        P, R = (convex(block, self.eps, batched=True) for block in sample.curvatures)
        return P & R

    def _judge(
        self, state: BatchState, sample: Sample, pull: Tensor | None, *directions: Tensor
    ) -> None:
        """Make `sample` the answer of the running problems, and test it and the rays."""
        problem, taken = self.problem, state.running & sample.finite
        error = problem.error(sample, pull, self.tol, self.eps)
        state.x = choose(taken, sample.z, state.x)
        state.values = choose(taken, problem.value(sample), state.values)
        state.residuals = choose(taken, error, state.residuals)
        passed = taken & (error <= self.tol)
        state.end(passed & self._convex, Status.CONVERGED)
        state.end(passed, Status.STALLED)  # stationary, but maybe no saddle point
        quadratic = problem.follows_model(sample, self.eps) if directions else []
        for index, status in ((1, Status.INFEASIBLE), (0, Status.UNBOUNDED)):
            for direction in directions:
                ray = problem.has_ray(index, direction, self.tol, self.eps)
                state.end(ray & quadratic[index], status)

    # Interior-point steps. A problem whose gap has closed waits, and all are tested together.

    def _begin_interior(self, state: BatchState) -> None:
        problem = self.problem
        self._solver = InteriorPoint(
            problem.A, problem.model, problem.box, problem.units, hasty=True
        )
        self._point = self._solver.start(state.x)
        self._move, self._gap = torch.zeros_like(state.x), torch.full_like(state.values, torch.inf)
        self._stepping, self._due, self._tests = state.running, BLOCK, 0

    def _interior_step(self, state: BatchState) -> None:
        solver, point, self._tested = self._solver, self._point, False
        step, length = solver.direction(point)
        self.meter.counts.operator_products += PRODUCTS_PER_STEP
        moved = point.moved(step, length)
        gap = solver.gap(moved)
        taken = self._stepping & state.running & gap.isfinite()
        self._point = Iterate._make(torch.where(taken[:, None], *own) for own in zip(moved, point))
        self._move = choose(taken, step.z * solver.scale, self._move)
        slow = (gap <= self.tol) & (gap > 0.5 * self._gap)
        self._stepping = taken & ~((gap <= OVERSHOOT * self.tol) | slow | (gap > 10 * self._gap))
        self._gap, state.counts = choose(taken, gap, self._gap), state.counts + taken
        state.x = choose(taken, solver.inside(self._point), state.x)
        state.residuals = choose(taken, gap, state.residuals)
        self._due -= 1
        if not (self.read(state, self._stepping)[0] and self._due):
            self._advance = self._interior_test

    def _interior_test(self, state: BatchState) -> None:
        face = self._solver.on_face(self._point).to(self.players.start.dtype).to(self.wide)
        sample = self.problem.sample(face, self.problem.model.curvatures)
        # Rays are dear to check, and most batches have none.
        self._judge(state, sample, None, *((self._move, face) if self._tests else ()))
        f, h = self.problem.follows_model(sample, self.eps)
        self._stepping, self._due, self._tests = state.running, _LATER_BLOCK, self._tests + 1
        self._advance = self._interior_step
        (quadratic,) = self.read(state, f & h)
        self._tested = True
        if state.unfinished and self._solver.hasty:
            self._solver.hasty = self._tested = False
            self._solver.set_model(self.problem.model)
        if state.unfinished and (not quadratic or state.iterations > _INTERIOR_STEPS):
            self._begin_proximal(state)

    # Proximal point steps

    def _begin_proximal(self, state: BatchState) -> None:
        self.name, self._advance = "proximal-newton", self._proximal_step
        self._here, self._pull = self.problem.first, torch.zeros_like(state.x)
        self._least = torch.full_like(state.values, torch.inf)
        self._idle, self._weight = torch.zeros_like(self._least), torch.zeros_like(self._least)

    def _proximal_step(self, state: BatchState) -> None:
        problem, here, running = self.problem, self._here, state.running
        field, matrix = (
            here.gradient + problem.skew(here.z),
            field_matrix(problem.A, here.curvatures),
        )
        norm = matrix.abs().sum(2).amax(1)
        first = (norm / 10).fmax(vector_norm(field, dim=1) / (1 + vector_norm(here.z, dim=1)) / 10)
        weight = torch.where(self._weight > 0, self._weight, torch.where(first > 0, first, 1))
        matrix.diagonal(dim1=1, dim2=2).add_(weight.unsqueeze(1))
        step = (norm + weight).reciprocal().unsqueeze(1)
        point, pull, _ = solve_model(self.players, here.z, field, matrix, step, symmetric=False)
        there = problem.sample(choose(running, point, here.z), None)

        residual, move = there.gradient + problem.skew(point) + pull, point - here.z
        size, length = vector_norm(residual, dim=1), vector_norm(move, dim=1)
        error = vector_norm(residual + weight.unsqueeze(1) * move, dim=1)
        accurate = error <= _RELATIVE_ERROR * weight * length
        halved = (size <= self._least / 2) & self._least.isfinite()
        accepted = running & there.finite & (accurate | halved | (length == 0))
        weight = torch.where(accepted, weight / _WEIGHT_FACTOR, weight * _WEIGHT_FACTOR)
        self._weight = weight.fmax(self.eps**0.75 * norm)
        self._idle = torch.where(accepted & (size < 0.99 * self._least), 0, self._idle + 1)
        self._least = torch.where(accepted, size.minimum(self._least), self._least)

        P, R = (_choose_block(accepted, *own) for own in zip(there.curvatures, here.curvatures))
        z, value, gradient = (choose(accepted, *own) for own in zip(there[:3], here[:3]))
        self._here, self._pull = (
            Sample(z, value, gradient, (P, R)),
            choose(accepted, pull, self._pull),
        )
        self._convex, state.counts = self._is_convex(self._here), state.counts + running
        self._judge(state, self._here, self._pull, move)
        stuck = self._idle > _PATIENCE
        state.end(stuck & (state.residuals < 30 * self.eps**0.5), Status.PRECISION_LIMIT)
        state.end(stuck, Status.STALLED)
        self.read(state)


def _choose_block(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    if new.ndim != old.ndim:
        new, old = (own if own.ndim == 3 else own.diag_embed() for own in (new, old))
    return choose(mask, new, old)
