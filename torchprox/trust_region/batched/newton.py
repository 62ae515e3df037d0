"""Trust-region Newton on a batch, with dense Hessians, and with bounds or proximal maps.

The region is measured in scales from the Hessian's diagonal, as Moré's is from the Jacobian's
columns. With maps, the radius sets a damping on the face that they leave free, and the step
minimises `<g, s> + <s, (H + damping D^2) s> / 2 + r(x + s)`, so that it is an output of the maps.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core.result import Status
from torchprox.core.rounding import SUM_EPSILONS
from torchprox.core.verdict import worst_error
from torchprox.layers.players import Players
from torchprox.layers.semismooth import gershgorin_bound, solve_model
from torchprox.numerics.jacobian import jacobians, pull_back
from torchprox.numerics.stacks import probe_like, times
from torchprox.trust_region.batched.cholesky import Cholesky
from torchprox.trust_region.batched.oracle import BatchOracle, RowSpace
from torchprox.trust_region.inflection import pass_inflection, suspects
from torchprox.trust_region.iteration import (
    TINY,
    IterationState,
    Model,
    Trial,
    TrustRegionIteration,
)
from torchprox.trust_region.options import TrustRegionOptions
from torchprox.trust_region.per_problem import Scalar, anywhere, negate, where
from torchprox.trust_region.plateau import flat_variables, hides_descent, leave_plateau, revive
from torchprox.trust_region.subproblem import BOUNDARY_TOL, Step, damped_step

_FIRST_RADIUS = 10.0  # times the diagonal's own step; with less, a quadratic takes a round more
_CLEAR_CURVATURE = 0.3  # of the diagonal; a damping this large would make the other steps crawl
_INVERSE_ITERATIONS = 3  # each makes the direction of least curvature about ten times as clear
_STEP_FRACTION = 0.95  # of the longest proximal gradient step that still lowers the envelope


@dataclass(kw_only=True)
class BatchNewtonState(IterationState):
    """`value` includes the maps' functions, and `residual` measures the proximal gradient.

    Attributes:
        scales: What each variable's step is multiplied by, to measure it against the radius.
    """

    scales: Tensor


@dataclass
class _Local:
    """The second derivatives at a point, and what the maps make of them.

    Attributes:
        terms: `|H| |x|`, the size of the terms that cancel in each entry of the gradient.
        slope: The proximal gradient, which is the gradient where there are no maps.
        face: The Hessian along what the maps leave free, with a large curvature across it.
        map_terms: The size of what the maps add to `slope`, with their rounding.
    """

    hessian: Tensor
    terms: Tensor
    slope: Tensor
    face: Tensor
    map_terms: Tensor | float = 0.0


@dataclass(kw_only=True)
class _MapStep(Step):
    """`point` is exactly the maps' output."""

    point: Tensor


