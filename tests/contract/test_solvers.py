"""The same kinds of fault as for the optimizers, for every solver and method."""

import math

import numpy as np
import pytest
import torch

from tests.support.subjects import SOLVERS
from tests.support.tally import succeeded, successes
from torchprox import Status
from torchprox.core import oracle

pytestmark = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
TARGET = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)
START = torch.tensor([0.3, 0.4, 0.2], dtype=torch.float64)


def bowl(x):
    return (torch.tensor([1.0, 2.0, 3.0]) * (x - TARGET) ** 2).sum()


FOR_KINKS = ("bundle",)


def banana(x):
    return (10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def assert_truthful(result):
    assert result.x.isfinite().all()
    assert not succeeded(result) or (result.x - TARGET).abs().max() < 1e-3


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_the_answer_has_the_structure_of_the_start(solve, dtype):
    x0 = {"a": torch.zeros(2, 3, dtype=dtype).T, "b": [torch.zeros((), dtype=dtype)]}
    x0["b"] += [torch.zeros(0, dtype=dtype), torch.ones(2, dtype=dtype)]
    result = solve(lambda x: (x["a"] - 1).square().sum() + (x["b"][0] + 2) ** 2, x0, max_iter=300)
    assert result.success or dtype == torch.bfloat16 or result.status is Status.MAX_ITER
    assert [(t.shape, t.dtype) for t in result.x["b"]] == [(t.shape, t.dtype) for t in x0["b"]]
    torch.testing.assert_close(result.x["a"], x0["a"] + 1, rtol=0, atol=0.1)
    assert result.x["b"][2].tolist() == [1, 1]
    assert not x0["a"].any()
    assert not result.x["a"].requires_grad
    assert len(result.history) == result.iterations
    assert all(type(value) is float for record in result.history for value in record.values())


def test_it_backs_out_of_nan(solve):
    def barrier(x):
        return (x - TARGET.abs() * x.log()).sum()

    result = solve(barrier, START + 5, max_iter=300)
    assert result.x.min() > 0
    assert barrier(result.x) < barrier(TARGET.abs()) + 1e-2


def test_a_failed_factorisation_is_a_rejected_trial(solve):
    def barrier(x):
        return x.sum() - 2 * TARGET.abs() @ torch.linalg.cholesky(x.diag()).diag().log()

    result = solve(barrier, START + 5, max_iter=300)
    assert barrier(result.x) < barrier(TARGET.abs()) + 1e-2
    with pytest.raises(torch.linalg.LinAlgError):
        solve(barrier, -START)


def test_max_time_is_checked_at_every_call(solve, monkeypatch):
    calls = []
    monkeypatch.setattr(oracle.time, "monotonic", lambda: len(calls))  # a second for each call
    result = solve(lambda x: calls.append(None) or banana(x), -9 * START, max_time=6.5)
    assert result.status is Status.MAX_TIME
    assert "max_time" in result.message
    assert len(calls) == 7
    assert solve(banana, START, max_time=0).status is Status.MAX_TIME


def test_it_solves_under_inference_mode(solve):
    with torch.inference_mode():
        weights = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
        result = solve(lambda x: weights @ (x - TARGET) ** 2, START.clone())
    assert result.success
    assert_truthful(result)


def test_a_numpy_start_gives_a_tensor(solve):
    start = np.array([0.2, 0.4, 0.3])[::-1]
    assert torch.equal(solve(bowl, start).x, solve(bowl, START).x)


def test_nan_at_the_start_is_never_success(solve):
    result = solve(lambda x: bowl(x) * math.nan, START)
    assert result.status is Status.NON_FINITE
    assert "not finite" in result.message
    assert torch.equal(result.x, START)


def test_a_start_at_the_minimiser_succeeds_at_once(solve):
    result = solve(bowl, TARGET)
    assert result.success
    assert result.iterations == 1
    assert torch.equal(result.x, TARGET)


def test_tol_zero_ends_cleanly(solve):
    result = solve(bowl, START, tol=0, max_iter=200)
    assert result.residual == 0 or not result.success
    assert bowl(result.x) < 1e-3


def test_a_linear_loss_is_never_solved(solve):
    result = solve(torch.sum, START, max_iter=300)
    assert result.status is Status.UNBOUNDED
    assert result.x.isfinite().all()


@pytest.mark.parametrize("budget", [1, 2, 3, 7, 10, 12])
def test_calls_never_exceed_max_evals_and_equal_the_count(solve, budget):
    calls = []
    result = solve(lambda x: calls.append(None) or banana(x), -9 * START, max_evals=budget)
    assert result.status is Status.MAX_EVALS
    assert len(calls) == result.evaluations.values == budget


@pytest.mark.parametrize("scale", [1e-9, 1e6])
@successes(lambda request, **_: int("mirror-prox" not in request.node.name))  # a slow baseline
def test_scaling_the_loss_gives_the_same_answer_or_no_claim(solve, scale, request):
    for factor in (1, scale):
        assert_truthful(solve(lambda x, factor=factor: factor * bowl(x), START, max_iter=200))


@successes(lambda request, **_: int(request.node.callspec.id in FOR_KINKS))
def test_at_a_kink_fun_is_the_value_at_x(solve, request):
    result = solve(lambda x: (x - TARGET).abs().sum(), START, max_evals=300)
    assert_truthful(result)
    if request.node.callspec.id != "find-zero":
        assert result.fun == pytest.approx((result.x - TARGET).abs().sum().item(), abs=1e-12)


def test_a_noisy_function_is_never_certified(solve):
    assert not solve(lambda x: bowl(x + 0.1 * torch.randn(3)), START, max_evals=400).success


def test_complex_variables_work_or_are_refused(solve):
    goal = torch.tensor([1 + 2j, -1j], dtype=torch.complex128)
    try:
        result = solve(lambda z: torch.view_as_real(z - goal).square().sum(), goal * 0)
    except ValueError as error:
        assert "complex" in str(error)
    else:
        torch.testing.assert_close(result.x, goal, rtol=0, atol=1e-3)


def test_callbacks_see_the_record_and_can_stop(solve, capsys):
    seen = []

    def callback(record):
        seen.append((dict(record), record.x))
        return record["iteration"] == 2

    result = solve(banana, -START, callback=callback, progress=True)
    assert result.status is Status.CALLBACK
    assert [record for record, _ in seen] == result.history
    assert torch.equal(seen[-1][1], result.x)
    assert "residual" in capsys.readouterr().err
    assert solve(banana, -START, max_iter=1).status is Status.MAX_ITER


@pytest.mark.parametrize(
    ("x0", "options", "cause"),
    [
        (torch.tensor([1, 2, 3]), {}, "floating-point"),
        (START * math.nan, {}, "finite"),
        (START, {"toll": 1}, "Did you mean 'tol'.*Valid options"),
        (START, {"tol": -1}, "tol must be"),
        (START, {"max_iter": 1.5}, "max_iter must be"),
        (START, {"callback": 3}, "callback must be"),
    ],
)
def test_bad_input_is_named(solve, x0, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        solve(bowl, x0, **options)
