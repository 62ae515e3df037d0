"""Entropies and logarithms, whose slope is infinite at the edge of their set."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.tally import succeeded, successes
from torchprox import minimize, prox

F64 = torch.float64
ENTROPIES = [lambda p: p * p.log(), lambda p: torch.xlogy(p, p), lambda p: p * (p + 1e-12).log()]


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(ENTROPIES), st.sampled_from([3, 10, 300]))
def test_an_entropy_on_a_simplex_gives_the_softmax(dtype, seed, entropy, size):
    torch.manual_seed(seed)
    scores = (1 + seed % 20) * torch.randn(size, dtype=dtype)
    start = scores if seed % 2 else 0 * scores  # the first is projected onto an edge
    result = minimize(lambda p: (entropy(p) - scores * p).sum(), start, prox=prox.Simplex())
    assert result.success
    assert result.evaluations.values < 150
    assert (result.x - scores.softmax(0)).abs().max() < (1e-7 if dtype == F64 else 2e-4)
    assert result.fun == pytest.approx(-scores.logsumexp(0).item(), rel=1e-5)


@pytest.mark.parametrize("batched", [False, True])
def test_rows_have_their_own_totals_and_gradients(batched):
    scores, totals = 4 * torch.randn(3, 5, dtype=F64), torch.tensor([1, 2, 3], dtype=F64)
    weights, seen = torch.randn(3, 5, dtype=F64), []
    inputs = scores.requires_grad_(), totals.requires_grad_()
    result = minimize(
        lambda p: (p * p.log() - scores * p).sum(1 if batched else None),
        torch.ones_like(scores),
        prox=prox.Simplex(totals, dim=None if batched else 1),
        batched=batched,
        differentiable=True,
        callback=lambda iteration: seen.append(iteration.x.sum(1)),
    )
    truth = totals[:, None] * scores.softmax(1)
    found, expected = (torch.autograd.grad((x * weights).sum(), inputs) for x in (result.x, truth))
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(seen[0], totals)


def test_a_simplex_goes_beside_a_free_tensor():
    counts = torch.tensor([1, 10, 1000], dtype=F64)
    result = minimize(
        lambda x: (x["mean"] - 2) ** 2 - counts @ x["shares"].log(),
        {"shares": 0 * counts, "mean": 0 * counts[0]},
        prox={"shares": prox.Simplex(), "mean": None},
    )
    assert result.success
    torch.testing.assert_close(result.x, {"shares": counts / 1011, "mean": 2 * counts[0]})


def test_an_entropy_in_a_box_gives_the_logistic_function():
    scores = 4 * torch.randn(10, dtype=F64)
    result = minimize(
        lambda p: (p * p.log() + (1 - p) * (1 - p).log() - scores * p).sum(),
        torch.full_like(scores, 0.5),
        prox=prox.Box(0, 1),
    )
    assert result.success
    torch.testing.assert_close(result.x, scores.sigmoid())


@successes(1)
def test_a_map_of_the_users_that_lands_on_the_edge_gets_no_false_success():
    for scale in (0.01, 1):
        scores = scale * torch.tensor([-8, 12, -18, 33, -24, 10, -9, 17, -19, -40], dtype=F64)
        result = minimize(
            lambda p, scores=scores: (p * p.log() - scores * p).sum(),
            torch.full_like(scores, 0.1),
            prox=lambda x, step: prox.Simplex()(x),
            max_evals=250,
        )
        assert not succeeded(result) or (result.x - scores.softmax(0)).abs().max() < 1e-4


@pytest.mark.parametrize("weight", [1e-4, 1e-8])
def test_a_weak_entropy_is_noticed_too(weight):
    costs = torch.tensor([1.0, 2.0, 3.0], dtype=F64)
    start = torch.full_like(costs, 1 / 3)
    result = minimize(lambda p: (weight * p.log() + costs) @ p, start, prox=prox.Simplex())
    assert result.success
    assert torch.allclose(result.x, (-costs / weight).softmax(0), atol=1e-6)
