"""Linear and quadratic programs: read from a folder, or built around a known answer.

Each is: minimise x'Px/2 + c'x + constant, with A_eq x = b_eq, A_ub x <= b_ub and
lower <= x <= upper.
"""

import dataclasses
import pathlib

import numpy as np
import torch

import torchprox
from torchprox.prox import Box


@dataclasses.dataclass
class Program:
    c: torch.Tensor
    constant: torch.Tensor
    A_eq: torch.Tensor
    b_eq: torch.Tensor
    A_ub: torch.Tensor
    b_ub: torch.Tensor
    lower: torch.Tensor
    upper: torch.Tensor
    optimum: torch.Tensor  # inf if the program is infeasible, and -inf if it is unbounded
    P: torch.Tensor | None = None

    @property
    def start(self):
        return torch.zeros_like(self.c).clamp(self.lower, self.upper)

    @property
    def rows(self):
        """The equalities, then the inequalities, as a matrix and its limits."""
        return torch.cat([self.A_eq, self.A_ub]), torch.cat([self.b_eq, self.b_ub])

    def objective(self, x):
        linear = self.c @ x + self.constant
        return linear if self.P is None else linear + x @ self.P @ x / 2

    def error(self, x):
        """The objective's error, relative unless the optimum is 0."""
        return float((self.objective(x) - self.optimum).abs() / (self.optimum.abs() or 1))

    def by_multipliers(self, **options):
        equality = (lambda x: self.A_eq @ x - self.b_eq) if len(self.b_eq) else None
        inequality = (lambda x: self.A_ub @ x - self.b_ub) if len(self.b_ub) else None
        constraints = {"equality": equality, "inequality": inequality}
        bounds = self.lower, self.upper
        return torchprox.minimize(
            self.objective, self.start, bounds=bounds, **constraints, **options
        )

    def by_saddle(self, **options):
        A, b = self.rows
        floor = torch.zeros_like(b)
        floor[: len(self.b_eq)] = -torch.inf
        f = self.c if self.P is None else self.objective
        boxes = {"primal_prox": Box(self.lower, self.upper), "dual_prox": Box(floor)}
        return torchprox.solve_saddle(
            f, A.T, b, self.start, torch.zeros_like(b), **boxes, **options
        )

    def in_units(self, rows, columns, cost=1.0):
        """Each row times its factor, and the objective times `cost`, for x / columns."""
        equal, below = rows.split([len(self.b_eq), len(self.b_ub)])
        return Program(
            cost * self.c * columns,
            cost * self.constant,
            self.A_eq * equal[:, None] * columns,
            self.b_eq * equal,
            self.A_ub * below[:, None] * columns,
            self.b_ub * below,
            self.lower / columns,
            self.upper / columns,
            cost * self.optimum,
            None if self.P is None else cost * self.P * columns * columns[:, None],
        )

    def in_random_units(self, most, seed):
        """Every row and column rescaled by a log-uniform factor between 1 / most and most."""
        random = np.random.RandomState(seed)
        sizes = len(self.b_eq) + len(self.b_ub), len(self.c)
        return self.in_units(*(torch.tensor(most ** random.uniform(-1, 1, n)) for n in sizes))

    def to(self, dtype):
        return Program(**{k: v if v is None else v.to(dtype) for k, v in vars(self).items()})


def read(folder):
    """The programs in a folder's npz files, at any depth, whose keys are `Program`'s fields."""
    programs = {}
    for path in sorted(pathlib.Path(folder).rglob("*.npz")):
        with np.load(path) as data:
            fields = {key: torch.tensor(data[key], dtype=torch.float64) for key in data}
        programs[path.stem] = Program(**fields)
    return programs


def planted(seed, kind="optimal", *, quadratic=False, n=10, equalities=3, inequalities=6):
    """A sparse, degenerate program that is "optimal", "infeasible" or "unbounded" by construction.

    Small integers keep its certificates exact in any precision.
    """
    random, m = np.random.RandomState(seed), equalities + inequalities

    def integers(*shape, density=0.6):
        return random.randint(-4, 5, shape) * (random.rand(*shape) < density) * 1.0

    A, root = integers(m, n), integers(n // 2, n) * quadratic
    x, y, slack = np.abs(integers(n)), integers(m), np.abs(integers(m))
    x[0], y[equalities:], slack[:equalities] = 1, np.abs(y[equalities:]), 0
    slack[y != 0] = 0
    # Each variable is free, or nonnegative, or also has an upper bound that may hold it.
    bounded = random.randint(3, size=n)
    lower = np.where(bounded > 0, 0.0, -np.inf)
    upper = np.where(bounded > 1, x + random.randint(2, size=n), np.inf)
    push = np.abs(integers(n)) * ((x == lower) * 1.0 - (x == upper))
    ray = np.abs(integers(n)) * (upper == np.inf)
    if kind == "unbounded":  # make the ray invisible to the rows and to P
        ray[0], upper[0] = 1, np.inf
        A[:, 0] -= A @ ray
        root[:, 0] -= root @ ray
    P, b = root.T @ root, A @ x + slack
    c = push - P @ x - A.T @ y
    optimum = c @ x + x @ P @ x / 2
    if kind == "unbounded":
        c[0], optimum = c[0] - c @ ray - 1, -np.inf
    if kind == "infeasible":  # one more row, which contradicts a sum of the others
        weights = np.abs(integers(m)) + (np.arange(m) == 0)
        A, b, optimum = np.vstack([A, -weights @ A]), np.append(b, -weights @ b - 1), np.inf
    rows = A[:equalities], b[:equalities], A[equalities:], b[equalities:]
    fields = (torch.tensor(v, dtype=torch.float64) for v in (c, 0, *rows, lower, upper, optimum))
    return Program(*fields, torch.tensor(P) if quadratic else None)
