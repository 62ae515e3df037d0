"""The bookkeeping of one search (Algorithm 6.4): its bracket, and each trial's step size."""

import math

import numpy as np

from torchprox.bundle.model import Model, Trial
from torchprox.bundle.state import BundleState
from torchprox.bundle.stopping import measure_residual
from torchprox.bundle.subproblem import Candidate
from torchprox.core.rounding import SUM_EPSILONS

_MAX_TRIALS = 30  # enough to shorten a step by a factor of 1e30
_EXTRAPOLATION = 4.0  # the usual factor of Wolfe searches
_MIN_SHRINK, _MAX_SHRINK = 0.1, 0.5  # the usual limits on a backtracking step
_MIN_STEP_SIZE = 1e-200  # keeps it from reaching zero where every trial is NaN
_FIRST_ERROR_FRACTION = 10.0  # m'' at first. With 1, each new kink shrinks the step and runs creep
_ERROR_FRACTION = 1.0  # m'' from then on. With 3, null steps go on for ever on chained problems
_CUT_OFF_FRACTION = 0.5  # of the predicted decrease, which a null step's cut must remove
_STUCK_NULL_STEPS = 3  # in a row. Blaming rounding any sooner makes badly scaled runs creep
_HARD_NULL_STEPS = 60  # most runs end sooner, and large ones are quicker without a longer aim
_FULL_FRACTION = 0.75  # of the bundle. With more cuts active, it cannot model a longer step


class Search:
    """Tries step sizes for one centre and one metric.

    Attributes:
        step_size: That of the next trial, which is the paper's t times the state's.
        lower: The paper's t_L: the longest that was too short. `upper` is t_R.
        best: The trial to descend to, once one has passed the descent test.
    """

    def __init__(self, model: Model, state: BundleState) -> None:
        self._model, self._state, self._kind = model, state, model.options.search
        aim = _longer_aim(model, state)
        self._first = aim or _first_candidate(model, state)
        self._aim_step_size = aim.step_size if aim else 0.0
        self._adjusts = self._kind != "none" and not state.degenerate
        self._trials_left, self._improved, self._fraction = _MAX_TRIALS, False, 1.0
        self.step_size, self.lower, self.upper = state.step_size, 0.0, math.inf
        self.best: Trial | None = None

    @property
    def running(self) -> bool:
        out_of_calls = self.best is not None and self._model.oracle.meter.spent
        return self._trials_left > 0 and not out_of_calls

    def next_trial(self) -> Trial:
        """Evaluate the candidate for the present step size, and add its cut to the model."""
        model, state, candidate = self._model, self._state, self._first
        if self.best is not None:  # a later cut may displace its own, so that must be added again
            self.best.index, self.best.weights = -1, None
        if self._kind == "line":
            self._fraction = self.step_size / state.step_size
        elif self.step_size < self._aim_step_size:
            self._fraction = self.step_size / self._aim_step_size
        elif self._trials_left < _MAX_TRIALS:
            candidate, self._fraction = model.propose(state, self.step_size), 1.0
        trial = model.try_candidate(state, candidate, self.step_size, self._fraction)
        model.add_cut(state, trial)
        self._trials_left -= 1
        state.calls_without_progress += 1
        return trial

    def remember(self, trial: Trial) -> None:
        """Note a trial that passed the descent test. The paper takes the last; we, the lowest."""
        self._improved = self.best is None or trial.is_below(self.best.sample.value)
        if self._improved or self._kind == "bracketed":
            self.best = trial

    def allows_null_step(self, trial: Trial) -> bool:
        """Test (30): whether the trial's cut is accurate enough at the centre to be of use."""
        options = self._model.options
        adaptive = _ERROR_FRACTION if self._state.recent_null_steps else _FIRST_ERROR_FRACTION
        accurate = trial.error <= (options.error_fraction or adaptive) * trial.nominal
        # Convexity implies this. Without it, the same candidate would come back again and again.
        height = trial.slope - self._fraction * trial.error
        cuts_off = height >= -max(_CUT_OFF_FRACTION, options.descent_fraction) * trial.predicted
        return cuts_off and (accurate or not self._adjusts)

    def lengthen(self) -> None:
        """The trial descended, and f was still falling steeply there."""
        self.lower = self.step_size
        if self.upper < math.inf:
            self._bisect()
        elif self._adjusts and self._improved:  # else the candidate may have stopped moving
            self.step_size *= _EXTRAPOLATION
        else:
            self._trials_left = 0

    def shorten(self, trial: Trial) -> None:
        """The trial neither descended nor allowed a null step."""
        self.upper = self.step_size
        if self.lower > 0:
            self._bisect()
            return
        self._state.recent_null_steps, self._state.degenerate = 0, False
        # Minimise the parabola that starts with the predicted slope and passes through the trial.
        shortfall = trial.predicted - (self._state.value - trial.sample.value)
        factor = 0.5 * trial.predicted / shortfall if shortfall > 0 else _MAX_SHRINK
        self.step_size *= (
            min(max(factor, _MIN_SHRINK), _MAX_SHRINK) if trial.usable else _MIN_SHRINK
        )

    def _bisect(self) -> None:
        """The default search takes its best trial instead, which costs fewer calls."""
        if self._kind == "bracketed":
            self.step_size = math.sqrt(self.lower) * math.sqrt(self.upper)
        else:
            self._trials_left = 0

    def null_step(self) -> None:
        """The paper's next search starts from t = 1 again. Ours goes on from the last t."""
        state = self._state
        state.null_steps += 1
        if self.running:  # it ended by test (30)
            state.recent_null_steps += 1
        if self._kind != "bracketed" or not self.running:
            state.step_size = max(self.step_size, _MIN_STEP_SIZE)


