"""What `solve_saddle` makes of f, h and the maps, and that it never trusts a wrong guess."""

import numpy as np
import pytest
import scipy.sparse
import torch

from problems.programs import planted
from problems.saddle import get
from tests.support.tally import succeeded, successes
from torchprox import BAXG, LinearOperator, Status, prox, solve_saddle
from torchprox.numerics.equilibrate import Magnitudes, equilibrate
from torchprox.numerics.interior_point import InteriorPoint, Model

F64 = torch.float64
METHODS = ["auto", "baxg", "primal-dual", "extragradient"]


def vector(*entries, dtype=F64):
    return torch.tensor(entries, dtype=dtype)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "cut",
    [
        torch.Tensor.item,
        torch.Tensor.detach,
        lambda y: y.detach() * torch.ones((), requires_grad=True),
    ],
)
@pytest.mark.parametrize("name", "fh")
def test_a_function_without_a_graph_is_refused(method, cut, name):
    functions = {"f": lambda w: w @ w, "h": lambda v: v @ v}
    functions[name] = lambda x: cut((x - 1).square().sum())
    zero = vector(0, 0)
    with pytest.raises(ValueError, match=f"{name} changes with its argument"):
        solve_saddle(functions["f"], torch.eye(2), functions["h"], zero, zero, method=method)


def test_a_constant_function_is_allowed():
    result = solve_saddle(lambda w: 3.0, torch.eye(1), vector(2), vector(0), vector(0))
    assert (result.success, result.x.item(), result.fun) == pytest.approx((True, 2, 3))


def test_numpy_and_scipy_throughout():
    A, costs = scipy.sparse.csr_matrix([[1, 3], [2, 1]]), -np.ones(2)
    boxes = {"primal_prox": prox.Box(0), "dual_prox": prox.Box(0)}
    result = solve_saddle(costs, A, np.array([4, 6]), np.zeros(2), np.zeros(2), **boxes)
    assert result.success
    torch.testing.assert_close((result.x, result.dual), (vector(1.6, 1.2), vector(0.4, 0.2)))


@pytest.mark.parametrize("method", ["auto", "primal-dual", "extragradient"])
@pytest.mark.parametrize(("dtype", "price"), [(F64, 1e7), (torch.float32, 1e5)])
@pytest.mark.parametrize("held", [prox.Box(0), lambda x, step: x.relu()], ids=["box", "callable"])
def test_one_large_cost_hides_nothing(method, dtype, price, held):
    c, b = vector(-1, -1, price, dtype=dtype), vector(4, 6, dtype=dtype)
    A = c.new_tensor([[1, 3], [2, 1], [-1, -1]])
    maps = {"primal_prox": held, "dual_prox": held}
    result = solve_saddle(c, A, b, 0 * c, 0 * b, method=method, max_iter=500, **maps)
    assert result.success
    assert (c @ result.x).item() == pytest.approx(-2.8, abs=0.03)


@pytest.mark.parametrize("method", ["auto", "primal-dual"])
@pytest.mark.parametrize("skew", [0, 1])
def test_one_large_idle_row_does_no_harm(method, skew):
    def f(x):
        return 1e3 * (x @ x + skew * x.prod())

    A, b = torch.tensor([[1, -1e4], [1, -2e4]]), vector(1, 0)
    boxes = {"primal_prox": prox.Box(0), "dual_prox": prox.Box(vector(-torch.inf, 0))}
    result = solve_saddle(f, A, b, 0 * b, 0 * b, method=method, max_iter=200, **boxes)
    assert result.success
    torch.testing.assert_close(result.x, vector(0.5, 0.5), rtol=0, atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "baxg", "primal-dual"])
@successes(1)
def test_a_distant_solution_is_not_called_unbounded(method):
    for curvature in (1e-2, 1e-9):

        def f(w, curvature=curvature):
            return curvature * w[0] ** 2 - w[0] + w[1] ** 2

        A = torch.tensor([[0], [1.0]])
        result = solve_saddle(f, A, vector(1), vector(0, 0), vector(0), method=method, max_iter=200)
        assert result.status not in (Status.UNBOUNDED, Status.INFEASIBLE)
        assert not succeeded(result) or result.x[0].item() == pytest.approx(
            0.5 / curvature, rel=1e-4
        )


@pytest.mark.parametrize(
    ("primal_prox", "f", "limit", "status"),
    [
        (prox.Simplex(), None, 1.5, Status.INFEASIBLE),
        (prox.Ball(), None, 1.42, Status.INFEASIBLE),
        (prox.Ball(), None, 1.41, Status.CONVERGED),
        (prox.L1(0.5), vector(1, -1), 1, Status.UNBOUNDED),
        (prox.L1(1.1), vector(1, -1), 1, Status.CONVERGED),
        (prox.Ball(1e3), vector(1, -1), 1, Status.CONVERGED),
    ],
)
def test_rays_take_account_of_any_map(primal_prox, f, limit, status):
    problem = f, torch.ones(2, 1), vector(limit), vector(0, 0), vector(0)
    assert solve_saddle(*problem, primal_prox=primal_prox, max_iter=500).status is status


