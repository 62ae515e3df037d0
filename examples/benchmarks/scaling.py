"""Each solver's time and memory at two sizes, and the bundle method's overhead on a real oracle."""

import math

import torch

import torchprox
from reporting import command_line, peak_bytes, threaded, timed, write_table
from torchprox import prox


def solvers(size):
    """Runs that a budget of 40 calls stops early, with histories of the same length at any size."""
    target, scales, x0 = torch.randn(size), torch.logspace(0, 3, size), torch.zeros(size)
    differences = torchprox.LinearOperator(
        lambda v: v - v.roll(1), lambda w: w - w.roll(-1), shape=(size, size)
    )

    def smooth(x):
        return (scales * (x - target).square()).mean()

    def minimize(fun, **options):
        return lambda: torchprox.minimize(fun, x0, max_evals=40, tol=0, **options)

    def saddle(**options):
        problem = lambda w: (w - target).square().sum(), differences, None, x0, x0
        return lambda: torchprox.solve_saddle(*problem, max_evals=40, tol=0, **options)

    return {
        "bundle, 20 cuts": minimize(lambda x: (x - target).abs().mean(), bundle_size=20),
        "trust region, 5 pairs": minimize(
            smooth, method="trust-region", memory=5, max_iter=4, max_cg_steps=10
        ),
        "multipliers": minimize(
            smooth, equality=lambda x: x.view(-1, 100).sum(1), max_iter=1, max_inner=2
        ),
        "BAXG, CG": saddle(inner="cg", max_iter=5),
        "primal-dual": saddle(dual_prox=prox.Box(-1, 1)),
        "find_zero": lambda: torchprox.find_zero(lambda x: scales * (x - target), x0, max_evals=40),
    }


def growth(sizes, quick):
    rows = {}
    for size in sizes:
        for name, solve in solvers(size).items():
            memory = peak_bytes(solve) / (4 * size)
            result, seconds = timed(solve)
            counts = result.evaluations
            work = counts.values + counts.hessian_products + counts.operator_products
            rows.setdefault(name, [name]).extend([1e3 * seconds / work, memory])
    header = [f"n = {size:g}: {what}" for size in sizes for what in ("ms a call", "vectors")]
    write_table(threaded("scaling"), ["solver", *header], rows.values(), quick=quick)


def overhead(rows, columns, quick):
    table = []
    for dtype in (torch.float32, torch.float64):
        x = torch.randn(rows, columns, dtype=dtype)
        signed = x * (x[:, :10].sum(1, keepdim=True) + torch.randn(rows, 1)).sign()

        def hinge(w, signed=signed):
            return (1 - signed @ w).relu().mean() + 1e-4 * w @ w

        w = torch.zeros(columns, dtype=dtype, requires_grad=True)
        seconds = bare = math.inf
        for _ in range(3):  # the oracle is bound by memory, whose speed drifts
            result, own = timed(
                lambda w=w, f=hinge: torchprox.minimize(f, w, method="bundle", max_evals=300)
            )
            calls = result.evaluations.values
            alone = timed(lambda w=w, f=hinge, n=calls: [f(w).backward() for _ in range(n)])[1]
            seconds, bare = min(seconds, own), min(bare, alone)
        table.append([str(dtype), result.status.name, calls, 1e3 * bare / calls, seconds / bare])
    header = ["dtype", "status", "calls", "oracle, ms a call", "solver's time over the oracle's"]
    write_table(threaded("bundle-overhead"), header, table, quick=quick)


def main():
    args = command_line(__doc__).parse_args()
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    growth([1000] if args.quick else [10**5, 10**6], args.quick)
    overhead(*((200, 20) if args.quick else (20000, 1000)), args.quick)


if __name__ == "__main__":
    main()
