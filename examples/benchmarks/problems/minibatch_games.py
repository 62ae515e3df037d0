"""Min-max games on minibatches. A task maps a seed to a `Game`, and a lower score is better."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import nn
from torch.nn import functional as F

from problems.training import on_disk
from problems.training_practice import fashion14


class Game(NamedTuple):
    minimizer: list
    maximizer: list
    batch: Callable
    loss: Callable  # (batch, player) -> a value whose gradient is right for "min", "max" or "both"
    score: Callable
    seconds: float = 2.5
    project: Callable = lambda: None  # to be called after a step


def _mlp(*sizes):
    layers = [m for a, b in itertools.pairwise(sizes) for m in (nn.Linear(a, b), nn.LeakyReLU(0.2))]
    return nn.Sequential(*layers[:-1])


def _images():
    x, y, x_test, y_test = fashion14()
    return x.flatten(1), y, x_test.flatten(1), y_test


def _sampler(*tensors, size=128):
    return lambda: (lambda rows: [t[rows] for t in tensors])(
        torch.randint(len(tensors[0]), (size,))
    )


def _gan(generator, critic, batch, score):
    def loss(batch, player):
        real, noise = batch
        with torch.set_grad_enabled(player != "max"):
            fake = generator(noise)
        if player == "min":
            return -F.logsigmoid(critic(fake)).mean()
        on_real, on_fake = critic(torch.cat([real, fake])).chunk(2)
        if player == "both":  # makes the generator's gradient the non-saturating one
            ratio = (-on_fake.detach().clamp_min(-60)).exp()
            fake.register_hook(lambda gradient: gradient * ratio)
        return F.logsigmoid(on_real).mean() + F.logsigmoid(-on_fake).mean()

    return Game([*generator.parameters()], [*critic.parameters()], batch, loss, score, 5)


def ring(seed):
    """A GAN on eight Gaussians, scored by the mass that is not within 3 sigma of its own mode."""
    torch.manual_seed(seed)
    generator, critic = _mlp(8, 64, 64, 2), _mlp(2, 64, 64, 1)
    angles = torch.arange(8) * math.pi / 4
    centres = 2 * torch.stack([angles.cos(), angles.sin()], 1)

    def score():
        near = (torch.cdist(generator(torch.randn(10000, 8)), centres) < 0.15).float().mean(0)
        return 1 - float(near.clamp_max(1 / 8).sum())

    def batch():
        return centres.repeat(16, 1) + 0.05 * torch.randn(128, 2), torch.randn(128, 8)

    return _gan(generator, critic, batch, score)


@on_disk
def fashion_judge():
    """The weights of a classifier, whose 64 hidden features judge a GAN."""
    x, y, *_ = _images()
    torch.manual_seed(0)
    model, sample = _mlp(196, 128, 64, 10), _sampler(x, y)
    optimizer = torch.optim.Adam(model.parameters(), 2e-3, fused=True)
    for _ in range(1500):
        images, labels = sample()
        optimizer.zero_grad()
        F.cross_entropy(model(images), labels).backward()
        optimizer.step()
    return model.state_dict()


def frechet(a, b):
    """The Frechet distance between Gaussians fitted to two sets of rows."""
    a, b = a.double(), b.double()
    if not a.isfinite().all():
        return math.inf
    root = torch.linalg.eigvals(a.T.cov() @ b.T.cov()).real.clamp_min(0).sqrt().sum()
    return float(
        (a.mean(0) - b.mean(0)).square().sum() + a.var(0).sum() + b.var(0).sum() - 2 * root
    )


def images(seed):
    """A GAN on Fashion-MNIST at 14x14, scored by a Frechet distance on a classifier's features."""
    x, _, x_test, _ = _images()
    judge = _mlp(196, 128, 64, 10)
    judge.load_state_dict(fashion_judge())
    torch.manual_seed(seed)
    generator, critic = nn.Sequential(_mlp(16, 64, 96, 196), nn.Tanh()), _mlp(196, 96, 64, 1)
    sample = _sampler(2 * (0.32 * x + 0.29) - 1, size=64)

    def score():
        fake = ((generator(torch.randn(10000, 16)) + 1) / 2 - 0.29) / 0.32
        return frechet(judge[:-1](fake), judge[:-1](x_test))

    return _gan(generator, critic, lambda: (*sample(), torch.randn(64, 16)), score)


def dro(seed):
    """Group DRO over the ten classes, scored by the worst class's held-out loss."""
    x, y, x_test, y_test = _images()
    torch.manual_seed(seed)
    model, logits = _mlp(196, 64, 10), torch.zeros(10, requires_grad=True)

    def loss(batch, player):
        q = logits.softmax(0)
        losses = F.cross_entropy(model(batch[0]), batch[1], reduction="none")
        return 10 * (q[batch[1]] * losses).mean() - 0.01 * q @ logits.log_softmax(0)

    def score():
        losses = y_test.bincount(F.cross_entropy(model(x_test), y_test, reduction="none")) / 1000
        return float(losses.max())

    return Game([*model.parameters()], [logits], _sampler(x, y), loss, score)


def auc(seed):
    """The AUC margin loss (Yuan and others, 2021) for shirts, scored by 1 - held-out AUC."""
    x, y, x_test, y_test = _images()
    torch.manual_seed(seed)
    model, (a, b, alpha) = _mlp(196, 64, 1), (torch.zeros(1, requires_grad=True) for _ in range(3))

    def loss(batch, player):
        h, shirt = model(batch[0]).sigmoid()[:, 0], (batch[1] == 6).float()
        positive, negative = shirt / 0.1, (1 - shirt) / 0.9
        spread = (positive * (h - a).square() + negative * (h - b).square()).mean()
        return (
            spread + (2 * alpha * (1 + ((negative - positive) * h).mean()) - alpha.square()).sum()
        )

    def score():
        h = model(x_test)[:, 0]
        return 1 - float((h[y_test == 6, None] > h[y_test != 6]).float().mean())

    return Game([*model.parameters(), a, b], [alpha], _sampler(x, y), loss, score)


