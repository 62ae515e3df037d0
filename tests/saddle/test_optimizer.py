"""What `BAXG` shares with `solve_saddle`: functions as A, rescaling, and primal-dual steps."""

import pytest
import torch
from torch import nn

import torchprox
from tests.support.subjects import assert_identical, through_disk
from torchprox import BAXG, prox


def run(optimizer, value, steps):
    def closure():
        optimizer.zero_grad()
        (loss := value()).backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
        if optimizer.converged:
            break
    return optimizer


@pytest.mark.parametrize("form", ["of v", "of w", "of w as a list"])
@pytest.mark.parametrize("method", [None, "primal-dual"])
def test_a_function_of_shaped_tensors_gives_the_ridge_regression(form, method):
    x, y = torch.randn(20, 4, dtype=torch.float64), torch.randn(20, 3, dtype=torch.float64)
    head, v = nn.Linear(4, 3).double(), torch.zeros_like(y, requires_grad=True)
    A = {
        "of v": lambda v: (v.T @ x, v.sum(0)),
        "of w": lambda weight, bias: nn.functional.linear(x, weight, bias),
        "of w as a list": lambda w: nn.functional.linear(x, *w),
    }[form]

    def value():
        return sum(p.square().sum() for p in (*head.parameters(), v)) / 2 + (v * y).sum()

    assert run(BAXG(head.parameters(), [v], A, method=method), value, 300).converged
    padded = nn.functional.pad(x, (0, 1), value=1.0)
    expected = torch.linalg.solve(padded.T @ padded + torch.eye(5), padded.T @ y)
    torch.testing.assert_close(head(x).detach(), padded @ expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("A", "cause"),
    [
        (lambda v: v[:2], "shape"),
        (lambda v: v + 1, "zero to zero"),
        (torch.sin, "linear"),
        (torch.Tensor.detach, "autograd"),
    ],
)
def test_a_function_that_is_not_linear_or_does_not_fit_is_named(A, cause):
    with pytest.raises(ValueError, match=cause):
        torchprox.solve_saddle(None, A, None, torch.zeros(30), torch.zeros(30))


def program():
    """A linear program whose rows and columns are in units from 1e-3 to 1e3, and its optimum."""
    torch.manual_seed(0)
    rows, columns = (torch.logspace(-3, 3, size, dtype=torch.float64) for size in (4, 9))
    A = rows[:, None] * torch.randn(4, 9, dtype=torch.float64) * columns
    best, prices = torch.randn(4).double() / rows, torch.rand(9).double() / columns
    prices[::2] = 0
    slack = (prices == 0) * columns
    w, v = (torch.zeros_like(own, requires_grad=True) for own in (best, prices))
    optimizer = BAXG([w], [v], A, dual_prox=prox.Box(0, None), method="primal-dual")
    return optimizer, lambda: -(A @ prices) @ w + (best @ A + slack) @ v, w, best


def test_a_badly_scaled_program_is_rescaled_and_the_parameters_stay_in_the_users_units():
    optimizer, value, w, best = program()
    assert run(optimizer, value, 1500).converged
    torch.testing.assert_close(w.detach(), best, rtol=1e-3, atol=0)


def test_a_rescaled_run_resumes_bit_for_bit():
    (first, value, w, _), (second, other_value, other_w, _) = program(), program()
    saved = through_disk(run(first, value, 3).state_dict())
    for old, new in zip(first.param_groups, second.param_groups):
        new["params"][0].data.copy_(old["params"][0])
    second.load_state_dict(saved)
    run(first, value, 3), run(second, other_value, 3)
    assert_identical(other_w, w)
