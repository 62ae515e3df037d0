"""StochasticBundle on the clock: the time to a tuned peer's final loss, over that peer's run."""

import torch

from problems.training import TASKS
from reporting import command_line, geometric_mean, write_table
from tuning import ours, run, tuned

SHARES = (0.25, 0.35, 0.5, 0.7, 1.0)
GPT_SHARES = {"AdamW": (0.25, 0.3, 0.35, 0.4, 0.5, 0.7), "Muon": (0.9, 1.0)}
MISS = 4.0


def time_to_loss(task, peer, shares, seeds):
    run(task, ours(), seeds[:1], share=0.02)  # loads the data
    goal, budget = run(task, tuned(peer, task), seeds)
    for share in shares:
        loss, seconds = run(task, ours(), seeds, share=share)
        print(task, peer, share, loss / goal, seconds / budget, flush=True)
        if loss <= goal:
            return [task, peer, budget, f"{share:.0%}", seconds / budget]
    return [task, peer, budget, "missed", MISS]


def main():
    parser = command_line(__doc__)
    parser.add_argument("--gpt", action="store_true", help="that task, in place of the first seven")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(not args.quick)
    if args.gpt:
        rows = [time_to_loss("gpt", peer, shares, [0]) for peer, shares in GPT_SHARES.items()]
    else:
        tasks, seeds = (["regression"], [0]) if args.quick else (TASKS, [0, 1])
        rows = [time_to_loss(task, "AdamW", SHARES, seeds) for task in tasks]
        rows.append(["geometric mean", "", "", "", geometric_mean(row[-1] for row in rows)])
    header = ["task", "tuned peer", "its seconds", "share of its steps", "time over its"]
    write_table("time-to-loss-gpt" if args.gpt else "time-to-loss", header, rows, quick=args.quick)


if __name__ == "__main__":
    main()
