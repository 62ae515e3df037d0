"""Cases that need one of the safeguards, and are not covered by the problem sets."""

import functools

import pytest
import torch

from problems.nonsmooth import CLASSIC, NONCONVEX
from tests.support.tally import succeeded, successes
from torchprox import ProximalBundle, Status, minimize, prox
from torchprox.bundle import bundle_method
from torchprox.bundle.stopping import measure_residual
from torchprox.core.oracle import FunctionOracle, Meter
from torchprox.core.space import Space

F64 = torch.float64


@successes(1)
def test_distant_cuts_do_not_certify_a_wrong_point_of_a_nonconvex_function():
    for budget in (40, 400):
        x0 = torch.tensor([3.0, 1.0], dtype=F64)
        result = minimize(
            NONCONVEX[0].fun, x0, method="bundle", prox=prox.Box(-9, 9), max_evals=budget
        )
        assert not result.info["convex"]
        assert not succeeded(result) or result.fun < 1e-6


def test_a_distant_answer_is_found_under_a_proximal_map():
    result = minimize(lambda x: (x - 1e7).abs().mean(), torch.zeros(3), prox=prox.Box(0, None))
    assert result.fun < 1e3


def test_one_steep_variable_does_not_set_what_counts_as_a_clear_decrease():
    def fun(x):
        return 1e6 * x[0] + (x[1:] - 1).abs().sum()

    result = minimize(fun, torch.tensor([1.0, 0.1, 0.1]), method="bundle", bounds=(0, None))
    assert result.fun < 1e-3


def test_a_cut_from_an_enormous_value_is_left_out():
    x0 = torch.tensor([-1e9], dtype=F64)
    assert minimize(
        lambda x: (x.exp() - x).sum(), x0, initial_step=1e9 + 352, max_evals=150
    ).success


def test_a_start_next_to_an_exact_fit_succeeds():
    for _ in range(4):
        rows, answer = torch.randn(30, 5, dtype=F64), torch.randn(5, dtype=F64)
        target = rows @ answer + 1e-16 * torch.randn(30)
        fun = functools.partial(lambda x, a, b: (a @ x - b).abs().mean(), a=rows, b=target)
        assert minimize(fun, answer * (1 + 1e-11), method="bundle", max_evals=200).success


@pytest.mark.parametrize("initial_step", [1e-30, 1e30])
def test_any_first_step_size_works(initial_step):
    result = minimize(CLASSIC[3].fun, CLASSIC[3].x0, initial_step=initial_step, max_evals=100)
    assert result.success


def test_the_residual_counts_a_slope_that_the_gram_matrix_rounds_away():
    """The subgradients (1e4, 1) and (-1e4, 1) have the mean (0, 1), and 1e8 + 1 is 1e8."""
    space = Space.of(torch.zeros(2))
    oracle = FunctionOracle(lambda x: 1e4 * x[0].abs() + x[1] + 1e3, space, Meter())
    method = bundle_method(oracle, {}, None, None)
    method.start(state := method.init(torch.tensor([1e-12, 0.0])))
    method.model.add_cut(state, method.model.try_point(state, -state.x, 1.0))
    state.longest_step_size = 1.0
    assert measure_residual(method.model, state).quadratic == pytest.approx(10, rel=1e-3)


def test_a_small_bundle_is_not_called_stalled_while_its_residual_falls():
    problem = CLASSIC[8]
    result = minimize(problem.fun, problem.x0, bundle_size=4, max_evals=350)
    assert result.status in (Status.CONVERGED, Status.MAX_EVALS)


def test_a_new_loss_of_another_scale_costs_few_calls():
    x = torch.zeros(2, dtype=F64, requires_grad=True)
    optimizer = ProximalBundle([x])

    def closure(factor):
        optimizer.zero_grad()
        (loss := factor * (x - torch.tensor([3.0, -7.0])).square().sum().add(1).sqrt()).backward()
        return loss

    optimizer.step(lambda: closure(1e9))
    calls = optimizer.evaluations.values
    optimizer.step(lambda: closure(1e-9))
    assert optimizer.evaluations.values - calls <= 10
