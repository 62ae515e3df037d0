"""The iteration (Algorithms 6.3 and 6.4), and how a run starts and ends."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.bundle import stopping
from torchprox.bundle.cuts import Cuts, default_size
from torchprox.bundle.metric import Matrix, default_memory, update_scalar
from torchprox.bundle.model import Model, Trial
from torchprox.bundle.options import BundleOptions
from torchprox.bundle.search import Search
from torchprox.bundle.state import BundleState
from torchprox.core.method import Method
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.result import RAN_AWAY, Record, Status
from torchprox.core.space import Box
from torchprox.core.verdict import confirm
from torchprox.prox.term import CompositeOracle, Term

_MAX_NULL_STEPS = 30  # in one iteration, so that callbacks and the test for a stall get a turn
_GOOD_PREDICTION = 0.7  # of the predicted decrease, as in trust regions; then the step size doubles
_NO_CURVATURE = 1e-10  # of the subgradient: a change this small is rounding
_MAX_CARRY_OVER = 100.0  # either way from a fresh step size, in case a new loss has another scale


def iterate(model: Model, state: BundleState) -> None:
    """Make null steps until a search finds a descent step, then take it.

    With `search="none"` on a convex f, each search has a single trial, and this is Algorithm 3.1.
    """
    options = model.options
    for _ in range(_MAX_NULL_STEPS):
        search = Search(model, state)  # Step 0: t = 1, t_L = 0, t_R = inf
        if state.residual <= model.tol:
            return
        while search.running:
            # Step 1: evaluate the candidate (10), and add its cut to the model.
            trial = search.next_trial()
            decrease = state.value - trial.sample.value if trial.usable else -math.inf
            # Step 2: the descent test (2).
            if decrease > 0 and decrease >= options.descent_fraction * trial.nominal:
                search.remember(trial)
                # Step 3: test (29), which keeps the next metric positive definite.
                if trial.slope >= -options.slope_fraction * trial.nominal:
                    break
                search.lengthen()
            # Step 4: test (30), which decides between a null step and a shorter step.
            elif search.lower == 0 and search.allows_null_step(trial):
                break
            else:
                search.shorten(trial)
            del trial  # frees two long vectors before the next call
        if search.best is not None:
            descend(model, state, search.best)
            return
        search.null_step()


def descend(model: Model, state: BundleState, trial: Trial) -> None:
    """Step 2 of Algorithm 6.3: move the centre to the trial, and update the metric."""
    space, options, cuts = model.space, model.options, state.cuts
    if not trial.usable:
        model.add_cut(state, trial)
    decrease, move = state.value - trial.sample.value, state.scaled(trial.point - state.x)
    state.step_size = trial.step_size  # it is M / t that is updated

    # The quasi-Newton pair (u, v) of section 4.1, with s = u - W v.
    if options.pair == "reversal":
        s, v = move, trial.sample.gradient - cuts.subgradients[cuts.centre]  # (19)
    else:
        v = model.envelope_gradient_change(state, trial, move)
        s = move - state.step_size * state.matrix.apply(space, v)

    # The new centre. All the sums go to the host in one read.
    products = model.products_from_gram(state, trial)
    offset = state.scaled(trial.point - state.origin)
    sums = torch.stack([v.dot(s), v.dot(v), move.dot(move), offset.dot(offset)])
    read = space.read(sums if products is not None else torch.cat([sums, cuts.live @ move]))
    vs, vv, move_square, offset_square = read[: len(sums)].tolist()
    if products is None:
        products = read[len(sums) :] + model.term_change(state, trial.point)
    cuts.recentre(trial.index, -decrease, products, math.sqrt(move_square))
    state.x, state.value, state.distance = trial.point, trial.sample.value, math.sqrt(offset_square)
    state.longest_step_size = max(state.longest_step_size, move_square / decrease)
    state.last_decrease, state.recent_null_steps = decrease, 0
    model.detect_concavity(state)

    if options.metric != "fixed":
        _update_metric(model, state, trial.sample, s, v, vs, vv)
        # The updates alone lengthen the step too slowly on smooth stretches.
        if options.search in ("curved", "line") and decrease > _GOOD_PREDICTION * trial.predicted:
            state.step_size *= 2


def _update_metric(
    model: Model, state: BundleState, sample: Sample, s: Tensor, v: Tensor, vs: float, vv: float
) -> None:
    """Section 4.2. Where no curvature was seen the metric stays, unless it may degenerate."""
    space, options, cuts, matrix = model.space, model.options, state.cuts, state.matrix
    if vv <= (_NO_CURVATURE * sample.gradient_norm) ** 2:
        if options.degenerate and options.metric == "scalar":
            state.degenerate = True
        elif options.degenerate and options.metric == "bfgs":
            state.step_size *= matrix.degenerate_along(space, s)
    elif vs <= 0 and options.pair == "reversal":  # f is not convex, or test (29) was not made
        return
    elif options.metric == "scalar":
        state.step_size = update_scalar(state.step_size, max(0.0, vs), vv)
    else:
        if options.metric == "shor" and options.dilation_vector == "gradient":
            v = sample.gradient
        s = s / state.step_size
        state.step_size *= matrix.update(space, options.metric, s, v, options.dilation)
    if matrix.rank:
        cuts.in_basis[: cuts.count, : matrix.rank] = space.read(cuts.live @ matrix.live.T)


class BundleMethod(Method[BundleState]):
    """Runs `iterate`, and decides after each iteration whether the run is over."""

    def __init__(
        self, oracle: Oracle, options: BundleOptions, box: Box | None, term: Term | None = None
    ) -> None:
        super().__init__(oracle.space, oracle.meter)
        if box is not None and options.is_matrix:
            raise ValueError("bounds need metric='scalar' or metric='fixed'.")
        if term is not None:
            _check_prox(options, term)
            oracle, box = CompositeOracle(oracle, term), None  # the term has the box
        self.options, self.model = options, Model(oracle, options, box, term)

    def init(self, x: Tensor) -> BundleState:
        space, options = self.space, self.options
        size = options.bundle_size or default_size(space.size)
        memory = min(space.size, options.memory or default_memory(space.size)) * options.is_matrix
        return BundleState(
            x=x,
            origin=x,
            scales=space.zeros().add_(1),
            cuts=Cuts.allocate(space, size, memory),
            matrix=Matrix.allocate(space, memory),
            test_weights=np.zeros(size),
            convex=options.convex,
        )

    def start(self, state: BundleState) -> None:
        if not state.cuts.count:
            state.x = self.model.confine(state.x)
        sample = self.model.sample(state, state.x)
        if not sample.finite:
            state.value, state.residual, state.status = sample.value, math.inf, Status.NON_FINITE
            state.cuts.clear()
        elif not state.cuts.count or not self._repeats(state, sample):
            self._start_model(state, sample)

    def _repeats(self, state: BundleState, sample: Sample) -> bool:
        """Whether a new sample at the centre agrees with the stored one."""
        subgradient = state.cuts.subgradients[state.cuts.centre]
        return state.steadiness.repeats(self.model.oracle, sample, state.value, subgradient)

    def _start_model(self, state: BundleState, sample: Sample) -> None:
        """Begin the model of a new objective, from its sample at the centre."""
        norm = self.space.norm(state.scaled(state.x))
        fresh = max(1.0, norm) / (sample.gradient_norm or 1.0)
        if state.step_size:
            shortest, longest = fresh / _MAX_CARRY_OVER, fresh * _MAX_CARRY_OVER
            state.step_size = min(max(state.step_size, shortest), longest)
        else:
            state.step_size = self.options.initial_step or fresh
        state.origin, state.first_norm = state.x, norm or 1.0
        state.value = state.first_value = state.value_at_progress = sample.value
        state.first_gradient_norm = sample.gradient_norm
        state.distance = state.longest_step_size = state.last_decrease = state.concavity = 0.0
        state.residual_at_progress = state.value_at_rescaling = math.inf
        state.status, state.calls_without_progress = Status.RUNNING, 0
        state.convex, state.degenerate = self.options.convex, False
        state.cuts.clear()
        state.test_weights[:] = 0
        self.model.add_cut(state, Trial(state.x, sample))
        stopping.measure_residual(self.model, state)

    def step(self, state: BundleState) -> None:
        """One iteration, then the optimality test, the checks on it, and the status."""
        model = self.model
        if state.residual > model.tol:
            self._iterate(state)
        certificate, was_convex = stopping.measure_residual(model, state), state.convex
        if state.residual <= model.tol:
            if lower := stopping.find_counterexample(model, state, certificate):
                if not lower.sample.finite:
                    state.status = Status.STALLED
                    return
                descend(model, state, lower)
                stopping.measure_residual(model, state)
                return
            if state.convex != was_convex:
                stopping.measure_residual(model, state)

        if state.residual <= model.tol:
            confirm(
                state, state.steadiness, lambda: self._repeats(state, model.sample(state, state.x))
            )
        elif stopping.is_unbounded(model, state):
            state.status = Status.UNBOUNDED
        else:
            state.status = stopping.track_progress(model, state)
        if state.status in (Status.STALLED, Status.PRECISION_LIMIT) and state.steadiness.trusted:
            self._restart_rescaled(state)

    def _iterate(self, state: BundleState) -> None:
        iterate(self.model, state)

    def offer(self, state: BundleState, x: Tensor) -> None:
        """Move the centre to a point found by other means, if it is lower."""
        trial = self.model.try_point(state, x, state.step_size)
        self.model.add_cut(state, trial)
        if trial.usable and trial.is_below(state.value):
            descend(self.model, state, trial)
            stopping.measure_residual(self.model, state)

    def _restart_rescaled(self, state: BundleState) -> None:
        """Begin a stalled run again in variables that are equally steep.

        Slopes that differ by more than the root of the precision are lost in the Gram matrix.
        """
        model, options = self.model, self.options
        if options.metric == "fixed" or options.search == "exact" or model.term is not None:
            return
        gain = state.value_at_rescaling - state.value  # infinite before the first rescaling
        if self.meter.spent or gain < stopping.clear_decrease(model, state):
            return
        factors = stopping.balancing_scales(self.space, state)
        if self.space.max_abs(factors) == 1:
            return
        origin, first_value, convex = state.origin, state.first_value, state.convex
        state.scales, state.rescaled = state.scales * factors, True
        state.status, state.step_size, state.matrix.rank = Status.RUNNING, 0.0, 0
        state.cuts.clear()
        self.start(state)
        # The progress so far still says what the tolerance is relative to.
        state.origin, state.first_value, state.convex = origin, first_value, convex
        state.distance = self.space.norm(state.scaled(state.x - origin))
        state.value_at_rescaling = state.value

    def scalars(self, state: BundleState) -> Record:
        return {
            "step_size": state.step_size,
            "active_cuts": int(np.count_nonzero(state.cuts.weights)),
            "null_steps": state.null_steps,
            "convex": state.convex,
        }

    def extras(self, state: BundleState) -> dict[str, Any]:
        info: dict[str, Any] = {"convex": state.convex}
        if state.cuts.count:
            certificate = stopping.measure_residual(self.model, state)
            subgradient = self.model.aggregate(state, certificate) / state.scales
            info |= {"subgradient": self.space.to_user(subgradient), "epsilon": certificate.error}
        return {"info": info}

    def tolerance(self, state: BundleState) -> float:
        return self.model.tol

    def explain(self, state: BundleState) -> str:
        message = super().explain(state)
        settled = state.status in (Status.UNBOUNDED, Status.CONVERGED)
        if stopping.ran_away(self.model, state) and not settled:
            message += RAN_AWAY
        if self.options.convex and not state.convex:
            message += (
                " A cut proved the function nonconvex, so the run switched to convex=False: the "
                "test is one of stationarity, not of global optimality."
            )
        return message


def _check_prox(options: BundleOptions, term: Term) -> None:
    if not term.valued:
        raise ValueError(
            "The bundle method compares values of the whole objective, so a map that is no "
            "projection needs a method value(x) for its function."
        )
    floored = options.lower_bound is not None or options.safeguard or options.degenerate
    plain = options.search not in ("line", "exact") and options.pair == "reversal"
    if options.is_matrix or floored or not plain:
        raise ValueError(
            "prox needs metric='scalar' or 'fixed', search='curved', 'bracketed' or 'none', and "
            "the defaults of pair, lower_bound, safeguard and degenerate."
        )
