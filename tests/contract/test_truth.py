"""Every status of `minimize` and `least_squares` is true, whatever the units and the costs."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.planted import planted
from tests.support.tally import succeeded, successes
from torchprox import Status, least_squares, minimize, prox

F64 = torch.float64
METHODS = ["bundle", "trust-region"]
STOPS = (Status.MAX_EVALS, Status.MAX_ITER, Status.PRECISION_LIMIT, Status.STALLED)
precisions = pytest.mark.parametrize(
    ("dtype", "orders", "allowed"), [(F64, 6, 1e-4), (torch.float32, 3, 1e-2)], ids=["64", "32"]
)


@precisions
@pytest.mark.parametrize(
    ("options", "shapes"),
    [
        ({"method": "bundle"}, ["abs", "pinball", "cosh"]),
        ({"method": "trust-region"}, ["square", "soft", "abs"]),
        ({"method": "trust-region", "prox": prox.Box()}, ["square", "soft", "abs"]),
        ({}, ["soft", "pinball"]),
    ],
    ids=["bundle", "trust-region", "prox", "default"],
)
@successes(2)
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), units=st.booleans(), held=st.booleans())
def test_success_means_the_planted_answer(
    options, shapes, dtype, orders, allowed, seed, units, held
):
    shape = shapes[seed // 60 % len(shapes)]
    problem = planted(seed, shape, dtype, units=orders * units, cost=orders, held=orders * held)
    result = minimize(problem.fun, problem.x0, bounds=problem.bounds, max_evals=120, **options)
    assert problem.excess(result.x) < allowed if succeeded(result) else result.status in STOPS


@precisions
@successes(40)
@given(seed=st.integers(0, 10**6))
def test_a_fit_succeeds_in_any_units(dtype, orders, allowed, seed):
    torch.manual_seed(seed)
    t, truth = torch.linspace(0, 4, 30, dtype=F64), torch.tensor([2.0, 0.7, -1.0], dtype=F64)

    def model(b):
        return b[0] * torch.exp(-b[1] * t.to(b)) + b[2]

    noise, slopes = 0.05 * torch.randn(30, dtype=F64), torch.func.jacrev(model)(truth)
    y = model(truth) + noise - slopes @ torch.linalg.lstsq(slopes, noise).solution  # still optimal
    *units, cost = (10 ** (orders * (2 * torch.rand(4) - 1))).tolist()
    units = torch.tensor(units, dtype=dtype)

    def residuals(b):
        return cost**0.5 * (model(b / units) - y.to(dtype))

    start = 1.3 * truth.to(dtype) * units
    fit = least_squares(residuals, start)
    assert fit.success
    for result in (fit, minimize(lambda b: residuals(b).square().sum(), start, max_evals=60)):
        assert not succeeded(result) or (result.x / units - truth).abs().max() < allowed / 10


def test_the_trust_region_owns_a_fit_whose_gradient_is_all_rounding():
    t, truth = torch.linspace(80, 800, 14, dtype=F64), torch.tensor([640, 2e-4], dtype=F64)

    def model(b):
        return b[0] * (1 - (1 + 2 * b[1] * t) ** -0.5)

    slopes = torch.func.jacrev(model)(truth)
    for noise in 0.05 * torch.randn(4, 14, dtype=F64):
        y = model(truth) + noise - slopes @ torch.linalg.lstsq(slopes, noise).solution
        result = minimize(
            lambda b, y=y: (model(b) - y).square().sum(), 0.7 * truth, method="trust-region"
        )
        assert result.success
        torch.testing.assert_close(result.x, truth, rtol=1e-8, atol=0)


@pytest.mark.parametrize("faint", [lambda y: (y - 1) ** 2, lambda y: (y * y - 1) ** 2])
def test_a_steep_neighbour_hides_no_slope_and_no_saddle(faint):
    def fun(x):
        return (1e6 * x[0] - 1) ** 2 + faint(x[1] / 1e9)

    result = minimize(fun, torch.zeros(2, dtype=F64), method="trust-region")
    assert result.success
    assert result.fun < 1e-12


def test_a_variable_that_only_rounding_depends_on_is_not_taken_for_a_faint_one():
    data, start = torch.randn(30, dtype=F64), torch.ones(2, dtype=F64)

    def residuals(x):
        shifted = x[0] * data + x[1]
        return shifted - shifted.mean() - data.sin()

    for result in (
        minimize(lambda x: residuals(x).square().sum(), start, method="trust-region"),
        *(least_squares(residuals, start, subproblem=name) for name in ("exact", "cg")),
    ):
        assert result.success
        assert result.x[1].abs() < 100


@successes(1)
def test_the_bundle_method_claims_nothing_in_a_narrow_valley():
    t = torch.arange(50, 126, 5, dtype=F64)

    def fun(b):
        return (
            (b[0] * torch.exp(b[1] / (t + b[2])) - 5.6e-3 * torch.exp(6181 / (t + 345)))
            .square()
            .sum()
        )

    for start in ([2, 4e5, 2.5e4], [5.6e-3, 6181, 345]):
        result = minimize(fun, torch.tensor(start, dtype=F64), method="bundle", max_evals=100)
        assert not succeeded(result) or result.fun < 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: (x[1] - 1) ** 2 - x[0], Status.UNBOUNDED),
        (lambda x: -x.log().sum(), Status.UNBOUNDED),
        (lambda x: x[1] ** 2 - x[0].exp(), Status.UNBOUNDED),
        (lambda x: (x / 1e25 - 2) @ x, Status.CONVERGED),
    ],
    ids=["linear", "logarithmic", "exponential", "distant"],
)
def test_unbounded_is_told_from_a_distant_answer(method, fun, status):
    assert minimize(fun, torch.tensor([0.3, 0.4], dtype=F64), method=method).status is status


@pytest.mark.parametrize("method", [*METHODS, "multipliers"])
def test_a_function_that_is_nan_on_its_bound(method):
    costs = torch.tensor([0, 5, 10], dtype=F64)
    result = minimize(
        lambda x: x @ (x.log() + costs),
        costs * 0 + 1,
        method=method,
        bounds=(0, None),
        max_evals=150,
    )
    assert result.success
    assert result.fun == pytest.approx(-(-1 - costs).exp().sum().item(), abs=1e-7)
