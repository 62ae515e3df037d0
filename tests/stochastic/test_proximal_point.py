"""StochasticProximalPoint, on games whose equilibria are known."""

import pytest
import torch
from torch import nn

from torchprox import StochasticProximalPoint, prox


def play(optimizer, loss, turns, rounds):
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, rounds)
    for _ in range(rounds):
        for players in turns:
            optimizer.zero_grad()
            loss().backward(inputs=players)
            optimizer.step()
        scheduler.step()


def optimizer_of(x, y, **maps):
    return StochasticProximalPoint(
        [{"params": [x], **maps}, {"params": [y], "maximize": True, **maps}]
    )


@pytest.mark.parametrize("order", ["together", "in turn", "three to one"])
@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_a_noisy_bilinear_game_spirals_in(order, scale):
    x, y = (torch.randn(4, requires_grad=True) for _ in range(2))
    matrix, first = torch.linalg.qr(torch.randn(4, 4)).Q, torch.cat([x, y]).norm().item()
    turns = {"together": [[x, y]], "in turn": [[y], [x]], "three to one": [[y], [y], [y], [x]]}
    play(
        optimizer_of(x, y),
        lambda: scale * x @ (matrix + 0.1 * torch.randn(4, 4)) @ y,
        turns[order],
        600,
    )
    assert torch.cat([x, y]).norm() < 0.1 * first


def test_rock_paper_scissors_stays_on_the_simplex_and_finds_the_mixed_strategy():
    x, y = (torch.eye(3)[row].requires_grad_() for row in (0, 1))
    payoff = torch.tensor([[0.0, 1, -2], [-1, 0, 1], [2, -1, 0]])

    def loss():
        assert all(p.min() >= 0 and abs(p.sum() - 1) < 1e-5 for p in (x, y))
        return x @ (payoff + 0.2 * torch.randn(3, 3)) @ y

    play(optimizer_of(x, y, prox=prox.Simplex()), loss, [[y], [x]], 800)
    expected = torch.tensor([0.25, 0.5, 0.25]).expand(2, 3)
    torch.testing.assert_close(torch.stack([x, y]).detach(), expected, rtol=0, atol=0.05)


def test_each_player_goes_halfway_back_at_its_own_fifth_step():
    x, y = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    optimizer = optimizer_of(x, y)
    play(optimizer, lambda: (x + y).sum(), [[y]] * 18 + [[x]] * 4, 1)
    ends = x.detach().clone(), y.detach().clone()
    assert ends[0][0] < 0.5 < 3 < ends[1][0]
    optimizer.step()  # of x alone, at a rate that has decayed to 0
    torch.testing.assert_close((x.detach(), y.detach()), ((ends[0] + 1) / 2, ends[1]))


@pytest.mark.parametrize("sign", [1, -1], ids=["maximize", "two losses"])
def test_the_usual_gan_loop_may_keep_the_generators_graph_across_the_critics_step(sign):
    generator = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    critic = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
    optimizer = StochasticProximalPoint(
        [{"params": generator.parameters()}, {"params": critic.parameters(), "maximize": sign > 0}]
    )
    log = nn.functional.logsigmoid
    for _ in range(400):
        real, fake = 3 + 0.5 * torch.randn(64, 1), generator(torch.randn(64, 2))
        optimizer.zero_grad()
        (sign * (log(critic(real)) + log(-critic(fake.detach())))).mean().backward()
        optimizer.step()
        optimizer.zero_grad()
        (-log(critic(fake))).mean().backward(inputs=[*generator.parameters()])
        optimizer.step()
    optimizer.adopt_average(None)
    std, mean = torch.std_mean(generator(torch.randn(4000, 2)))
    assert (mean.item(), std.item()) == pytest.approx((3, 0.5), abs=0.2)
