"""One problem and a batch run the same iteration, and neither mistakes a plateau for a minimum."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torchprox import Status, find_zero, least_squares, minimize, prox

F64 = torch.float64
T = torch.linspace(0.5, 6, 25, dtype=F64)


def rise(b):
    return b[..., :1] * (1 - torch.exp(-b[..., 1:2] * T))


def peak(b):
    return b[..., :1] * torch.exp(-((T - b[..., 1:2]) ** 2))


def path(residuals, start, **options):
    """The result, and the distinct points that it went through."""
    points = [start.flatten()]
    result = least_squares(
        residuals, start, callback=lambda step: points.append(step.x.flatten()), **options
    )
    return result, torch.stack(points).unique_consecutive(dim=0)


@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "huber", "outlier_scale": 0.05}, {"bounds": (0.3, 1.8)}, {"scaling": "none"}],
    ids=["plain", "huber", "bounds", "unscaled"],
)
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_a_batch_of_one_takes_the_steps_of_a_single_fit(options, seed):
    torch.manual_seed(seed)
    y = rise(T.new_tensor([2.0, 0.5])) + 0.2 + 0.02 * torch.randn(25)

    def residuals(b):
        return rise(b) + b[..., 2:] - y

    start = 0.3 + torch.rand(3, dtype=F64) * T.new_tensor([1.5, 0.7, 0.5])
    one, points = path(residuals, start, **options)
    batch, batch_points = path(residuals, start[None], batched=True, **options)
    assert one.success
    assert batch.success.item()
    assert_close(batch_points, points, rtol=1e-7, atol=1e-9)


def test_a_batch_follows_a_narrow_curved_valley_from_afar():
    t = torch.arange(50, 126, 5, dtype=F64)
    truth = torch.tensor([5.6e-3, 6181, 345], dtype=F64)

    def model(b):
        return b[..., :1] * torch.exp(b[..., 1:2] / (t + b[..., 2:]))

    starts = torch.tensor([[2, 4e5, 2.5e4], [0.02, 4e3, 250]], dtype=F64)
    result = least_squares(lambda b: model(b) - model(truth), starts, batched=True)
    assert result.success.all()
    assert_close(result.x, truth.expand(2, 3), rtol=1e-6, atol=0)


def each_way(residuals, starts):
    """The status and the answer from each start, for all solvers that can meet a plateau."""

    def fun(b):
        return residuals(b).square().sum(-1)

    for batch in (
        least_squares(residuals, starts, batched=True),
        minimize(fun, starts, batched=True),
    ):
        yield from zip(batch.status, batch.x)
    for start in starts:
        for one in (least_squares(residuals, start), minimize(fun, start, method="trust-region")):
            yield one.status, one.x


def test_a_plateau_is_left():
    truth = torch.tensor([2.0, 0.5], dtype=F64)
    starts = torch.tensor([[1, 1], [1, 45], [1.5, 200], [1, 1e5]], dtype=F64)
    for status, x in each_way(lambda b: rise(b) - rise(truth), starts):
        assert status is Status.CONVERGED
        assert_close(x, truth)


def test_a_plateau_that_cannot_be_left_is_no_success():
    truth = torch.tensor([1.0, 4.0], dtype=F64)
    starts = torch.tensor([[1, -8], [1, -12]], dtype=F64)
    for status, x in each_way(lambda b: peak(b) - peak(truth), starts):
        assert status is not Status.CONVERGED or torch.allclose(x, truth)


def test_a_variable_without_effect_is_no_plateau():
    starts = torch.tensor([[1.0, 1, 7]], dtype=F64)
    for status, x in each_way(lambda b: rise(b) - T.sqrt(), starts):
        assert status is Status.CONVERGED
        assert x[2].item() == pytest.approx(7)


def test_a_start_within_rounding_of_the_answer_is_no_plateau():
    starts = torch.tensor([[1e-10, 7]], dtype=F64)
    for status, _ in each_way(lambda b: torch.stack([b[..., 0], 1 + 0 * b[..., 1]], -1), starts):
        assert status is Status.CONVERGED


def test_a_problem_that_needs_the_true_hessian_waits_for_no_other():
    """The first starts at a saddle point, and the second has very far to go."""

    def residuals(x):
        return torch.stack([x[0].prod() - 1, x[1].log().sum() - 200])

    starts = torch.tensor([[0.0, 0], [1, 2]], dtype=F64)
    result = least_squares(residuals, starts, batched=True, max_iter=20)
    assert result.status == [Status.CONVERGED, Status.MAX_ITER]
    assert result.x[0].prod().item() == pytest.approx(1)


def test_an_operator_that_is_flat_and_has_no_zero_does_not_hold_up_its_batch():
    shifts = torch.tensor([[-1.0], [1.0]], dtype=F64)
    result = find_zero(lambda x: x.relu() + shifts, torch.full((2, 2), 3, dtype=F64), batched=True)
    assert result.status == [Status.CONVERGED, Status.STALLED]
    assert result.evaluations.values < 20


def test_a_penalty_removes_an_unused_variable_in_single_precision():
    """The L-BFGS matrix is then singular, and its rounding makes it indefinite."""
    t = torch.linspace(0, 5, 30)
    for seed in range(8):
        torch.manual_seed(seed)
        y = t + 0.1 * torch.randn(30, dtype=F64).float()
        result = minimize(
            lambda b, y=y: (b[0] * t - y).square().sum() / 2,
            torch.tensor([3.0, 2.0]),
            prox=prox.L1(0.1),
            method="trust-region",
        )
        assert result.success
        assert result.x.tolist() == [pytest.approx(float((t @ y - 0.1) / (t @ t)), rel=1e-4), 0]


def test_a_penalty_on_variables_in_tiny_units():
    result = minimize(
        lambda x: (1e15 * x - 1).square().sum(),
        torch.zeros(2, dtype=F64),
        prox=prox.L1(0.1),
        method="trust-region",
    )
    assert result.success
    assert (1e15 * result.x).tolist() == pytest.approx([1, 1])
