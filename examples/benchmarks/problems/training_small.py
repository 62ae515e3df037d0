"""Fine-tuning and small sets, where the lowest training loss is not the best model."""

import torch
from torch import nn
from torch.nn import functional as F

from problems.training import Task, cnn, mnist1d, mnist14, on_disk, supervised, train
from problems.training_practice import fashion14


def pretrained(model, data, lr, loss=F.cross_entropy, batch=64, steps=2000):
    """The weights after a scheduled run of AdamW."""
    task = supervised(model, data, loss, batch, steps, 0)
    train(task, lambda parameters: torch.optim.AdamW(parameters, lr), schedule=True)
    return model.state_dict()


def _mlp():
    return nn.Sequential(
        nn.Flatten(), nn.Linear(196, 96), nn.GELU(), nn.Linear(96, 64), nn.GELU(), nn.Linear(64, 10)
    )


@on_disk
def fashion_mlp():
    data = fashion14()
    torch.manual_seed(0)
    return pretrained(_mlp(), data, 3e-3)


@on_disk
def signal_cnn():
    return pretrained(cnn(0).model, mnist1d(), 1e-2)


def occluded(seed):
    """A trained classifier adapts to images with a band missing, on 500 labels."""
    x, y, x_test, y_test = fashion14()
    model = _mlp()
    model.load_state_dict(fashion_mlp())
    x, x_test = (images.index_fill(2, torch.arange(4, 8), -0.9) for images in (x[:500], x_test))
    return supervised(model, (x, y[:500], x_test, y_test), F.cross_entropy, 16, 150, seed)


def noisier(seed):
    """A trained network adapts to noisier signals, on 800 labels."""
    x, y, x_test, y_test = mnist1d()
    model = cnn(0).model
    model.load_state_dict(signal_cnn())
    torch.manual_seed(0)
    x, x_test = (signals + 0.3 * torch.randn_like(signals) for signals in (x[:800], x_test))
    return supervised(model, (x, y[:800], x_test, y_test), F.cross_entropy, 32, 150, seed)


def to_digits(seed):
    """The clothes classifier learns 2000 digits, with a new head."""
    x, y, x_test, y_test = mnist14()
    model = _mlp()
    model.load_state_dict(fashion_mlp())
    torch.manual_seed(seed)
    model[-1].reset_parameters()
    data = 3 * x[:2000] - 0.9, y[:2000], 3 * x_test - 0.9, y_test
    return supervised(model, data, F.cross_entropy, 32, 300, seed)


def full_batch(seed):
    """300 labels as one batch, with dropout. The score is the held-out error rate."""
    x, y, x_test, y_test = mnist14()
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Flatten(), nn.Linear(196, 48), nn.ReLU(), nn.Dropout(0.5), nn.Linear(48, 10)
    )

    @torch.no_grad()
    def error_rate():
        wrong = model.eval()(x_test).argmax(1) != y_test
        model.train()
        return float(wrong.float().mean())

    return Task(model, lambda: F.cross_entropy(model(x[:300]), y[:300]), error_rate, 200)


SMALL_TASKS = {task.__name__: task for task in (occluded, noisier, to_digits, full_batch)}
