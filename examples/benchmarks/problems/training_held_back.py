"""Training tasks that took no part in choosing StochasticBundle's rules. Four are fine-tuning.

Needs what the other sets need.
"""

import pydoc_data.topics

import torch
from torch import nn
from torch.nn import functional as F

from problems.training import mnist1d, mnist14, on_disk, supervised
from problems.training_extra import LowRank
from problems.training_mixed import next_bytes, source_gpt
from problems.training_practice import GPT, Residual, fashion14, python_source
from problems.training_small import pretrained
from problems.training_unseen import Tabular, VisionTransformer, diamond_table


def _pooling_cnn():
    return nn.Sequential(
        nn.Conv2d(1, 12, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(12, 24, 3), nn.ReLU(),
        nn.Flatten(), nn.Linear(384, 48), nn.ReLU(), nn.Linear(48, 10),
    )  # fmt: skip


@on_disk
def digit_cnn():
    data = mnist14()
    torch.manual_seed(0)
    return pretrained(_pooling_cnn(), data, 3e-3, steps=800)


def shifted(seed):
    """A trained classifier adapts to digits that are off centre, on 600 labels."""
    x, y, x_test, y_test = mnist14()
    model = _pooling_cnn()
    model.load_state_dict(digit_cnn())
    x, x_test = (images.roll((1, 2), (2, 3)) for images in (x[:600], x_test))
    return supervised(model, (x, y[:600], x_test, y_test), F.cross_entropy, 32, 150, seed)


def _diamonds(large):
    x, y = diamond_table()
    rows = (x[:, 3] > x[:, 3].quantile(0.8)) == large
    return x[rows][3000:], y[rows][3000:], x[rows][:3000], y[rows][:3000]


@on_disk
def small_diamond_model():
    data = _diamonds(large=False)
    torch.manual_seed(0)
    return pretrained(Tabular(), data, 2e-2, F.l1_loss)


def large_diamonds(seed):
    """A model of small diamonds' prices learns those of 800 large ones."""
    x, y, x_test, y_test = _diamonds(large=True)
    model = Tabular()
    model.load_state_dict(small_diamond_model())
    return supervised(model, (x[:800], y[:800], x_test, y_test), F.l1_loss, 64, 300, seed)


def manual_lora(seed):
    """LoRA on a small model of Python source, over 2000 lines of Python's manual."""
    text = "".join(topic for _, topic in sorted(pydoc_data.topics.topics.items())).encode()
    x, y, x_test, y_test = next_bytes(torch.tensor(list(text)).clamp_max(127))
    model = GPT(64, 2).requires_grad_(False)
    model.load_state_dict(source_gpt())
    torch.manual_seed(seed)
    for block in model.blocks[:-1]:
        block.qkv, block.up = LowRank(block.qkv, 8), LowRank(block.up, 8)
    return supervised(model, (x[:2000], y[:2000], x_test, y_test), F.cross_entropy, 8, 200, seed)


@on_disk
def fashion_vit():
    data = fashion14()
    torch.manual_seed(0)
    return pretrained(VisionTransformer(), data, 3e-3, batch=32, steps=1500)


def vit_digits(seed):
    """A transformer that knows clothes learns 1000 digits, with a new head."""
    x, y, x_test, y_test = mnist14()
    model = VisionTransformer()
    model.load_state_dict(fashion_vit())
    torch.manual_seed(seed)
    model.head.reset_parameters()
    data = 3 * x[:1000] - 0.9, y[:1000], 3 * x_test - 0.9, y_test
    return supervised(model, data, F.cross_entropy, 32, 200, seed)


def residual_mlp(seed):
    """Pre-norm blocks with dropout, from scratch, for six passes."""
    data = mnist1d()
    torch.manual_seed(seed)

    def block():
        return Residual(
            nn.LayerNorm(64), nn.Linear(64, 96), nn.GELU(), nn.Dropout(0.1), nn.Linear(96, 64)
        )

    model = nn.Sequential(nn.Flatten(), nn.Linear(40, 64), block(), block(), nn.Linear(64, 10))
    return supervised(model, data, F.cross_entropy, 96, 600, seed)


def next_byte(seed):
    """Bengio's language model on eight bytes of Python source, from scratch."""
    x, y, *_ = next_bytes(python_source())
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Embedding(128, 12), nn.Flatten(), nn.Linear(96, 128), nn.Tanh(), nn.Linear(128, 128)
    )
    data = x[3000:, :8], y[3000:, 7], x[:3000, :8], y[:3000, 7]
    return supervised(model, data, F.cross_entropy, 128, 700, seed)


HELD_BACK_TASKS = {
    task.__name__: task
    for task in (shifted, large_diamonds, manual_lora, vit_digits, residual_mlp, next_byte)
}
