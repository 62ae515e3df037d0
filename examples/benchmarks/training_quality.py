"""Held-out loss of StochasticBundle at its defaults, beside tuned and tuning-free peers."""

import torch
from prodigyopt import Prodigy

from reporting import bar_chart, command_line, geometric_mean, write_table
from tuning import SETS, ours, plainly, run, tuned

# Further columns, which get the warm-up and decay.
OTHERS = {"ours, diagonal": ours(metric="diagonal"), "Prodigy": plainly(Prodigy)}
# For each set: the tuned peers beside AdamW and Schedule-Free, further columns, and seeds.
PLANS = {
    "held-back": (["Muon"], [], 3),
    "small": ([], [], 3),
    "mixed": (["Muon"], [], 3),
    "unseen": (["Muon", "SOAP"], [], 1),
    "practice": (["Muon"], [], 1),
    "first": ([], [*OTHERS], 3),
    "further": ([], [], 3),
}


def measure(task, peers, others, seeds, share, search):
    """The task's row: first the scheduled runs, then those with no scheduler."""

    def loss(make, schedule=True):
        return run(task, make, seeds, schedule=schedule, share=share)

    row = {f"tuned {p}": loss(tuned(p, task, search=search))[0] for p in ["AdamW", *peers]}
    row |= {label: loss(OTHERS[label])[0] for label in others}
    row["ours"] = loss(ours())[0]
    last, _, row["ours, averaged"] = loss(ours(), False)
    row["tuned Schedule-Free"] = loss(tuned("Schedule-Free", task, search=search), False)[0]
    row["ours, last weights"] = last
    row["default Adam"] = loss(plainly(torch.optim.Adam, fused=True), False)[0]
    return row


def main():
    parser = command_line(__doc__)
    parser.add_argument("--set", choices=SETS, default="first")
    parser.add_argument("--search", action="store_true", help="tune the peers again first")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(not args.quick)
    peers, labels, count = PLANS[args.set]
    tasks, seeds, share = SETS[args.set], range(count), 1.0
    if args.quick:
        tasks, seeds, share = ["regression"], [0], 0.05

    losses = {}
    for task in tasks:
        losses[task] = measure(task, peers, labels, seeds, share, args.search)
        print(task, losses[task], flush=True)
    ratios = {
        label: {task: row[label] / row["tuned AdamW"] for task, row in losses.items()}
        for label in losses[task]
    }
    rows = [[task, *(f"{loss:.4g}" for loss in row.values())] for task, row in losses.items()]
    rows.append(["ratio to AdamW", *(geometric_mean(own.values()) for own in ratios.values())])
    name = f"training-{args.set}"
    write_table(name, ["task", *ratios], rows, quick=args.quick)
    if args.set == "held-back":
        shown = {key: ratios[key] for key in ("tuned Schedule-Free", "ours", "ours, averaged")}
        bar_chart(name, shown, "held-out loss over tuned AdamW's", quick=args.quick)


if __name__ == "__main__":
    main()
