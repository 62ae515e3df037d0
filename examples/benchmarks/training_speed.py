"""StochasticBundle on the clock: the cost of a step, and the time to tuned AdamW's final loss."""

import functools

import torch
from torch import nn

import torchprox
from problems.training import TASKS
from reporting import bar_chart, command_line, geometric_mean, threaded, timed, write_table
from tuning import run, tuned_adamw

SHARES = (0.25, 0.35, 0.5, 0.7, 1.0)
MISS = 4.0
# Width, layers, and the steps to skip and to time. Refreshes come every 64 steps after step 128.
SIZES = {"3M": (256, 4, 0, 200), "30M": (512, 10, 8, 8), "120M": (1024, 10, 8, 8)}
OPTIMIZERS = {
    "AdamW": functools.partial(torch.optim.AdamW, foreach=True),
    "fused": functools.partial(torch.optim.AdamW, fused=True),
    "diagonal": functools.partial(torchprox.StochasticBundle, metric="diagonal"),
    "Kronecker": torchprox.StochasticBundle,
}


def step_cost(make, parameters, skipped, steps):
    """Seconds a step, and numbers of state per parameter."""
    optimizer = make(parameters)
    for _ in range(skipped):
        optimizer.step()
    seconds = timed(lambda: [optimizer.step() for _ in range(steps)])[1] / steps
    state = [t for own in optimizer.state_dict()["state"].values() for t in own.values()]
    numbers = sum(t.numel() for t in state if torch.is_tensor(t))
    return seconds, numbers / sum(map(torch.numel, parameters))


def steps(sizes, quick):
    rows = []
    for name, (width, layers, *counts) in sizes.items():
        model = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width) for _ in range(layers)
        )
        parameters = list(model.parameters())
        for parameter in parameters:
            parameter.grad = torch.randn_like(parameter)
        costs = {label: step_cost(make, parameters, *counts) for label, make in OPTIMIZERS.items()}
        adamw = costs.pop("AdamW")[0]
        ratios = [seconds / adamw for seconds, _ in costs.values()]
        rows.append([name, 1e3 * adamw, *ratios, costs["diagonal"][1], costs["Kronecker"][1]])
    header = ["parameters", "AdamW (foreach), ms", "fused AdamW, ratio", "diagonal, ratio"]
    header += ["Kronecker, ratio", "diagonal state", "Kronecker state"]
    write_table(threaded("step-cost"), header, rows, quick=quick)


def time_to_loss(tasks, seeds, quick):
    rows = []
    for task in tasks:
        run(task, torchprox.StochasticBundle, seeds[:1], share=0.02)  # loads the data
        goal, budget = run(task, tuned_adamw(task, seeds, search=False), seeds)
        for share in SHARES:
            loss, seconds = run(task, torchprox.StochasticBundle, seeds, share=share)
            if loss <= goal:
                break
        outcome = (f"{share:.0%}", seconds / budget) if loss <= goal else ("missed", MISS)
        rows.append([task, budget, *outcome])
        print(rows[-1], flush=True)
    name, ratios = threaded("time-to-loss"), {row[0]: row[3] for row in rows}
    rows.append(["geometric mean", "", "", geometric_mean(ratios.values())])
    write_table(
        name, ["task", "tuned AdamW, s", "share of its steps", "time over its"], rows, quick=quick
    )
    bar_chart(name, {"StochasticBundle": ratios}, "time over one tuned AdamW run", quick=quick)


def main():
    parser = command_line(__doc__)
    parser.add_argument("--only", choices=["steps", "time-to-loss"])
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    if args.only != "time-to-loss":
        steps({"tiny": (32, 1, 0, 4)} if args.quick else SIZES, args.quick)
    if args.only != "steps":
        seeds = range(1 if args.quick else args.seeds)
        time_to_loss(["regression"] if args.quick else TASKS, seeds, args.quick)


if __name__ == "__main__":
    main()
