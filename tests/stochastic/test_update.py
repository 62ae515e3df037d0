"""The direction: against Adam, against a plain dense statement of it, and stacked against not."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.support.subjects import fit, regression
from torchprox import StochasticBundle
from torchprox.stochastic import pieces
from torchprox.stochastic.kronecker import cholesky_qr
from torchprox.stochastic.layout import factor_order, matrix_shape


def dense(state, key, length):
    """A factor's part as one matrix; the identity for a side with no factor."""
    if key not in state:
        return torch.eye(length, dtype=torch.float64)
    return torch.block_diag(*state[key].view(-1, *state[key].shape[-2:]))


@pytest.mark.parametrize("shape", [(6, 4), (24, 36), (5, 3, 2, 2), (700, 2), (9, 4, 3)])
def test_a_step_is_the_manuals_formula(shape):
    """Given the bases, which the next test checks."""
    weight = torch.zeros(shape, dtype=torch.float64)
    optimizer = StochasticBundle([weight], 0.1, (0.8, 0.9), 1e-3, max_factor=12)
    rows, columns = weight.flatten(1).shape
    m = v = torch.zeros(rows, columns, dtype=torch.float64)
    old_left, old_right = dense({}, "", rows), dense({}, "", columns)
    for k in range(1, 20):
        weight.grad, before = torch.randn_like(weight), weight.flatten(1).clone()
        optimizer.step()
        g, state = weight.grad.flatten(1), optimizer.state[weight]
        left, right = dense(state, "left_basis", rows), dense(state, "right_basis", columns)
        v = (left.T @ old_left).square() @ v @ (old_right.T @ right).square()
        v = 0.9 * v + 0.1 * (left.T @ g @ right).square()
        m = 0.8 * m + 0.2 * g
        n = (0.8 * m + 0.2 * g) / (1 - 0.8 ** (k + 1))
        u = (left.T @ n @ right / ((v / (1 - 0.9**k)).sqrt() + 1e-3)).clamp(-3, 3)
        torch.testing.assert_close(weight.flatten(1), before - 0.1 * left @ u @ right.T)
        old_left, old_right = left, right


def test_the_bases_become_the_eigenvectors_of_the_gradients_covariances():
    left, right = (torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q for n in (5, 4))
    weight = torch.zeros(5, 4, dtype=torch.float64)
    optimizer = StochasticBundle([weight], 1e-3)
    for _ in range(200):
        noise = torch.randn_like(weight) * torch.logspace(0, -2, 5)[:, None]
        weight.grad = left @ (noise * torch.logspace(0, -2, 4)) @ right.T
        optimizer.step()
    for side, truth in (("left", left), ("right", right)):
        cosines = (optimizer.state[weight][f"{side}_basis"].T @ truth).diagonal().abs()
        assert cosines.min() > 0.98


@pytest.mark.parametrize("metric", ["kronecker", "diagonal"])
def test_the_moments_are_adams(metric):
    weight = torch.zeros(6, 4, dtype=torch.float64)
    ours, adam = (
        StochasticBundle([weight], metric=metric),
        torch.optim.Adam([weight], 0, (0.9, 0.99)),
    )
    for _ in range(10):
        weight.grad = torch.randn_like(weight)
        ours.step(), adam.step()
    mine, theirs = ours.state[weight], adam.state[weight]
    assert mine["step"] == theirs["step"]
    torch.testing.assert_close(mine["exp_avg"], theirs["exp_avg"])
    total = torch.sum if metric == "kronecker" else torch.clone  # a rotation keeps only the sum
    torch.testing.assert_close(total(mine["exp_avg_sq"]), total(theirs["exp_avg_sq"]))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128, torch.bfloat16])
