import functools
import statistics

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchprox
from problems.smooth import SMOOTH
from reporting import peak_bytes
from tests.support.subjects import Subject
from tests.support.tally import succeeded, successes

minimize = functools.partial(torchprox.minimize, method="trust-region")
BY_NAME = {problem.name: problem for problem in SMOOTH}
F64 = torch.float64


def test_the_smooth_set_is_solved_within_a_ceiling_on_calls():
    calls = []
    for name, fun, x0, f_star in SMOOTH:
        if name != "logistic_mnist":
            result = minimize(fun, x0)
            assert result.success
            first = next(
                r for r in result.history if r["loss"] - f_star <= 1e-8 * (1 + abs(f_star))
            )
            calls.append(first["evaluations"] + first["hessian_products"])
    assert statistics.geometric_mean(calls) <= 95


@pytest.mark.parametrize("name", ["powell_badly_scaled", "penalty1_1000", "logistic_cancer"])
def test_a_tiny_loss_is_not_certified_early(name):
    _, fun, x0, f_star = BY_NAME[name]
    assert minimize(lambda x: 1e-9 * fun(x), x0).fun / 1e-9 - f_star < 1e-6


@pytest.mark.parametrize("subproblem", ["cg", "exact", "cauchy"])
@pytest.mark.parametrize("curvature", ["auto", "autograd", "finite-difference", "quasi-newton"])
def test_every_variant_leaves_an_exact_saddle(subproblem, curvature):
    def fun(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    result = minimize(fun, torch.zeros(2, dtype=F64), subproblem=subproblem, curvature=curvature)
    assert result.success
    assert result.fun < 1e-12


def test_the_slides_parameters_act():
    options = {"initial_radius": 0.1, "expand_factor": 3.0, "max_radius": 2.0, "max_iter": 5}
    result = minimize(lambda x: x @ x, torch.full((2,), 100.0, dtype=F64), **options)
    assert [record["step_size"] for record in result.history] == pytest.approx(
        [0.1, 0.3, 0.9, 2, 2]
    )


def test_the_final_rate_is_superlinear():
    rows = torch.randn(300, 60, dtype=F64)
    result = minimize(lambda x: nn.functional.softplus(rows @ x).mean() + x @ x / 3e4, rows[0] * 0)
    norms = np.array(
        [record["residual"] for record in result.history if record["residual"] > 1e-15]
    )
    ratios = norms[1:] / norms[:-1]
    assert ratios[-1] < 1e-3
    assert ratios[-1] < ratios[-2] < ratios[-3]


@pytest.mark.parametrize(
    "fun",
    [lambda x: x.norm() ** 2 - x.sum(), lambda x: (x @ x - x.sum(), 2 * x - 1)],
    ids=["NaN second derivative", "black box"],
)
def test_it_manages_without_second_derivatives(fun):
    result = minimize(fun, torch.zeros(3, dtype=F64))
    assert result.success
    assert result.x.tolist() == pytest.approx([0.5] * 3)


@given(st.integers(0, 10**6), st.sampled_from(["cg", "exact"]))
def test_bounded_least_squares_matches_scipy(seed, subproblem):
    torch.manual_seed(seed)
    rows, target = torch.randn(20, 10, dtype=F64), 3 * torch.randn(20, dtype=F64)

    def fun(x):
        return (rows @ x - target).square().sum() / 2

    result = minimize(fun, torch.randn(10, dtype=F64), bounds=(-0.2, 0.5), subproblem=subproblem)
    truth = scipy.optimize.lsq_linear(rows, target, (-0.2, 0.5), method="bvls")
    assert result.success
    np.testing.assert_allclose(result.x, truth.x, atol=1e-7)


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sinh()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].detach().cosh()


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize(
    ("kind", "source"),
    [
        ("relu", "autograd"),
        ("attention", "autograd with math attention"),
        ("weight_norm", "finite-difference"),
        ("detached", "finite-difference"),
        ("checkpoint", "finite-difference"),
    ],
)
def test_auto_curvature_notices_when_double_backward_raises_or_is_wrong(kind, source, dtype):
    first, last = nn.Linear(8, 8, dtype=dtype), nn.Linear(8, 1, dtype=dtype)
    first = nn.utils.parametrizations.weight_norm(first) if kind == "weight_norm" else first
    middle = {
        "attention": lambda h: nn.functional.scaled_dot_product_attention(h, h, h),
        "detached": OnceDifferentiable.apply,
        "checkpoint": lambda h: checkpoint(torch.tanh, h, use_reentrant=True),
    }.get(kind, torch.relu)
    x = torch.randn(8, 1, 16, 8, dtype=dtype)

    def loss():
        return (last(middle(first(x))) - x.mean(2, keepdim=True)[..., :1] - 1).square().mean()

    before = loss().item()
    subject = Subject("trust-region", [*first.parameters(), *last.parameters()], max_cg_steps=10)
    assert subject.run(loss, 12).optimizer.state_dict()["state"][0]["source"] == source
    assert loss() < 0.1 * before


