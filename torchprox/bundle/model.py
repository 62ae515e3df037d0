"""The cutting-plane model: evaluating points, adding their cuts, and proposing candidates."""

import math
import sys
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchprox.bundle.options import BundleOptions
from torchprox.bundle.state import BundleState
from torchprox.bundle.subproblem import (
    Candidate,
    InBox,
    WithProx,
    constrained_candidate,
    free_candidate,
)
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.rounding import FUNCTION_EPSILONS
from torchprox.core.space import Box
from torchprox.prox.term import Term

# The terms of `value_scale`, and what goes wrong without each.
_LEAST_RANGE = 1e-3  # of |g0| |x0|. A run that starts at a minimiser has no range, and never ends
_UNIT_FRACTION = 0.01  # of the range, if less than 1. A loss of size 1e-9 passes the test at once
_MAX_OFFSET = 1e3  # ranges. A large constant added to f makes a wrong point pass
_OFFSET_EPSILONS = 1e11  # of |f|. A warm start spends twice the calls on rounding errors
_FLOOR_EPSILONS, _MAX_FLOOR = 5e10, 0.1  # of the range. The same in float32, where f is near 0

_MAX_ERROR = 1e12  # times |f|. A cut from further up swamps the dual problem, and says nothing
_CONCAVITY_EPSILONS = 20  # a negative error within so many roundings proves nothing
_LOCALITY = 0.25  # over the step size. Without it, distant cuts block a nonconvex run
_DEGENERATE_GROWTH, _MAX_DEGENERATE_SOLVES = 10, 8  # step sizes up to 1e8 times stand for infinity,
_DEGENERATE_QUADRATIC = 1e-4  # until the proximal term is this fraction of the decrease
_PRODUCT_ACCURACY = 1e-3  # of the tolerance; errors are carried along, so theirs add up
_DISABLED_ERROR = 1e6  # times the largest term of the dual, which keeps a cut out of its solution


@dataclass
class Trial:
    """An evaluated point y, at the move d from the centre.

    Attributes:
        step_size: The one that led to this point.
        predicted: The model's decrease at y, and `nominal` the nominal decrease.
        weights: Set if d is exactly `-step_size` times this combination of the subgradients.
        slope: `<g(y), d>`, plus the change of a proximal map's function.
        error: The linearisation error of y's cut at the centre, the paper's e^c.
        index: That cut's place in the bundle; -1 if it has none.
    """

    point: Tensor
    sample: Sample
    step_size: float = 0.0
    predicted: float = math.inf
    nominal: float = math.inf
    weights: np.ndarray | None = None
    slope: float = math.nan
    error: float = math.inf
    index: int = -1

    @property
    def usable(self) -> bool:
        """Whether it gave a cut."""
        return self.index >= 0

    def is_below(self, value: float) -> bool:
        return self.sample.finite and self.sample.value < value