class BatchNewton(TrustRegionIteration[BatchNewtonState]):
    """A trial's `local` is a `_Local`. With `is_fit`, the oracle gives residuals."""

    oracle: BatchOracle
    space: RowSpace

    def __init__(
        self, oracle: BatchOracle, players: Players, tol: float | None, *, is_fit: bool = False
    ) -> None:
        super().__init__(oracle, TrustRegionOptions(tol=tol), None)
        if not players.sides[0].valued:
            raise ValueError("With batched=True, a prox needs value(x), unless it is a projection.")
        self.players, self._is_fit = players, is_fit
        self.noise = oracle.eps**0.75  # in a Hessian's entries, whose terms may cancel

    def init(self, x: Tensor) -> BatchNewtonState:
        return BatchNewtonState(x=x, gradient=torch.zeros_like(x), scales=torch.zeros_like(x))

    def begin(self, state: BatchNewtonState) -> None:
        state.first_residual = state.last_residual = 1.0

    def nearest(self, x: Tensor) -> Tensor:
        return self.space.rounded(self.players.nearest(x))

    def penalty(self, x: Tensor) -> Scalar:
        return 0.0 if self.players.free else self.players.penalty(x).unsqueeze(1)

    def end_point(self, state: BatchNewtonState, step: Step) -> Tensor:
        assert isinstance(step, _MapStep)
        return self.space.rounded(step.point)

    def step_norm(self, state: BatchNewtonState, move: Tensor) -> Tensor:
        return self.space.norm(move * state.scales)

    def evaluate(self, state: BatchNewtonState, x: Tensor) -> Trial:
        values, leaf = self.oracle.call(x)
        if self._is_fit:
            with torch.enable_grad():
                values = self.oracle.loss.total(values)
        graph = pull_back(values, leaf, torch.ones_like(values), graph=True)
        self.meter.counts.hessian_products += leaf.shape[1]
        # Second derivatives such as logaddexp's overflow to NaN where they are all but 0.
        hessian = jacobians(graph, leaf).nan_to_num_(0.0, 0.0, 0.0).to(x.dtype)
        value, gradient = values.detach().to(x.dtype).unsqueeze(1), graph.detach().to(x.dtype)
        state.end(value == -math.inf, Status.UNBOUNDED if state.started else Status.NON_FINITE)
        local = self._on_face(x, gradient, hessian)
        return Trial(x, value + self.penalty(x), gradient, self.space.norm(gradient), local)

    def _on_face(self, x: Tensor, gradient: Tensor, hessian: Tensor) -> _Local:
        """Linearise the maps, at a step too short to carry x beyond its own size."""
        players, terms = self.players, times(hessian.abs(), x.abs())
        if players.free:
            return _Local(hessian, terms, gradient, hessian)
        slopes, sizes = gradient.abs(), x.abs()
        if not players.entrywise:
            slopes, sizes = self.space.max_abs(slopes), self.space.max_abs(sizes)
        bound = gershgorin_bound(hessian, entrywise=players.entrywise)
        bound = bound + (slopes / sizes).nan_to_num(0.0, 0.0)
        step_size = bound.reciprocal().nan_to_num(1.0, 1.0)
        image, derivative = players.linearise(x - step_size * gradient, step_size)
        slope = (x - image) / step_size
        map_terms = (slope - gradient).abs()
        if players.entrywise:
            face = hessian * derivative.unsqueeze(1) * derivative.unsqueeze(2)
            face += ((1 - derivative) / step_size).diag_embed()
        else:
            held = (torch.ones_like(x).diag_embed() - derivative) / step_size.unsqueeze(2)
            face = derivative @ hessian @ derivative + held
            map_terms += sizes / step_size * (SUM_EPSILONS * self.oracle.eps / (self.tol or 1.0))
        return _Local(hessian, terms, slope, face, map_terms)

    def residual(self, state: BatchNewtonState, trial: Trial) -> Scalar:
        """As for one problem, an entry without terms passes once its gain is negligible."""
        local, tol = trial.local, self.tol
        decrease = (state.first_value - trial.value).clamp_min(0)
        height = trial.value.abs() + decrease * (self.space.norm(local.slope) <= tol)
        floor = (height * local.hessian.diagonal(dim1=1, dim2=2).abs()).sqrt()
        terms = trial.gradient, local.terms, local.map_terms, floor * (self.resolution / (tol or 1))
        return worst_error(self.space, local.slope, *terms)

    def build_model(self, state: BatchNewtonState) -> Model:
        space, local, fresh = self.space, self.current.local, state.radius == 0
        state.value_terms = SUM_EPSILONS * space.dot(state.gradient.abs(), state.x.abs())
        # Where f is almost linear in a variable, its scale makes the first step as long as x.
        diagonal = local.hessian.diagonal(dim1=1, dim2=2).abs()
        scales = diagonal.fmax(state.gradient.abs() / state.start_size).sqrt()
        state.scales = torch.where(scales > 0, scales, 1.0)
        if anywhere(fresh):
            first = _FIRST_RADIUS * space.norm(local.slope / state.scales)
            first = first.fmax(self.step_norm(state, state.x))
            first = torch.where(first > 0, first, state.value.abs().sqrt())
            state.radius = where(fresh, torch.where(first > 0, first, 1.0), state.radius)
        return _NewtonModel(self, state)

    def after_step(
        self, state: BatchNewtonState, accepted: Tensor, step: Step, before: Trial
    ) -> None:
        """A model with maps that was not solved needs more damping, which makes it easier."""
        shrunk = self.options.shrink_factor * state.step_length
        state.radius = where(accepted & step.truncated, shrunk, state.radius)

    # The verdict

    def is_negligible(self, state: BatchNewtonState, step: Step) -> Tensor:
        return step.predicted_reduction <= self.tol * state.value.abs() + self._floor(state)

    def _floor(self, state: BatchNewtonState) -> Tensor:
        decrease = (state.first_value - state.value).clamp_min(0)
        terms = self.space.dot(self.current.local.terms, state.x.abs())
        return self.resolution**2 * (terms + decrease) + self.rounding(state)

    def verify(self, state: BatchNewtonState, model: Model, passed: Tensor, stuck: Tensor) -> bool:
        space, local = self.space, self.current.local
        stationary = state.running & (state.residual <= self.tol)
        growth = space.norm(state.x) / state.start_size
        depth = state.first_value.abs() + state.gradient_scale * state.start_size
        fall = (state.first_value - state.value) / depth
        state.end((growth > space.horizon) & (fall > space.horizon**0.5), Status.UNBOUNDED)
        if anywhere(stationary):
            face = Cholesky(local.face, self.noise)
            # Far along a flat valley, rounding hides the slope, so the horizon is nearer there.
            far = stationary & (growth.minimum(fall) > 1 / self.noise)
            if anywhere(far):
                state.end(far & ~face.has_full_rank(), Status.UNBOUNDED)
            # Negative curvature is no objection once every step along it has failed.
            solved = stationary & (stuck | (passed & face.inverse(0.0)[1]))
            doubts = flat_variables(self, state, local.terms), *self._suspects(state, face)
            state.suspend(solved & space.any(torch.cat(doubts, 1) != 0))
            state.end(solved, Status.CONVERGED)
        return False

    def _suspects(self, state: BatchNewtonState, face: Cholesky) -> list[Tensor]:
        slope = self.current.local.slope
        blank = (state.gradient == 0) & (face.matrices == 0).all(2)
        return suspects(self, state, -face.inverse(0.0)[0](slope).nan_to_num(0.0, 0.0, 0.0), blank)

    def check_plateaus(self, state: BatchNewtonState) -> None:
        """Decide on the suspended problems, which are solved unless they are on a plateau."""
        suspended, local = state.suspended, self.current.local
        flat = flat_variables(self, state, local.terms) & suspended
        staying = suspended & negate(leave_plateau(self, state, flat))
        rays = [ray * staying for ray in self._suspects(state, Cholesky(local.face, self.noise))]
        staying = staying & negate(pass_inflection(self, state, rays, self._floor(state)))
        faded = False
        if self._is_fit:
            moved, faded = revive(self, state, flat & staying)
            staying = staying & negate(moved)
        state.resume()
        concave = faded | hides_descent(self, state, flat, lambda v: times(local.face, v))
        state.end(staying & concave, Status.STALLED)
        state.end(staying, Status.CONVERGED)


