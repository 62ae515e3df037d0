"""Jobs for test_deepspeed.py."""

import functools
import warnings

import torch
from torch import nn

from tests.support.processes import serve
from torchprox import StochasticBundle


def engine_for(stage):
    import deepspeed

    # Else it compiles a shortcut through shared memory, in place of gloo.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 32), nn.GELU(), nn.Linear(32, 1))
    # The two groups that transformers' Trainer makes.
    groups = [
        {"params": [p for p in model.parameters() if p.ndim > 1], "weight_decay": 0.01},
        {"params": [p for p in model.parameters() if p.ndim == 1]},
    ]
    config = {
        "train_micro_batch_size_per_gpu": 128,
        "zero_optimization": {"stage": stage, "reduce_bucket_size": 1000},
        "zero_allow_untested_optimizer": True,
    }
    if stage < 3:
        config["zero_optimization"]["allgather_bucket_size"] = 1000
    optimizer = StochasticBundle(groups)
    engine = deepspeed.initialize(model=model, optimizer=optimizer, config=config)[0]
    engine.bundle = optimizer
    return engine


def refusals(engine):
    messages = []
    for model in (engine, engine.module, None):
        try:
            engine.bundle.adopt_average(model)
        except RuntimeError as error:
            messages.append(str(error))
    return messages


def train(engine, steps):
    x = torch.randn(128, 8, generator=torch.Generator().manual_seed(engine.global_rank))
    losses = []
    for _ in range(steps):
        loss = (engine(x) - x[:, :1].sin() - x[:, 1:2] * x[:, 2:3]).square().mean()
        engine.backward(loss)
        engine.step()
        losses.append(loss.item())
    return losses


def train_and_resume(folder, stage):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        losses = train(engine := engine_for(stage), 80)
    assert engine.bundle.stats["iteration"] == 80
    engine.save_checkpoint(folder / f"stage-{stage}")
    (resumed := engine_for(stage)).load_checkpoint(folder / f"stage-{stage}")
    named = sum("FSDP2" in str(warning.message) for warning in told)
    return losses, train(engine, 10), train(resumed, 10), named, refusals(engine)


if __name__ == "__main__":
    serve(lambda folder: {n: functools.partial(train_and_resume, folder, n) for n in (1, 2, 3)})
