import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from problems.programs import planted
from problems.smooth import CONSTRAINED
from tests.support.tally import succeeded, successes
from torchprox import ProximalMultipliers, Status, StochasticBundle, minimize

F64 = torch.float64


@pytest.mark.parametrize("problem", CONSTRAINED, ids=lambda problem: problem.name)
def test_hock_schittkowski_ends_at_a_kkt_point_with_the_known_value(problem):
    _, fun, equality, inequality, x0, f_star = problem
    result = minimize(fun, x0, equality=equality, inequality=inequality, max_evals=1500)
    assert result.success
    assert result.fun <= f_star + 1e-6 * (1 + abs(f_star))
    x = result.x.requires_grad_()
    equal, below = (f(x) if f else x[:0] for f in (equality, inequality))
    assert torch.cat([equal.abs(), below]).max() <= result.violation + 1e-15 <= 1e-7
    assert (result.dual[len(equal) :] >= 0).all()
    assert (result.dual[len(equal) :] @ below).abs() < 1e-4
    (slope,) = torch.autograd.grad(fun(x), x)
    (pull,) = torch.autograd.grad(result.dual @ torch.cat([equal, below]), x)
    assert (slope + pull).abs().max() <= 1e-7 * max(1, slope.abs().max())


@given(st.integers(0, 10**6), st.sampled_from([0.7, 1.0, 1.4]))
def test_an_equality_qp_matches_its_kkt_system(seed, relaxation):
    torch.manual_seed(seed)
    rows, target, linear = (torch.randn(shape, dtype=F64) for shape in ((2, 5), 2, 5))
    result = minimize(
        lambda x: x @ x / 2 + linear @ x,
        torch.zeros(5, dtype=F64),
        equality=lambda x: rows @ x - target,
        relaxation=relaxation,
    )
    dual = torch.linalg.solve(rows @ rows.T, -rows @ linear - target)
    assert result.success
    torch.testing.assert_close(
        (result.x, result.dual), (-linear - dual @ rows, dual), rtol=0, atol=1e-6
    )


def test_many_variables_and_thousands_of_constraints_with_bounds():
    target = torch.rand(2000, 50, dtype=F64)
    result = minimize(
        lambda x: (x - target).square().sum(),
        torch.zeros_like(target),
        equality=lambda x: x.sum(1) - 20,
        bounds=(0, None),
        tol=1e-6,
    )
    assert result.success
    assert result.evaluations.values + result.evaluations.hessian_products < 1500
    torch.testing.assert_close(
        result.x, (target - result.dual[:, None] / 2).clamp_min(0), rtol=0, atol=1e-5
    )


@pytest.mark.parametrize(
    ("fun", "constraints", "status"),
    [
        (torch.sum, {"equality": lambda x: x @ x + 1}, Status.INFEASIBLE),
        (lambda x: x @ x, {"inequality": lambda x: [x[0] + 1, 1 - x[0]]}, Status.INFEASIBLE),
        (torch.sum, {"equality": lambda x: x.sum() - 5, "bounds": (0, 1)}, Status.INFEASIBLE),
        (torch.sum, {"equality": lambda x: x[0] - x[1]}, Status.UNBOUNDED),
        (lambda x: -(x[0] ** 2), {"inequality": lambda x: x[1] + 1}, Status.UNBOUNDED),
        (lambda x: 0 * x.sum(), {"equality": lambda x: x @ x - 1}, Status.CONVERGED),
        (lambda x: -(x @ x), {"inequality": lambda x: x @ x - 1}, Status.CONVERGED),
    ],
)
def test_statuses(fun, constraints, status):
    result = minimize(fun, torch.zeros(2, dtype=F64), **constraints)
    assert result.status is status
    assert status is not Status.CONVERGED or result.x.norm().item() == pytest.approx(1)


