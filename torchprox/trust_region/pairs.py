"""Curvature pairs (s, Bs), and the L-BFGS matrices that they define, in compact form."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.space import Space


def default_memory(variables: int) -> int:
    return min(20, max(3, 2**23 // variables))


@dataclass
class Pairs:
    """A ring of the latest pairs: `vectors[i]` holds s and Bs."""

    vectors: Tensor
    added: int = 0

    def add(self, s: Tensor, image: Tensor) -> None:
        if len(self.vectors):
            torch.stack([s, image], out=self.vectors[self.added % len(self.vectors)])
            self.added += 1

    def matrices(self, space: Space) -> "Lbfgs | None":
        """A snapshot that later pairs do not affect; None without a usable pair. One read."""
        count = min(self.added, len(self.vectors))
        if not count:
            return None
        rows = self.vectors[:count].flatten(0, 1).clone()
        gram = space.read(rows @ rows.T)
        s = 2 * (np.arange(self.added - count, self.added) % len(self.vectors))
        s = s[(gram[s, s + 1] > 1e-30) & np.isfinite(gram[s, s] + gram[s + 1, s + 1])]
        return Lbfgs(space, rows, gram, s) if len(s) and np.isfinite(gram).all() else None


class Lbfgs:
    """Byrd, Nocedal and Schnabel's forms: a multiple of the identity plus `rows' middle rows`."""

    def __init__(self, space: Space, rows: Tensor, gram: np.ndarray, s: np.ndarray) -> None:
        self._space, self._rows = space, rows
        self._order = np.concatenate([s, s + 1])
        self._scales = np.tile(gram[s, s + 1] ** -0.5, 2)  # so that every <s, Bs> is 1
        gram = gram[self._order[:, None], self._order] * self._scales[:, None] * self._scales
        count = len(s)
        self._ss, self._sy, self._yy = (
            gram[:count, :count],
            gram[:count, count:],
            gram[count:, count:],
        )
        self._gamma = float(1 / self._yy[-1, -1])

    def inverse(self) -> Product:
        count, gamma = len(self._sy), self._gamma
        solve = np.linalg.inv(np.triu(self._sy))
        middle = np.zeros((2 * count, 2 * count))
        middle[:count, :count] = solve.T @ (np.eye(count) + gamma * self._yy) @ solve
        middle[:count, count:], middle[count:, :count] = -gamma * solve.T, -gamma * solve
        return self._operator(gamma, middle)

    def hessian(self) -> Product:
        count, delta = len(self._sy), 1 / self._gamma
        lower = np.tril(self._sy, -1)
        block = np.block([[delta * self._ss, lower], [lower.T, -np.eye(count)]])
        sides = np.repeat([delta, 1.0], count)
        return self._operator(delta, -sides[:, None] * np.linalg.pinv(block, 1e-15) * sides)

    def _operator(self, multiple: float, middle: np.ndarray) -> Product:
        space, rows, columns = self._space, self._rows, self._rows.T
        whole = np.zeros((len(rows), len(rows)))
        whole[self._order[:, None], self._order] = middle * self._scales[:, None] * self._scales
        mixing = space.to_device(whole)
        return lambda v: torch.addmv(v, columns, mixing.mv(space.total(rows.mv(v))), beta=multiple)
