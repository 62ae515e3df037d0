"""The trust regions and BAXG beside tuned Adam and LBFGS, in equal CPU time."""

import functools
import math
import statistics

import torch
from torch.nn import functional as F

import torchprox
from problems.equal_time import TASKS
from reporting import command_line, for_seconds, write_table
from tuning import best_rate


def train(task, optimizer, *, schedule=True):
    for _ in for_seconds(task.seconds, [optimizer] * schedule):
        x, y = task.batch()

        def closure(x=x, y=y):
            optimizer.zero_grad()
            loss = task.loss(task.model(x), y)
            loss.backward()
            return loss

        optimizer.step(closure)
    return task.score()


def held_out(name, make_optimizer, seeds, length):
    def loss(seed):
        task = TASKS[name](seed)
        task = task._replace(seconds=length * task.seconds)
        value = train(task, make_optimizer(task.model.parameters()))["loss"]
        return value if math.isfinite(value) else math.inf

    return statistics.mean(map(loss, seeds))


def adam(lr):
    return functools.partial(torch.optim.Adam, lr=lr, fused=True)


def minibatches(kinds, seeds, length):
    for name in (f"{kind}_{size}" for kind in kinds for size in (128, 1024)):
        rate = best_rate(lambda lr, name=name: held_out(name, adam(lr), [0], length))[0]
        makers = adam(rate), torchprox.StochasticTrustRegion
        peer, own = (held_out(name, make, seeds, length) for make in makers)
        yield [name, peer, own, own / peer]


def full_batches(kinds, seconds):
    """LBFGS is stopped between calls of `step`, each of which makes a few iterations."""
    lbfgs = functools.partial(
        torch.optim.LBFGS,
        line_search_fn="strong_wolfe",
        max_iter=5,
        max_eval=25,
        tolerance_grad=0,
        tolerance_change=0,
    )
    for kind in kinds:
        losses = []
        for make in (lbfgs, torchprox.TrustRegion):
            task = TASKS[f"{kind}_full"](0)._replace(seconds=seconds)
            losses.append(train(task, make(task.model.parameters()), schedule=False)["train"])
        yield [kind, *losses, losses[1] / losses[0]]


def hinge_by_baxg(task):
    """Each image's loss is the largest of its classes' margins, so a maximum over a simplex."""
    (x, y), head = task.batch(), task.model
    truth = F.one_hot(y, 10).to(x)
    v = truth.clone().requires_grad_()

    def margins(weight, bias):
        scores = F.linear(x, weight, bias)
        return (scores - (scores * truth).sum(1, keepdim=True)) / len(x)

    optimizer = torchprox.BAXG(
        head.parameters(), [v], margins, dual_prox=torchprox.prox.Simplex(dim=1)
    )

    def closure():
        optimizer.zero_grad()
        value = 5e-3 * head.weight.square().sum() + (v * truth).sum() / len(x)
        value.backward()
        return value

    for _ in for_seconds(task.seconds):
        optimizer.step(closure)
    return task.score()


def hinge_head():
    def by_adam(lr):
        task = TASKS["hinge_full"](0)
        return train(task, adam(lr)(task.model.parameters()))

    rate = best_rate(lambda lr: by_adam(lr)["train"], 3e-3)[0]
    scores = {"tuned Adam": by_adam(rate), "BAXG": hinge_by_baxg(TASKS["hinge_full"](0))}
    return [
        [name, own["train"], own["loss"], f"{own['accuracy']:.1%}"] for name, own in scores.items()
    ]


def main():
    args = command_line(__doc__).parse_args()
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(not args.quick)
    kinds = ["regression"] if args.quick else ["mlp", "cnn", "regression"]
    if args.quick:
        rows = minibatches(kinds, [0], 0.02)
    else:
        rows = minibatches([*kinds, "head", "hinge"], [0, 1], 1.0)
    header = ["task and batch", "tuned Adam", "StochasticTrustRegion", "ratio"]
    write_table("equal-time", header, [*rows], quick=args.quick)
    rows = full_batches(kinds, 0.1 if args.quick else 10)
    write_table("full-batch", ["task", "LBFGS", "TrustRegion", "ratio"], [*rows], quick=args.quick)
    if not args.quick:
        header = ["", "training objective", "held-out loss", "held-out accuracy"]
        write_table("hinge-head", header, hinge_head(), quick=False)


if __name__ == "__main__":
    main()
