import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from problems.smooth import CONSTRAINED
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
    assert not result.success or result.x.norm().item() == pytest.approx(1)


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


def test_a_slope_that_fades_with_distance_gives_no_early_success():
    shares, budget = torch.tensor([0.2, 0.3, 0.5], dtype=F64), 1e10
    result = minimize(
        lambda x: -shares @ x.log(),
        torch.ones(3, dtype=F64),
        inequality=lambda x: x.sum() - budget,
        bounds=(1e-3, None),
    )
    assert not result.success or result.fun < -shares @ (shares * budget).log() + 1e-2