def dann(seed):
    """Domain-adversarial training, to images on uneven backgrounds, scored by the error there."""
    x, y, x_test, y_test = _images()

    def shifted(images, seed):
        light = torch.rand(len(images), 1, 3, 3, generator=torch.Generator().manual_seed(seed))
        return 0.5 * images + 2 * F.interpolate(light, size=14, mode="bilinear").flatten(1)

    target, target_test = shifted(x[30000:], 0), shifted(x_test, 1)
    torch.manual_seed(seed)
    body, head, critic = _mlp(196, 64, 32), _mlp(32, 10), _mlp(32, 64, 1)

    def loss(batch, player):
        with torch.set_grad_enabled(player != "max"):
            features = body(torch.cat([batch[0], batch[2]]))
        on_source, on_target = critic(features).chunk(2)
        confusion = F.logsigmoid(on_source).mean() + F.logsigmoid(-on_target).mean()
        return (
            confusion
            if player == "max"
            else confusion + F.cross_entropy(head(features[:64]), batch[1])
        )

    def score():
        return float((head(body(target_test)).argmax(1) != y_test).float().mean())

    sample = _sampler(x[:30000], y[:30000], target, size=64)
    return Game(
        [*body.parameters(), *head.parameters()], [*critic.parameters()], sample, loss, score
    )


def rate(seed):
    """Miss at most 20% of shirts. The score is the held-out loss plus twice the violation."""
    x, y, x_test, y_test = _images()
    torch.manual_seed(seed)
    model, multiplier = _mlp(196, 64, 10), torch.zeros((), requires_grad=True)

    def terms(batch):
        log_p = model(batch[0]).log_softmax(1)
        return F.nll_loss(log_p, batch[1]), 10 * (
            (batch[1] == 6) * (0.8 - log_p[:, 6].exp())
        ).mean()

    def loss(batch, player):
        value, violation = terms(batch)
        return value + multiplier * violation

    def score():
        held_out, violation = float(terms((x_test, y_test))[0]), float(terms((x, y))[1])
        return held_out + 2 * max(violation, 0)

    return Game(
        [*model.parameters()],
        [multiplier],
        _sampler(x, y),
        loss,
        score,
        project=lambda: multiplier.data.clamp_(0),
    )


def spiral(seed):
    """A GAN with the hinge loss on a noisy spiral, scored by a sliced Wasserstein distance."""
    torch.manual_seed(seed)
    generator, critic = _mlp(4, 96, 96, 2), _mlp(2, 96, 96, 1)

    def real(count):
        turn = 1 + 8 * torch.rand(count, 1)
        return turn * torch.cat([turn.cos(), turn.sin()], 1) / 4 + 0.04 * torch.randn(count, 2)

    def loss(batch, player):
        with torch.set_grad_enabled(player != "max"):
            fake = generator(batch[1])
        if player == "min":
            return -critic(fake).mean()
        on_real, on_fake = critic(torch.cat([batch[0], fake])).chunk(2)
        return -(1 - on_real).relu().mean() - (1 + on_fake).relu().mean()

    def score():
        angles = torch.arange(32) * math.pi / 32
        lines = torch.stack([angles.cos(), angles.sin()])
        made, true = (x @ lines for x in (generator(torch.randn(20000, 4)), real(20000)))
        return float((made.sort(0).values - true.sort(0).values).abs().mean())

    players = [*generator.parameters()], [*critic.parameters()]
    return Game(*players, lambda: (real(128), torch.randn(128, 4)), loss, score, 5)


def instrument(seed):
    """Regression with an instrument, by adversarial moments. The score is the squared error."""
    torch.manual_seed(seed)
    model, adversary = _mlp(1, 48, 48, 1), _mlp(2, 48, 48, 1)
    z, confounder = 6 * torch.rand(20000, 2) - 3, torch.randn(20000, 1)
    x = z.mean(1, keepdim=True) + 0.5 * confounder + 0.1 * torch.randn(20000, 1)
    y = x.abs() + (2 * x).sin() / 2 + confounder

    def loss(batch, player):
        weights = adversary(batch[2])
        return ((batch[1] - model(batch[0])) * weights - weights.square() / 2).mean()

    def score():
        return float((model(x) - y + confounder).square().mean())

    return Game([*model.parameters()], [*adversary.parameters()], _sampler(x, y, z), loss, score)


def reweighting(seed):
    """A network weighs the examples (Lahoti and others, 2020). Scored on three worst classes."""
    x, y, x_test, y_test = _images()
    torch.manual_seed(seed)
    model, adversary = _mlp(196, 96, 10), _mlp(206, 32, 1)

    def loss(batch, player):
        logits = adversary(torch.cat([batch[0], F.one_hot(batch[1], 10)], 1))[:, 0]
        weights, losses = (
            logits.softmax(0),
            F.cross_entropy(model(batch[0]), batch[1], reduction="none"),
        )
        return weights @ (losses - logits.log_softmax(0))

    def score():
        losses = y_test.bincount(F.cross_entropy(model(x_test), y_test, reduction="none")) / 1000
        return float(losses.topk(3).values.mean())

    return Game([*model.parameters()], [*adversary.parameters()], _sampler(x, y), loss, score)


GAMES = {game.__name__: game for game in (ring, images, dro, auc, dann, rate)}
HELD_BACK_GAMES = {game.__name__: game for game in (spiral, instrument, reweighting)}
