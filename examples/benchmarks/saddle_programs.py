"""Linear and quadratic programs, beside OR-Tools' PDLP and OSQP."""

import pathlib

from problems.programs import planted, read
from programs_peers import by_osqp, by_pdlp
from reporting import command_line, geometric_mean, timed, write_table

ACCURACY = 1e-5  # in the objective
PEER_TOLERANCES = 1e-5, 1e-6, 1e-7, 1e-8, 1e-9
REPEATS = 5


def solved(program, result):
    return result.success and program.error(result.x) <= ACCURACY


def peer_run(program):
    """The peer at its loosest tolerance that reaches the accuracy; at 1e-6 if none does."""
    peer = by_pdlp if program.P is None else by_osqp
    for tol in PEER_TOLERANCES:
        x = peer(program, tol)[0]
        if x is not None and program.error(x) <= ACCURACY:
            return True, lambda tol=tol: peer(program, tol)[2]
    return False, lambda: peer(program, 1e-6)[2]


def race(programs, quick):
    rows = []
    for name, program in programs.items():
        reached, peer = peer_run(program)
        runs = [(*timed(program.by_saddle), peer()) for _ in range(REPEATS)]
        ours, theirs = (1e3 * min(run[index] for run in runs) for index in (1, 2))
        label = ("PDLP" if program.P is None else "OSQP") + ("" if reached else ", missed")
        error = program.error(runs[0][0].x) if runs[0][0].success else "missed"
        rows.append([name, error, ours, label, theirs, ours / theirs])
    means = []
    for label in ("PDLP", "OSQP", ""):
        own = [row for row in rows if row[3].startswith(label)]
        ours, theirs, ratio = (geometric_mean(row[index] for row in own) for index in (2, 4, 5))
        means.append([f"geometric mean of {len(own)}", "", ours, label or "both", theirs, ratio])
    header = ["program", "our error", "our ms", "peer", "its ms", "our time over its"]
    write_table("programs", header, rows + means, quick=quick)


def robustness(programs, infeasible, quick):
    solvers = {
        "solve_saddle": lambda program: program.by_saddle(max_time=3),
        "minimize": lambda program: program.by_multipliers(max_time=3),
    }
    rows = []
    for label, solve in solvers.items():
        for most, seeds in (1, [0]), (1e3, [0] if quick else [0, 1, 2]):
            counts, seconds, proofs, false = [], [], 0, 0
            for seed in seeds:
                counts.append(0)
                for program in programs.values():
                    program = program.in_random_units(most, seed)
                    result, spent = timed(lambda program=program, solve=solve: solve(program))
                    claims = result.status.name in ("CONVERGED", "INFEASIBLE", "UNBOUNDED")
                    counts[-1] += solved(program, result)
                    false += claims and not solved(program, result)
                    seconds.append(spent)
                for program in infeasible:
                    status = solve(program.in_random_units(most, seed)).status.name
                    proofs += status == "INFEASIBLE"
                    false += status in ("CONVERGED", "UNBOUNDED")
            units = "as given" if most == 1 else f"rescaled by up to {most:g}"
            tallies = ", ".join(map(str, counts)), f"{proofs} of {len(infeasible) * len(seeds)}"
            rows.append([label, units, *tallies, false, 1e3 * geometric_mean(seconds)])
    header = ["solver", "units", f"solved of {len(programs)}", "infeasible", "false claims", "ms"]
    write_table("programs-units", header, rows, quick=quick)


def first_order(programs, quick):
    rows = []
    for name, program in programs.items():
        if program.P is None:
            result, seconds = timed(lambda own=program: own.by_saddle(method="primal-dual"))
            x, steps, peer_seconds = by_pdlp(program, 1e-6)
            errors = program.error(result.x) if result.success else "missed", program.error(x)
            ours = 40 * result.iterations
            rows.append([name, *errors, ours, steps, ours / steps, seconds / peer_seconds])
    means = [geometric_mean(row[index] for row in rows) for index in (3, 4, 5, 6)]
    header = ["program", "our error", "PDLP's", "our steps", "PDLP's", "steps ratio", "time ratio"]
    write_table("programs-steps", header, [*rows, ["geometric mean", "", "", *means]], quick=quick)


def main():
    parser = command_line(__doc__)
    parser.add_argument("folder", nargs="?", type=pathlib.Path, help="programs as npz files")
    args = parser.parse_args()
    if args.quick:
        programs = {
            "LP": planted(0),
            "QP": planted(1, quadratic=True),
            "none": planted(2, "infeasible"),
        }
    elif args.folder is None or not (programs := read(args.folder)):
        parser.error("give a folder of npz files, or --quick")
    infeasible = [program for program in programs.values() if program.optimum.isinf()]
    programs = {name: own for name, own in programs.items() if own.optimum.isfinite()}
    race(programs, args.quick)
    robustness(programs, infeasible, args.quick)
    first_order(programs, args.quick)


if __name__ == "__main__":
    main()
