"""minimize(terms=) on four imaging problems, beside a textbook loop at its best step ratio."""

import itertools
import math
import time

import torch

from problems.imaging import PROBLEMS
from reporting import command_line, geometric_mean, timed, write_table

RATIOS = 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30
GAP, CHECK = 1e-4, 10


def steps_to(problem, goal, ratio, most):
    for count, x in enumerate(itertools.islice(problem.textbook(ratio), most), 1):
        if count % CHECK == 0 and problem.objective(x) <= goal:
            return count
    return math.inf


def best_ratio(problem, goal, guess, most):
    """Climb the grid of ratios from a guess. Returns the steps, and the ratio."""
    best = steps_to(problem, goal, guess, most), guess
    for way in (-1, 1):
        for ratio in RATIOS[RATIOS.index(guess) :: way][1:]:
            if (steps := steps_to(problem, goal, ratio, min(best[0], most))) >= best[0]:
                break
            best = steps, ratio
    return best


def our_seconds(problem, goal):
    """The result, the seconds until it was within the gap, and until it stopped by itself."""
    reached, checking = [], 0.0

    def check(iteration):
        nonlocal checking
        now = time.process_time() - start - checking
        value, seconds = timed(lambda: problem.objective(iteration.x))
        checking += seconds
        reached.extend([now] * (value <= goal))

    start = time.process_time()
    result = problem.solve(callback=check, max_time=30)
    return result, min(reached, default=math.inf), time.process_time() - start - checking


def measure(problem, guess, quick):
    least = problem.solve(tol=0, max_iter=3 if quick else 150).fun
    goal = least * (1 + GAP)
    steps, ratio = best_ratio(problem, goal, guess, 50 if quick else 6000)
    own, peer = [], []
    for _ in range(1 if quick else 3):  # by turns, so that a busy moment harms both
        own.append(our_seconds(problem, goal))
        points = itertools.islice(problem.textbook(ratio), min(steps, 50 if quick else 6000))
        peer.append(timed(lambda points=points: sum(1 for _ in points))[1])
    result, seconds, whole = min(own, key=lambda run: run[1])
    ending = result.status.name, whole / seconds, result.fun / least - 1
    return [ratio, steps, min(peer), seconds, seconds / min(peer), *ending]


def main():
    parser = command_line(__doc__)
    parser.add_argument("--other", action="store_true", help="another size and stronger penalties")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    side, strength = (16, 1) if args.quick else (200, 2.5) if args.other else (128, 1)
    rows = []
    for (name, make), guess in zip(PROBLEMS.items(), (0.1, 10, 0.1, 10)):
        rows.append([name, *measure(make(side, strength), guess, args.quick)])
        print(rows[-1], flush=True)
    rows.append(["geometric mean", *[""] * 4, geometric_mean(row[5] for row in rows), *[""] * 3])
    header = ["problem", "loop's ratio", "its steps", "its s", "our s", "our time over its"]
    header += ["our status", "time to stop over our s", "final error"]
    write_table("imaging-other" if args.other else "imaging", header, rows, quick=args.quick)


if __name__ == "__main__":
    main()
