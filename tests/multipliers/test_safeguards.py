"""For each safeguard that the benchmark problems do not exercise, a case that fails without it."""

import pytest
import torch

from torchprox import Status, minimize
from torchprox.multipliers import newton


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.fixture
def large(monkeypatch):
    """Treat every program as too large for Newton steps."""
    monkeypatch.setattr(newton, "_MAX_SIZE", 0)


@pytest.mark.parametrize(
    ("fun", "start", "options", "optimum"),
    [
        pytest.param(
            lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(),
            [-1] * 10,
            {"inequality": lambda x: x @ x - 50, "max_inner": 1},
            0,
            id="a residual that rises while the inner solver works",
        ),
        pytest.param(
            lambda x: -x.sum(),
            [1] * 4,
            {"inequality": lambda x: x @ x - 1e8},
            -2e4,
            id="a constraint that steepens",
        ),
        pytest.param(
            lambda x: x @ x,
            [1e-12, 0],
            {"equality": lambda x: x.sum() - 1},
            0.5,
            id="a start where the loss is flat",
        ),
        pytest.param(
            lambda x: (x - x.log()).sum(),
            [9, 9],
            {"equality": lambda x: x[0] - x[1], "relaxation": 1.8},
            2,
            id="over-relaxation out of the domain",
        ),
        pytest.param(
            lambda x: (x[0] - 1) ** 2 + (1e-9 * x[1] - 1) ** 2,
            [0, 0],
            {"inequality": lambda x: x[0] - 0.5},
            0.25,
            id="a variable in small units",
        ),
        pytest.param(
            lambda x: (x - 1).pow(4).sum() + x @ x,
            [3, 2, 1],
            {"equality": lambda x: x[0] + x[0] ** 3},
            1 + 2 * 0.289273,  # the least (t - 1)^4 + t^2
            id="a constraint on an entry that is 0",
        ),
        pytest.param(
            lambda x: 1e6 * x @ x,
            [0, 0],
            {"inequality": lambda x: 1e-6 - x @ x},
            1,
            id="a start at the violation's maximum",
        ),
        pytest.param(
            lambda x: 1e4 * x @ x,
            [0, 0],
            {"inequality": lambda x: 1e-4 - x[0] ** 2 + x[1] ** 2},
            1,
            id="a start at a saddle point of the violation",
        ),
    ],
)
@pytest.mark.usefixtures("large")
def test_the_iteration_alone_solves(fun, start, options, optimum):
    result = minimize(fun, vector(*start), max_evals=600, **options)
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("bounds", [(0, 5), (-5, 0)])
def test_a_maximum_of_the_violation_on_a_bound_is_not_called_infeasible(bounds):
    options = {"inequality": lambda x: 1 - x @ x, "bounds": bounds, "max_iter": 10}
    assert minimize(lambda x: x @ x, vector(0), **options).status is not Status.INFEASIBLE


def test_a_saddle_point_is_no_success_where_rounding_keeps_the_violation_above_tol():
    result = minimize(
        lambda x: x[0] ** 2 + x[1] ** 2 - x[2] ** 2 + x[2] ** 4,
        vector(1, 0.3, 0),
        equality=lambda x: 1e9 * (x[0] ** 2 + 0.7 * x[1] - 1.1),
        max_iter=50,
    )
    assert abs(result.x[2].item()) == pytest.approx(0.5**0.5, rel=1e-5)


def test_rounding_in_repeated_constraints_is_not_called_infeasible():
    result = minimize(
        lambda x: (x - 1e5).square().sum(),
        torch.tensor([1e5, -1e5 / 3, 0.1]),
        equality=lambda x: [x.sum() - 0.1, (3 * x).sum() - 0.3, x[0] + 0.7 * x[1]],
        max_evals=100,
    )
    assert result.status is not Status.INFEASIBLE


@pytest.mark.usefixtures("large")
def test_an_inactive_constraint_that_is_all_but_flat_overflows_nothing():
    result = minimize(
        lambda x: (x - 1).square().sum(),
        torch.zeros(2),
        inequality=lambda x: [1e-20 * x[0], x[1] - 0.5],
    )
    assert result.x.isfinite().all()
    assert result.x[1].item() == pytest.approx(0.5, abs=1e-3)
