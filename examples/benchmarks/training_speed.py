"""StochasticBundle on the clock: the time to a tuned peer's final loss, over that peer's run."""

import itertools
import statistics

import torch

from problems.training import TASKS, score
from reporting import command_line, geometric_mean, timed, write_table
from tuning import ALL_TASKS, ours, run, tuned

SHARES = (0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0)
MISS = 4.0


def averaged_path(task, seed):
    """With no scheduler: the averaged weights' loss at each share, and the seconds to get them."""
    instance = ALL_TASKS[task](seed)
    optimizer, spent = ours()(instance.model), 0.0

    def train(steps):
        for _ in range(steps):
            optimizer.zero_grad()
            instance.batch_loss().backward()
            optimizer.step()

    for done, goal in itertools.pairwise([0, *(round(s * instance.steps) for s in SHARES)]):
        spent += timed(lambda steps=goal - done: train(steps))[1]
        swap = optimizer.averaged(instance.model, instance.batch_loss)
        seconds = timed(swap.__enter__)[1]
        loss = score(instance)
        swap.__exit__(None, None, None)
        yield loss, spent + seconds


def ways_to(goal, task, seeds):
    """The seconds, share and kind of the shortest averaged run, and of shorter scheduled ones."""
    for longest, *found in zip(SHARES, *(averaged_path(task, seed) for seed in seeds)):
        loss, seconds = map(statistics.mean, zip(*found))
        if loss <= goal:
            yield seconds, longest, "averaged"
            break
    for share in reversed(SHARES[: SHARES.index(longest) + (loss > goal)]):
        loss, seconds = run(task, ours(), seeds, share=share)
        if loss > goal:
            return
        yield seconds, share, "scheduled"


def time_to_loss(task, peer, seeds):
    run(task, ours(), seeds[:1], share=0.02)  # loads the data
    goal, budget = run(task, tuned(peer, task), seeds)
    if not (ways := [*ways_to(goal, task, seeds)]):
        return [task, peer, budget, "missed", MISS]
    seconds, share, kind = min(ways)
    return [task, peer, budget, f"{share:.0%}, {kind}", seconds / budget]


def main():
    parser = command_line(__doc__)
    parser.add_argument("--gpt", action="store_true", help="that task, in place of the first seven")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(not args.quick)
    if args.gpt:
        rows = [time_to_loss("gpt", peer, [0]) for peer in ("AdamW", "Muon")]
    else:
        tasks, seeds = (["regression"], [0]) if args.quick else (TASKS, [0, 1])
        rows = [time_to_loss(task, "AdamW", seeds) for task in tasks]
        rows.append(["geometric mean", "", "", "", geometric_mean(row[-1] for row in rows)])
    header = ["task", "tuned peer", "its seconds", "share of its steps", "time over its"]
    write_table("time-to-loss-gpt" if args.gpt else "time-to-loss", header, rows, quick=args.quick)


if __name__ == "__main__":
    main()
