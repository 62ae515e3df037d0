"""Thousands of ordinary fits from plain starts: no false status, and no worse than scipy."""

import pytest
import torch

from tests.trust_region.curves import MODELS, curves, scipy_costs
from torchprox import Status, least_squares, minimize

F64 = torch.float64
T = torch.linspace(0, 10, 50, dtype=F64)
each_precision = pytest.mark.parametrize("dtype", [F64, torch.float32], ids=["64", "32"])
each_way = pytest.mark.parametrize("batched", [False, True])


def solved(solver, function, start, batched):
    result = solver(function, start[None] if batched else start, batched=batched)
    return (result.status[0] if batched else result.status), float(result.fun)


@each_precision
@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("power", "line")])
def test_fits_from_ones_reach_the_least_cost_and_say_so(name, dtype):
    data = curves(name, 250)
    least = least_squares(data.residuals, data.truth, batched=True).fun
    assert (least <= data.residuals(data.truth).square().sum(1) / 2).all()
    fit = least_squares(data.residuals, torch.ones_like(data.truth, dtype=dtype), batched=True)
    reached = fit.fun < 1.01 * least
    assert torch.equal(fit.success, reached)
    assert reached.sum() >= 246


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["decay", "logistic", "peak", "power", "saturation", "line"])
def test_fits_reach_the_least_cost_at_least_as_often_as_scipys(name):
    data = curves(name, 30)
    ones, goal = torch.ones_like(data.truth), 1.01 * scipy_costs(data, data.truth)
    fits = [least_squares(lambda b, i=i: data.residuals(b, i), ones[i]) for i in range(len(ones))]
    reached = [bool(fit.fun < own) for fit, own in zip(fits, goal)]
    assert sum(reached) >= (scipy_costs(data, ones) < goal).sum()
    if name != "line":  # a dip beside the line is a true local minimum
        assert [fit.success for fit in fits] == reached


@each_precision
@each_way
def test_a_valley_toward_infinity_ends_early_and_is_no_success(batched, dtype):
    t, calls = (T + 1).to(dtype), []

    def residuals(b):  # the least cost has a negative power, and a power of 0 bars the way
        calls.append(b)
        return b[..., :1] * t ** b[..., 1:2] + b[..., 2:] - 2 / t.sqrt()

    start = torch.tensor([-3, 0.2, 5], dtype=dtype)
    assert solved(least_squares, residuals, start, batched)[0] is Status.STALLED
    assert len(calls) < 200


def test_gains_that_do_not_dwindle_are_followed_however_far():
    fit = least_squares(lambda b: b.log() - torch.tensor([45.0, 55]), torch.ones(1, dtype=F64))
    assert fit.success
    assert fit.x.log().item() == pytest.approx(50)


@each_precision
@each_way
@pytest.mark.parametrize("centre", [-30, 100, 1e4])
def test_a_peak_far_outside_the_data_is_no_success(centre, batched, dtype):
    def peak(b):
        return b[..., :1] * (-((T.to(b) - b[..., 1:2]) / b[..., 2:3]).square()).exp() + b[..., 3:]

    y, start = peak(torch.tensor([3, 5, 1, 1], dtype=dtype)), torch.tensor([1.0, centre, 1, 0])
    status, cost = solved(least_squares, lambda b: peak(b) - y, start.to(dtype), batched)
    assert status is (Status.CONVERGED if cost < 1e-6 else Status.STALLED)


def test_a_variable_that_an_idle_hinge_leaves_free_is_no_plateau():
    fit = least_squares(lambda x: [(1 - x[0]).relu(), x[1] - 1, x[1] - 2], torch.tensor([5.0, 0]))
    assert fit.success


@each_precision
@each_way
@pytest.mark.parametrize(
    ("fun", "start", "least"),
    [
        (lambda x, y: x**3 + x**4 + (y - 1) ** 2, [1, 3], -27 / 256),
        (lambda x, y: x**3 + x**4 + (y - 1) ** 2, [0, 3], -27 / 256),
        (lambda x, y: (x - 2) ** 5 + (x - 2) ** 6 + y * y, [2.7, 0], -(5**5) / 6**6),
        (lambda x, y: (x + y) ** 3 + (x + y) ** 4 / 10 + (x - y) ** 2 + 5, [1, 0.5], -100.46875),
        (lambda x, y: x**4 + y**4, [1, 2], 0),
    ],
)
def test_an_inflection_point_is_passed(fun, start, least, batched, dtype):
    start = torch.tensor(start, dtype=dtype)
    status, value = solved(minimize, lambda z: fun(*z.unbind(-1)), start, batched)
    assert status is Status.CONVERGED
    assert value == pytest.approx(least, rel=1e-4, abs=1e-8)


@each_way
def test_a_cubic_is_unbounded(batched):
    assert solved(minimize, lambda x: x[..., 0] ** 3, T[5:6], batched)[0] is Status.UNBOUNDED
