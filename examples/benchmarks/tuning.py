"""Runs the training tasks, and searches for AdamW's best settings on each."""

import functools
import json
import pathlib
import statistics

import torch

from problems.training import TASKS, train
from problems.training_extra import EXTRA_TASKS

ALL_TASKS = TASKS | EXTRA_TASKS
RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)
TUNED = pathlib.Path(__file__).with_name("tuned_adamw.json")


def adamw(lr, beta2, weight_decay=0.0):
    return functools.partial(
        torch.optim.AdamW, lr=lr, betas=(0.9, beta2), weight_decay=weight_decay
    )


def run(task, make_optimizer, seeds, *, schedule=True, share=1.0):
    """The mean held-out loss and the mean seconds, for a share of the task's steps."""
    results = []
    for seed in seeds:
        instance = ALL_TASKS[task](seed)
        instance = instance._replace(steps=max(20, round(share * instance.steps)))
        results.append(train(instance, make_optimizer, schedule=schedule))
    return tuple(map(statistics.mean, zip(*results)))


def tune_adamw(task, seeds):
    """Climb a half-decade grid for each beta2 on one seed; rank the best three on all seeds.

    The winner is then tried with AdamW's default weight decay too.
    """

    @functools.cache
    def loss(index, beta2, seed):
        return run(task, adamw(RATES[index], beta2), [seed])[0]

    seen, best = {}, RATES.index(3e-2)
    for beta2 in (0.99, 0.999):
        while True:
            near = range(max(best - 1, 0), min(best + 2, len(RATES)))
            seen |= {(index, beta2): loss(index, beta2, seeds[0]) for index in near}
            last, best = best, min(near, key=lambda index, beta2=beta2: seen[index, beta2])
            if best == last:
                break
    finalists = sorted(seen, key=seen.get)[:3]
    means = {key: statistics.mean(loss(*key, seed) for seed in seeds) for key in finalists}
    index, beta2 = min(means, key=means.get)
    decayed = run(task, adamw(RATES[index], beta2, 0.01), seeds)[0] < means[index, beta2]
    return {"lr": RATES[index], "beta2": beta2, "weight_decay": 0.01 * decayed}


def tuned_adamw(task, seeds, *, search):
    """AdamW at its best settings: those on file, or with `search` those found now and filed."""
    settings = json.loads(TUNED.read_text())
    if search:
        settings[task] = tune_adamw(task, seeds)
        TUNED.write_text(json.dumps(settings, indent=1) + "\n")
    return adamw(**settings[task])
