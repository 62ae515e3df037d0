"""Training tasks that took no part in choosing StochasticBundle's rules. Four are fine-tuning.

Needs what the other sets need.
"""

import copy
import pydoc_data.topics

import torch
from torch import nn
from torch.nn import functional as F

from problems.hub import as_photographs, dinov2
from problems.training import mnist1d, mnist14, on_disk, supervised
from problems.training_extra import LowRank
from problems.training_mixed import next_bytes, source_gpt
from problems.training_practice import GPT, Residual, fashion, python_source
from problems.training_small import pretrained
from problems.training_unseen import Tabular, diamond_table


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
def dino_states():
    """The inputs of DINOv2's last two layers, for 1500 + 1000 Fashion-MNIST images."""
    x, y, x_test, y_test = fashion()
    images = as_photographs(torch.cat([x[:1500], x_test[:1000]]), 56)
    with torch.no_grad():
        outputs = (dinov2()(chunk, output_hidden_states=True) for chunk in images.split(100))
        states = torch.cat([output.hidden_states[-3] for output in outputs])
    return states[:1500], y[:1500].clone(), states[1500:], y_test[:1000].clone()


class DinoTop(nn.Module):
    def __init__(self, encoder):
        super().__init__()
        self.layers = copy.deepcopy(nn.Sequential(*encoder.encoder.layer[-2:], encoder.layernorm))
        self.head = nn.Linear(384, 10)

    def forward(self, states):
        return self.head(self.layers(states)[:, 0])


def dino_clothes(seed):
    """The top two layers of DINOv2 and a new head learn clothes, on 1500 labels."""
    data, encoder = dino_states(), dinov2()
    torch.manual_seed(seed)
    return supervised(DinoTop(encoder).train(), data, F.cross_entropy, 16, 150, seed)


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
    for task in (shifted, large_diamonds, manual_lora, dino_clothes, residual_mlp, next_byte)
}
