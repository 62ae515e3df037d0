"""One search for a descent step or a null step: Algorithm 6.4, a line search, or a single trial."""

from torchprox.bundle.candidate import Candidate
from torchprox.bundle.model import Model, Trial
from torchprox.bundle.state import BundleState

_MAX_TRIALS = 30
_EXTRAPOLATION = 4.0


def search(model: Model, state: BundleState, first: Candidate) -> Trial | None:
    """Return the trial to descend to, or None after a null step. Every trial's cut is kept.

    A `first` candidate whose step is longer than the state's gives the direction for shorter ones.
    """
    options = model.options
    searches = options.search != "none" and not state.degenerate
    plain = options.search != "line" and first.move is None and not state.shape.rank
    far = first.step if first.step > state.step and not state.degenerate else 0.0
    candidate = first
    length, shrunk, best = 1.0, False, None
    for _ in range(_MAX_TRIALS):
        stretch = length if options.search == "line" else 1.0
        if candidate is first and far:
            stretch = length * state.step / far
        nominal, predicted = stretch * candidate.nominal, stretch * candidate.predicted
        trial = model.try_candidate(state, candidate, length * state.step, stretch)
        model.add(state, trial)
        state.fruitless += 1
        displaced = candidate.weights[trial.index : trial.index + 1].any()
        if plain and stretch == 1 and not (displaced or state.degenerate):
            trial.weights = candidate.weights
        decrease = state.value - trial.sample.value

        if trial.index < 0:
            factor = 0.1
        elif decrease > 0 and decrease >= options.descent_fraction * nominal:
            if best is not None and trial.sample.value >= best.sample.value:
                break
            if shrunk or not searches or trial.slope >= -options.slope_fraction * nominal:
                return trial
            best, factor = trial, _EXTRAPOLATION
        else:
            # Test (30), lenient at first. Errors within the last decrease pass too; otherwise many
            # small kinks shrink the step until the run creeps.
            leniency = 1 if state.recent_nulls else 10
            near = trial.error <= max(leniency * nominal, state.last_decrease)
            cuts_off = trial.slope / stretch - trial.error >= -0.5 * candidate.predicted
            if best is None and (near or not searches) and cuts_off:
                state.recent_nulls += 1
                break
            fit = 0.5 * predicted / (predicted - decrease) if predicted > decrease else 0.5
            factor = min(max(fit, 0.1), 0.5)

        if best is not None and (factor < 1 or model.oracle.meter.spent):
            break
        if factor < 1:
            shrunk, state.recent_nulls, state.degenerate = True, 0, False
        length *= factor
        del trial  # long vectors are dear
        straight = options.search == "line" or (candidate is first and length * state.step < far)
        candidate = first if straight else model.propose(state, length * state.step)

    if best is None:
        state.step = max(state.step * length, 1e-200)
        return None
    best.weights, best.index = None, -1  # later cuts may have displaced its own
    return best
