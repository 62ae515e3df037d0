import functools
import math
import statistics

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchprox
from problems.nonsmooth import CLASSIC, NONCONVEX
from tests.support.tally import succeeded, successes
from torchprox import Status, moreau_envelope

minimize = functools.partial(torchprox.minimize, method="bundle")
F64 = torch.float64
BY_NAME = {problem.name: problem for problem in CLASSIC + NONCONVEX}


def gap(problem, value):
    return (value - problem.f_star) / (1 + abs(problem.f_star))


@pytest.mark.parametrize(("problems", "ceiling"), [(CLASSIC, 30), (NONCONVEX, 70)])
def test_the_benchmark_sets_are_certified_within_a_ceiling_on_calls(problems, ceiling):
    calls = []
    for problem in problems:
        result = minimize(problem.fun, problem.x0, convex=problem.convex)
        assert result.success, problem.name
        assert result.info["convex"] == problem.convex
        calls.append(
            next(r["evaluations"] for r in result.history if gap(problem, r["loss"]) <= 1e-6)
        )
    assert statistics.geometric_mean(calls) <= ceiling


@pytest.mark.parametrize(("f_scale", "x_scale"), [(1e-9, 1), (1e6, 1), (1, 1e-3), (1, 1e3)])
@successes(13)
def test_scaling_gives_no_false_success(f_scale, x_scale):
    for problem in BY_NAME.values():
        result = minimize(
            lambda x, p=problem: f_scale * p.fun(x / x_scale),
            problem.x0 * x_scale,
            convex=problem.convex,
            max_evals=250,
        )
        assert not succeeded(result) or gap(problem, result.fun / f_scale) <= 1e-6, problem.name


def test_float32_stops_at_its_own_precision():
    for problem in CLASSIC:
        result = minimize(lambda x, p=problem: p.fun(x.double()).float(), problem.x0.float())
        assert result.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
        assert gap(problem, result.fun) < 1e-3


VARIANTS = [
    *(
        {"metric": m, "search": s}
        for m in ("fixed", "bfgs", "sr1", "shor")
        for s in ("curved", "line")
    ),
    *({"metric": m, "pair": p} for m in ("scalar", "bfgs") for p in ("model", "updated-model")),
    {"metric": "shor", "dilation_vector": "gradient", "dilation": 1.5},
    {"metric": "bfgs", "memory": 2},
    {"metric": "bfgs", "pair": "model", "search": "none", "degenerate": True},
    {"search": "none", "safeguard": True, "initial_step": 1.0},
    {"search": "none", "pair": "model", "degenerate": True},
    {"search": "line", "descent_fraction": 0.01, "slope_fraction": 0.9},
    {"search": "exact"},
    {"bundle_size": 5},
    {"lower_bound": -50.0},
]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_every_variant_reaches_the_optimum(options):
    for problem in map(BY_NAME.get, ("CB2", "DEM", "RosenSuzuki")):
        result = minimize(problem.fun, problem.x0, max_evals=3000, **options)
        assert gap(problem, result.fun) <= 1e-6, problem.name


@given(st.integers(0, 10**6), st.integers(1, 40), st.booleans())
def test_the_certificate_holds_everywhere_however_early_the_run_stops(seed, budget, boxed):
    torch.manual_seed(seed)
    rows, offsets = torch.randn(12, 4, dtype=F64), torch.randn(12, dtype=F64)

    def fun(x):
        return (x @ rows.T + offsets).abs().sum(-1)

    bounds = (-0.2, 0.2) if boxed else None
    result = minimize(
        fun, torch.zeros(4, dtype=F64), bounds=bounds, max_evals=budget, bundle_size=4
    )
    points = result.x + torch.randn(200, 4) * torch.logspace(-4, 1, 200)[:, None]
    points = points.clamp(*bounds) if boxed else points
    floor = result.fun + (points - result.x) @ result.info["subgradient"] - result.info["epsilon"]
    assert (fun(points) >= floor - 1e-9).all()


def test_a_numpy_black_box_within_bounds_matches_a_linear_program():
    random = np.random.default_rng(0)
    rows, limits, gains = random.random((5, 30)), np.array([4, 5, 6, 5, 40.0]), random.random(30)

    def dual(prices):
        assert prices.min() >= 0
        chosen = gains > prices.numpy() @ rows
        slack = limits - rows @ chosen
        return gains @ chosen + prices.numpy() @ slack, slack

    result = minimize(dual, -torch.ones(5, dtype=F64), bounds=(0, None))
    assert result.success
    assert result.fun == pytest.approx(
        -scipy.optimize.linprog(-gains, rows, limits, bounds=(0, 1)).fun
    )


