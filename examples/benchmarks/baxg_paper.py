"""The BAXG paper's two experiments, with inner iterations counted as products with A."""

import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import torch

import torchprox
from problems.saddle import basis_pursuit, error_correction
from reporting import command_line, write_plot, write_table

GRID = [10.0**power for power in range(-5, 4)]
METHODS = {"baxg-classic": {"inner": "pagd"}, "extragradient": {}, "mirror-prox": {}}


def measure(p, lam):
    """The paper's error: of the objective and the constraint, or of the objective alone."""
    b = torch.tensor(p.spec["h"][2])
    if p.V is None:
        best = p.f(torch.tensor(p.spec["planted"]))
        return lambda w: (abs(p.f(w) - best) + (w @ p.A - b).norm()).item()
    # For these lambdas the optimum has no residual, so it is basis pursuit. Smoothing adds a
    # constant to each zero entry, at most 1.4e-6 lambda; this bound stays below the optimum.
    rows = p.A.T.numpy()
    least = scipy.optimize.linprog(
        np.ones(2 * len(p.w0)), A_eq=np.c_[rows, -rows], b_eq=b.numpy()
    ).fun
    return lambda w: (p.f(w) + (w @ p.A - b).abs().sum() - lam * least).item()


def curve(p, error, budget, **options):
    points = []

    def note(record):
        if len(points) < 10 or record["operator_products"] > min(1.05 * points[-1][0], budget):
            points.append((record["operator_products"], error(record.x)))
        return record["operator_products"] > budget

    torchprox.solve_saddle(p.f, p.A, p.h, p.w0, p.v0, tol=0, callback=note, **options)
    return np.array(points)


def main():
    args = command_line(__doc__).parse_args()
    torch.set_num_threads(args.threads)
    d, n, budget, grid = (20, 10, 200, GRID[4:6]) if args.quick else (1000, 500, 3000, GRID)
    figure, panels = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    cases, rows = itertools.product((basis_pursuit, error_correction), (1e-6, 1e-4, 1e-2)), []
    for (build, lam), axes in zip(cases, panels.flat):
        p = build(d, n, lam, a=1e6)
        error, box = measure(p, lam), p.V and torchprox.prox.Box(*p.V)
        curves = {
            method: min(
                (
                    curve(p, error, budget, method=method, lipschitz=L, dual_prox=box, **own)
                    for L in grid
                ),
                key=lambda points: points[-1, 1],
            )
            for method, own in METHODS.items()
        }
        exact = {"primal_prox": torchprox.prox.L1(lam), "dual_prox": box, "method": "primal-dual"}
        exact["lipschitz"] = 1e-30  # h is linear; a given constant selects the accelerated method
        curves["primal-dual, exact l1 prox"] = curve(
            dataclasses.replace(p, f=None), error, budget, **exact
        )
        for label, points in curves.items():
            axes.semilogy(*points.T, label=label)
        axes.set(title=f"{p.name}, lambda = {lam:g}", xlabel="products with A", ylabel="error")
        rows.append([p.name, f"{lam:g}", *(float(points[-1, 1]) for points in curves.values())])
    panels[0, 0].legend()
    write_table("baxg-paper", ["problem", "lambda", *curves], rows, quick=args.quick)
    write_plot("baxg-paper", figure, quick=args.quick)


if __name__ == "__main__":
    main()
