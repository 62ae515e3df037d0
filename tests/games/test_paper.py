"""Single steps against Combettes and Pennanen's formulas, which are written out again in NumPy."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchprox import ProximalMultipliers, ProximalPoint, Resolvent, find_zero

gammas = st.lists(st.floats(0.3, 5), min_size=1, max_size=4)
relaxations = st.lists(st.floats(0.2, 1.8), min_size=1, max_size=4)


def at(sequence, n):
    return sequence[n] if n < len(sequence) else sequence[-1]


def monotone_matrix(random):
    root = random.randn(3, 3)
    return root - root.T + np.diag(random.rand(3))


@given(st.integers(0, 10**6), gammas, relaxations, st.sampled_from([[0, 1], [1, 0, 0]]))
def test_exact_resolvents_follow_1_4_and_1_5(seed, gamma, relaxation, control):
    random = np.random.RandomState(seed)
    matrices, x = [monotone_matrix(random) for _ in range(2)], random.randn(3)
    resolvents = [
        Resolvent(lambda x, step, A=A: np.linalg.solve(np.eye(3) + step * A, x.numpy()))
        for A in matrices
    ]
    options = {"gamma": gamma, "relaxation": relaxation, "control": control}
    result = find_zero(resolvents, x, max_iter=3, tol=0, **options)
    for n in range(3 * len(control)):
        half = np.linalg.inv(np.eye(3) + at(gamma, n) * matrices[control[n % len(control)]]) @ x
        x = x + at(relaxation, n) * (half - x)
    np.testing.assert_allclose(result.x, x, rtol=1e-9, atol=1e-13)


@given(st.integers(0, 10**6), gammas, relaxations)
def test_each_inexact_step_meets_1_5_to_a_hundredth_of_its_length(seed, gamma, relaxation):
    random = np.random.RandomState(seed)
    A, points = monotone_matrix(random), [random.randn(3)]
    find_zero(
        lambda x: torch.tensor(A) @ x + x**3,
        points[0],
        gamma=gamma,
        relaxation=relaxation,
        max_iter=5,
        callback=lambda iteration: points.append(iteration.x.numpy()),
    )
    assert len(points) == 6
    for n, (x, following) in enumerate(itertools.pairwise(points)):
        half = x + (following - x) / at(relaxation, n)
        v = half - x + at(gamma, n) * (A @ half + half**3)
        assert np.linalg.norm(v) <= 0.01 * np.linalg.norm(half - x)


def test_the_optimizer_keeps_its_place_in_the_sequences_across_a_checkpoint():
    x, gamma, rho = torch.ones(1, dtype=torch.float64, requires_grad=True), [1, 4, 2], 0.5

    def closure():
        x.grad = None
        (loss := 1.5 * x @ x).backward()
        return loss

    optimizer, expected = ProximalPoint([x], gamma=gamma, rho=rho), 1.0
    for n in range(5):
        optimizer.step(closure)
        expected += (1 - rho / at(gamma, n)) * (expected / (1 + 3 * at(gamma, n)) - expected)
        assert (x.item(), optimizer.stats["step_size"]) == pytest.approx((expected, at(gamma, n)))
        saved, optimizer = optimizer.state_dict(), ProximalPoint([x])
        optimizer.load_state_dict(saved)


@given(gammas, relaxations, st.floats(0, 1))
def test_sequences_are_accepted_just_where_theorem_3_1_allows(gamma, relaxation, rho):
    pairs = [(at(gamma, n), at(relaxation, n)) for n in range(5)]
    options = {"gamma": gamma, "relaxation": relaxation, "rho": rho}
    if all(g > rho and r / (1 - rho / g) < 2 for g, r in pairs):
        assert find_zero(torch.sinh, torch.ones(1), max_iter=1, **options).iterations == 1
    else:
        with pytest.raises(ValueError, match=r"gamma must exceed rho|relaxation must be below"):
            find_zero(torch.sinh, torch.ones(1), **options)


def test_an_automatic_gamma_stays_in_the_window_of_each_relaxation():
    relaxation, rho = [0.5, 1.9, 1.0], 3.0
    result = find_zero(lambda x: 50 * x, torch.ones(1), relaxation=relaxation, rho=rho, max_iter=3)
    assert len(result.history) == 3
    for record, own in zip(result.history, relaxation):
        assert own < 2 * (1 - rho / record["step_size"])


@pytest.mark.parametrize("optimizer", [ProximalPoint, ProximalMultipliers])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gamma": []}, "gamma must not be an empty list"),
        ({"gamma": [1, 0]}, "gamma must be .* > 0; got 0"),
        ({"gamma": lambda n: n + 1}, "gamma must be a number or a list"),
        ({"gamma": np.ones(3)}, "gamma must be a number or a list"),
        ({"relaxation": [1, 2]}, "relaxation must be .* < 2; got 2"),
        ({"relaxation": [1, None]}, "relaxation must be .* got None"),
    ],
)
def test_a_bad_sequence_is_named(optimizer, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        optimizer([torch.ones(1, requires_grad=True)], **options)
