"""Algorithms 3.1 and 6.3. One iteration makes null steps until it finds a descent step."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchprox.bundle import cuts, metric
from torchprox.bundle.audit import audit
from torchprox.bundle.candidate import Candidate
from torchprox.bundle.descent import descend
from torchprox.bundle.model import Model, Trial
from torchprox.bundle.options import BundleOptions
from torchprox.bundle.search import search
from torchprox.bundle.state import BundleState
from torchprox.bundle.units import UnitOracle, balancing_units
from torchprox.core.method import Method
from torchprox.core.oracle import Oracle, Sample
from torchprox.core.prox_term import CompositeOracle, ProxTerm
from torchprox.core.result import RAN_AWAY, Record, Status
from torchprox.core.steadiness import same_sample
from torchprox.core.verdict import confirm, falls_without_limit

_MAX_NULL_STEPS = 30
_PATIENCE = 60
_HARD_NULL_STEPS = 60  # most runs end sooner, and are quickest with the plain curved search
_CROWDED = 0.75  # with this share of its cuts active, a bundle cannot model a longer step
_IMBALANCE = 16  # smaller differences between slopes do no harm


def _check_prox(options: BundleOptions, term: ProxTerm) -> None:
    if not term.valued:
        raise ValueError(
            "The bundle method compares values of the whole objective, so a map that is no "
            "projection needs a method value(x) for its function."
        )
    floored = options.lower_bound is not None or options.safeguard or options.degenerate
    plain = options.search in ("curved", "none") and options.pair == "reversal"
    if options.is_matrix or floored or not plain:
        raise ValueError(
            "prox needs metric='scalar' or 'fixed', search='curved' or 'none', and the defaults "
            "of pair, lower_bound, safeguard and degenerate."
        )


class BundleMethod(Method[BundleState]):
    def __init__(
        self,
        oracle: Oracle,
        options: BundleOptions,
        box: tuple[Tensor, Tensor] | None,
        term: ProxTerm | None = None,
    ) -> None:
        super().__init__(oracle.space, oracle.meter)
        if box is not None and options.is_matrix:
            raise ValueError("bounds need metric='scalar' or metric='fixed'.")
        if term is not None:
            _check_prox(options, term)
            oracle, box = CompositeOracle(oracle, term), None  # the term has the box
        self.oracle, self.options = UnitOracle(oracle, box), options
        self.model = Model(self.oracle, options, term)

    def init(self, x: Tensor) -> BundleState:
        space, options = self.space, self.options
        size = options.bundle_size or cuts.default_size(space.size)
        memory = min(space.size, options.memory or metric.default_memory(space.size))
        memory *= options.is_matrix
        return BundleState(
            x=x,
            units=space.zeros().add_(1),
            origin=x,
            cuts=cuts.Cuts.allocate(space, size, memory),
            shape=metric.Shape.allocate(space, memory),
            test_weights=np.zeros(size),
            convex=options.convex,
        )

    def start(self, state: BundleState) -> None:
        with self.oracle.applied(state):
            self._start(state)

    def _start(self, state: BundleState) -> None:
        if not state.cuts.count:
            state.x = self.model.confine(state.x)
        sample = self.oracle.evaluate(state.x)
        if not sample.finite:
            state.value, state.residual, state.status = sample.value, math.inf, Status.NON_FINITE
            state.cuts.clear()
        elif not state.cuts.count or not self._repeats(state, sample):
            self._begin(state, sample)

    def _repeats(self, state: BundleState, sample: Sample) -> bool:
        same = same_sample(self.oracle, sample, state.value, state.cuts.slopes[state.cuts.centre])
        state.steadiness.observe(same=same, flat=sample.gradient_norm == 0)
        return same

    def _begin(self, state: BundleState, sample: Sample) -> None:
        """Start the model of a new objective from its sample at the centre."""
        size = self.space.norm(state.x)
        natural = max(1.0, size) / (sample.gradient_norm or 1.0)
        # A step that shrank for the last objective must not freeze the run on this one.
        kept = state.step and min(max(state.step, 1e-2 * natural), 1e2 * natural)
        state.step = kept or self.options.initial_step or natural
        state.origin, state.reach, state.first_slope = state.x, size or 1.0, sample.gradient_norm
        state.value = state.first_value = state.marked_value = sample.value
        state.travel = state.longest_step = state.last_decrease = state.curvature = 0.0
        state.status, state.marked_residual, state.fruitless = Status.RUNNING, math.inf, 0
        state.convex, state.degenerate, state.rescaled_at = self.options.convex, False, math.inf
        state.cuts.clear()
        state.test_weights[:] = 0
        self.model.add(state, Trial(state.x, sample))
        self.model.test(state)

    def step(self, state: BundleState) -> None:
        with self.oracle.applied(state):
            self._step(state)
            if (
                state.status in (Status.STALLED, Status.PRECISION_LIMIT)
                and state.steadiness.trusted
            ):
                self._rescale(state)

    def offer(self, state: BundleState, x: Tensor) -> None:
        """Move the centre to a point found by other means, if it is lower."""
        with self.oracle.applied(state):
            trial = self.model.trial(state, x / state.units, state.step)
            self.model.add(state, trial)
            if trial.index >= 0 and trial.sample.value < state.value:
                descend(self.model, state, trial)
                self.model.test(state)

    def _rescale(self, state: BundleState) -> None:
        """Begin again in balanced units, if unequal slopes may be what stopped the run."""
        fixed = self.options.metric == "fixed" or self.options.search == "exact"
        if (
            fixed
            or self.model.term is not None
            or self.meter.spent
            or state.value > state.rescaled_at - self.model.clear_gain(state)
        ):
            return
        factors = balancing_units(self.space, state)
        if self.space.max_abs(factors) < _IMBALANCE:
            return
        origin, first_value, convex = state.origin / factors, state.first_value, state.convex
        self.oracle.rescale(state, factors)
        state.cuts.clear()
        state.status, state.step, state.shape.rank = Status.RUNNING, 0.0, 0
        self._start(state)
        # The progress so far still says what the tolerance is relative to.
        state.origin, state.first_value, state.rescaled_at = origin, first_value, state.value
        state.travel, state.convex = self.space.norm(state.x - origin), convex

    def _step(self, state: BundleState) -> None:
        model = self.model
        for _ in range(_MAX_NULL_STEPS):
            if state.residual <= model.tol:
                break
            candidate = self._propose(state)
            if state.residual <= model.tol:
                break
            trial = self._search(state, candidate)
            if trial is not None:
                descend(model, state, trial)
                break
            state.null_steps += 1
        certificate, convex = model.test(state), state.convex
        if state.residual <= model.tol:
            if (trial := audit(model, state, certificate)) is not None:
                descend(model, state, trial)
            if trial is not None or state.convex != convex:
                model.test(state)
            if trial is not None and state.residual <= model.tol:
                return  # the new centre has yet to be audited
        self._judge(state)

    def _search(self, state: BundleState, candidate: Candidate) -> Trial | None:
        return search(self.model, state, candidate)

    def _propose(self, state: BundleState) -> Candidate:
        """A negligible predicted decrease means either optimality, or a step to be lengthened.

        One that rounding drowns means a step too long, which null steps alone would never shorten.
        """
        model = self.model
        negligible = max(model.tol * model.scale(state), model.noise(state))
        if far := self._far_step(state):
            candidate = model.propose(state, far)
            if candidate.predicted > max(negligible, model.blur(state, candidate)):
                return candidate
        candidate = model.propose(state, state.step)
        stuck = state.recent_nulls > 2
        while stuck and model.blur(state, candidate) > max(candidate.predicted, negligible):
            state.step /= 10
            candidate = model.propose(state, state.step)
        if candidate.predicted <= negligible:
            longest = model.test(state).step
            state.last_decrease = 0.0  # lifts the safeguard
            while (
                candidate.predicted <= negligible
                and state.residual > model.tol
                and state.step < longest
            ):
                state.step *= math.sqrt(10)
                candidate = model.propose(state, state.step)
        return candidate

    def _far_step(self, state: BundleState) -> float:
        """The run's mean step, if the present one has shrunk below it in a hard run; else 0.

        Steep kinks, such as a penalty's, cut every step short. A short step's candidate sees only
        the nearest of them, so the run would creep. A long step's candidate runs along all that
        are known, and part of the way to it is a far better trial.
        """
        options, weights = self.options, state.cuts.weights
        applies = options.metric == "scalar" and options.search == "curved" and not state.degenerate
        applies &= self.model.term is None  # part of the way is no output of the map
        crowded = np.count_nonzero(weights) >= _CROWDED * len(weights)
        if not applies or crowded or state.null_steps < _HARD_NULL_STEPS:
            return 0.0
        mean = self.model.mean_step(state)
        return mean if mean > state.step else 0.0

    def _judge(self, state: BundleState) -> None:
        model = self.model
        if state.residual <= model.tol:
            confirm(
                state, state.steadiness, lambda: self._repeats(state, self.oracle.evaluate(state.x))
            )
            return
        first_decrease = state.first_slope * max(1.0, state.reach)
        if (
            state.travel > self.space.horizon * max(1.0, state.reach)
            or state.value < state.first_value - self.space.horizon * first_decrease
        ) and falls_without_limit(
            self.oracle, state, state.x - state.origin, max(1.0, state.reach), model.confine
        ):
            state.status = Status.UNBOUNDED
            return
        useful = max(0.1 * model.tol * model.scale(state), model.noise(state))
        if (
            state.value < state.marked_value - useful
            or state.residual < 0.9 * state.marked_residual
        ):
            state.marked_value, state.marked_residual = state.value, state.residual
            state.fruitless = 0
        elif state.fruitless > _PATIENCE + 2 * min(self.space.size, len(state.test_weights)):
            rounding = state.residual < max(1e-4, 10 * math.sqrt(self.oracle.eps))
            state.status = Status.PRECISION_LIMIT if rounding else Status.STALLED

    def scalars(self, state: BundleState) -> Record:
        return {
            "step_size": state.step,
            "active_cuts": int(np.count_nonzero(state.cuts.weights)),
            "null_steps": state.null_steps,
            "convex": state.convex,
        }

    def extras(self, state: BundleState) -> dict[str, Any]:
        info: dict[str, Any] = {"convex": state.convex}
        if state.cuts.count:
            with self.oracle.applied(state):
                candidate = self.model.test(state)
                slope = self.model.slope(state, candidate) / state.units
            info |= {"subgradient": self.space.to_user(slope), "epsilon": candidate.error}
        return {"info": info}

    def explain(self, state: BundleState) -> str:
        message = super().explain(state)
        if state.travel > self.space.horizon * max(1.0, state.reach):
            message += RAN_AWAY * (state.status not in (Status.UNBOUNDED, Status.CONVERGED))
        if self.options.convex and not state.convex:
            message += (
                " A cut proved the function nonconvex, so the run switched to convex=False: the "
                "test is one of stationarity, not of global optimality."
            )
        return message
