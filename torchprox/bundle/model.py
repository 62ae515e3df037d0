"""The model of the objective: gathering cuts, proposing candidates, and the optimality test."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchprox.bundle.candidate import Candidate, free_candidate
from torchprox.bundle.constrained import InBox, WithProx, constrained_candidate
from torchprox.bundle.options import BundleOptions
from torchprox.bundle.state import BundleState
from torchprox.bundle.units import Box, UnitOracle
from torchprox.core.oracle import Sample
from torchprox.core.prox_term import ProxTerm

_LOCALITY = 0.25
_TEST_STEP = 10.0


@dataclass
class Trial:
    """An evaluated point y = x + d.

    Attributes:
        slope: <g(y), d>, plus the term's rise from x to y.
        error: The cut's error at the centre, as the model counts it.
        index: The cut's place in the bundle; -1 if the sample was of no use.
        step: The metric's scale that leads to this point.
        weights: Set if d is exactly `-step` times this combination of the present slopes.
    """

    point: Tensor
    sample: Sample
    step: float = 0.0
    predicted: float = math.inf
    weights: np.ndarray | None = None
    slope: float = math.nan
    error: float = math.inf
    index: int = -1


class Model:
    """Operations on the cuts in a state. They model f; a `term` r is added to them exactly."""

    def __init__(self, oracle: UnitOracle, options: BundleOptions, term: ProxTerm | None) -> None:
        self.oracle, self.space, self.options, self.term = oracle, oracle.space, options, term

    @property
    def box(self) -> Box | None:
        return self.oracle.box

    @property
    def tol(self) -> float:
        return self.oracle.tolerance(self.options.tol)

    def scale(self, state: BundleState) -> float:
        """What `tol` is relative to: |f| + 1, with the 1 fitted to the objective's range."""
        spread = max(state.first_value - state.value, 1e-3 * state.first_slope * state.reach)
        resolvable = min(0.1, 5e10 * self.oracle.eps) * min(spread, self._variation(state))
        # A large constant in f must not loosen the test more than its rounding does.
        height = min(abs(state.value), max(1e3 * spread, 1e11 * self.oracle.eps * abs(state.value)))
        return height + max(min(1.0, 0.01 * spread), resolvable) or 1e-300

    def noise(self, state: BundleState) -> float:
        """The rounding error of a value near the centre."""
        return self.oracle.eps * (abs(state.value) + self._variation(state))

    def blur(self, state: BundleState, candidate: Candidate) -> float:
        """A generous bound on what the Gram matrix's rounding does to a predicted decrease."""
        lengths = np.sqrt(state.cuts.gram.diagonal()[: len(candidate.weights)])
        return 10 * self.space.eps * candidate.step * float(candidate.weights @ lengths) ** 2

    def clear_gain(self, state: BundleState, terms: float = math.inf) -> float:
        """A decrease well over the tolerance, which one steep variable cannot inflate."""
        size = abs(state.value) + min(state.first_value - state.value, terms)
        variation = self.space.dot(state.cuts.slopes[state.cuts.centre].abs(), state.x.abs())
        rounding = self.oracle.eps * (abs(state.value) + variation)
        return 10 * (self.tol * min(self.scale(state), size or math.inf) + rounding)

    @staticmethod
    def _variation(state: BundleState) -> float:
        slope = math.sqrt(state.cuts.gram[state.cuts.centre, state.cuts.centre])
        return slope * (state.reach + state.travel)

    # Cuts

    def confine(self, point: Tensor) -> Tensor:
        """The nearest point that the bounds, the term and the variables' dtypes allow."""
        return self.oracle.confine(point) if self.term is None else self.term.nearest(point)

    def rise(self, state: BundleState, point: Tensor) -> float:
        """The term's change from the centre."""
        return 0.0 if self.term is None else self.term.value(point) - self.term.value(state.x)

    def try_candidate(
        self, state: BundleState, candidate: Candidate, step: float, stretch: float = 1.0
    ) -> Trial:
        """One call, `stretch` of the way to a candidate."""
        point, predicted = candidate.point, stretch * candidate.predicted
        if point is not None:  # the map's own output, with its exact zeros
            return Trial(point, self.oracle.evaluate(point), step, predicted)
        point = torch.add(state.x, self.move(state, candidate), alpha=stretch)
        return self.trial(state, point, step, predicted)

    def trial(
        self, state: BundleState, point: Tensor, step: float, predicted: float = math.inf
    ) -> Trial:
        """One call at the nearest allowed point; two if f is not finite on a bound."""
        point = self.confine(point)
        sample = self.oracle.evaluate(point)
        if not sample.finite and self.box is not None:
            inner = self.space.short_of_bounds(state.x, point, self.box)
            if inner is not None:
                point, sample = inner, self.oracle.evaluate(inner)
        return Trial(point, sample, step, predicted)

    def add(self, state: BundleState, trial: Trial) -> None:
        """Add a trial's cut, and fill in the trial. One read by the host."""
        cuts, sample, rank = state.cuts, trial.sample, state.shape.rank
        if not sample.finite:
            return
        bound = self.options.lower_bound
        if bound is not None and sample.value < bound - 100 * self.oracle.eps * abs(bound):
            raise ValueError(f"The loss {sample.value:g} is below lower_bound={bound:g}.")
        move, gradient = trial.point - state.x, sample.gradient
        sums = [cuts.live @ gradient, torch.stack([gradient.dot(move), move.dot(move)])]
        read = self.space.read(torch.cat([*sums, state.shape.live @ gradient] if rank else sums))
        products, (slope, square), in_basis = np.split(read, [cuts.count, cuts.count + 2])
        slope += self.rise(state, trial.point)
        error, distance = state.value - sample.value + slope, math.sqrt(square)
        if not np.isfinite(read).all() or error > 1e12 * self.scale(state) + 1e12 * abs(
            state.value
        ):
            return  # such a cut says nothing near the centre, and would swamp the Gram matrix
        index = cuts.add(gradient, products, sample.gradient_norm**2, error, distance)
        cuts.in_basis[index, :rank] = in_basis
        self.notice_concavity(state)
        trial.slope, trial.index, trial.error = float(slope), index, self.errors(state)[index]

    def notice_concavity(self, state: BundleState) -> None:
        """A cut above the function at the centre, beyond rounding, disproves convexity."""
        cuts, count = state.cuts, state.cuts.count
        errors, distances = cuts.errors[:count], cuts.distances[:count]
        if errors.min() >= 0:
            return
        slopes = np.sqrt(cuts.gram.diagonal()[:count])
        sizes = abs(state.value) + slopes * (distances + state.reach + state.travel)
        proven = (errors < -20 * self.oracle.eps * (sizes + self.scale(state))) & (distances > 0)
        if proven.any():
            state.convex = False
            bends = -2 * errors[proven] / distances[proven] ** 2
            state.curvature = max(state.curvature, float(bends.max()))

    def errors(self, state: BundleState, *, distrust: bool = False) -> np.ndarray:
        """The cuts' errors. Without convexity a distant cut is distrusted, however exact."""
        cuts = state.cuts
        errors = np.abs(cuts.errors[: cuts.count])
        if state.convex and not distrust:
            return errors
        locality = max(state.curvature, _LOCALITY / (self.mean_step(state) or state.step))
        return np.maximum(errors, locality * cuts.distances[: cuts.count] ** 2)

    @staticmethod
    def mean_step(state: BundleState) -> float:
        """The single proximal step that would have made the whole run's progress."""
        decrease = state.first_value - state.value
        return state.travel**2 / decrease if decrease > 0 else 0.0

    # Candidates

    def solve(
        self,
        state: BundleState,
        step: float,
        *,
        floor: float | None,
        start: np.ndarray,
        errors: np.ndarray | None = None,
        centre: Tensor | None = None,
        euclidean: bool = False,
    ) -> Candidate:
        cuts, count = state.cuts, state.cuts.count
        errors = self.errors(state) if errors is None else errors
        centre = state.x if centre is None else centre
        constraint: InBox | WithProx | None = None
        if self.term is not None:
            constraint = WithProx(self.space, cuts, step, self.term, centre)
        elif self.box is not None:
            constraint = InBox(self.space, cuts, step, (self.box[0] - centre, self.box[1] - centre))
        if constraint is not None:
            return constrained_candidate(constraint, errors, floor, start[:count])
        gram = cuts.gram[:count, :count]
        if not euclidean:
            gram = state.shape.gram(self.space, gram, cuts.in_basis[:count])
        return free_candidate(gram, step, errors, floor, start[:count])

    def known_floor(self, state: BundleState) -> float | None:
        bound = self.options.lower_bound
        return None if bound is None else max(0.0, state.value - bound)

    def propose(self, state: BundleState, step: float) -> Candidate:
        """The candidate for the metric's scale `step`, under the safeguard if that is on."""
        floor = self.known_floor(state)
        if (self.options.safeguard or self.options.degenerate) and state.last_decrease > 0:
            guard = state.last_decrease / self.options.descent_fraction
            floor = guard if floor is None else min(floor, guard)
        candidate = self.solve(state, step, floor=floor, start=state.cuts.weights)
        # With a zero metric, Remark 2.2 wants the model's nearest minimiser. The model is
        # polyhedral, so every large enough step gives exactly that.
        for _ in range(8 if state.degenerate else 0):
            if candidate.q <= 1e-4 * candidate.predicted:
                break
            candidate = self.solve(state, 10 * candidate.step, floor=floor, start=candidate.weights)
        state.cuts.weights[: len(candidate.weights)] = candidate.weights
        return candidate

    def slope(self, state: BundleState, candidate: Candidate) -> Tensor:
        """The aggregate slope, which is the gradient of the model's envelope."""
        if candidate.move is not None:
            return candidate.move / -candidate.step
        return state.cuts.combine(self.space, candidate.weights)

    def move(self, state: BundleState, candidate: Candidate) -> Tensor:
        if candidate.move is not None:
            return candidate.move
        return state.shape.apply(self.space, self.slope(state, candidate)).mul_(-candidate.step)

    # The optimality test

    def test(self, state: BundleState) -> Candidate:
        """Set the residual: the model's predicted decrease for a step far longer than any taken.

        The step in use may have shrunk for reasons that have nothing to do with optimality, so the
        test takes its own, in the Euclidean metric and without the safeguard.
        """
        natural = state.reach / (state.first_slope or 1.0)
        step = _TEST_STEP * (max(state.longest_step, self.mean_step(state)) or natural)
        candidate = self.solve(
            state, step, floor=self.known_floor(state), start=state.test_weights, euclidean=True
        )
        state.test_weights[:] = 0
        state.test_weights[: state.cuts.count] = candidate.weights
        scale = self.scale(state)
        if candidate.predicted <= self.tol * scale:  # the Gram matrix may have rounded q away
            candidate.q = step * self.space.norm(self.slope(state, candidate)) ** 2
        state.residual = candidate.predicted / scale
        return candidate
