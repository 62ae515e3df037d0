"""What the bilinear methods share: the start, the KKT test, and the search for a ray."""

import abc
import math
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchprox.core.kkt import Player, kkt_error, rounding_share
from torchprox.core.method import Method, State
from torchprox.core.oracle import Sample, default_tol
from torchprox.core.result import Record, Status
from torchprox.core.steadiness import Steadiness, same_sample
from torchprox.core.verdict import confirm, product_terms, relative_errors
from torchprox.saddle.certificate import find_ray
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.problem import Problem, Side

MAX_BACKTRACKS = 60
_PATIENCE = 300
_RUNAWAY = 0.4  # the power of the largest number beyond which squares are about to overflow
_PROVED = {
    Status.UNBOUNDED: (
        "The problem is unbounded: along the ray info['ray'], w gains without limit whatever v "
        "does. Check the signs, or add bounds or a penalty."
    ),
    Status.INFEASIBLE: (
        "The constraints are infeasible: along the ray info['ray'], v gains without limit whatever "
        "w does. Its nonzero entries mark constraints that contradict each other."
    ),
}


@dataclass(kw_only=True)
class SaddleState(State):
    """Arrays have an entry for w and one for v.

    Attributes:
        potential: The oracle's value at `x`. `gradient` is that of f + h, and `skew` is Q x.
        largest: The largest gradient norms seen, then the largest coupling norms.
        curvatures: Estimates of the Lipschitz constants of grad f and grad h.
        marked_residuals: `residuals` at the last search for a ray.
        marked_sizes: The largest norms of w and v seen.
    """

    gradient: Tensor
    skew: Tensor
    steadiness: Steadiness = field(default_factory=Steadiness)
    started: bool = False
    potential: float = math.nan
    norm: float = 0.0
    step_size: float = 0.0
    residuals: np.ndarray = field(default_factory=lambda: np.zeros(2))
    largest: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    curvatures: np.ndarray = field(default_factory=lambda: np.zeros(2))
    marked_residuals: np.ndarray = field(default_factory=lambda: np.zeros(2))
    marked_sizes: np.ndarray = field(default_factory=lambda: np.zeros(2))
    best_residual: float = math.inf
    best_iteration: int = 0


def balanced_weight(weight: float, primal_square: float, dual_square: float) -> float:
    """Move the primal weight geometrically halfway to |v's move| / |w's move|."""
    if not (primal_square or dual_square):
        return weight
    ratio = math.sqrt(dual_square / primal_square) if primal_square else math.inf
    return min(max(weight * min(max(ratio / weight, 1e-4), 1e4) ** 0.5, 1e-18), 1e18)


def _past_slopes(state: SaddleState) -> np.ndarray:
    """The largest gradient of f and of h so far, or any slope if there was none; at most 1."""
    return np.minimum(1.0, np.where(state.largest[0] > 0, state.largest[0], state.largest.max()))


def _through_map(side: Side, player: Player, tol: float) -> tuple[Player, Tensor]:
    """The player with its map's subgradient as one more term, and how far the map would move it.

    The step is so short that the largest term could just cross the point's own size.
    """
    x, terms = player.x, player.gradient.abs() + player.curved + player.coupled
    size, steepest = torch.stack([x.abs().max(), terms.max()]).tolist()
    least_size = tol * float(player.past_size)
    step = (size + least_size or 1.0) / (steepest or 1.0)
    if not 0 < step < math.inf:
        return player, x.new_full((), math.inf)
    residual = side.residual(x, player.slope, step)
    subgradient = (residual - player.slope).abs()
    weights = terms + subgradient + tol * player.past_slope
    objective = weights.dot(x.abs())
    moved = relative_errors(step * weights.dot(residual.abs()), objective, steepest * least_size)
    energy = player.energy + objective
    return player._replace(
        slope=residual, coupled=player.coupled + subgradient, energy=energy
    ), moved


S = TypeVar("S", bound=SaddleState)


