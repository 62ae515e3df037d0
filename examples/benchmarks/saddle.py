"""The bilinear methods on the saddle set, beside PyProximal, and the proximal point on games."""

import functools
import statistics

import torch

import saddle_peer
import torchprox
from problems.games import GAMES
from problems.saddle import BUILDERS
from reporting import bar_chart, command_line, geometric_mean, threaded, timed, write_table

BUDGET = 20000  # products with A or its transpose


def cost(p, method):
    """Whether `Problem.kkt` reached 1e-6, and the gradients, products and seconds spent."""
    result, seconds = timed(
        lambda: torchprox.solve_saddle(
            *(p.f, p.A, p.h, p.w0, p.v0),
            dual_prox=p.V and torchprox.prox.Box(*p.V),
            method=method,
            callback=lambda record: record["operator_products"] >= BUDGET,
        )
    )
    counts = result.evaluations
    return p.kkt(result.x, result.dual) <= 1e-6, counts.gradients, counts.operator_products, seconds


def peer_cost(p):
    iterations, seconds = saddle_peer.cost(p, BUDGET // 2)
    return (
        iterations is not None,
        iterations or BUDGET // 2,
        2 * (iterations or BUDGET // 2),
        seconds,
    )


def bilinear(builders, quick):
    problems = [build() for build in builders.values()]
    cost(problems[0], "auto")  # torch's first calls are slow
    runs = {"auto (BAXG)": [cost(p, "auto") for p in problems]}
    runs["PyProximal primal-dual"] = [peer_cost(p) for p in problems]
    full = not quick and torch.get_num_threads() == 1
    for seed in (11, 12) if full else ():
        others = [
            build() if "svm" in name else build(seed=seed) for name, build in builders.items()
        ]
        runs[f"auto, seed {seed}"] = [cost(p, "auto") for p in others]
    for method in ["primal-dual", "baxg-classic", "mirror-prox", "extragradient"][
        : 4 if full else 1
    ]:
        runs[method] = [cost(p, method) for p in problems]

    rows, peer = [], geometric_mean(run[3] for run in runs["PyProximal primal-dual"])
    for label, own in runs.items():
        solved, *costs = zip(*own)
        gradients, products, seconds = map(geometric_mean, costs)
        rows.append(
            [
                label,
                f"{sum(solved)} of {len(own)}",
                gradients,
                products,
                1e3 * seconds,
                seconds / peer,
            ]
        )
    header = ["method", "solved", "gradients", "products", "ms", "time over PyProximal's"]
    write_table(threaded("saddle"), header, rows, quick=quick)
    shown = ("auto (BAXG)", "PyProximal primal-dual", "primal-dual")
    times = {
        label: {p.name: 1e3 * run[3] for p, run in zip(problems, runs[label])} for label in shown
    }
    bar_chart("saddle", times, "ms to 1e-6, or to the budget", quick=quick)


def games(starts, quick):
    rows = []
    for name, game in GAMES.items():
        solve = functools.partial(torchprox.minimax, game.fun, max_evals=2000)
        results = [solve(*start) for start in game.starts(starts)]
        misses = [abs(r.x - game.zero[0]) + abs(r.dual - game.zero[1]) for r in results]
        solved = sum(bool(r.success and miss < 1e-3) for r, miss in zip(results, misses))
        calls = [result.evaluations.values for result in results]
        rows.append([name, f"{solved} of {starts}", statistics.median_high(calls), max(calls)])
    write_table("games", ["game", "solved", "median calls", "most calls"], rows, quick=quick)


def main():
    args = command_line(__doc__).parse_args()
    torch.set_num_threads(args.threads)
    bilinear({"basis_pursuit": BUILDERS["basis_pursuit"]} if args.quick else BUILDERS, args.quick)
    if args.threads == 1:
        games(2 if args.quick else 200, args.quick)


if __name__ == "__main__":
    main()
