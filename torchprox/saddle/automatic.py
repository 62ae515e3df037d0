"""Chooses a method and the scale that it works in, once f and h have been looked at."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchprox.core.graph import NoSecondDerivative
from torchprox.core.method import Method, State
from torchprox.core.result import Record, Status
from torchprox.core.rounding import COARSEST_EPS
from torchprox.saddle import relaxed
from torchprox.saddle.base import SaddleMethod
from torchprox.saddle.baselines import ExtragradientMethod, MirrorProxMethod
from torchprox.saddle.baxg import BaxgMethod
from torchprox.saddle.classic import ClassicMethod
from torchprox.saddle.factoring import MAX_SPARSE_FLOPS, Plan, plan_for, trial_steps
from torchprox.saddle.interior import InteriorPointMethod
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.primal_dual import AcceleratedMethod, HalpernMethod, separable_diagonals
from torchprox.saddle.problem import Problem
from torchprox.saddle.relaxed import RelaxedMethod
from torchprox.saddle.scaling import rescaled, scale_for
from torchprox.saddle.structure import Expansion, Unsuited
from torchprox.saddle.subproblem import MAX_BASIS, factoring_pays

_LEAST_TRIAL_ITERATIONS = 3  # fewer show no rate
_GRADIENT_METHODS: dict[str, Any] = {
    kind.name: kind
    for kind in (
        BaxgMethod,
        ClassicMethod,
        AcceleratedMethod,
        ExtragradientMethod,
        MirrorProxMethod,
    )
}


def gradient_method(problem: Problem, options: SaddleOptions) -> SaddleMethod[Any]:
    """One of the methods that ask only for gradients."""
    return _GRADIENT_METHODS[_gradient_method_name(problem, options)](problem, options)


def _gradient_method_name(problem: Problem, options: SaddleOptions) -> str:
    if options.method != "auto":
        return options.method
    basis_spans = problem.dual.free and min(problem.A.shape) <= MAX_BASIS
    suits = problem.primal.free and (factoring_pays(problem) or basis_spans)
    return "baxg" if suits or options.inner != "auto" else "primal-dual"


def solver_method(problem: Problem, options: SaddleOptions) -> Method[Any]:
    """The method for `solve_saddle`. The published methods and a given L are left as they are."""
    if options.method == "interior-point":
        if not problem.boxed:
            raise ValueError("method='interior-point' needs each prox to be a Box or None.")
        return FirstThatSuits(problem, options)
    method = gradient_method(problem, options)  # which also checks the options against the problem
    adapts = options.adapts and problem.space.eps < COARSEST_EPS
    return FirstThatSuits(problem, options) if adapts else method


@dataclass(kw_only=True)
class ChoiceState(State):
    """`x` is where a method starts. `method` runs with the state `inner`, and `untried` may follow.

    Attributes:
        expansion: That of f and h at the start, until the last method has been made from it.
        waiting: A dear interior-point method, while cheap steps show whether they would finish
            within their `allowance`.
    """

    untried: list[type[SaddleMethod[Any]]] = field(default_factory=list)
    expansion: Expansion | None = None
    quadratic: bool = False
    plan: Plan | None = None
    waiting: SaddleMethod[Any] | None = None
    allowance: float = 0.0
    first_residual: float = math.inf
    method: SaddleMethod[Any] | None = None
    inner: Any = None

    def follow_inner(self) -> None:
        inner = self.inner
        self.value, self.residual, self.status = inner.value, inner.residual, inner.status


class FirstThatSuits(Method[ChoiceState]):
    """Runs the first method that suits the problem, and the next if that one gives up."""

    def __init__(self, problem: Problem, options: SaddleOptions) -> None:
        super().__init__(problem.space, problem.oracle.meter)
        self._problem, self._options = problem, options

    def init(self, x: Tensor) -> ChoiceState:
        return ChoiceState(x=self._problem.nearest(x))

    def start(self, state: ChoiceState) -> None:
        problem = self._problem
        try:
            expansion = Expansion(problem, state.x)
            state.value = problem.value(state.x, expansion.sample.value, problem.skew(state.x))
            problem.oracle.past_start = True
            if not expansion.sample.finite:
                state.status = Status.NON_FINITE
                return
            state.expansion, state.quadratic = expansion, expansion.is_quadratic()
        except NoSecondDerivative:
            pass
        state.untried = self._candidates(state)
        self._start_next(state)

    def _candidates(self, state: ChoiceState) -> list[type[SaddleMethod[Any]]]:
        """The methods to try, best first. There is no expansion without second derivatives."""
        problem, options, expansion = self._problem, self._options, state.expansion
        if options.method == "interior-point":
            if expansion is None:
                return []
            state.plan = plan_for(problem, expansion, state.quadratic, forced=True)
            if state.plan is None:
                size = sum(problem.A.shape)
                raise ValueError(
                    f"method='interior-point' needs up to a dense {size} x {size} matrix here, "
                    "which is too large. Use method='primal-dual'."
                )
            return [InteriorPointMethod]
        name = _gradient_method_name(problem, options)
        kinds: list[type[SaddleMethod[Any]]] = []
        if expansion is not None:
            free_choice = options.method == options.inner == "auto"
            # On a free w, BAXG's gradients are cheaper than a new dense Hessian at every step.
            diagonal = all(own is not None for own in expansion.diagonals)
            pays = name != "baxg" or state.quadratic or diagonal
            if free_choice and pays and problem.boxed:
                state.plan = plan_for(problem, expansion, state.quadratic, forced=False)
                kinds += [InteriorPointMethod] * (state.plan is not None)
            if name == "primal-dual" and state.quadratic:
                hessian = expansion.hessian_times
                if relaxed.suits(problem, expansion) and scale_for(problem, hessian) is None:
                    kinds.append(RelaxedMethod)
                if separable_diagonals(problem, expansion):
                    kinds.append(HalpernMethod)
        return [*kinds, _GRADIENT_METHODS[name]]

    def _make_next(self, state: ChoiceState) -> SaddleMethod[Any]:
        problem, options, expansion = self._problem, self._options, state.expansion
        if (waiting := state.waiting) is not None:
            state.waiting = None
            return waiting
        if not state.untried:
            raise ValueError(
                "method='interior-point' needs f and h to be convex and finite inside the box, "
                "with second derivatives by autograd. Use method='auto'."
            )
        kind = state.untried.pop(0)
        if not state.untried:
            state.expansion = None  # and with it its graph
        if expansion is None:
            return kind(problem, options)
        try:
            return self._make(state, kind, expansion)
        except Unsuited:
            return self._make_next(state)

    def _make(self, state: ChoiceState, kind: Any, expansion: Expansion) -> SaddleMethod[Any]:
        problem, options = self._problem, self._options
        if kind is RelaxedMethod:
            return RelaxedMethod(problem, options, expansion)
        if kind is InteriorPointMethod and (plan := state.plan):
            method = InteriorPointMethod(
                problem, options, expansion, plan, quadratic=state.quadratic
            )
            if state.untried and (flops := method.sparse_flops()) > MAX_SPARSE_FLOPS:
                raise Unsuited("its factor is too large")
            if HalpernMethod not in state.untried or not (steps := trial_steps(problem, flops)):
                return method
            kind, state.waiting, state.allowance = HalpernMethod, method, steps
        if kind is HalpernMethod and (diagonals := separable_diagonals(problem, expansion)):
            return HalpernMethod(rescaled(problem), options, diagonals)
        return kind(rescaled(problem, expansion.hessian_times), options)

    def _start_next(self, state: ChoiceState) -> None:
        """Unless the last method was only slow, its point is suspect, and `x` is the user's."""
        method = self._make_next(state)
        inner = method.init(state.x / method.problem.scale)
        method.start(inner)
        state.method, state.inner = method, inner
        state.follow_inner()

    def step(self, state: ChoiceState) -> None:
        assert state.method is not None
        may_give_up = self._options.method == "auto" and state.method.name == "interior-point"
        try:
            state.method.step(state.inner)
            state.inner.iterations += 1
            gave_up = may_give_up and state.inner.status is Status.STALLED
            gave_up |= state.waiting is not None and self._is_too_slow(state)
        except relaxed.TooSlow:
            gave_up, state.x = True, state.inner.x
        except Unsuited:
            gave_up = True
        finally:
            state.follow_inner()
        if gave_up:
            state.status = Status.RUNNING
            self._start_next(state)

    def _is_too_slow(self, state: ChoiceState) -> bool:
        """Whether the steps would overrun their allowance, at their rate so far."""
        assert state.method is not None
        inner = state.inner
        if inner.iterations == 1:
            state.first_residual = inner.residual
        if inner.status is Status.CONVERGED or inner.iterations < _LEAST_TRIAL_ITERATIONS:
            return False
        residuals = state.first_residual, min(inner.residual, inner.best_residual), state.method.tol
        first, now, goal = (math.log(max(own, 1e-300)) for own in residuals)
        hopeless = not inner.total_steps * (first - goal) < state.allowance * (first - now)
        return hopeless or inner.status in (Status.STALLED, Status.PRECISION_LIMIT)

    def tolerance(self, state: ChoiceState) -> float:
        return state.method.tol if state.method else math.nan

    def scalars(self, state: ChoiceState) -> Record:
        return state.method.scalars(state.inner) if state.method else {}

    def answer(self, state: ChoiceState) -> tuple[Any, Any]:
        return state.method.answer(state.inner) if state.method else self._problem.to_user(state.x)

    def extras(self, state: ChoiceState) -> dict[str, Any]:
        if state.method is None:
            return {"info": {"method": _gradient_method_name(self._problem, self._options)}}
        return state.method.extras(state.inner)

    def explain(self, state: ChoiceState) -> str:
        if state.method is None or state.status is not state.inner.status:
            return super().explain(state)
        return state.method.explain(state.inner)
