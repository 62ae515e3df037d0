"""The bundle method on the nonsmooth sets: calls to a gap of 1e-6, and the truth of its claims."""

import functools
import warnings

import torch

import peers
import torchprox
from problems.nonsmooth import CLASSIC, LARGE, NONCONVEX, set_cover_dual
from reporting import bar_chart, calls_to_gap, command_line, solved_and_mean, write_table

BUDGET = 2000


def ours(problem, **options):
    return functools.partial(torchprox.minimize, method="bundle", convex=problem.convex, **options)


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
    header = ["solver", *(f"{name}: {what}" for name in sets for what in ("reached", "calls"))]
    write_table("nonsmooth", header, rows, quick=quick)
    bar_chart("nonsmooth", means, "calls to a gap of 1e-6", quick=quick)


def own_stop(sets, quick):
    rows = []
    for name, problems in sets.items():
        for label, solve in {"bundle": ours, "default": lambda _: torchprox.minimize}.items():
            costs = []
            for p in problems:
                result = solve(p)(p.fun, p.x0, max_evals=BUDGET)
                right = result.fun - p.f_star <= 1e-6 * (1 + abs(p.f_star))
                costs.append(result.evaluations.values if result.success and right else None)
            rows.append([name, label, *solved_and_mean(costs, BUDGET)])
    write_table("nonsmooth-stop", ["set", "method", "solved", "calls"], rows, quick=quick)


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
    duals = {"set cover": [set_cover_dual(seed) for seed in range(10, 14)]}
    sets = {"classic": CLASSIC[:1]} if args.quick else sets
    compare(sets, args.quick)
    own_stop(sets if args.quick else sets | duals, args.quick)
    check_claims([problem for problems in sets.values() for problem in problems], args.quick)


if __name__ == "__main__":
    main()
