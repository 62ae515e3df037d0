"""Held-out loss of StochasticBundle at its defaults, beside tuned and tuning-free peers."""

import torch
from prodigyopt import Prodigy

from reporting import bar_chart, command_line, geometric_mean, write_table
from tuning import SETS, ours, plainly, run, tuned

# Each entry is an optimizer, and whether it gets the warm-up and decay.
UNTUNED = {
    "ours": (ours(), True),
    "ours, diagonal": (ours(metric="diagonal"), True),
    "Prodigy": (plainly(Prodigy), True),
    "ours, no scheduler": (ours(), False),
    "default Adam": (plainly(torch.optim.Adam, fused=True), False),
}
# For each set: the tuned peers, the other columns, and the number of seeds.
PLANS = {
    "unseen": (["AdamW", "Muon", "SOAP"], ["ours"], 3),
    "practice": (["AdamW", "Muon"], ["ours"], 1),
    "first": (["AdamW"], [*UNTUNED], 3),
    "further": (["AdamW"], ["ours"], 3),
}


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
        runners = {f"tuned {peer}": (tuned(peer, task, search=args.search), True) for peer in peers}
        runners |= {label: UNTUNED[label] for label in labels}
        losses[task] = {
            label: run(task, make, seeds, schedule=schedule, share=share)[0]
            for label, (make, schedule) in runners.items()
        }
        print(task, losses[task], flush=True)
    ratios = {
        label: {task: row[label] / row["tuned AdamW"] for task, row in losses.items()}
        for label in runners
    }
    rows = [[task, *(f"{loss:.4g}" for loss in row.values())] for task, row in losses.items()]
    rows.append(["ratio to AdamW", *(geometric_mean(own.values()) for own in ratios.values())])
    name = f"training-{args.set}"
    write_table(name, ["task", *runners], rows, quick=args.quick)
    if args.set == "unseen":
        del ratios["tuned AdamW"]
        bar_chart(name, ratios, "held-out loss over tuned AdamW's", quick=args.quick)


if __name__ == "__main__":
    main()