def test_the_interior_point_method_finds_a_gibbs_distribution():
    energies, start = 3 * torch.randn(20, dtype=F64), torch.ones(20, dtype=F64)
    problem = lambda p: p @ (p.log() + energies), torch.ones(20, 1), vector(1), start, vector(0)
    result = solve_saddle(*problem, primal_prox=prox.Box(0))
    assert (result.success, result.info["method"]) == (True, "interior-point")
    assert result.evaluations.values < 200
    torch.testing.assert_close(result.x, (-energies).softmax(0), rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "primal-dual"])
def test_a_function_that_is_quadratic_only_near_the_start(method):
    def huber(w):
        return torch.nn.functional.huber_loss(w, 0 * w, reduction="sum") + 0.1 * w @ w

    problem = huber, torch.tensor([[1.0], [2]]), vector(20), vector(0, 0), vector(0)
    result = solve_saddle(*problem, primal_prox=prox.Box(-50, 50), method=method)
    assert result.success
    torch.testing.assert_close(result.x, vector(2, 9), rtol=0, atol=1e-4)


def test_without_second_derivatives_auto_goes_on_and_interior_point_says_so():
    def f(w):
        return torch.cdist(w[None], torch.full((1, 2), 3.0, dtype=F64)).square().sum()

    problem = f, torch.ones(2, 1), vector(2), vector(0, 0), vector(0)
    torch.testing.assert_close(solve_saddle(*problem).x, vector(1, 1), rtol=0, atol=1e-5)
    with pytest.raises(ValueError, match="second derivatives"):
        solve_saddle(*problem, method="interior-point")
    with pytest.raises(ValueError, match="for solve_saddle"):
        BAXG(
            *([torch.ones(1, requires_grad=True)] for _ in "wv"),
            torch.eye(1),
            method="interior-point",
        )


def test_a_hessian_too_large_to_factor_is_refused():
    w0 = torch.zeros(20000)
    problem = lambda w: w.diff().square().sum(), torch.ones(20000, 1), None, w0, w0[:1]
    with pytest.raises(ValueError, match="dense 20001 x 20001"):
        solve_saddle(*problem, method="interior-point")


@pytest.mark.parametrize("method", ["auto", "baxg", "primal-dual"])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_fit_with_no_residual_is_certified(method, dtype):
    A, truth = torch.randn(5, 12, dtype=dtype), torch.randn(5, dtype=dtype)
    b = truth @ A
    problem = None, A, lambda v: v @ v / 2 + b @ v, 0 * truth, 0 * b
    result = solve_saddle(*problem, method=method, max_iter=100)
    assert result.success
    torch.testing.assert_close(result.x, truth, rtol=0, atol=1e-3)


def test_a_concave_function_is_not_solved_at_its_maximum():
    problem = lambda w: -(w @ w), torch.zeros(1, 1), None, vector(1), vector(0)
    assert solve_saddle(*problem).status is Status.UNBOUNDED


@successes(1)
def test_an_operator_with_one_small_row_gets_no_false_success():
    for small in (0.1, 1e-7):
        units = vector(1, 1, small)
        A = LinearOperator(units.mul, units.mul, shape=(3, 3))
        result = solve_saddle(lambda w: w @ w, A, units, 0 * units, 0 * units, max_iter=200)
        assert not succeeded(result) or (result.x - 1).abs().max() < 1e-4


def test_optimal_starting_multipliers_end_the_run_at_once():
    boxes = {"primal_prox": prox.Box(0), "dual_prox": prox.Box(0)}
    problem = vector(-1, -1), torch.tensor([[1, 3], [2, 1]]), vector(4, 6)
    result = solve_saddle(*problem, vector(1.6, 1.2), vector(0.4, 0.2), **boxes)
    assert (result.success, result.iterations, result.x.tolist()) == (True, 1, [1.6, 1.2])


def test_dense_and_sparse_matrices_get_the_same_even_units():
    A = planted(0).in_random_units(1e6, 0).rows[0]
    rows, columns = equilibrate(Magnitudes(A))
    torch.testing.assert_close((rows, columns), equilibrate(Magnitudes(A.to_sparse())))
    scaled = (rows[:, None] * A * columns).abs()
    assert 0.7 < min(scaled.amax(0).min(), scaled.amax(1).min()) <= scaled.max() < 1.01


@pytest.mark.parametrize("n", [10, 150], ids=["whole", "reduced"])
def test_a_batch_takes_the_same_interior_steps_as_each_of_its_problems(n):
    def solve(A, linear):
        zero = torch.zeros_like(linear)
        units = torch.cat(equilibrate(Magnitudes(A)), -1)
        model = Model(linear, (zero + 0.1).split([n, 4], -1))
        solver = InteriorPoint(A, model, (zero, zero + 2), units)
        point = solver.start(zero)
        for _ in range(4):
            point = point.moved(*solver.step(point))
        return solver.inside(point)

    A, linear = torch.randn(3, n, 4, dtype=F64), torch.randn(3, n + 4, dtype=F64)
    torch.testing.assert_close(solve(A, linear), torch.stack([*map(solve, A, linear)]))


