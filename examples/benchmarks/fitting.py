"""`least_squares` and `minimize` on NIST's certified fits, and `minimize(prox=)` on lassos."""

import functools
import pathlib
import warnings

import scipy.optimize
import torch
from sklearn.linear_model import Lasso

import torchprox
from problems import nist
from reporting import command_line, timed, write_table


def ours(residuals, x0):
    result = torchprox.least_squares(residuals, x0)
    return result.x, result.success


def plain(residuals, x0):
    result = torchprox.minimize(lambda b: residuals(b).square().sum(), x0)
    return result.x, result.success


def scipys(residuals, x0, *, exact=True, tol=1e-8, **options):
    def on_arrays(function):
        return lambda b: function(torch.from_numpy(b)).numpy()

    result = scipy.optimize.least_squares(
        on_arrays(residuals),
        x0.numpy(),
        on_arrays(torch.func.jacrev(residuals)) if exact else "2-point",
        **dict.fromkeys(("ftol", "xtol", "gtol"), tol),
        max_nfev=5000,
        **options,
    )
    return torch.from_numpy(result.x), result.success


SOLVERS = {
    "torchprox least_squares": ours,
    "scipy trf, exact Jacobian": scipys,
    "the same at 1e-15": functools.partial(scipys, tol=1e-15),
    "scipy trf, exact Jacobian, x_scale='jac'": functools.partial(scipys, x_scale="jac"),
    "scipy lm, exact Jacobian": functools.partial(scipys, method="lm"),
    "scipy lm, finite differences": functools.partial(scipys, method="lm", exact=False),
}


def solved(solve, problems, *, rescaled=False):
    generator, count = torch.Generator().manual_seed(0), 0
    for p in problems:
        for x0 in p.starts:
            powers = 6 * torch.rand(len(x0), generator=generator, dtype=x0.dtype) - 3
            units = 10**powers if rescaled else 1.0
            fun = (lambda b, p=p, units=units: 1e-5 * p.residuals(b / units)) if rescaled else None
            x, success = solve(fun or p.residuals, x0 * units)
            count += success and p.digits(x / units) >= 4
    return count


def certified_fits(problems, quick):
    rows = []
    for label, solve in SOLVERS.items():
        runs = [timed(functools.partial(solved, solve, problems)) for _ in range(2)]
        rows.append([label, *min(runs), solved(solve, problems, rescaled=True)])
    rows.append(["torchprox minimize", *timed(functools.partial(solved, plain, problems)), ""])
    write_table("nist", ["solver", "solved", "seconds", "solved, rescaled"], rows, quick=quick)


def lassos(shares, quick):
    generator = torch.Generator().manual_seed(1)
    data, noise = (torch.randn(size, generator=generator).double() for size in ((100, 500), 100))
    target, rows = data[:, :10].sum(1) + 0.1 * noise, []
    for share in shares:
        weight = share * (target @ data).abs().max().item()
        result, seconds = timed(
            lambda weight=weight: torchprox.minimize(
                lambda x: (data @ x - target).square().sum() / 2,
                data[0] * 0,
                prox=torchprox.prox.L1(weight),
            )
        )
        peer = Lasso(weight / 100, fit_intercept=False, tol=1e-10, max_iter=10**5)
        theirs = timed(functools.partial(peer.fit, data.numpy(), target.numpy()))[1]
        same = result.success and (result.x == 0).tolist() == (peer.coef_ == 0).tolist()
        work = result.evaluations.gradients + result.evaluations.hessian_products
        rows.append([share, int((result.x != 0).sum()), same, work, 1e3 * seconds, 1e3 * theirs])
    header = ["weight", "nonzeros", "success, same zeros", "gradients", "ms", "scikit-learn's ms"]
    write_table("lasso", header, rows, quick=quick)


def main():
    parser = command_line(__doc__)
    parser.add_argument("folder", nargs="?", type=pathlib.Path, help="NIST's 27 .dat files")
    args = parser.parse_args()
    if not (args.folder or args.quick):
        parser.error("give the folder of NIST's files, or --quick")
    torch.set_num_threads(args.threads)
    warnings.simplefilter("ignore")
    problems = [nist.made_up()] if args.quick else [nist.load(args.folder, n) for n in nist.MODELS]
    certified_fits(problems, args.quick)
    lassos([0.1] if args.quick else [0.1, 0.01, 0.001], args.quick)


if __name__ == "__main__":
    main()
