"""StochasticTrustRegion beside StochasticBundle and tuned AdamW, at equal steps on one seed."""

import torch

import torchprox
from reporting import command_line, geometric_mean, write_table
from tuning import SETS, ours, plainly, run, tuned


def main():
    parser = command_line(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=[*SETS])
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(not args.quick)
    sets = {"one task": ["regression"]} if args.quick else {name: SETS[name] for name in args.sets}
    rows = []
    for name, tasks in sets.items():
        bundle, own = {}, {}
        for task in tasks:
            makers = tuned("AdamW", task), ours(), plainly(torchprox.StochasticTrustRegion)
            losses = [run(task, make, [0], share=0.05 if args.quick else 1)[0] for make in makers]
            bundle[task], own[task] = (loss / losses[0] for loss in losses[1:])
            print(task, bundle[task], own[task], flush=True)
        worst = max(tasks, key=lambda task: own[task] / bundle[task])
        means = [geometric_mean(ratios.values()) for ratios in (bundle, own)]
        rows.append([name, *means, f"{worst}, {own[worst] / bundle[worst]:.2f}"])
    header = [
        "set",
        "StochasticBundle",
        "StochasticTrustRegion",
        "its worst task, over the bundle's",
    ]
    write_table("training-trust-region", header, rows, quick=args.quick)


if __name__ == "__main__":
    main()