def test_memory_is_a_fixed_number_of_vectors():
    scales = torch.logspace(0, 4, 20_000, dtype=F64)

    def run(iterations, curvature="autograd"):
        options = {"memory": 3, "max_iter": iterations, "max_cg_steps": 20, "curvature": curvature}
        return peak_bytes(
            lambda: minimize(lambda x: (scales * x.cosh()).sum(), 1 + scales.sin(), **options)
        )

    assert run(12) <= run(4) + 2 * scales.nbytes < 50 * scales.nbytes
    # The default begins with secants, which hold no graph, and has turned to Newton's by 12.
    assert run(24, "auto") <= run(12, "auto") + 2 * scales.nbytes < 50 * scales.nbytes


def test_the_exact_solver_refuses_a_large_problem_and_names_the_alternative():
    with pytest.raises(ValueError, match="subproblem='cg'"):
        minimize(torch.sum, torch.zeros(10**5), subproblem="exact")


@pytest.mark.parametrize("power", [4, 6, 8])
def test_extrapolation_spares_calls_on_a_high_power_and_respects_max_radius(power):
    def solve(**options):
        x0 = torch.tensor([30.0, -20.0], dtype=torch.float64)
        result = minimize(
            lambda x: x.abs().pow(power).sum() + x @ x / 100, x0, method="trust-region", **options
        )
        assert result.success
        assert result.x.norm() < 1e-6
        return result

    assert solve().iterations <= 0.6 * solve(extrapolate=False).iterations
    assert max(record["step_size"] for record in solve(max_radius=5).history) <= 5 + 1e-9


def test_cancellation_in_the_loss_does_not_block_the_last_step():
    _, fun, x0, _ = BY_NAME["osborne1"]
    assert sum(minimize(fun, x0 * (1 + k * 1e-13)).success for k in range(12)) >= 11


def test_meyers_function_ends_with_success_from_nearby_starts():
    _, fun, _, f_star = BY_NAME["meyer"]
    for k in range(8):
        result = minimize(fun, torch.tensor([5.6e-3, 6180, 345], dtype=F64) * (1 + k * 1e-3))
        assert result.success
        assert result.fun == pytest.approx(f_star, rel=1e-9)


@successes(1)
def test_a_tiny_loss_is_not_certified_on_a_kink():
    def fun(x):
        return 1e-10 * (torch.maximum(x[0], 3 * x[1] - 2 * x[0]) + (x[1] + 5) ** 2)

    for method in ("trust-region", None):
        result = minimize(fun, torch.ones(2, dtype=F64), method=method)
        assert not succeeded(result) or result.fun < -5.2e-10


def test_a_steep_function_succeeds_where_its_answer_and_its_value_are_only_rounding():
    rows, shift = torch.randn(8, 4, dtype=F64), torch.randn(4, dtype=F64)
    target = (rows * shift * 3).sum(1) / 3
    result = minimize(lambda x: 1e12 * ((rows * (x + shift)).sum(1) - target).square().sum(), shift)
    assert result.success
    assert result.x.abs().max() < 1e-12


def test_a_faint_linear_variable_reaches_its_bound_in_few_calls():
    result = minimize(
        lambda x: 1 + (x[0] - 1) ** 2 - 1e-20 * x[1], torch.zeros(2, dtype=F64), bounds=(None, 1e20)
    )
    assert result.x[1] == 1e20
    assert result.evaluations.values <= 15


def test_rounding_does_not_decide_the_first_steps():
    for centre in range(8):
        first, second = (
            minimize(lambda x, a=centre, w=w: w * (x - a - 1.3) ** 4, np.zeros(()), max_iter=3).x
            for w in (1, 1 + 1e-13)
        )
        torch.testing.assert_close(first, second)


def test_quasi_newton_drops_pairs_from_a_far_steeper_region():
    _, fun, x0, _ = BY_NAME["penalty1_1000"]
    assert minimize(fun, x0[:50], curvature="quasi-newton", max_iter=250).success


def test_an_inner_solve_manages_a_nan_second_derivative():
    result = torchprox.minimize(
        lambda x: x.norm() ** 2 - x.sum(),
        torch.zeros(2, dtype=F64),
        inequality=lambda x: x[0] - 0.2,
    )
    assert result.success
    assert result.x.tolist() == pytest.approx([0.2, 0.5], abs=1e-6)


def test_a_composite_run_succeeds_from_a_warm_start():
    rows, target = torch.randn(40, 10, dtype=F64), torch.randn(40, dtype=F64)
    start = torch.linalg.lstsq(rows, target).solution * (1 + 1e-7)
    assert minimize(
        lambda x: (rows @ x - target).square().sum(), start, prox=torchprox.prox.Box()
    ).success
