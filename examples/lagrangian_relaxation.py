"""Bound a generalised assignment problem by Lagrangian relaxation, with a black-box oracle.

Each job goes to one machine, and machines have capacities. With the capacities priced, each job
picks its cheapest machine, which NumPy answers. The prices must not be negative.
"""

import numpy as np
import scipy.optimize
import torch

import torchprox
from common import arguments

args = arguments("lagrangian_relaxation", __doc__)
machines, jobs = (4, 20) if args.quick else (20, 400)
random = np.random.default_rng(0)
loads = random.uniform(5, 25, (machines, jobs))
costs = 40 - loads + random.uniform(-5, 5, loads.shape)
capacities = 0.8 * loads.sum(1) / machines


def negated_bound(prices):
    priced = costs + prices.numpy()[:, None] * loads
    chosen = priced.argmin(0) == np.arange(machines)[:, None]
    value = priced[chosen].sum() - prices.numpy() @ capacities
    return -value, capacities - (loads * chosen).sum(1)


with torchprox.TensorBoardLogger(args.out) as logger:
    start = torch.zeros(machines, dtype=torch.float64)
    result = torchprox.minimize(negated_bound, start, bounds=(0, None), callback=logger)

relaxation = scipy.optimize.linprog(
    costs.ravel(),
    A_ub=np.repeat(np.eye(machines), jobs, 1) * loads.ravel(),
    b_ub=capacities,
    A_eq=np.tile(np.eye(jobs), machines),
    b_eq=np.ones(jobs),
)
print(result.message)
print(f"Lagrangian bound {-result.fun:.4f} in {result.evaluations.values} calls")
print(f"Linear relaxation {relaxation.fun:.4f}, which theory says is the same")