@pytest.mark.parametrize("name", ["Crescent", "ChCrescentI50", "NSRosenbrock"])
def test_convex_mode_notices_a_nonconvex_function(name):
    result = minimize(BY_NAME[name].fun, BY_NAME[name].x0)
    assert gap(BY_NAME[name], result.fun) <= 1e-6
    assert not result.info["convex"]
    assert "nonconvex" in result.message


def test_a_steep_penalty_on_a_lagrangian_dual_does_not_collapse_the_step():
    cover, costs = (torch.rand(40, 200) < 0.07).double(), torch.randint(1, 101, (200,)).double()
    least = -scipy.optimize.linprog(costs, -cover, -torch.ones(40), bounds=(0, 1)).fun

    def dual(prices):
        return (prices @ cover - costs).relu().sum() - prices.sum() + 200 * (-prices).relu().sum()

    result = minimize(dual, torch.zeros(40, dtype=F64), max_evals=400)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-7)


def test_a_degenerate_metric_steps_to_the_nearest_point_on_the_safeguard():
    """On a linear piece the metric becomes 0; (17) then lies ten last decreases lower."""
    points = []
    minimize(
        lambda x: (x[0] - 1e4).abs(),
        torch.tensor([0.0, 5.0], dtype=F64),
        search="none",
        degenerate=True,
        initial_step=1.0,
        callback=lambda record: points.append(record.x.tolist()),
        max_iter=3,
    )
    np.testing.assert_allclose(points, [[1, 5], [11, 5], [111, 5]])


def test_a_known_lower_bound_places_the_first_trial_and_a_wrong_one_is_reported():
    x0 = torch.tensor([0.25], dtype=F64)
    assert minimize(torch.abs, x0, lower_bound=0.0, max_evals=2).fun < 1e-12
    with pytest.raises(ValueError, match="below lower_bound"):
        minimize(torch.abs, x0, lower_bound=1.0)


def test_algorithm_5_1_is_superlinear_as_theorem_8_says():
    def fun(x):
        return (torch.tensor([1.0, 1.5]) * x * x).sum() / 2

    def rates(metric):
        options = {
            "search": "exact",
            "metric": metric,
            "initial_step": 1.0,
            "max_iter": 6,
            "tol": 0,
        }
        values = [r["loss"] for r in minimize(fun, torch.ones(2, dtype=F64), **options).history]
        return np.divide(values[1:], values[:-1])

    falling = rates("scalar")
    assert (np.diff(falling) < 0).all()
    assert falling[-1] < 0.04
    assert rates("fixed").min() > 0.16


@given(st.floats(-4, 4), st.floats(0.2, 5))
def test_the_envelope_of_abs_is_hubers_function(x, metric):
    value, gradient, point = moreau_envelope(torch.abs, torch.tensor(x, dtype=F64), metric)
    inside = abs(x) <= 1 / metric
    assert value == pytest.approx(metric * x * x / 2 if inside else abs(x) - 0.5 / metric, abs=1e-9)
    assert point.item() == pytest.approx(
        0 if inside else x - math.copysign(1 / metric, x), abs=1e-5
    )
    assert gradient.item() == pytest.approx(max(-1, min(1, metric * x)), abs=1e-4)


def test_the_envelope_with_a_singular_metric_matches_a_dense_solve():
    root, x = torch.randn(4, 2, dtype=F64), torch.randn(4, dtype=F64)
    metric = root @ root.T
    envelope = moreau_envelope(lambda y: y @ y / 2, x, metric)
    point = torch.linalg.solve(torch.eye(4) + metric, metric @ x)
    assert envelope.success
    torch.testing.assert_close(
        (envelope.point, envelope.gradient), (point, point), rtol=0, atol=1e-4
    )
    assert moreau_envelope(torch.sum, x, torch.tensor([1.0, 1, 1, 0])).status is Status.UNBOUNDED
    with pytest.raises(ValueError, match="semidefinite"):
        moreau_envelope(torch.sum, x, -metric)


@pytest.mark.parametrize(
    ("fun", "options", "cause"),
    [
        (torch.abs, {}, "must be a scalar"),
        (lambda x: x.detach().sum(), {}, "does not depend on x"),
        (lambda x: (x.sum(), torch.ones(3)), {}, "subgradient has shape"),
        (torch.sum, {"metric": "bgfs"}, "one of 'scalar', 'fixed', 'bfgs'"),
        (torch.sum, {"bounds": (1, 0)}, "lower must not exceed upper"),
        (torch.sum, {"bounds": (0, 1), "metric": "sr1"}, "bounds need"),
        (torch.sum, {"method": "bundle", "equality": torch.sum}, "multipliers"),
    ],
)
def test_bad_input_is_named(fun, options, cause):
    with pytest.raises(ValueError, match=cause):
        minimize(fun, torch.ones(2), **options)