class Model:
    """Operations on the cuts in a state. They model f; a `term` is added to them exactly."""

    def __init__(
        self, oracle: Oracle, options: BundleOptions, box: Box | None, term: Term | None
    ) -> None:
        self.oracle, self.space, self.options = oracle, oracle.space, options
        self.box, self.term = box, term

    @property
    def tol(self) -> float:
        return self.oracle.tolerance(self.options.tol)

    def value_scale(self, state: BundleState, variation: float = math.inf) -> float:
        """What `tol` is relative to: `|f| + 1`, with both terms fitted to the range of f.

        A caller that has measured `|g| |x|` more closely than `_variation` does can pass it in.
        """
        eps, size = self.oracle.eps, abs(state.value)
        variation = min(variation, self._variation(state))
        first_variation = state.first_gradient_norm * state.first_norm
        value_range = max(state.total_decrease, _LEAST_RANGE * first_variation)
        offset = min(size, max(_MAX_OFFSET * value_range, _OFFSET_EPSILONS * eps * size))
        # The variation keeps a steep start from loosening the test near the answer.
        floor = min(_MAX_FLOOR, _FLOOR_EPSILONS * eps) * min(value_range, variation)
        return offset + max(min(1.0, _UNIT_FRACTION * value_range), floor) or sys.float_info.min

    def tolerance(self, state: BundleState) -> float:
        """`tol` as a decrease of f."""
        return self.tol * self.value_scale(state)

    def rounding(self, state: BundleState) -> float:
        """The rounding error of a value near the centre."""
        return self.oracle.eps * (abs(state.value) + self._variation(state))

    def negligible(self, state: BundleState) -> float:
        """A decrease too small to try for. Steps that gain less than the rounding only creep."""
        return max(self.tolerance(state), self.rounding(state))

    @staticmethod
    def _variation(state: BundleState) -> float:
        """`|g| |x|` at the centre, with a bound for `|x|` that takes no read by the host."""
        gradient_norm = math.sqrt(state.cuts.gram[state.cuts.centre, state.cuts.centre])
        return gradient_norm * (state.first_norm + state.distance)

    # Trial points

    def confine(self, point: Tensor) -> Tensor:
        """The nearest point that the bounds, the term and the variables' dtypes allow."""
        if self.term is not None:
            return self.term.nearest(point)
        return self.space.confine(point, self.box)

    def sample(self, state: BundleState, point: Tensor) -> Sample:
        """One call, with the subgradient in the scaled variables."""
        sample = self.oracle.evaluate(point)
        if not state.rescaled:
            return sample
        gradient = sample.gradient * state.scales
        return Sample(sample.value, gradient, self.space.norm(gradient))

    def try_point(self, state: BundleState, point: Tensor, step_size: float) -> Trial:
        """One call at the nearest allowed point; two if f is not finite on a bound."""
        point = self.confine(point)
        sample = self.sample(state, point)
        if not sample.finite and self.box is not None:
            inner = self.space.short_of_bounds(state.x, point, self.box)
            if inner is not None:
                point, sample = inner, self.sample(state, inner)
        return Trial(point, sample, step_size)

    def try_candidate(
        self, state: BundleState, candidate: Candidate, step_size: float, fraction: float = 1.0
    ) -> Trial:
        """Evaluate at a fraction of the way to a candidate."""
        if candidate.point is not None:  # the map's own output, with its exact zeros
            trial = Trial(candidate.point, self.sample(state, candidate.point), step_size)
        else:
            point = state.point_at(self._move(state, candidate), fraction)
            trial = self.try_point(state, point, step_size)
        trial.predicted = fraction * candidate.predicted
        trial.nominal = fraction * candidate.nominal
        if fraction == 1 and candidate.move is None and not (state.matrix.rank or state.degenerate):
            trial.weights = candidate.weights
        return trial

    # Cuts

    def add_cut(self, state: BundleState, trial: Trial) -> None:
        """Add a trial's cut, and fill in its slope, error and index. One read by the host."""
        cuts, sample, rank = state.cuts, trial.sample, state.matrix.rank
        if not sample.finite:
            return
        self._check_lower_bound(sample.value)
        move, gradient = state.scaled(trial.point - state.x), sample.gradient
        sums = [cuts.live @ gradient, torch.stack([gradient.dot(move), move.dot(move)])]
        read = self.space.read(torch.cat([*sums, state.matrix.live @ gradient] if rank else sums))
        products, (slope, square), in_basis = np.split(read, [cuts.count, cuts.count + 2])
        slope += self.term_change(state, trial.point)
        error = state.value - sample.value + slope
        limit = _MAX_ERROR * (self.value_scale(state) + abs(state.value))
        if error > limit or not np.isfinite(read).all():
            return
        index = cuts.add(gradient, products, sample.gradient_norm**2, error, math.sqrt(square))
        cuts.in_basis[index, :rank] = in_basis
        if trial.weights is not None and trial.weights[index : index + 1].any():
            trial.weights = None  # the new cut took the place of one that they need
        self.detect_concavity(state)
        trial.slope, trial.index, trial.error = float(slope), index, self.errors(state)[index]

    def _check_lower_bound(self, value: float) -> None:
        bound = self.options.lower_bound
        if bound is not None and value < bound - FUNCTION_EPSILONS * self.oracle.eps * abs(bound):
            raise ValueError(f"The loss {value:g} is below lower_bound={bound:g}.")

    def term_change(self, state: BundleState, point: Tensor) -> float:
        return 0.0 if self.term is None else self.term.value(point) - self.term.value(state.x)

    def products_from_gram(self, state: BundleState, trial: Trial) -> np.ndarray | None:
        """The subgradients' products with a trial's move, if the Gram matrix is exact enough.

        That saves a descent step one of its three passes over the bundle.
        """
        weights, count = trial.weights, state.cuts.count
        gram = state.cuts.gram[:count, :count]
        rounding = self.space.eps * trial.step_size * gram.diagonal().max()
        if weights is None or rounding > _PRODUCT_ACCURACY * self.tolerance(state):
            return None
        return -trial.step_size * (gram[:, : len(weights)] @ weights)

    def detect_concavity(self, state: BundleState) -> None:
        """A cut that lies above f at the centre proves that f is not convex."""
        cuts, count = state.cuts, state.cuts.count
        errors, distances = cuts.errors[:count], cuts.distances[:count]
        if errors.min() >= 0:
            return
        norms = np.sqrt(cuts.gram.diagonal()[:count])
        sizes = abs(state.value) + norms * (distances + state.first_norm + state.distance)
        rounding = self.oracle.eps * (sizes + self.value_scale(state))
        proven = (errors < -_CONCAVITY_EPSILONS * rounding) & (distances > 0)
        if proven.any():
            curvatures = -2 * errors[proven] / distances[proven] ** 2
            state.convex, state.concavity = False, max(state.concavity, float(curvatures.max()))

    def errors(self, state: BundleState, *, assume_convex: bool = True) -> np.ndarray:
        """The cuts' errors. Without convexity, Kiwiel's locality measures take their place."""
        cuts = state.cuts
        errors = np.abs(cuts.errors[: cuts.count])
        if state.convex and assume_convex:
            return errors
        weight = max(state.concavity, _LOCALITY / (state.mean_step_size or state.step_size))
        return np.maximum(errors, weight * cuts.distances[: cuts.count] ** 2)

    # Candidates

    def propose(self, state: BundleState, step_size: float) -> Candidate:
        """The candidate (10) for a step size, under the safeguard (17) if that is on."""
        floor = self.known_floor(state)
        if (self.options.safeguard or self.options.degenerate) and state.last_decrease > 0:
            safeguard = state.last_decrease / self.options.descent_fraction
            floor = safeguard if floor is None else min(floor, safeguard)
        candidate = self.solve(state, step_size, floor=floor, start=state.cuts.weights)
        # With a zero metric, Remark 2.2 wants the model's nearest minimiser. The model is
        # polyhedral, so every large enough step size gives exactly that.
        for _ in range(_MAX_DEGENERATE_SOLVES if state.degenerate else 0):
            if candidate.quadratic <= _DEGENERATE_QUADRATIC * candidate.predicted:
                break
            step_size *= _DEGENERATE_GROWTH
            candidate = self.solve(state, step_size, floor=floor, start=candidate.weights)
        state.cuts.weights[: len(candidate.weights)] = candidate.weights
        return candidate

    def known_floor(self, state: BundleState) -> float | None:
        """How far the user's `lower_bound` lies under the centre's value."""
        bound = self.options.lower_bound
        return None if bound is None else max(0.0, state.value - bound)

    def solve(
        self,
        state: BundleState,
        step_size: float,
        *,
        start: np.ndarray,
        floor: float | None = None,
        errors: np.ndarray | None = None,
        centre: Tensor | None = None,
        euclidean: bool = False,
    ) -> Candidate:
        """Solve (10) from the weights `start`, by default with the state's errors and centre."""
        space, cuts, count = self.space, state.cuts, state.cuts.count
        errors = self.errors(state) if errors is None else errors
        centre = state.x if centre is None else centre
        if self.term is not None:
            with_prox = WithProx(space, cuts, step_size, self.term, centre)
            return constrained_candidate(with_prox, errors, floor, start[:count])
        if self.box is not None:
            lower, upper = (state.scaled(side - centre) for side in self.box)
            in_box = InBox(space, cuts, step_size, (lower, upper))
            return constrained_candidate(in_box, errors, floor, start[:count])
        gram = cuts.gram[:count, :count]
        if not euclidean:
            gram = state.matrix.gram(space, gram, cuts.in_basis[:count])
        return free_candidate(gram, step_size, errors, floor, start[:count])

    def aggregate(self, state: BundleState, candidate: Candidate) -> Tensor:
        """The aggregate subgradient G of (15), with the bounds' or the term's part added."""
        if candidate.move is not None:
            return candidate.move / -candidate.step_size
        return state.cuts.combine(self.space, candidate.weights)

    def _move(self, state: BundleState, candidate: Candidate) -> Tensor:
        """`-W G`, as in (12)."""
        if candidate.move is not None:
            return candidate.move
        direction = state.matrix.apply(self.space, self.aggregate(state, candidate))
        return direction.mul_(-candidate.step_size)

    def envelope_gradient_change(self, state: BundleState, trial: Trial, move: Tensor) -> Tensor:
        """The v of the pairs (x-f): how G changes when the centre moves to the trial."""
        cuts, step_size = state.cuts, trial.step_size
        here = self.errors(state)
        there = here - self.space.read(cuts.live @ move)
        if self.options.pair == "model":  # as it was before the trial's own cut
            largest = np.abs(there).max() + here.max() + step_size * cuts.gram.diagonal().max()
            here[trial.index] = there[trial.index] = _DISABLED_ERROR * largest
        before = self.solve(state, step_size, start=cuts.weights, errors=here)
        after = self.solve(
            state, step_size, start=cuts.weights, errors=there - there.min(), centre=trial.point
        )
        return self.aggregate(state, after) - self.aggregate(state, before)
