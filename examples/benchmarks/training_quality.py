"""Held-out loss of StochasticBundle at its defaults, beside tuned and tuning-free peers."""

import functools

import torch
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree

import torchprox
from problems.training import TASKS
from problems.training_extra import EXTRA_TASKS
from reporting import bar_chart, command_line, geometric_mean, write_table
from tuning import run, tuned_adamw

DIAGONAL = functools.partial(torchprox.StochasticBundle, metric="diagonal")
# Each entry is an optimizer, and whether it gets the warm-up and decay.
RUNNERS = {
    "ours": (torchprox.StochasticBundle, True),
    "ours, diagonal": (DIAGONAL, True),
    "Prodigy": (Prodigy, True),
    "ours, no scheduler": (torchprox.StochasticBundle, False),
    "default Adam": (torch.optim.Adam, False),
    "Schedule-Free": (AdamWScheduleFree, False),
}


def main():
    parser = command_line(__doc__)
    parser.add_argument("--extra", action="store_true", help="the seven further tasks")
    parser.add_argument("--search", action="store_true", help="tune AdamW again first")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    name, tasks = ("training-extra", EXTRA_TASKS) if args.extra else ("training", TASKS)
    tasks, seeds, share = (["regression"], [0], 0.05) if args.quick else (tasks, [0, 1, 2], 1.0)

    losses = {}
    for task in tasks:
        runners = {"tuned AdamW": (tuned_adamw(task, seeds, search=args.search), True), **RUNNERS}
        losses[task] = {
            label: run(task, make, seeds, schedule=schedule, share=share)[0]
            for label, (make, schedule) in runners.items()
        }
        print(task, losses[task], flush=True)
    ratios = {
        label: {task: row[label] / row["tuned AdamW"] for task, row in losses.items()}
        for label in runners
    }
    rows = [[task, *row.values()] for task, row in losses.items()]
    rows.append(["ratio to AdamW", *(geometric_mean(own.values()) for own in ratios.values())])
    write_table(name, ["task", *runners], rows, quick=args.quick)
    del ratios["tuned AdamW"]
    bar_chart(name, ratios, "held-out loss over tuned AdamW's", quick=args.quick)


if __name__ == "__main__":
    main()
