"""The bilinear methods on the saddle set, beside PyProximal, and the proximal point on games."""

import functools
import operator
import statistics

import torch

import saddle_peer
import torchprox
from problems.games import GAMES
from problems.saddle import BUILDERS
from reporting import bar_chart, command_line, geometric_mean, threaded, timed, write_table

BUDGET = 20000  # products with A or its transpose
PEER_BUDGET = 100000  # iterations; they are cheap, and a lower cap would understate its time
PEER = "PyProximal primal-dual"
BASELINES = ["primal-dual", "baxg-classic", "mirror-prox", "extragradient"]
SECONDS = operator.itemgetter(3)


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
    solved, iterations, seconds = saddle_peer.cost(p, PEER_BUDGET)
    return solved, iterations, 2 * iterations, seconds


def bilinear(builders, quick):
    problems = [build() for build in builders.values()]
    runs = {
        "auto (BAXG)": [min((cost(p, "auto") for _ in range(3)), key=SECONDS) for p in problems],
        PEER: [peer_cost(p) for p in problems],
    }
    race(problems, *runs.values(), quick=quick)
    if torch.get_num_threads() > 1:
        return
    for seed in () if quick else (11, 12):
        others = [
            build() if "svm" in name else build(seed=seed) for name, build in builders.items()
        ]
        runs[f"auto, seed {seed}"] = [cost(p, "auto") for p in others]
    for method in BASELINES[:1] if quick else BASELINES:
        runs[method] = [cost(p, method) for p in problems]
    rows = []
    for label, own in runs.items():
        solved, *costs = zip(*own)
        gradients, products, seconds = map(geometric_mean, costs)
        rows.append([label, f"{sum(solved)} of {len(own)}", gradients, products, 1e3 * seconds])
    write_table("saddle", ["method", "solved", "gradients", "products", "ms"], rows, quick=quick)
    times = {
        label: {p.name: 1e3 * SECONDS(run) for p, run in zip(problems, runs[label])}
        for label in ("auto (BAXG)", PEER, "primal-dual")
    }
    bar_chart("saddle", times, "ms to 1e-6, or to the budget", quick=quick)


def race(problems, ours, peer, *, quick):
    rows = [
        [p.name, own[1], 1e3 * own[3], its[1] if its[0] else "missed", own[3] / its[3]]
        for p, own, its in zip(problems, ours, peer)
    ]
    means = {"geometric mean": rows, "without its misses": [r for r in rows if r[3] != "missed"]}
    summary = [[name, "", "", "", geometric_mean(r[4] for r in own)] for name, own in means.items()]
    header = ["problem", "our gradients", "our ms", "PyProximal's iterations", "our time over its"]
    write_table(threaded("saddle-time"), header, rows + summary, quick=quick)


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
