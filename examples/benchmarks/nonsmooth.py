"""The bundle method on the nonsmooth sets: calls to a gap of 1e-6, and the truth of its claims."""

import functools
import warnings

import torch

import peers
import torchprox
from problems.nonsmooth import CLASSIC, LARGE, NONCONVEX
from reporting import bar_chart, calls_to_gap, command_line, solved_and_mean, write_table

BUDGET = 2000


def ours(problem, **options):
    return functools.partial(torchprox.minimize, convex=problem.convex, **options)


def compare(sets, quick):
    solvers = {
        "torchprox": lambda problem: [ours(problem)],
        "torch LBFGS": lambda _: [peers.lbfgs],
        "scipy BFGS": lambda _: [peers.scipy_method("BFGS")],
        "Adam, best of 3 rates": lambda _: [peers.adam(lr) for lr in (1e-3, 1e-2, 1e-1)],
    }
    rows, means = [], {}
    for label, variants in solvers.items():
        rows.append([label])
        for name, problems in sets.items():
            runs = [
                [calls_to_gap(solve, p, 1e-6, BUDGET) for solve in variants(p)] for p in problems
            ]
            solved, mean = solved_and_mean(
                [min(filter(None, run), default=None) for run in runs], BUDGET
            )
            rows[-1] += [solved, mean]
            means.setdefault(label, {})[name] = mean
    header = ["solver", *(f"{name}: {what}" for name in sets for what in ("solved", "calls"))]
    write_table("nonsmooth", header, rows, quick=quick)
    bar_chart("nonsmooth", means, "calls to a gap of 1e-6", quick=quick)


def check_claims(problems, quick):
    rows = []
    for f_scale, x_scale in [(1, 1), (1e-9, 1), (1e6, 1), (1, 1e-3), (1, 1e3)]:
        gaps = []
        for p in problems:
            solve = ours(p, max_evals=600)
            result = solve(lambda x, p=p, f=f_scale, s=x_scale: f * p.fun(x / s), p.x0 * x_scale)
            if result.success:
                gaps.append((result.fun / f_scale - p.f_star) / (1 + abs(p.f_star)))
        rows.append([f"{f_scale:g}", f"{x_scale:g}", f"{len(gaps)} of {len(problems)}", max(gaps)])
    header = ["f times", "x times", "claims success", "largest gap among those"]
    write_table("nonsmooth-claims", header, rows, quick=quick)


def main():
    args = command_line(__doc__).parse_args()
    torch.set_num_threads(args.threads)
    warnings.simplefilter("ignore")
    sets = {"classic": CLASSIC, "nonconvex": NONCONVEX, "n = 1000": LARGE}
    sets = {"classic": CLASSIC[:1]} if args.quick else sets
    compare(sets, args.quick)
    check_claims([problem for problems in sets.values() for problem in problems], args.quick)


if __name__ == "__main__":
    main()