@pytest.mark.parametrize("options", [{}, {"lr": 1e-2}, {"lower_bound": 0.0}])
def test_stacking_changes_nothing(dtype, options, monkeypatch):
    def train(entries):
        monkeypatch.setattr(pieces, "CPU_ENTRIES", entries)
        torch.manual_seed(0)
        shapes = [(0,), *[(), (3,), (8, 12), (2, 4, 5), (4, 3, 2, 2)] * 3]
        weights = [torch.randn(shape, dtype=dtype) for shape in shapes]
        weights[5] = weights[5].to(memory_format=torch.channels_last)
        optimizer = StochasticBundle(weights, weight_decay=0.1, max_factor=4, **options)
        for step in range(12):
            for index, weight in enumerate(weights):
                weight.grad = None if index == step else torch.randn_like(weight)
            optimizer.step(loss=0.5)
        return weights

    tolerance = {"atol": 2e-2, "rtol": 0} if dtype == torch.bfloat16 else {}
    torch.testing.assert_close(train(8), train(2**20), **tolerance)


def test_stacked_experts_are_a_batch_of_matrices_and_kernels_are_not():
    experts = torch.randn(3, 6, 8, dtype=torch.float64)
    singles = [expert.clone() for expert in experts]
    together, apart = StochasticBundle([experts], 0.01), StochasticBundle(singles, 0.01)
    for _ in range(10):
        experts.grad = torch.randn_like(experts)
        for single, gradient in zip(singles, experts.grad):
            single.grad = gradient
        together.step(), apart.step()
    torch.testing.assert_close(experts, torch.stack(singles))
    assert matrix_shape(nn.Conv1d(24, 32, 5).weight.shape) == (32, 120)
    assert matrix_shape(nn.Conv2d(4, 2, 3).weight.shape) == (2, 36)


@given(st.integers(1, 50000), st.integers(1, 20000), st.integers(1, 1024))
def test_a_factor_is_small_or_in_proportion_to_its_matrix(side, other, max_factor):
    order = factor_order(side, other, max_factor)
    assert order <= max_factor
    assert order == 0 or side % order == 0
    assert side <= 256 or 2 * side * order <= min(max(side * other, 2**19), 4 * side * other)


@given(st.integers(2, 320), st.integers(1, 320), st.integers(0, 9))
def test_cholesky_qr_gives_householders_basis_even_for_a_singular_covariance(order, rank, seed):
    root = torch.randn(1, order, rank, generator=torch.Generator().manual_seed(seed))
    root = root * torch.logspace(0, -3, rank)
    image = root @ root.mT / root.square().sum() + 1e-5 * torch.eye(order)
    basis = cholesky_qr(image)
    torch.testing.assert_close(basis.mT @ basis, torch.eye(order)[None], rtol=0, atol=1e-3)
    assert (basis.mT @ image).tril(-1).abs().max() < 1e-5 * image.abs().max()


def test_max_factor_caps_the_factors_and_the_checkpoint_keeps_it():
    model, loss = regression()
    small = StochasticBundle(model.parameters(), max_factor=3)
    fit(small, loss, 2)
    default = StochasticBundle(model.parameters())
    default.load_state_dict(small.state_dict())
    fit(default, loss, 2)
    assert {key for key in default.state[model[0].weight] if "basis" in key} == {"right_basis"}
    assert StochasticBundle(model.parameters()).state_dict()["param_groups"][0]["max_factor"] == 320


def test_autograd_notices_a_step_that_the_fused_kernel_takes():
    x = torch.ones(20_000, requires_grad=True)
    x.grad, optimizer = torch.ones_like(x), StochasticBundle([x], 1e-3)
    for _ in range(60):  # the early steps all update the average, and so take the other path
        stale = x.square().sum()
        optimizer.step()
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            stale.backward()


@pytest.mark.parametrize("options", [{}, {"lr": 1e-2, "maximize": True}, {"eps": 0.1}])
def test_lone_tensors_that_move_in_place_end_where_stacked_ones_do(options, monkeypatch):
    def train(entries):
        monkeypatch.setattr(pieces, "CPU_ENTRIES", entries)
        torch.manual_seed(0)
        weights = [torch.randn(shape, dtype=torch.float64) for shape in [(), (3,), (8, 12)] * 2]
        weights[2] = weights[2].T
        optimizer = StochasticBundle(weights, metric="diagonal", **options)
        for _ in range(70):
            for weight in weights:
                weight.grad = weight + torch.randn_like(weight)
            optimizer.step()
        return weights

    torch.testing.assert_close(train(8), train(2**20))