@pytest.mark.parametrize("inner", [StochasticBundle, lambda p: torch.optim.Adam(p, 0.02)])
def test_minibatch_training_meets_the_constraint_with_the_right_multiplier(inner):
    x, model = torch.randn(4096, 4), nn.Linear(4, 1, bias=False)
    optimizer = ProximalMultipliers(model.parameters(), inner=inner)

    def closure():
        batch = x[torch.randint(4096, (128,))]
        output = model(batch)
        return (
            (output - batch.sum(1, keepdim=True)).square().mean(),
            None,
            output.square().mean() - 1,
        )

    powers = []
    for _ in range(1000):
        optimizer.step(closure)
        powers.append(model(x).square().mean().item())
    assert sum(powers[500:]) / 500 == pytest.approx(1, abs=0.03)  # single iterates are noisy
    assert optimizer.multipliers.item() == pytest.approx(1, abs=0.2)
    assert not optimizer.converged


def test_a_closure_that_calls_backward_is_refused():
    x = torch.ones(2, requires_grad=True)

    def closure():
        (loss := x.sum()).backward()
        return loss, x[0], None

    with pytest.raises(ValueError, match="must not call backward"):
        ProximalMultipliers([x]).step(closure)


@pytest.mark.parametrize(
    ("fun", "equality", "culprit"),
    [
        (lambda x: x @ x, lambda x: torch.tensor([x[0].item() - 1]), "equality"),
        (lambda x: (x @ x).detach(), lambda x: x[0] - 1, "loss"),
    ],
)
def test_a_term_that_changes_outside_autograd_is_refused(fun, equality, culprit):
    with pytest.raises(ValueError, match=f"The {culprit} changes with x"):
        minimize(fun, torch.tensor([2.0, 3.0], dtype=F64), equality=equality)


@pytest.mark.parametrize("radius", [1e2, 1e4])
def test_an_answer_far_from_the_start(radius):
    result = minimize(
        lambda x: -x.sum(), torch.ones(4, dtype=F64), inequality=lambda x: x @ x - radius**2
    )
    torch.testing.assert_close(result.x, torch.full_like(result.x, radius / 2), rtol=1e-6, atol=0)


@successes(1)
def test_a_slope_that_falls_with_distance_gives_no_early_success():
    shares = torch.tensor([0.2, 0.3, 0.5], dtype=F64)
    for budget in (1e3, 1e10):
        result = minimize(
            lambda x: -shares @ x.log(),
            torch.ones(3, dtype=F64),
            inequality=lambda x, budget=budget: x.sum() - budget,
            bounds=(1e-3, None),
            max_evals=700,
        )
        assert not succeeded(result) or result.fun < -shares @ (shares * budget).log() + 1e-2


@pytest.mark.parametrize("options", [{}, {"gamma": 100.0}], ids=["newton", "proximal"])
def test_an_infinite_limit_is_no_constraint(options):
    limits, start = torch.tensor([0.5, torch.inf], dtype=F64), torch.zeros(2, dtype=F64)
    result = minimize(
        lambda x: (x - 1).square().sum(), start, inequality=lambda x: x - limits, **options
    )
    assert result.success
    assert [*result.x.tolist(), *result.dual.tolist()] == pytest.approx([0.5, 1, 1, 0], abs=1e-7)


@pytest.mark.parametrize("curvature", ["auto", "finite-difference"])
@pytest.mark.parametrize(("dtype", "price"), [(F64, 1e9), (torch.float32, 1e5)])
def test_one_large_cost_hides_nothing(curvature, dtype, price):
    c = torch.tensor([-1, -1, price], dtype=dtype)
    A, b = c.new_tensor([[1, 2, -1], [3, 1, -1]]), c.new_tensor([4, 6])
    constraints = {"inequality": lambda x: A @ x - b, "bounds": (0, None)}
    result = minimize(c.dot, 0 * c, curvature=curvature, **constraints)
    assert result.success
    assert result.fun == pytest.approx(-2.8, abs=1e-2)


