"""`solve_saddle` on a batch of small, dense problems.

Quadratic problems in boxes take the interior-point steps that one problem takes. All others, and
any that those steps leave unsolved, take proximal point steps, each solved by Newton's method on
the linearised problem. The optimality test and the rays are those of one problem.
"""

import dataclasses
import itertools
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchprox.core.oracle import Meter
from torchprox.core.result import Status
from torchprox.layers.batch import BatchMethod, BatchState
from torchprox.layers.implicit import Conditions
from torchprox.layers.semismooth import gershgorin_bound, solve_model
from torchprox.numerics.interior_point import (
    PRODUCTS_PER_STEP,
    STEPS_PER_TEST,
    InteriorPoint,
    Iterate,
    Model,
    convex,
    field_matrix,
    needs_more_steps,
)
from torchprox.numerics.stacks import choose
from torchprox.saddle import certificate, optimality
from torchprox.saddle.batched_problem import BatchProblem, BatchSample, SaddleFunction
from torchprox.saddle.problem import no_graph_error
from torchprox.saddle.structure import follows_model, nearby_point

_INTERIOR_STEPS = 80  # after which the proximal point steps take over; 10 to 20 are usual
_STRAGGLERS = 8  # once only one problem in this many needs steps, the others are left out

# A proximal step must pass the relative error test of Solodov and Svaiter (1999), or halve the
# least residual. That exception, leaving out their projection, and the weights are our heuristics.
_RELATIVE_ERROR = 0.9  # their theory allows anything below 1
_FIRST_WEIGHT = 0.1  # of the Jacobian's norm
_WEIGHT_FACTOR = 3.0  # its fall after an accepted step, and its rise after a rejected one
_PROGRESS = 0.99  # a residual must fall to this fraction of the least one to count as progress
_PATIENCE = 60  # steps without progress, in which the weight can cross the range of float64


@dataclass
class _InteriorRun:
    """A problem whose gap has closed waits for the others, and all are tested together.

    Attributes:
        stepping: Which problems need more steps before the next test.
        tested: The point of the last test.
        may_have_rays: Whether a gap is still open, or a test has failed. Rays are dear to check,
            and most batches have none.
        stragglers: The indices of a few problems that include those of `stepping`, with a solver
            for them alone.
        factored_on_face: Whether the solver's latest factorisation is that of a test.
    """

    solver: InteriorPoint
    point: Iterate
    gap: Tensor
    stepping: Tensor
    tested: Tensor
    steps_to_test: int = STEPS_PER_TEST
    may_have_rays: bool = False
    stragglers: tuple[Tensor, InteriorPoint] | None = None
    factored_on_face: bool = False


@dataclass
class _ProximalRun:
    """The last accepted point, with the gradient of f + h and the Jacobian of gradient + Q x.

    Attributes:
        least: The least residual so far, and `idle` the steps since it made progress.
    """

    x: Tensor
    gradient: Tensor
    jacobian: Tensor
    weight: Tensor
    least: Tensor
    idle: Tensor


