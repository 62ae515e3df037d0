"""Chooses a method and the units it works in, once f and h have been looked at."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchprox.core.method import Method, State
from torchprox.core.oracle import NoSecondDerivative
from torchprox.core.result import Record, Status
from torchprox.saddle.base import SaddleMethod
from torchprox.saddle.baselines import ExtragradientMethod, MirrorProxMethod
from torchprox.saddle.baxg import BaxgMethod
from torchprox.saddle.classic import ClassicMethod
from torchprox.saddle.halpern import HalpernMethod, separable_curvatures
from torchprox.saddle.interior import InteriorPointMethod, affordable, boxed, factored_size
from torchprox.saddle.options import SaddleOptions
from torchprox.saddle.primal_dual import PrimalDualMethod
from torchprox.saddle.problem import Problem
from torchprox.saddle.scaling import rescaled
from torchprox.saddle.structure import Expansion, Structure, Unsuited
from torchprox.saddle.subsolver import MAX_DENSE_ENTRIES, factoring_pays

_METHODS: dict[str, Any] = {
    kind.name: kind
    for kind in (BaxgMethod, ClassicMethod, PrimalDualMethod, ExtragradientMethod, MirrorProxMethod)
}
_BASIS_SPANS = 512


def gradient_method(problem: Problem, options: SaddleOptions) -> SaddleMethod[Any]:
    """One of the methods that ask only for gradients."""
    return _METHODS[_gradient_method_name(problem, options)](problem, options)


def _gradient_method_name(problem: Problem, options: SaddleOptions) -> str:
    if options.method != "auto":
        return options.method
    spanned = problem.dual.free and min(problem.A.shape) <= _BASIS_SPANS
    suits = problem.primal.free and (factoring_pays(problem) or spanned)
    return "baxg" if suits or options.inner != "auto" else "primal-dual"


def solver_method(problem: Problem, options: SaddleOptions) -> Method[Any]:
    """The method for `solve_saddle`. The published methods and a given L are left as they are."""
    if options.method == "interior-point":
        if not boxed(problem):
            raise ValueError("method='interior-point' needs each prox to be a Box or None.")
        _refuse_if_too_large(*problem.A.shape)
        return Relay(problem, options)
    method = gradient_method(problem, options)  # which also checks the options against the problem
    adapts = options.method in ("auto", "baxg", "primal-dual") and options.lipschitz is None
    return Relay(problem, options) if adapts and problem.space.eps < 1e-6 else method


def _refuse_if_too_large(rows: int, columns: int) -> None:
    if rows * columns > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"method='interior-point' needs a dense {rows} x {columns} matrix here, which is too "
            "large. Use method='primal-dual'."
        )


def _candidates(
    problem: Problem, options: SaddleOptions, structure: Structure | None
) -> Iterator[SaddleMethod[Any]]:
    """The methods to try, best first."""
    if options.method == "interior-point":
        if structure is not None:
            size = factored_size(problem, structure)
            _refuse_if_too_large(size, size)
            with contextlib.suppress(Unsuited):
                yield InteriorPointMethod(problem, options, structure)
        raise ValueError(
            "method='interior-point' needs f and h to be convex and finite inside the box, with "
            "second derivatives by autograd. Use method='auto'."
        )
    name = _gradient_method_name(problem, options)
    if structure is not None:
        free_choice = options.method == options.inner == "auto"
        # On a free w, BAXG's gradients are cheaper than a new dense Hessian at every step.
        diagonal = all(own is not None for own in structure.expansion.diagonals)
        pays = name != "baxg" or all(structure.quadratic) or diagonal
        if free_choice and pays and boxed(problem) and affordable(problem, structure):
            with contextlib.suppress(Unsuited):
                yield InteriorPointMethod(problem, options, structure)
        if name == "primal-dual" and (diagonals := separable_curvatures(problem, structure)):
            yield HalpernMethod(rescaled(problem), options, diagonals)
        problem = rescaled(problem, structure.expansion)
    del structure  # and its graph
    yield _METHODS[name](problem, options)


class Relay(Method[State]):
    """Runs the first method that suits the problem, and the next if that one gives up."""

    _candidates: Iterator[SaddleMethod[Any]]

    def __init__(self, problem: Problem, options: SaddleOptions) -> None:
        super().__init__(problem.space, problem.oracle.meter)
        self._problem, self._options = problem, options
        self._method: SaddleMethod[Any] | None = None
        self._state: Any = None

    def init(self, x: Tensor) -> State:
        return State(x=self._problem.prox(x, 1e-30))

    def start(self, state: State) -> None:
        problem, structure = self._problem, None
        with contextlib.suppress(NoSecondDerivative):
            expansion = Expansion(problem, state.x)
            state.value = problem.value(state.x, expansion.sample.value, problem.skew(state.x))
            problem.oracle.past_start = True
            if not expansion.sample.finite:
                state.status = Status.NON_FINITE
                return
            structure = Structure(problem, expansion)
        self._candidates = _candidates(problem, self._options, structure)
        self._hand_over(state)

    def _hand_over(self, state: State) -> None:
        """Start the next method where the user did, since the last one's point is suspect."""
        method = next(self._candidates)
        inner = method.init(state.x / method.problem.scale)
        method.start(inner)
        self._method, self._state = method, inner
        self._mirror(state)

    def step(self, state: State) -> None:
        assert self._method is not None
        try:
            self._method.step(self._state)
            self._state.iterations += 1
            chosen = (
                isinstance(self._method, InteriorPointMethod) and self._options.method == "auto"
            )
            gave_up = chosen and self._state.status is Status.STALLED
        except Unsuited:
            gave_up = True
        finally:
            self._mirror(state)
        if gave_up:
            state.status = Status.RUNNING
            self._hand_over(state)

    def _mirror(self, state: State) -> None:
        inner = self._state
        state.value, state.residual, state.status = inner.value, inner.residual, inner.status

    def scalars(self, state: State) -> Record:
        return self._method.scalars(self._state) if self._method else {}

    def answer(self, state: State) -> tuple[Any, Any]:
        return self._method.answer(self._state) if self._method else self._problem.to_user(state.x)

    def extras(self, state: State) -> dict[str, Any]:
        if self._method is None:
            return {"info": {"method": _gradient_method_name(self._problem, self._options)}}
        return self._method.extras(self._state)

    def explain(self, state: State) -> str:
        if self._method is None or state.status is not self._state.status:
            return super().explain(state)
        return self._method.explain(self._state)