@pytest.mark.parametrize("curvature", ["auto", "finite-difference"])
@successes(1)
def test_nearly_parallel_constraints_are_not_called_infeasible(curvature):
    for angle in (1e-1, 1e-5):
        result = minimize(
            lambda x: x @ x,
            torch.zeros(2, dtype=F64),
            equality=lambda x, angle=angle: [x[0] + x[1], x[0] + (1 + angle) * x[1] - 1],
            curvature=curvature,
            max_iter=30,
        )
        assert result.status is not Status.INFEASIBLE
        assert not succeeded(result) or result.x[1].item() == pytest.approx(1 / angle, rel=1e-3)


def test_a_distant_limit_is_not_called_unbounded():
    start = torch.ones(2, dtype=F64)
    result = minimize(lambda x: -x.sum(), start, inequality=lambda x: x - 1e14, max_iter=60)
    assert result.status is not Status.UNBOUNDED
    assert result.success
    assert result.fun == pytest.approx(-2e14)


@pytest.mark.parametrize("quadratic", [False, True])
def test_a_small_program_takes_a_few_dozen_calls(quadratic):
    program = planted(1, quadratic=quadratic, n=60, equalities=15, inequalities=25)
    result = program.in_random_units(100, 0).by_multipliers(max_evals=60)
    assert result.success
    assert result.fun == pytest.approx(program.optimum.item(), rel=1e-7)


def test_starting_multipliers_save_the_first_iterations():
    def solve(**options):
        start = torch.full((2,), 0.5, dtype=F64)
        return minimize(
            lambda x: x @ x, start, equality=lambda x: x.sum() - 1, gamma=1.0, **options
        )

    cold, warm = solve(), solve(multipliers=[-1.0])
    assert (warm.success, warm.iterations, warm.dual.item()) == (True, 1, pytest.approx(-1))
    assert cold.iterations > 5


@pytest.mark.parametrize("inner", [None, StochasticBundle])
def test_an_optimizer_starts_from_given_multipliers_and_refuses_bad_ones(inner):
    def step(multipliers):
        optimizer = ProximalMultipliers([x], inner=inner, multipliers=multipliers)
        optimizer.step(lambda: (x @ x, None, 1 - x.sum()))
        return optimizer

    x = torch.full((2,), 0.5, dtype=F64, requires_grad=True)
    for bad, cause in ([1, 1], "2 entries, but"), ([-1], "at least 0"), ([torch.nan], "finite"):
        with pytest.raises(ValueError, match=cause):
            step(bad)
    assert x.tolist() == [0.5, 0.5]
    assert step(torch.ones(1)).multipliers.item() == pytest.approx(1)


def test_a_failed_factorisation_in_a_constraint_is_a_rejected_trial():
    def volume(x):
        return -2 * torch.linalg.cholesky(x.diag()).diag().log().sum()

    result = minimize(torch.sum, torch.tensor([0.01, 30], dtype=F64), inequality=volume)
    assert result.success
    assert result.x.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("size", [2, 50, 3000])
@pytest.mark.parametrize("kind", ["equality", "inequality"])
@pytest.mark.parametrize(("start", "options"), [(0.0, {}), (3.0, {"gamma": 10.0})])
def test_a_solution_at_the_origin_is_certified(size, kind, start, options):
    x0 = torch.full((size,), start, dtype=torch.float64)
    result = minimize(lambda x: (x - 1).square().sum(), x0, **{kind: torch.sum}, **options)
    assert result.success
    assert result.x.abs().max() < 1e-7


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("option", [{"tol": 1e-3}, {"curvature": "quasi-newton"}])
def test_an_option_that_an_inner_optimizer_does_not_use_warns(option):
    x = torch.ones(1, requires_grad=True)
    ProximalMultipliers([x], **option)
    ProximalMultipliers([x], inner=torch.optim.SGD, gamma=1.0, relaxation=0.5, max_inner=9)
    with pytest.warns(UserWarning, match=f"{next(iter(option))} has no effect with an inner"):
        ProximalMultipliers([x], inner=torch.optim.SGD, **option)
