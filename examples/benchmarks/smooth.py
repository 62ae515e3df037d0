"""The trust region on the smooth set, and the method of multipliers on Hock-Schittkowski."""

import contextlib
import functools
import statistics
import warnings
from unittest import mock

import torch
import torchmin

import peers
import torchprox
from problems.smooth import CONSTRAINED, SMOOTH
from reporting import (
    Reached,
    bar_chart,
    calls_to_gap,
    command_line,
    geometric_mean,
    timed,
    write_table,
)

BUDGET = 5000
LARGEST = "logistic_mnist"
UNAVERAGED = ("meyer", "saddle_50", "nan_domain_10")  # most peers fail on them
SOLVERS = {
    "torchprox": functools.partial(torchprox.minimize, method="trust-region"),
    "pytorch-minimize trust-ncg": functools.partial(
        torchmin.minimize, method="trust-ncg", max_iter=BUDGET, tol=1e-14
    ),
    "scipy trust-ncg": peers.scipy_method("trust-ncg"),
    "scipy trust-krylov": peers.scipy_method("trust-krylov"),
    "torch LBFGS": peers.lbfgs,
    "torch LBFGS, history 10": functools.partial(peers.lbfgs, history_size=10),
}


def reaches(solve, problem):
    with contextlib.suppress(ValueError, RuntimeError, ZeroDivisionError):  # peers raise on NaN
        return calls_to_gap(solve, problem, 1e-8, BUDGET) is not None
    return False


def succeeds(solve, problem):
    with contextlib.suppress(ValueError, RuntimeError, ZeroDivisionError, Reached):
        result = solve(problem.fun, problem.x0.clone())
        return result.success and result.fun - problem.f_star <= 1e-8 * (1 + abs(problem.f_star))
    return False


def backward_passes(solve, problem, outcome=reaches):
    """Gradients plus Hessian products, counted alike for every solver; None on a miss."""
    count, run_backward = 1, torch.autograd._engine_run_backward  # 1 for the final point

    def counting(*args, **kwargs):
        nonlocal count
        count += 1
        if count > BUDGET:
            raise Reached(None)
        return run_backward(*args, **kwargs)

    with mock.patch("torch.autograd._engine_run_backward", counting):
        return count if outcome(solve, problem) else None


def unconstrained(problems, quick):
    passes, seconds = ({label: {} for label in SOLVERS} for _ in range(2))
    for problem in problems:
        for label, solve in SOLVERS.items():
            passes[label][problem.name] = count = backward_passes(solve, problem)
            if count:
                run = functools.partial(reaches, solve, problem)
                seconds[label][problem.name] = min(timed(run)[1] for _ in range(2))
    rows, ours = [], seconds["torchprox"]
    for label in SOLVERS:
        counts = [
            count or BUDGET for name, count in passes[label].items() if name not in UNAVERAGED
        ]
        ratio = geometric_mean(
            ours[name] / own for name, own in seconds[label].items() if name in ours
        )
        on_largest = ours[LARGEST] / seconds[label][LARGEST] if LARGEST in seconds[label] else ""
        reached = f"{len(seconds[label])} of {len(problems)}"
        rows.append([label, reached, geometric_mean(counts), ratio, on_largest])
    header = ["solver", "reached", "gradients + products", "our time over its", "the same on MNIST"]
    write_table("smooth", header, rows, quick=quick or torch.get_num_threads() > 1)
    costs = {label: {name: n or BUDGET for name, n in own.items()} for label, own in passes.items()}
    bar_chart("smooth", costs, "gradients + products", quick=quick)


def own_stop(problems, quick):
    """Here alone is a problem called solved: the solver must end at the optimum, with success."""
    solvers = {
        "torchprox": SOLVERS["torchprox"],
        "torchprox, no method named": torchprox.minimize,
        "torch LBFGS": peers.lbfgs_to_its_stop,
        **{
            f"scipy {name}": peers.scipy_method(name, 1e-8)
            for name in ("trust-ncg", "trust-krylov")
        },
    }
    rows = []
    for label, solve in solvers.items():
        passes = {p.name: backward_passes(solve, p, succeeds) for p in problems}
        averaged = [count or BUDGET for name, count in passes.items() if name not in UNAVERAGED]
        solved = sum(count is not None for count in passes.values())
        rows.append([label, f"{solved} of {len(problems)}", geometric_mean(averaged)])
    write_table("smooth-stop", ["solver", "solved", "gradients + products"], rows, quick=quick)


def multipliers(problem, x0):
    result = torchprox.minimize(
        problem.fun, x0, equality=problem.equality, inequality=problem.inequality
    )
    return result.x, result.success


def is_optimal(problem, x):
    misses = [problem.equality(x).abs().max() if problem.equality else 0]
    misses.append(problem.inequality(x).max() if problem.inequality else 0)
    return max(misses) <= 1e-6 and problem.fun(x) <= problem.f_star + 1e-6 * (
        1 + abs(problem.f_star)
    )


def constrained(problems, quick):
    rows = []
    for seed, starts in enumerate(["the book's", "perturbed, seed 1", "perturbed, seed 2"]):
        for label, solve in {"torchprox": multipliers, "scipy SLSQP": peers.slsqp}.items():
            generator, runs = torch.Generator().manual_seed(seed), []
            for p in problems:
                noise = 0.3 * (1 + p.x0.abs()) * torch.randn(p.x0.shape, generator=generator)
                (x, success), seconds = timed(
                    functools.partial(solve, p, p.x0 + noise * (seed > 0))
                )
                runs.append((bool(is_optimal(p, x)), success, seconds))
            solved = f"{sum(optimal and success for optimal, success, _ in runs)} of {len(runs)}"
            elsewhere = sum(success and not optimal for optimal, success, _ in runs)
            reached, median = sum(run[0] for run in runs), statistics.median(run[2] for run in runs)
            rows.append([starts, label, reached, solved, elsewhere, 1e3 * median])
    header = ["starts", "solver", "reached", "solved", "success claimed elsewhere", "median ms"]
    write_table("constrained", header, rows, quick=quick)


def main():
    args = command_line(__doc__).parse_args()
    torch.set_num_threads(args.threads)
    warnings.simplefilter("ignore")
    count = 1 if args.quick else None
    unconstrained(SMOOTH[:count], args.quick)
    if args.threads == 1:
        own_stop(SMOOTH[:count], args.quick)
        constrained(CONSTRAINED[:count], args.quick)


if __name__ == "__main__":
    main()
