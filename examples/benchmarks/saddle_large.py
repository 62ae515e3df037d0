"""solve_saddle on a matrix game and optimal transport, and its cost per step on large problems."""

import functools

import scipy.optimize
import torch
from torch.nn import functional as F

import torchprox
from problems.imaging import gradient, negative_divergence
from reporting import command_line, timed, write_table
from torchprox.prox import Ball, Box, Simplex

F64 = torch.float64


def matrix_game(n):
    """The solver, and the duality gap of its answer."""
    A, start = torch.randn(n, n, dtype=F64), torch.full((n,), 1 / n, dtype=F64)
    sets = {"primal_prox": Simplex(), "dual_prox": Simplex()}
    solve = functools.partial(torchprox.solve_saddle, None, A, None, start, start, **sets)
    return solve, lambda result: float((result.x @ A).max() - (A @ result.dual).min())


def transport(n):
    """The solver, and its cost's error relative to that of HiGHS."""
    cost = torch.cdist(*torch.rand(2, n, 2, dtype=F64)).square().flatten()
    masses = F.normalize(torch.rand(2, n, dtype=F64), p=1).flatten()
    eye = torch.eye(n, dtype=F64)
    A = torch.cat([eye.repeat_interleave(n, 0), eye.repeat(n, 1)], 1)
    best = scipy.optimize.linprog(cost, A_eq=A.T, b_eq=masses).fun
    problem = cost, A, masses, 0 * cost, 0 * masses
    solve = functools.partial(torchprox.solve_saddle, *problem, primal_prox=Box(0))
    return solve, lambda result: abs(float(cost @ result.x) / best - 1)


def sparse_lp(entries):
    """The solver, and one product with A and one with its transpose. A column has 20 entries."""
    d, n = entries // 10, entries // 20
    places = torch.stack([torch.randint(d, (entries,)), torch.randint(n, (entries,))])
    values = torch.randn(entries, dtype=F64)
    A = torch.sparse_coo_tensor(places, values, (d, n), check_invariants=True).coalesce()
    straight, transposed = A.to_sparse_csr(), A.t().to_sparse_csr()
    w, v = torch.randn(d, dtype=F64).relu(), torch.randn(n, dtype=F64)
    problem = (w == 0) * torch.rand_like(w) - straight @ v, A, transposed @ w, 0 * w, 0 * v
    solve = functools.partial(torchprox.solve_saddle, *problem, primal_prox=Box(0))
    return functools.partial(solve, method="primal-dual"), lambda: (straight @ v, transposed @ w)


def denoising(side):
    """The same for total variation."""
    noisy = F.interpolate(torch.rand(1, 1, 8, 8), side)[0, 0] + 0.1 * torch.randn(side, side)
    v = torch.zeros(2, side, side)
    A = torchprox.LinearOperator(negative_divergence, gradient, shape=(side**2, 2 * side**2))
    problem = lambda w: (w - noisy).square().sum() / 2, A, None, noisy, v
    solve = functools.partial(torchprox.solve_saddle, *problem, dual_prox=Ball(0.09, dim=0))
    return solve, lambda: (negative_divergence(v), gradient(noisy))


def cost_per_step(solve, products, iterations):
    """The seconds before the first step, and per pair of products with and without the rest."""

    def run(count):
        return timed(lambda: solve(max_iter=count, tol=0))

    def bare():
        for _ in range(100):
            products()

    runs = [(run(0), run(iterations), timed(bare)) for _ in "abc"]
    setup, whole, pairs = (min(seconds for _, seconds in own) for own in zip(*runs))
    before, after = (result.evaluations.operator_products for result, _ in runs[0][:2])
    return setup, (whole - setup) / ((after - before) / 2), pairs / 100


def main():
    args = command_line(__doc__).parse_args()
    torch.set_num_threads(args.threads)
    rows = []
    for name, build, size in ("matrix game", matrix_game, 100), ("transport", transport, 50):
        size, runs = 5 if args.quick else size, []
        for seed in range(1 if args.quick else 5):
            torch.manual_seed(seed)
            solve, error = build(size)
            result, seconds = timed(solve)
            runs.append((seconds, error(result), result.success))
        seconds, errors, solved = map(sorted, zip(*runs))
        outcome = f"{sum(solved)} of {len(runs)}", errors[-1], seconds[len(runs) // 2], seconds[-1]
        rows.append([f"{name}, {size} x {size}", result.info["method"], *outcome])
    header = ["problem", "method", "solved", "worst error", "median s", "slowest s"]
    write_table("saddle-medium", header, rows, quick=args.quick)

    rows, sizes = [], (2000, 16) if args.quick else (10**6, 512)
    names = f"sparse LP, {sizes[0]} nonzeros", f"TV denoising, {sizes[1]} x {sizes[1]}"
    for name, build, size in zip(names, (sparse_lp, denoising), sizes):
        setup, step, bare = cost_per_step(*build(size), 1 if args.quick else 15)
        rows.append([name, setup, 1e3 * step, 1e3 * bare, step / bare])
    header = ["problem", "setup s", "ms a step", "ms for the bare products", "ratio"]
    write_table("saddle-large", header, rows, quick=args.quick)


if __name__ == "__main__":
    main()