class SaddleMethod(Method[S]):
    name: str
    norm_steps = 30
    ray_interval = 4  # iterations between the attempts to find a ray, at first

    def __init__(self, problem: Problem, options: SaddleOptions) -> None:
        super().__init__(problem.space, problem.oracle.meter)
        self.problem, self.options, self.oracle = problem, options, problem.oracle
        self._ray: Any = None

    @abc.abstractmethod
    def begin(self, state: S) -> None:
        """Set the method's own constants, on the first objective."""

    @abc.abstractmethod
    def restart(self, state: S) -> None:
        """Forget the momentum, and go on from `state.x`."""

    @abc.abstractmethod
    def advance(self, state: S) -> None:
        """One iteration, which ends by adopting a new point."""

    def hessian_terms(self, state: S) -> tuple[Tensor, Tensor] | None:
        """`|H| |x|` and `H x` for the Hessian H of f + h, if the method knows it."""
        return None

    def ray_origin(self, state: S) -> tuple[Tensor, Tensor]:
        """The point from which to check a ray, and the gradient there."""
        return state.x, state.gradient

    def common(self, x: Tensor) -> dict[str, Any]:
        return {"x": x, "gradient": self.space.zeros(), "skew": self.space.zeros()}

    @property
    def tol(self) -> float:
        given = self.options.tol
        return default_tol(10 * self.oracle.eps, 1e-6) if given is None else given

    @property
    def near_rounding(self) -> float:
        """A residual below this that stops falling is put down to rounding."""
        return 30 * self.oracle.eps**0.5

    def start(self, state: S) -> None:
        if not state.started:
            state.norm = state.norm or self.problem.A.estimate_norm(self.norm_steps) or 1.0
            state.x = self.problem.prox(state.x, 1e-30)
        sample = self.oracle.evaluate(state.x)
        if not sample.finite:
            state.value, state.residual, state.status = sample.value, math.inf, Status.NON_FINITE
            state.started = False
        elif not state.started or not self._repeats(state, sample):
            if not state.started and self.problem.potential is not None:
                self.problem.potential.check_graphs(state.x * self.problem.scale)
            state.marked_residuals[:], state.best_residual = 0.0, math.inf
            state.status = Status.RUNNING
            self.adopt(state, state.x, sample)
            if not state.started:
                self.begin(state)
            self.restart(state)
            state.started = True

    def _repeats(self, state: S, sample: Sample) -> bool:
        same = same_sample(
            self.oracle, sample, state.potential, state.gradient, state.largest[0].max()
        )
        state.steadiness.observe(same=same)
        return same

    def step(self, state: S) -> None:
        before = state.x
        if state.residual > self.tol:
            self.advance(state)
        if state.residual <= self.tol:
            confirm(
                state, state.steadiness, lambda: self._repeats(state, self.oracle.evaluate(state.x))
            )
            return
        self._seek_ray(state, state.x - before)
        if state.status is Status.RUNNING:
            self.note_progress(state)

    def note_progress(self, state: S) -> None:
        """End a run that rounding has stopped, or that has run away without a ray to show."""
        if state.marked_sizes.max() > torch.finfo(self.space.dtype).max ** _RUNAWAY:
            state.status = Status.STALLED
        elif state.residual < 0.99 * state.best_residual:
            state.best_residual, state.best_iteration = state.residual, state.iterations
        elif state.best_residual < self.near_rounding:
            stuck = state.iterations > _PATIENCE + 2 * state.best_iteration
            state.status = Status.PRECISION_LIMIT if stuck else Status.RUNNING

    def adopt(self, state: S, x: Tensor, sample: Sample, skew: Tensor | None = None) -> None:
        """Make `x` the answer."""
        skew = self.problem.skew(x) if skew is None else skew
        norms = self.problem.norms(x, sample.gradient, skew)
        state.value, state.potential = self.problem.value(x, sample.value, skew), sample.value
        state.x, state.gradient, state.skew = x, sample.gradient, skew
        state.residuals, state.largest = norms[:, 0].copy(), np.fmax(state.largest, norms[:, 1:3].T)
        state.marked_sizes = np.fmax(state.marked_sizes, norms[:, 3])
        state.residual = error = self._error_in_norm(state, norms)
        if error <= self.tol:
            state.residual = math.inf  # until the test, which may run out of calls, is through
            hessian = self.hessian_terms(state) or self._measure_hessian_terms(state)
            state.residual = max(error, self._error_by_entry(state, *hessian))

    def _error_in_norm(self, state: S, norms: np.ndarray) -> float:
        """Each side's residual over the size of its gradients: a cheap first test."""
        sizes = norms[:, 3]
        rounding = rounding_share(self.tol, self.oracle.eps)
        noise = rounding * (state.norm * sizes[::-1] + state.curvatures * sizes)
        terms = np.maximum(_past_slopes(state) + norms[:, 1:3].max(1), noise).tolist()
        errors = [own / size if own and size else own for own, size in zip(state.residuals, terms)]
        return float(max(errors)) if np.isfinite(errors).all() else math.inf

    def _measure_hessian_terms(self, state: S) -> tuple[Tensor, Tensor]:
        """By three secants, unless f and h have shown no curvature."""
        length = math.sqrt(self.oracle.eps)

        def secant(move: Tensor) -> Tensor:
            point = (state.x + length * move).clamp(*self.problem.box())
            return (self.oracle.attempt(point)[1] - state.gradient) / length

        if not state.curvatures.any():
            return self.space.zeros(), self.space.zeros()
        bent = -secant(-state.x).nan_to_num(0.0, 0.0, 0.0)
        return product_terms(self.space, secant, state.x), bent

    def _error_by_entry(self, state: S, curved: Tensor, bent: Tensor) -> float:
        problem, players, moves = self.problem, [], []
        slopes, all_units = state.gradient + state.skew, problem.A.units
        vectors = map(problem.split, (state.x, slopes, state.gradient, curved, bent, all_units))
        for index, (side, *own) in enumerate(zip(problem.sides, *vectors)):
            x, slope, gradient, curved, bent, units = own
            player = Player(
                x=x,
                slope=slope,
                gradient=gradient,
                curved=curved,
                energy=bent.dot(x).abs(),
                coupled=problem.A.terms(problem.split(state.x)[1 - index], index),
                box=side.box,
                units=units,
                past_slope=float(_past_slopes(state)[index]),
                past_size=min(1.0, float(state.marked_sizes[index])),
            )
            if not state.largest[0, index]:
                least = self._least_coupling(state, index)
                energy = player.energy + least.dot(x.abs())
                player = player._replace(coupled=player.coupled + least, energy=energy)
            if not (side.free or side.box):
                player, move = _through_map(side, player, self.tol)
                moves.append(move)
            players.append(player)
        error = kkt_error(players, self.tol, self.oracle.eps)
        return self.space.max_abs(torch.stack([error, *moves]))

    def _least_coupling(self, state: S, index: int) -> Tensor:
        """Terms for a player without costs, whose own all vanish if the other's point does.

        That happens in any fit with no residual. They are those of a small share of its past size.
        """
        share = max(math.sqrt(self.tol), 10 * rounding_share(self.tol, self.oracle.eps))
        units = self.problem.split(self.problem.A.units)[1 - index]
        size = min(1.0, share) * min(1.0, float(state.marked_sizes[1 - index]))
        return self.problem.A.terms(units * (size / units.norm()), index)

    def _seek_ray(self, state: S, move: Tensor) -> None:
        """A player whose own residual stays put may be running off along a ray."""
        if (state.iterations + 1) % max(self.ray_interval, state.iterations // 16):
            return
        stays = state.residuals > 0.9 * state.marked_residuals
        state.marked_residuals = state.residuals.copy()
        problem = self.problem
        for index, status in ((1, Status.INFEASIBLE), (0, Status.UNBOUNDED)):
            for direction in (move, state.x) if stays[index] else ():
                own = problem.split(direction)[index]
                ray = find_ray(problem, index, *self.ray_origin(state), own, self.tol)
                if ray is not None:
                    self._ray = problem.sides[index].to_user(ray, direction=True)
                    state.status = status
                    return

    def secants(self, move: Tensor, change: Tensor, gradient_norm: float) -> np.ndarray:
        """|change of gradient| / |move| on each side, less what rounding can explain."""
        changes, moves = np.sqrt([self.problem.squares(change), self.problem.squares(move)])
        changes = np.maximum(changes - 100 * self.oracle.eps * gradient_norm, 0)
        return np.divide(changes, moves, out=np.zeros(2), where=moves > 0)

    def probe_curvatures(self, state: S) -> None:
        """A first estimate, from one call nearby. Methods raise it as needed."""
        if self.options.lipschitz is not None:
            state.curvatures[:] = self.options.lipschitz
            return
        ray = self.space.random(2)
        length = 1e-2 * (1 + self.space.norm(state.x)) / self.space.norm(ray)
        point = self.problem.prox(state.x + length * ray, 1e-30)
        sample = self.oracle.evaluate(point)
        if sample.finite:
            change = sample.gradient - state.gradient
            state.curvatures = self.secants(point - state.x, change, sample.gradient_norm)

    def too_curved(self, state: S, move: Tensor, before: Tensor, after: Sample) -> bool:
        """Whether a move belies the estimate of L, which is then raised. A given L is kept."""
        lipschitz = state.curvatures.max()
        if not after.finite:
            state.curvatures[:] = 4 * lipschitz + state.norm
            return True
        if self.options.lipschitz is not None:
            return False
        seen = self.secants(move, after.gradient - before, after.gradient_norm).max()
        if seen > lipschitz:
            state.curvatures[:] = min(1.5 * seen, 10 * (lipschitz + state.norm))
        return bool(seen > lipschitz)

    def scalars(self, state: S) -> Record:
        return {
            "step_size": state.step_size,
            "primal_residual": state.residuals[0],
            "dual_residual": state.residuals[1],
            "operator_products": self.meter.counts.operator_products,
        }

    def answer(self, state: S) -> tuple[Any, Any]:
        return self.problem.to_user(state.x)

    def extras(self, state: S) -> dict[str, Any]:
        ray = {} if self._ray is None else {"ray": self._ray}
        return {"info": {"method": self.name, **ray}}

    def explain(self, state: S) -> str:
        return _PROVED.get(state.status) or super().explain(state)
