"""PyProximal's primal-dual method on the saddle set, given exact proximal maps and the true |A|."""

import contextlib

import numpy as np
import pylops
import pyproximal
import torch

from reporting import Reached, timed


class Term(pyproximal.ProxOperator):
    """f or h, plus the box if there is one. The solver takes h through `proxdual`."""

    def __init__(self, spec, box=None):
        super().__init__(None, False)
        self.kind, self.first, self.second = spec
        self.box = box and [side.numpy() for side in box]
        if np.ndim(self.first) == 2:
            self.values, self.vectors = np.linalg.eigh(self.first)

    def __call__(self, x):
        return 0.0

    def prox(self, x, tau):
        if self.kind == "softl1":
            return self._soft_l1(x, tau * self.first, self.second / 2)
        x = x - tau * self.second
        if np.ndim(self.first) == 2:
            return self.vectors @ (x @ self.vectors / (1 + tau * self.values))
        x = x / (1 + tau * self.first)
        return x.clip(*self.box) if self.box else x

    proxdual = prox

    @staticmethod
    def _soft_l1(x, weight, slope):
        """Solves y + weight tanh(slope y) = x. From this start Newton's method is monotone."""
        size = np.abs(x)
        y = np.maximum(size - weight, size / (1 + weight * slope))
        for _ in range(30):
            bend = np.tanh(slope * y)
            step = (size - y - weight * bend) / (1 + weight * slope * (1 - bend * bend))
            y += step
            if step.max() < 1e-12:
                break
        return np.copysign(y, x)


def primal_dual(p, iterations, callback=None):
    A = p.A.numpy()
    step = 0.99 / np.linalg.norm(A, 2)
    terms = Term(p.spec["f"]), Term(p.spec["h"], p.V)
    pyproximal.optimization.primaldual.PrimalDual(
        *terms,
        pylops.MatrixMult(A.T),
        p.w0.numpy(),
        step,
        step,
        niter=iterations,
        callback=callback,
        callbacky=True,
    )


def cost(p, budget):
    """Whether the KKT residual reached 1e-6, the iterations, and the seconds without the checks."""
    count = 0

    def check(w, v):
        nonlocal count
        count += 1
        if count % 25 == 0 and p.kkt(torch.from_numpy(w), torch.from_numpy(v)) <= 1e-6:
            raise Reached

    with contextlib.suppress(Reached):
        primal_dual(p, budget, check)
    return count < budget, count, min(timed(lambda: primal_dual(p, count))[1] for _ in range(3))