class BatchedSaddle(BatchMethod):
    name = "interior-point"
    _run: _InteriorRun | _ProximalRun | None = None

    def __init__(self, function: SaddleFunction, meter: Meter, tol: float | None) -> None:
        super().__init__(function.players, meter)
        self._function, self.tol = function, optimality.tolerance(tol, self.eps)
        self.problem = BatchProblem(function, meter, self.wide, self.eps)

    def start(self, state: BatchState) -> None:
        problem, state.x = self.problem, state.x.to(self.wide)
        self._first = first = problem.first_sample(state.x)
        self._model = Model.through(first.x, first.gradient, first.hessians)
        point = optimality.Point(first.x, first.gradient, problem.skew(first.x))
        self._largest_norms = optimality.measure(problem, point)[1]
        state.values = problem.value(first, point.skew)
        state.end(~(first.finite & state.values.isfinite()), Status.NON_FINITE)
        self.read(state)
        near = problem.sample(nearby_point(problem, first.x), first.hessians)
        changed = (near.value - first.value).abs() > 0
        if (changed & ~(near.gradient.any(1) | first.gradient.any(1))).any():
            raise no_graph_error("f or h")
        if problem.boxed and not self.read(state, ~self._is_quadratic(near))[0]:
            solver = self._interior_solver(eliminate=True)
            gap = torch.full_like(state.values, torch.inf)
            self._run = _InteriorRun(solver, solver.start(first.x), gap, state.running, first.x)
        else:
            self._start_proximal(state)

    def step(self, state: BatchState) -> None:
        run = self._run
        if isinstance(run, _ProximalRun):
            self._proximal_step(state, run)
        elif run is not None and run.steps_to_test:
            self._interior_step(state, run)
        elif run is not None:
            self._interior_test(state, run)

    def finish(self, state: BatchState) -> None:
        if isinstance(self._run, _InteriorRun) and state.iterations:
            self._interior_test(state, self._run)

    # Interior-point steps

    def _interior_step(self, state: BatchState, run: _InteriorRun) -> None:
        moved, gap = _advance(run)
        self.problem.A.count(PRODUCTS_PER_STEP)
        taken = run.stepping & state.running & gap.isfinite()
        run.point = Iterate._make(
            torch.where(taken[:, None], *own) for own in zip(moved, run.point)
        )
        run.stepping = taken & needs_more_steps(gap, run.gap, self.tol)
        run.gap, run.factored_on_face = choose(taken, gap, run.gap), False
        state.x = choose(taken, run.solver.inside(run.point), state.x)
        state.residuals, state.counts = choose(taken, gap, state.residuals), state.counts + taken

        few = len(taken) // _STRAGGLERS
        masks = run.stepping, run.stepping & (run.stepping.sum() > few), run.gap > self.tol
        some, many, gap_is_open = self.read(state, *masks)
        run.steps_to_test = run.steps_to_test - 1 if some else 0
        run.may_have_rays |= gap_is_open and not run.steps_to_test
        if some and not many and run.stragglers is None:
            indices = run.stepping.byte().topk(few).indices
            run.stragglers = indices, self._interior_solver(run.solver.eliminate, indices)

    def _interior_test(self, state: BatchState, run: _InteriorRun) -> None:
        problem, first = self.problem, self._first
        face = run.solver.on_face(run.point).to(self.players.start.dtype).to(self.wide)
        sample = problem.sample(face, first.hessians)
        self._test(state, sample, state.running)
        moves = face - run.tested, face
        rays = self._propose_rays(first.x, first.gradient, *moves) if run.may_have_rays else []
        not_quadratic, *found = self.read(
            state, ~self._is_quadratic(sample), *(ray.descends for ray in rays)
        )
        self._confirm_rays(state, first.x, first.gradient, rays, found)

        run.stepping, run.stragglers, run.factored_on_face = state.running, None, True
        run.tested, run.may_have_rays, run.steps_to_test = face, True, certificate.RAY_INTERVAL
        if state.unfinished and (not_quadratic or state.iterations > _INTERIOR_STEPS):
            self._start_proximal(state)
        elif state.unfinished and run.solver.eliminate:  # the rest may need the accuracy of LU
            run.solver, run.factored_on_face = self._interior_solver(eliminate=False), False

    def _interior_solver(
        self, eliminate: bool, rows: Tensor | slice = slice(None)
    ) -> InteriorPoint:
        """For all problems, or for those with the given indices."""
        problem, x, (linear, (P, R)) = self.problem, self._first.x, self._model
        A, factors = problem.A.matrix.expand(len(x), -1, -1), problem.A.equilibration.expand_as(x)
        model, (lower, upper) = Model(linear[rows], (P[rows], R[rows])), problem.box(x)
        box = lower[rows], upper[rows]
        return InteriorPoint(A[rows], model, box, factors[rows], eps=self.eps, eliminate=eliminate)

    def _is_quadratic(self, sample: BatchSample) -> Tensor:
        return follows_model(self.problem, self._model, self._first.x, sample.x, sample.gradient)

    # Proximal point steps

    def _start_proximal(self, state: BatchState) -> None:
        self.name, first = "proximal-newton", self._first
        jacobian = self._jacobian(first)
        norm = gershgorin_bound(jacobian, entrywise=False)[:, 0]
        weight, idle = torch.where(norm > 0, _FIRST_WEIGHT * norm, 1), torch.zeros_like(norm)
        self._run = _ProximalRun(first.x, first.gradient, jacobian, weight, idle + torch.inf, idle)

    def _proximal_step(self, state: BatchState, run: _ProximalRun) -> None:
        problem, running, weight = self.problem, state.running, run.weight.unsqueeze(1)

        # Solve the linearised problem with a proximal term.
        matrix = run.jacobian + weight.expand_as(run.x).diag_embed()
        step_size = 1 / gershgorin_bound(matrix, entrywise=False)
        slope = run.gradient + problem.skew(run.x)
        point, subgradient, _ = solve_model(
            self.players, run.x, slope, matrix, step_size, symmetric=False
        )
        sample, move = problem.sample(choose(running, point, run.x)), point - run.x

        # Accept the point if it nearly solves the true proximal subproblem.
        residual = sample.gradient + problem.skew(point) + subgradient
        size, length = vector_norm(residual, dim=1), vector_norm(move, dim=1)
        error = vector_norm(residual + weight * move, dim=1)
        accurate = (error <= _RELATIVE_ERROR * run.weight * length) | (length == 0)
        halved = (size <= run.least / 2) & run.least.isfinite()
        accepted = running & sample.finite & (accurate | halved)
        run.weight = torch.where(accepted, run.weight / _WEIGHT_FACTOR, run.weight * _WEIGHT_FACTOR)
        run.idle = torch.where(accepted & (size < _PROGRESS * run.least), 0, run.idle + 1)
        run.least = choose(accepted, size.minimum(run.least), run.least)
        run.x = choose(accepted, point, run.x)
        run.gradient = choose(accepted, sample.gradient, run.gradient)
        run.jacobian = choose(accepted, self._jacobian(sample), run.jacobian)
        state.counts = state.counts + running

        self._test(state, sample, accepted)
        stuck, near = run.idle > _PATIENCE, state.residuals < optimality.near_rounding(self.eps)
        state.end(stuck & near, Status.PRECISION_LIMIT)
        state.end(stuck, Status.STALLED)
        due = (state.iterations + 1) % certificate.RAY_INTERVAL == 0
        rays = self._propose_rays(run.x, run.gradient, move) if due else []
        found = self.read(state, *(ray.descends for ray in rays))
        self._confirm_rays(state, run.x, run.gradient, rays, found)

    def _jacobian(self, sample: BatchSample) -> Tensor:
        return field_matrix(self.problem.A.matrix.expand(len(sample.x), -1, -1), sample.hessians)

    # The tests

    def _test(self, state: BatchState, sample: BatchSample, accepted: Tensor) -> None:
        """Test `sample`. It becomes the answer where it passes, or is `accepted` and finite."""
        problem, tol, x = self.problem, self.tol, sample.x
        point = optimality.Point(x, sample.gradient, problem.skew(x))
        residuals, norms = optimality.measure(problem, point)
        largest, model = self._largest_norms.fmax(norms), Model(x, sample.hessians)
        operator_norm = vector_norm(problem.A.matrix, dim=(-2, -1))
        curvatures = torch.stack([vector_norm(own.flatten(1), dim=1) for own in sample.hessians])
        error = optimality.error_in_norm(
            residuals, norms, largest, operator_norm, curvatures, tol, self.eps
        ).amax(0)
        hessian = model.hessian_terms(x), model.hessian_times(x)
        error = error.maximum(optimality.error_by_entry(problem, point, *hessian, largest, tol))

        passed = state.running & sample.finite & (error <= tol)
        taken = passed | (accepted & sample.finite)
        self._largest_norms = torch.where(taken, largest, self._largest_norms)
        state.x, state.residuals = choose(taken, x, state.x), choose(taken, error, state.residuals)
        state.values = choose(taken, problem.value(sample, point.skew), state.values)
        f_convex, h_convex = (convex(block, self.eps, batched=True) for block in sample.hessians)
        state.end(passed & f_convex & h_convex, Status.CONVERGED)
        state.end(passed, Status.STALLED)  # stationary, but maybe no saddle point

    def _propose_rays(self, x: Tensor, gradient: Tensor, *moves: Tensor) -> list[certificate.Ray]:
        return [
            ray
            for side, move in itertools.product((1, 0), moves)
            for ray in certificate.propose_rays(self.problem, side, x, gradient, move, self.tol)
        ]

    def _confirm_rays(
        self,
        state: BatchState,
        x: Tensor,
        gradient: Tensor,
        rays: list[certificate.Ray],
        found: list[bool],
    ) -> None:
        """`found` says which rays descend for some running problem. Only those cost calls."""
        for ray, descends in zip(rays, found):
            if descends:
                linear = certificate.is_linear_along(self.problem, x, gradient, ray)
                state.end(ray.descends & linear, certificate.PROVES[ray.side])

    def conditions(self) -> Conditions:
        """For a backward pass, which can reuse the Hessians and the last test's factorisation."""
        run, dtype = self._run, self.players.start.dtype
        plain = Conditions(self.players, self._function)
        if not (isinstance(run, _InteriorRun) and run.factored_on_face):
            return plain
        solver = run.solver

        def inverse(right: Tensor) -> Tensor:
            return solver.solve_transposed(right.to(self.wide)).to(dtype)

        regular = (solver.is_regular() | ~self.state.has(Status.CONVERGED)).all()
        return dataclasses.replace(
            plain,
            jacobian=lambda: self._jacobian(self._first).to(dtype),
            inverse=inverse if regular else None,
        )


def _advance(run: _InteriorRun) -> tuple[Iterate, Tensor]:
    """The points after one more step, and their gaps.

    A larger batch has a slower slowest problem, so steps on the whole batch to the end would make
    the time grow faster than the batch.
    """
    if run.stragglers is None:
        moved = run.point.moved(*run.solver.step(run.point))
        return moved, run.solver.gap(moved)
    indices, solver = run.stragglers
    part = Iterate._make(own.index_select(-2, indices) for own in run.point)
    part = part.moved(*solver.step(part))
    moved = Iterate._make(old.index_copy(-2, indices, new) for old, new in zip(run.point, part))
    return moved, run.gap.index_copy(0, indices, solver.gap(part))
