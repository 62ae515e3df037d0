"""Runs the training tasks, and searches for each peer's best settings."""

import functools
import json
import pathlib
import statistics

import torch

import torchprox
from muon import Muon
from problems.training import TASKS, score, train
from problems.training_extra import EXTRA_TASKS
from problems.training_held_back import HELD_BACK_TASKS
from problems.training_mixed import MIXED_TASKS
from problems.training_practice import PRACTICE_TASKS
from problems.training_small import SMALL_TASKS
from problems.training_unseen import UNSEEN_TASKS

SETS = {
    "held-back": HELD_BACK_TASKS,
    "small": SMALL_TASKS,
    "mixed": MIXED_TASKS,
    "unseen": UNSEEN_TASKS,
    "practice": PRACTICE_TASKS,
    "first": TASKS,
    "further": EXTRA_TASKS,
}
ALL_TASKS = {name: task for tasks in SETS.values() for name, task in tasks.items()}
RATES = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 10.0)
TUNED = pathlib.Path(__file__).with_name("tuned.json")


# An optimizer is a function of a model.


def trainable(model):
    return [p for p in model.parameters() if p.requires_grad]


def plainly(kind, **options):
    return lambda model: kind(trainable(model), **options)


def ours(**options):
    return plainly(torchprox.StochasticBundle, **options)


def adamw(lr, beta2=0.99, weight_decay=0.0):
    options = {"betas": (0.9, beta2), "weight_decay": weight_decay, "fused": True}
    return plainly(torch.optim.AdamW, lr=lr, **options)


def soap(lr):
    from pytorch_optimizer import SOAP

    return plainly(SOAP, lr=lr, betas=(0.9, 0.99), weight_decay=0.0)


def schedule_free(lr, warmup_steps):
    from schedulefree import AdamWScheduleFree

    return plainly(AdamWScheduleFree, lr=lr, betas=(0.9, 0.99), warmup_steps=warmup_steps)


PEERS = {
    "AdamW": adamw,
    "Muon": lambda lr: functools.partial(Muon, lr=lr),
    "SOAP": soap,
    "Schedule-Free": schedule_free,
}


def run(task, make_optimizer, seeds, *, schedule=True, share=1.0):
    """The mean held-out loss and the mean seconds, for a share of the task's steps.

    With no schedule, an optimizer that keeps an average gives that one's loss as a third figure.
    """
    results = []
    for seed in seeds:
        instance = ALL_TASKS.get(task, task)(seed)
        instance = instance._replace(steps=max(20, round(share * instance.steps)))
        optimizer = make_optimizer(instance.model)
        results.append(train(instance, lambda _, made=optimizer: made, schedule=schedule))
        if not schedule and hasattr(optimizer, "adopt_average"):
            optimizer.adopt_average(instance.model, instance.batch_loss)
            results[-1] += (score(instance),)
    return tuple(map(statistics.mean, zip(*results)))


def best_rate(loss, start=1e-2):
    """Climb the half-decade grid until both neighbours are worse. Return the rate and its loss."""
    loss, best = functools.cache(loss), RATES.index(start)
    while True:
        near = range(max(best - 1, 0), min(best + 2, len(RATES)))
        last, best = best, min(near, key=lambda index: loss(RATES[index]))
        if best == last:
            return RATES[best], loss(RATES[best])


def tune(peer, task):
    """On the first seed. At its best rate, AdamW then tries its default beta2 and weight decay."""

    def loss(**settings):
        return run(task, PEERS[peer](**settings), [0], schedule=peer != "Schedule-Free")[0]

    best = {"warmup_steps": ALL_TASKS[task](0).steps // 20} if peer == "Schedule-Free" else {}
    start = json.loads(TUNED.read_text()).get(task, {}).get("AdamW", {}).get("lr", 3e-3)
    rate, least = best_rate(lambda lr: loss(lr=lr, **best), start)
    best["lr"] = rate
    for change in [{"beta2": 0.999}, {"weight_decay": 0.01}] * (peer == "AdamW"):
        if (value := loss(**best, **change)) < least:
            best, least = best | change, value
    return best


def tuned(peer, task, *, search=False):
    """A peer at its best settings: those on file, or else or with `search` those found now."""
    if search or peer not in json.loads(TUNED.read_text()).get(task, {}):
        found, settings = tune(peer, task), json.loads(TUNED.read_text())
        settings.setdefault(task, {})[peer] = found
        TUNED.write_text(json.dumps(settings, indent=1) + "\n")
    return PEERS[peer](**json.loads(TUNED.read_text())[task][peer])
