"""What `minimize` runs when no method is named, and `minimize(prox=)`."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.nn import functional

from problems.nonsmooth import CLASSIC, NONCONVEX
from torchprox import Status, minimize, prox

F64 = torch.float64
TIMES = torch.linspace(9, 79, 9, dtype=F64)
TRUTH, START = torch.tensor([[72.46, 2.618, 0.06736], [100, 1, 0.1]], dtype=F64)


def misfit(b):
    return b[0] * torch.sigmoid(b[2] * TIMES - b[1]) - 72.46 * torch.sigmoid(
        0.06736 * TIMES - 2.618
    )


def black_box(b):
    b = b.detach().requires_grad_()
    value = misfit(b).square().sum()
    return value.item(), torch.autograd.grad(value, b)[0].numpy()


@pytest.mark.parametrize(
    ("fun", "ceiling"),
    [
        (lambda b: misfit(b).square().sum(), 50),
        (lambda b: misfit(b).norm() ** 2, 50),
        (lambda b: misfit(b).clamp(-1e3, 1e3).square().sum(), 200),
        (black_box, 300),
    ],
    ids=["smooth", "squared norm", "a kink far away", "black box"],
)
def test_a_smooth_fit_goes_to_the_trust_region(fun, ceiling):
    result = minimize(fun, START, max_evals=ceiling)
    assert result.success
    assert result.info["method"] == "trust-region"
    torch.testing.assert_close(result.x, TRUTH)


def test_problems_with_kinks_cost_little_more_than_with_the_method_named():
    for problem in CLASSIC[:10] + NONCONVEX[:5]:
        chosen, named = (minimize(problem.fun, problem.x0, method=m) for m in (None, "bundle"))
        assert chosen.success
        assert chosen.info["method"] == "bundle"
        assert chosen.fun == named.fun
        assert chosen.evaluations.values <= 1.1 * named.evaluations.values


def test_a_kink_that_the_graph_hides_goes_to_the_bundle_method_in_the_end():
    def fun(x):
        return sum((entry - 1) * (1 if entry.item() > 1 else -2) for entry in x) + x @ x / 10

    result = minimize(fun, torch.tensor([3.0, -2.0], dtype=F64))
    assert result.success
    assert result.info["method"] == "bundle"
    assert result.fun == pytest.approx(0.2, abs=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_flat_direction_does_not_prolong_the_run(dtype):
    features = torch.randn(200, 8, dtype=dtype)
    labels = (features[:, :3] + 0.7 * torch.randn(200, 3)).argmax(1)
    start = [torch.zeros(8, 3, dtype=dtype), torch.zeros(3, dtype=dtype)]
    result = minimize(lambda p: functional.cross_entropy(features @ p[0] + p[1], labels), start)
    assert result.success
    assert result.evaluations.values <= 30


def test_options_select_their_method():
    def fun(x):
        return (x - 1).square().sum()

    for options, method in [({"convex": True}, "bundle"), ({"max_radius": 9.0}, "trust-region")]:
        assert minimize(fun, START, **options).info["method"] == method


@pytest.mark.parametrize("budget", [1, 4, 100])
def test_a_smooth_run_keeps_the_bundle_methods_certificate_records_and_bounds(budget):
    def fun(x):
        assert x.detach().min() >= 0
        return (x - torch.tensor([1.0, -1.0])).cosh().sum(-1)

    result = minimize(fun, torch.zeros(2, dtype=F64), bounds=(0, None), max_evals=budget)
    points = 3 * torch.rand(100, 2, dtype=F64)
    floor = result.fun + (points - result.x) @ result.info["subgradient"] - result.info["epsilon"]
    assert (fun(points) >= floor - 1e-12).all()
    assert result.info["convex"]
    assert all(
        {"active_cuts", "null_steps", "convex"} <= record.keys() for record in result.history
    )


def test_a_smooth_run_notices_nonconvexity():
    assert not minimize(lambda x: x.cos().sum(), torch.tensor([0.1], dtype=F64)).info["convex"]


@pytest.mark.parametrize("share", [0.1, 0.003])
@pytest.mark.parametrize("valued", [True, False])
def test_a_lasso_meets_its_optimality_conditions_with_exact_zeros(share, valued):
    rows = torch.randn(100, 500, dtype=F64)
    target = rows[:, :10].sum(1) + 0.1 * torch.randn(100)
    weight = share * (target @ rows).abs().max().item()
    shrink = prox.L1(weight) if valued else lambda x, t: functional.softshrink(x, t * weight)
    result = minimize(lambda x: (rows @ x - target).square().sum() / 2, rows[0] * 0, prox=shrink)
    assert result.success
    assert result.evaluations.gradients + result.evaluations.hessian_products <= 400
    misses, used = target - rows @ result.x, result.x != 0
    pulls = misses @ rows / weight
    torch.testing.assert_close(pulls[used], result.x[used].sign(), rtol=0, atol=1e-4)
    assert pulls[~used].abs().max() <= 1
    penalty = valued * weight * result.x.abs().sum().item()
    assert result.fun == pytest.approx(misses.square().sum().item() / 2 + penalty)
    assert ("value(x)" in result.message) != valued


@pytest.mark.parametrize("opaque", [False, True])
def test_cvar_on_the_simplex_matches_a_linear_program(opaque):
    losses, worst = (torch.randn(100, 8) + torch.linspace(0, 2, 8)).double(), 10
    program = scipy.optimize.linprog(
        np.r_[np.zeros(8), 1, np.full(100, 1 / worst)],
        np.c_[losses, -np.ones(100), -np.eye(100)],
        np.zeros(100),
        [np.r_[np.ones(8), np.zeros(101)]],
        [1],
        [(0, None)] * 8 + [(None, None)] + [(0, None)] * 100,
    )
    simplex = (lambda x, _: prox.Simplex()(x.detach()).numpy()) if opaque else prox.Simplex()
    result = minimize(lambda x: (losses @ x).topk(worst).values.mean(), losses[0], prox=simplex)
    assert result.success
    assert result.fun == pytest.approx(program.fun, abs=1e-7)
    assert (result.x == 0).tolist() == (program.x[:8] == 0).tolist()


@pytest.mark.parametrize("method", ["bundle", "trust-region"])
def test_maps_follow_the_structure_of_the_start_and_l1_takes_bounds(method):
    goal = torch.tensor([3.0, 0.5, -3.0], dtype=F64)
    result = minimize(
        lambda x: sum((part - goal).square().sum() / 2 for part in x.values()),
        {"weight": goal * 0, "bias": goal * 0},
        method=method,
        prox={"weight": prox.L1(1.0), "bias": None},
        bounds=(-1, None),
    )
    assert result.success
    assert result.x["weight"][1:].tolist() == [0, -1]
    assert result.fun == pytest.approx(0.5 + 0.125 + 2 + 3 + 2)


def test_matrix_completion_succeeds_though_f_ignores_some_entries():
    whole, seen = (torch.randn(12, 2) @ torch.randn(2, 9)).double(), torch.rand(12, 9) < 0.7
    nuclear = prox.NuclearNorm(0.5)
    result = minimize(lambda x: ((x - whole) * seen).square().sum() / 2, whole * 0, prox=nuclear)
    assert result.success
    assert result.info["method"] == "trust-region"
    torch.testing.assert_close(nuclear(result.x - (result.x - whole) * seen, 1.0), result.x)


@pytest.mark.parametrize("method", ["bundle", "trust-region"])
def test_a_penalty_too_weak_for_a_linear_loss_is_unbounded(method):
    assert minimize(torch.sum, START, method=method, prox=prox.L1(0.5)).status is Status.UNBOUNDED
    assert minimize(torch.sum, START, method=method, prox=prox.L1(2.0)).fun == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"multipliers": [1.0]}, "belong to constraints"),
        ({"prox": 3}, "callable as p"),
        ({"prox": lambda x, _: x[:1]}, "returned shape"),
        ({"prox": prox.Ball(), "bounds": (0, 1)}, "entry by entry"),
        ({"prox": prox.L1(), "equality": torch.sum}, "solve_saddle"),
        ({"prox": prox.L1(), "metric": "bfgs"}, "prox needs metric"),
        ({"prox": functional.softshrink, "method": "bundle"}, r"value\(x\)"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        minimize(torch.sum, START, **options)