def test_a_large_idle_cost_does_not_hide_a_small_one_in_float32():
    c, A = torch.tensor([-0.01, 1e5]), torch.tensor([[1.0], [-1]])
    boxes = {"primal_prox": prox.Box(0), "dual_prox": prox.Box(0)}
    result = solve_saddle(c, A, torch.ones(1), 0 * c, torch.zeros(1), **boxes)
    assert (result.success, result.x.tolist()) == (True, pytest.approx([1, 0], abs=1e-3))


def test_a_small_entry_with_a_large_cost_is_no_solution_under_any_map():
    maps = dict.fromkeys(("primal_prox", "dual_prox"), lambda x, step: x.relu())
    problem = vector(-1, -1, 1e7), torch.tensor([[1, 3], [2, 1], [-1, -1]]), vector(4, 6)
    result = solve_saddle(*problem, vector(1.6, 1.2, 1e-7), vector(0.4, 0.2), **maps)
    assert (result.success, result.fun) == (True, pytest.approx(-2.8, abs=1e-4))


def test_a_tiny_objective_does_not_pass_at_its_start():
    A, w0 = 1e-15 * torch.tensor([[1.0], [0]], dtype=F64), vector(0, 0)
    result = solve_saddle(lambda w: 1e-15 * (w - 1).square().sum(), A, None, w0, w0[:1])
    assert (result.success, result.x.tolist()) == (True, pytest.approx([0, 1], abs=1e-5))


def test_redundant_constraints_in_float32_get_small_multipliers():
    """Rounding gives this A full rank, and the rounded problem has multipliers of 1e8."""
    p = get("rank_deficient", d=40, n=20)
    f, h = (lambda x, own=own: own(x.double()).float() for own in (p.f, p.h))
    result = solve_saddle(f, p.A.float(), h, p.w0.float(), p.v0.float())
    assert result.success
    assert p.kkt(result.x, result.dual) < 1e-3


def test_rounding_errors_in_place_of_zeros_do_not_spoil_the_scaling():
    A = planted(0).rows[0]
    dusty = A + 1e-18 * torch.randn_like(A)
    torch.testing.assert_close(equilibrate(Magnitudes(dusty)), equilibrate(Magnitudes(A)))


def test_a_problem_without_costs_has_a_gap_to_close():
    A, boxes = (
        torch.randn(6, 9, dtype=F64),
        {"primal_prox": prox.Box(-1, 2), "dual_prox": prox.Box(-3, 1)},
    )
    starts = torch.ones(6, dtype=F64), torch.ones(9, dtype=F64)
    result = solve_saddle(None, A, None, *starts, method="interior-point", **boxes)
    assert (result.success, result.fun) == (True, pytest.approx(0, abs=1e-6))


def test_the_interior_point_method_starts_inside_a_domain_that_no_box_marks():
    problem = (
        lambda w: (9 * w - w.log()).sum(),
        torch.ones(2, 1),
        vector(1),
        vector(1, 1),
        vector(0),
    )
    result = solve_saddle(*problem, dual_prox=prox.Box(0), method="interior-point")
    assert (result.success, result.x.tolist()) == (True, pytest.approx([1 / 9, 1 / 9], rel=1e-4))


def test_an_uneven_coupling_is_not_rescaled_at_the_expense_of_the_hessian():
    A = torch.logspace(-3, 0, 20, dtype=F64)[:, None] * torch.randn(20, 5, dtype=F64)
    problem = lambda w: (w - 1).cosh().sum(), A, 1 + 0 * A[0], 0 * A[:, 0], 0 * A[0]
    assert solve_saddle(*problem, method="baxg", max_iter=150).success


def test_an_overshoot_on_an_exponential_does_not_freeze_the_step_size():
    problem = lambda w: (w.exp() - 50 * w).sum(), torch.zeros(1, 1), None, vector(-5), vector(0)
    result = solve_saddle(*problem, method="extragradient", max_iter=300)
    assert (result.success, result.x.item()) == (True, pytest.approx(np.log(50), rel=1e-5))


def test_a_slope_that_is_lost_between_huge_multipliers_is_no_success():
    """Maximise w[1] with w[0] = w[1] = w[2]. The first and the third constraint are the same."""
    A = torch.block_diag(torch.tensor([[1.0, 1, 1], [0, -1, 0], [-1, 0, -1]]), torch.ones(1))
    c, b = torch.tensor([0.0, -1, 0, 0]), torch.tensor([0, 0, 0, 1e-6])
    w0, v0 = torch.tensor([1, 1, 1, 1e-6]), torch.tensor([2.0**26, -1, -(2.0**26), 0])
    assert not solve_saddle(c, A, b, w0, v0, method="extragradient", max_iter=3).success
