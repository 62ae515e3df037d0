import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn

from tests.support.subjects import fit, through_disk
from torchprox import StochasticBundle, prox


def decay(optimizer, steps):
    return torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(2))
def test_l1_logistic_regression_reaches_the_optimum_with_most_of_its_zeros(seed):
    torch.manual_seed(seed)
    x, weight = torch.randn(2000, 100) * torch.logspace(-0.5, 0.5, 100), 0.02
    y = torch.bernoulli((x @ (torch.randn(100) * (torch.rand(100) < 0.15))).sigmoid())
    peer = LogisticRegression(C=1 / (2000 * weight), l1_ratio=1, solver="saga", tol=1e-7)
    peer.set_params(max_iter=2000).fit(x.double(), y)
    best = torch.tensor(peer.coef_[0]).float(), float(peer.intercept_[0])

    def loss(w, b, rows=slice(None)):
        return nn.functional.binary_cross_entropy_with_logits(x[rows] @ w + b, y[rows])

    w, b = torch.zeros(100, requires_grad=True), torch.zeros((), requires_grad=True)
    optimizer = StochasticBundle([{"params": [w], "prox": prox.L1(weight)}, {"params": [b]}])
    fit(optimizer, lambda: loss(w, b, torch.randint(2000, (128,))), 1500, decay(optimizer, 1500))
    ours, optimum = (loss(*pair) + weight * pair[0].abs().sum() for pair in ((w, b), best))
    assert ours < 1.005 * optimum
    assert (w[best[0] == 0] == 0).float().mean() > 0.6


@pytest.mark.parametrize(
    "function",
    [
        prox.Ball(),
        prox.Simplex(),
        prox.GroupL1(0.5),
        prox.Box(0, 1),
        lambda x, step: x / (1 + step),
    ],
)
def test_the_fixed_point_is_the_minimiser_whatever_the_entries_curvatures(function):
    curvature, goal = torch.logspace(0, 1, 6).view(2, 3), 2 * torch.randn(2, 3)
    exact = torch.zeros(2, 3)
    for _ in range(3000):
        exact = function(exact - 0.1 * curvature * (exact - goal), 0.1)
    x = torch.zeros(2, 3, requires_grad=True)
    optimizer = StochasticBundle([x], prox=function)
    fit(optimizer, lambda: (curvature * (x - goal) ** 2).sum() / 2, 600, decay(optimizer, 600))
    torch.testing.assert_close(x.detach(), exact, rtol=0, atol=5e-3)


def test_a_checkpoint_leaves_the_map_out_and_a_loaded_optimizer_keeps_its_own():
    x = torch.ones(2, requires_grad=True)
    optimizer = StochasticBundle([x], 0.1, prox=prox.Box(0.5))
    optimizer.load_state_dict(through_disk(optimizer.state_dict()))
    assert fit(optimizer, x.sum, 20) == 1


def test_a_bad_map_is_named():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(TypeError, match="prox must be"):
        StochasticBundle([x], prox=0.1)
    with pytest.raises(ValueError, match="shaped like"):
        fit(StochasticBundle([x], prox=lambda x, step: x.sum()), x.sum, 1)
    assert x.tolist() == [1, 1]


def test_a_checkpoint_of_a_run_without_a_map_does_not_bring_its_rotations():
    x, goal, penalty = torch.zeros(4, 3, requires_grad=True), torch.randn(4, 3), prox.L1(0.5)
    plain, optimizer = StochasticBundle([x]), StochasticBundle([x], prox=penalty)
    fit(plain, lambda: (x - goal).square().sum() / 2, 10)
    optimizer.load_state_dict(plain.state_dict())
    fit(optimizer, lambda: (x - goal).square().sum() / 2, 300, decay(optimizer, 300))
    torch.testing.assert_close(x.detach(), nn.functional.softshrink(goal), rtol=0, atol=5e-3)
    assert penalty.value(x).requires_grad
