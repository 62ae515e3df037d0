"""minimize(terms=) on large sparse programs, beside HiGHS and PIQP, and how its cost grows."""

import pathlib
import tracemalloc

import highspy
import numpy as np
import piqp
import torch

from problems.imaging import denoise
from problems.sparse_programs import READERS, banded, transport
from reporting import command_line, geometric_mean, peak_bytes, timed, write_table

ACCURACY, SECONDS = 1e-5, 10


def by_highs(p):
    highs, lp, A = highspy.Highs(), highspy.HighsLp(), p.A.tocsc()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = p.c, p.lower, p.upper
    lp.row_lower_, lp.row_upper_ = p.row_lower, p.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    highs.passModel(lp)
    highs.run()
    return np.array(highs.getSolution().col_value)


def by_piqp(p):
    solver, equal, A = piqp.SparseSolver(), p.row_lower == p.row_upper, p.A.tocsr()
    ranges = A[~equal].tocsc(), p.row_lower[~equal], p.row_upper[~equal]
    P = p.P.tocsc().sorted_indices()
    solver.setup(P, p.c, A[equal].tocsc(), p.row_upper[equal], *ranges, p.lower, p.upper)
    solver.solve()
    return np.array(solver.result.x)


def compare(name, p):
    label, peer = ("HiGHS", by_highs) if p.P is None else ("PIQP", by_piqp)
    own, theirs = [], []
    while len(own) < 3 and sum(own) < SECONDS / 2:
        result, seconds = timed(lambda: p.solve(max_time=SECONDS))
        answer, peers_seconds = timed(lambda: peer(p))
        own.append(seconds)
        theirs.append(peers_seconds)
    x = result.x.numpy()
    error = max(abs(p.value(x) / p.value(answer) - 1), p.violation(x))
    solved = "yes" if result.success and error <= ACCURACY else "no"
    return [name, len(p.c), solved, error, min(own), label, min(theirs), min(own) / min(theirs)]


def cost(solve):
    """The seconds for a pair of products, and the peak bytes of torch and of NumPy together."""
    result, seconds = min((timed(solve) for _ in range(2)), key=lambda run: run[1])
    tracemalloc.start()
    peak = peak_bytes(solve) + tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds / result.evaluations.operator_products, peak


def growth(name, small, large):
    return [name, *(after / before for before, after in zip(cost(small), cost(large)))]


def main():
    parser = command_line(__doc__)
    parser.add_argument(
        "folder", nargs="?", type=pathlib.Path, help="with .mps, .mat or .npz files"
    )
    args = parser.parse_args()
    if not (args.folder or args.quick):
        parser.error("give a folder of programs, or --quick")
    torch.set_num_threads(args.threads)
    files = [] if args.quick else sorted(args.folder.iterdir())
    public = {f.stem: READERS[f.suffix.lower()](f) for f in files if f.suffix.lower() in READERS}
    rows = [compare(*own) for own in (public or {"banded": banded(600)}).items()]
    solved = [row[-1] for row in rows if row[2] == "yes"]
    rows.append([f"geometric mean of {len(solved)} solved", *[""] * 6, geometric_mean(solved)])
    side, size, pixels = (10, 600, 10) if args.quick else (300, 10**4, 324)
    rows.append(compare(f"transport, {side} x {side}", transport(side)))
    header = ["program", "variables", "solved", "error", "our s", "peer", "its s", "ratio"]
    write_table("programs-sparse", header, rows, quick=args.quick)

    images = (denoise(round(pixels * factor**0.5)) for factor in (1, 10))
    rows = [
        growth(f"banded, from {size} variables", banded(size).solve, banded(10 * size).solve),
        growth(f"denoising, from {pixels} x {pixels}", *(own.solve for own in images)),
    ]
    write_table("growth", ["ten times larger", "time of a step", "memory"], rows, quick=args.quick)


if __name__ == "__main__":
    main()