class _NewtonModel:
    def __init__(self, method: BatchNewton, state: BatchNewtonState) -> None:
        self._method, self._state, self._local = method, state, method.current.local
        self._outer = state.scales.unsqueeze(1) * state.scales.unsqueeze(2)
        self._face = Cholesky(self._local.face / self._outer, method.noise)

    def step(self, radius: Tensor) -> Step:
        space, state, face = self._method.space, self._state, self._face
        slope = torch.where(state.running, self._local.slope / state.scales, 0.0)
        concavity = 2 * gershgorin_bound(face.matrices, entrywise=False)
        step = damped_step(space, slope, face.inverse, radius, concavity)
        point = state.x + step.vector / state.scales
        if not self._method.players.free:
            point, solved = self._with_maps(step.damping)
            step.truncated = ~solved.unsqueeze(1)
        reduction = self._reduction(point)
        hard = step.on_boundary & (space.norm(step.vector) < (1 - BOUNDARY_TOL) * radius)
        # In the hard case, go on to the boundary along the least curvature, on the better side.
        # Faint curvature waits for a stationary point, or steps would wander along a curved valley.
        stationary = (state.residual <= self._method.tol) & (step.damping > space.eps**0.5)
        due = (step.damping > _CLEAR_CURVATURE) | stationary
        if anywhere(hard := hard & due & state.running):
            room = (radius * radius - space.dot(step.vector, step.vector)).sqrt()
            move, middle = self._least_curvature(step.damping) * room / state.scales, point
            for side in (middle + move, middle - move):
                other = self._reduction(side := self._method.nearest(side))
                better = hard & (other > reduction)
                point, reduction = where(better, side, point), where(better, other, reduction)
        # The maps' values cancel in the last steps' reduction, which may so come out below 0.
        hidden = reduction >= -self._method.rounding(state)
        step.predicted_reduction = torch.where(hidden, reduction.clamp_min(TINY), reduction)
        return _MapStep(**vars(step), point=point)

    def _with_maps(self, damping: Tensor) -> tuple[Tensor, Tensor]:
        players, state = self._method.players, self._state
        whole = Cholesky(self._local.hessian / self._outer, self._method.noise)
        matrix = whole.damped(damping) * self._outer
        step_size = _STEP_FRACTION / gershgorin_bound(matrix, entrywise=players.entrywise)
        solution = solve_model(players, state.x, state.gradient, matrix, step_size, symmetric=True)
        return solution.point, solution.solved

    def _least_curvature(self, damping: Tensor) -> Tensor:
        """By inverse iteration. In the hard case, the damped matrix is almost singular."""
        inverse, direction = self._face.inverse(damping)[0], probe_like(self._state.x)
        for _ in range(_INVERSE_ITERATIONS):
            direction = inverse(direction)
            direction = direction / self._method.space.norm(direction)
        return direction

    def _reduction(self, point: Tensor) -> Tensor:
        method, state = self._method, self._state
        move = point - state.x
        slope = state.gradient + times(self._local.hessian, move) / 2
        return method.penalty(state.x) - method.penalty(point) - method.space.dot(slope, move)
