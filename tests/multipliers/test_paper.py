"""Single steps against Combettes and Pennanen's formulas, which are written out again in NumPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchprox import ProximalMultipliers, Status, find_zero, minimize

gammas = st.lists(st.floats(0.3, 5), min_size=1, max_size=4)
relaxations = st.lists(st.floats(0.2, 1.8), min_size=1, max_size=4)


def at(sequence, n):
    return sequence[n] if n < len(sequence) else sequence[-1]


@settings(max_examples=12)
@given(st.integers(0, 10**6), gammas, relaxations, st.sampled_from([1e-2, 1.0, 30.0]))
def test_the_multipliers_follow_4_2_to_4_4_in_the_users_units(seed, gamma, relaxation, scale):
    """One equality and two inequalities. The answer is far enough away to renew the scales."""
    random = np.random.RandomState(seed)
    target, row = 20 * random.randn(3), scale * random.randn(3)
    x, y, halves = np.zeros(3), np.array([-0.5, 0.3, 2.0]), []

    def constraints(x):
        return np.array([row @ x - 1, x @ x - 9, x[0] - 50])

    def jacobian(x):
        return np.stack([row, 2 * x, np.eye(3)[0]])

    result = minimize(
        lambda x: (x - torch.tensor(target)).square().sum(),
        x,
        equality=lambda x: torch.tensor(row) @ x - 1,
        inequality=lambda x: [x @ x - 9, x[0] - 50],
        multipliers=y,
        gamma=gamma,
        relaxation=relaxation,
        max_iter=5,
        tol=0,
        callback=lambda iteration: halves.append((iteration.x.numpy(), iteration.dual.numpy())),
    )
    assert [record["step_size"] for record in result.history] == [at(gamma, n) for n in range(5)]
    for n, (x_half, y_half) in enumerate(halves):
        shifted = y + at(gamma, n) * constraints(x_half)
        np.testing.assert_allclose(y_half, np.maximum(shifted, [-np.inf, 0, 0]), atol=1e-9)  # (4.4)
        w = (
            2 * (x_half - target) + (x_half - x) / at(gamma, n) + y_half @ jacobian(x_half)
        )  # (4.10)
        step = np.linalg.norm(np.concatenate([x_half - x, y_half - y]))
        assert at(gamma, n) * np.linalg.norm(w) <= 0.01 * step + 1e-6
        x, y = x + at(relaxation, n) * (x_half - x), y + at(relaxation, n) * (y_half - y)  # (4.2)


def test_the_half_step_is_the_minimiser_of_4_3():
    x0, y0, gamma = np.array([1.0, 0.5]), np.array([0.2, 0.1]), 2.0

    def phi(x):
        shifted = y0 + gamma * np.array([x[0] - 3 * x[1], 2 - x.sum()])
        distance = np.hypot(shifted[0], max(shifted[1], 0))  # from the cone K
        return np.cosh(x).sum() + ((x - x0) @ (x - x0) + distance**2) / (2 * gamma)

    x = torch.tensor(x0, requires_grad=True)
    optimizer = ProximalMultipliers([x], gamma=[gamma], multipliers=y0)
    optimizer.step(lambda: (x.cosh().sum(), x[0] - 3 * x[1], 2 - x.sum()))
    np.testing.assert_allclose(x.detach(), scipy.optimize.minimize(phi, x0).x, atol=5e-3)


@pytest.mark.parametrize(("loss_unit", "constraint_unit"), [(1e3, 1), (1e-4, 1), (1, 1e-2)])
def test_a_number_for_gamma_works_alike_in_any_units(loss_unit, constraint_unit):
    result = minimize(
        lambda x: loss_unit * (x - torch.tensor([1, 2])).square().sum(),
        torch.zeros(2, dtype=torch.float64),
        equality=lambda x: constraint_unit * (x.sum() - 1),
        gamma=10.0,
        max_iter=12,
    )
    assert result.success
    assert result.x.tolist() == pytest.approx([0, 1], abs=1e-6)


def test_a_number_for_gamma_gives_4_4_one_factor_for_the_whole_run():
    """The constraint grows a hundred times steeper, so an automatic gamma would rescale it."""
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    optimizer, y, factors = ProximalMultipliers([x], gamma=100.0), 0.0, []
    for _ in range(3):
        optimizer.step(lambda: (-1e3 * x.sum() + x @ x, x @ x - 1e4, None))
        factors.append((optimizer.multipliers.item() - y) / (x.item() ** 2 - 1e4))
        y = optimizer.multipliers.item()
    assert x.item() == pytest.approx(100, rel=1e-2)
    assert factors[1] == pytest.approx(factors[0], rel=1e-2)


@pytest.mark.parametrize("inner", [None, torch.optim.SGD])
def test_a_sequence_keeps_its_place_across_a_restart_and_a_resume(inner):
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    options = {"inner": inner, "gamma": [1.0, 2.0, 3.0, 4.0], "max_inner": 1}
    optimizer = ProximalMultipliers([x], **options)

    def gamma_used(optimizer):
        before, y = x.item(), optimizer.multipliers.sum().item()
        optimizer.step(lambda: (x @ x, x - 2, None))
        return (optimizer.multipliers.item() - y) / ((before if inner else x.item()) - 2)

    used = [gamma_used(optimizer)]
    optimizer.param_groups[0]["relaxation"] = [1.0]  # a changed option restarts the method
    used.append(gamma_used(optimizer))
    resumed = ProximalMultipliers([x], **options)
    resumed.load_state_dict(optimizer.state_dict())
    assert [*used, gamma_used(resumed)] == pytest.approx([1, 2, 3])


def test_a_step_with_no_resolvent_goes_on_to_the_next_gamma():
    """For F(x) = 1 - x, the equation (1.5) has no solution when gamma is 1."""
    start = torch.zeros(1, dtype=torch.float64)
    assert find_zero(lambda x: 1 - x, start, gamma=[1, 10]).success
    assert find_zero(lambda x: 1 - x, start, gamma=[1, 1]).status is Status.STALLED


def test_minibatch_steps_take_the_sequences_by_batch():
    x, gamma, relaxation = torch.ones(1, requires_grad=True), [1.0, 3.0], [0.5, 1.5, 1.0]
    inner = torch.optim.SGD([x], lr=0.1)
    optimizer = ProximalMultipliers(
        [x], inner=inner, gamma=gamma, relaxation=relaxation, max_inner=5
    )
    point, y = 1.0, 0.0
    for n in range(4):
        optimizer.step(lambda: (x @ x, x - 2, None))
        shift = at(gamma, n) * (point - 2)
        point, y = point - 0.1 * (2 * point + y + shift), y + at(relaxation, n) / 5 * shift
        assert (x.item(), optimizer.multipliers.item()) == pytest.approx((point, y), rel=1e-5)


def test_a_gamma_too_small_for_4_3_to_have_a_minimiser_leaves_the_point_alone():
    def solve(gamma):
        start = torch.ones(2, dtype=torch.float64)
        return minimize(
            lambda x: x[1] ** 2 - 5 * x[0] ** 2, start, equality=lambda x: x[0] - 1, gamma=gamma
        )

    failed = solve([0.5])
    assert (failed.status, failed.x.tolist()) == (Status.STALLED, [1, 1])
    assert solve([0.5, 0.5, 100]).x.tolist() == pytest.approx([1, 0], abs=1e-6)