def _first_candidate(model: Model, state: BundleState) -> Candidate:
    """The candidate for the state's step size, which is first changed if it cannot work."""
    negligible = model.negligible(state)
    candidate = model.propose(state, state.step_size)
    # With too long a step, rounding hides the decrease, and null steps would never shorten it.
    stuck = state.recent_null_steps >= _STUCK_NULL_STEPS
    while stuck and _gram_rounding(model, state, candidate) > max(candidate.predicted, negligible):
        state.step_size *= _MIN_SHRINK
        candidate = model.propose(state, state.step_size)
    if candidate.predicted > negligible:
        return candidate
    # Either the centre is optimal, or the step is too short to make progress.
    longest = measure_residual(model, state).step_size
    state.last_decrease = 0.0  # lifts the safeguard
    while candidate.predicted <= negligible and state.residual > model.tol:
        if state.step_size >= longest:
            break
        state.step_size *= _EXTRAPOLATION
        candidate = model.propose(state, state.step_size)
    return candidate


def _gram_rounding(model: Model, state: BundleState, candidate: Candidate) -> float:
    """What the Gram matrix's rounding may do to a predicted decrease."""
    norms = np.sqrt(state.cuts.gram.diagonal()[: len(candidate.weights)])
    terms = candidate.step_size * float(candidate.weights @ norms) ** 2
    return SUM_EPSILONS * model.space.eps * terms


def _longer_aim(model: Model, state: BundleState) -> Candidate | None:
    """In a hard run whose step size has shrunk, the candidate for the run's mean step size.

    Steep kinks, such as a penalty's, cut every step short. A short step's candidate sees only the
    nearest of them, so the run would creep. A long step's candidate runs along all that are known,
    and a point part of the way to it is a far better trial.
    """
    options, weights = model.options, state.cuts.weights
    if (
        state.null_steps < _HARD_NULL_STEPS
        or state.mean_step_size <= state.step_size
        or np.count_nonzero(weights) >= _FULL_FRACTION * len(weights)
        or (options.metric, options.search) != ("scalar", "curved")
        or state.degenerate
        or model.term is not None  # part of the way is no output of the map
    ):
        return None
    candidate = model.propose(state, state.mean_step_size)
    return candidate if candidate.predicted > model.negligible(state) else None
