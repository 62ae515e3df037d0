import lightning
import pytest
import torch
from lightning.pytorch.cli import LightningCLI, OptimizerCallable
from torch import nn

import torchprox
from tests.support.events import read_events
from tests.support.manual import manuals_class
from tests.support.subjects import assert_identical

pytestmark = pytest.mark.filterwarnings("ignore")
X = torch.randn(128, 3, generator=torch.Generator().manual_seed(0))
CLOSURE_OPTIMIZERS = [
    torchprox.ProximalBundle,
    torchprox.TrustRegion,
    torchprox.Extragradient,
    torchprox.ProximalPoint,
]


class Module(lightning.LightningModule):
    def __init__(self, kind, skip=False, monitor=None):
        super().__init__()
        torch.manual_seed(0)
        self.net, self.kind, self.skip, self.monitor = nn.Linear(3, 1), kind, skip, monitor

    def loss(self, x):
        return (self.net(x) - x.sum(1, keepdim=True)).square().mean()

    def training_step(self, batch, index):
        return None if self.skip and index == 1 else self.loss(batch)

    def on_train_start(self):
        if self.monitor:
            self.monitor.watch(self.optimizers())

    def configure_optimizers(self):
        return self.kind(self.parameters())


def fit(module, epochs, resume=None, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, **quiet, **options)
    trainer.fit(module, torch.utils.data.DataLoader(X, 32), ckpt_path=resume)
    return trainer


def half_precision():
    """Lightning turns 16-mixed into bfloat16 on a CPU, unless it is given the plugin itself."""
    return lightning.pytorch.plugins.MixedPrecision(
        "16-mixed", "cpu", torch.amp.GradScaler("cpu", 256.0)
    )


@pytest.mark.parametrize(
    "options",
    [
        dict,
        lambda: {"accumulate_grad_batches": 2},
        lambda: {"gradient_clip_val": 0.5},
        lambda: {"precision": "bf16-mixed"},
        lambda: {"plugins": half_precision()},
    ],
    ids=["plain", "accumulation", "clipping", "bf16-mixed", "16-mixed"],
)
def test_stochastic_bundle_trains(options):
    module = Module(torchprox.StochasticBundle)
    fit(module, 40, **options())
    assert module.loss(X) < 0.02


@pytest.mark.parametrize("kind", [torchprox.StochasticBundle, *CLOSURE_OPTIMIZERS])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_skipped_batches_logging_and_resume(kind, precision, tmp_path):
    whole, first = Module(kind, skip=True), Module(kind).loss(X)
    fit(whole, 6, precision=precision)
    assert whole.loss(X) < 0.3 * first
    with torchprox.TensorBoardLogger(tmp_path) as logger:
        fit(Module(kind, True, logger), 1, precision=precision).save_checkpoint(
            tmp_path / "saved.ckpt"
        )
        resumed = Module(kind, True, logger)
        fit(resumed, 6, tmp_path / "saved.ckpt", precision=precision)
    assert_identical(resumed.state_dict(), whole.state_dict())
    assert list(read_events(tmp_path)["torchprox/loss"]) == list(range(1, 19))


def test_the_manuals_callback_validates_and_ends_on_the_average():
    class Validated(Module):
        def validation_step(self, batch, index):
            self.seen = self.net.weight.clone()

        def val_dataloader(self):
            return torch.utils.data.DataLoader(X, 128)

    plain, module = Module(torchprox.StochasticBundle), Validated(torchprox.StochasticBundle)
    (optimizer,) = fit(plain, 5).optimizers
    fit(module, 5, callbacks=[manuals_class("AverageWeights")()])
    assert not torch.equal(module.seen, plain.net.weight)
    optimizer.adopt_average(plain)
    assert torch.equal(module.seen, plain.net.weight)
    assert_identical(module.state_dict(), plain.state_dict())


@pytest.mark.parametrize("kind", CLOSURE_OPTIMIZERS)
def test_closure_optimizers_refuse_accumulation_and_16_mixed(kind):
    with pytest.raises(RuntimeError, match="accumulation"):
        fit(Module(kind), 1, accumulate_grad_batches=2)
    with pytest.raises(RuntimeError, match="GradScaler"):
        fit(Module(kind), 1, plugins=half_precision())


class Bare(Module):
    def __init__(self):
        super().__init__(None)


class Injected(Module):
    """A game must make its own groups, so its module takes the optimizer as an argument."""

    def __init__(self, optimizer: OptimizerCallable):
        super().__init__(optimizer)


@pytest.mark.parametrize(
    ("module", "name", "option", "value"),
    [
        (Bare, "StochasticBundle", "max_factor", 2),
        (Bare, "ProximalBundle", "bundle_size", 7),
        (Bare, "TrustRegion", "max_radius", 0.5),
        (Injected, "ProximalPoint", "relaxation", 0.5),
        (Injected, "Extragradient", "tol", 0.001),
    ],
)
def test_the_command_line_sees_the_options(module, name, option, value, monkeypatch):
    monkeypatch.setattr("sys.argv", ["train.py"])
    flag = "--optimizer" if module is Bare else "--model.optimizer"
    args = [f"{flag}=torchprox.{name}", f"{flag}.{option}={value}"]
    cli = LightningCLI(module, args=args, run=False, trainer_defaults={"logger": False})
    (optimizer,) = fit(cli.model, 1).optimizers
    assert type(optimizer) is getattr(torchprox, name)
    assert optimizer.param_groups[0][option] == value
