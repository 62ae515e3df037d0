"""The cutting-plane model: each cut's slope, and its error at the centre."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchprox.core.space import Space


def default_size(variables: int) -> int:
    """96 cuts, falling to 10 so that the slopes take about 2^26 numbers.

    From 100 unknowns, NumPy's BLAS solves the dual on threads of its own, which fight torch's.
    """
    return min(96, max(10, 2**26 // variables))


@dataclass
class Cuts:
    """Cut i is `f(x) - errors[i] + <slopes[i], y - x>`, for the centre x; `count` are in use.

    Attributes:
        gram: The slopes' inner products.
        in_basis: The slopes' coordinates in a matrix metric's basis.
        distances: Bounds on how far from the centre each cut was made.
        weights: The latest dual solution, which starts the next.
        idle: How many cuts were added since each was last active.
        centre: The index of the cut made at the centre.
    """

    slopes: Tensor
    gram: np.ndarray
    in_basis: np.ndarray
    errors: np.ndarray
    distances: np.ndarray
    weights: np.ndarray
    idle: np.ndarray
    count: int = 0
    centre: int = 0

    @classmethod
    def allocate(cls, space: Space, size: int, rank: int) -> "Cuts":
        gram, in_basis = np.zeros((size, size)), np.zeros((size, rank))
        errors, distances, weights, idle = np.zeros((4, size))
        return cls(space.zeros(size), gram, in_basis, errors, distances, weights, idle)

    @property
    def live(self) -> Tensor:
        return self.slopes[: self.count]

    def clear(self) -> None:
        self.count = self.centre = 0
        self.weights[:] = 0

    def combine(self, space: Space, weights: np.ndarray) -> Tensor:
        """The aggregate slope."""
        return space.to_device(weights) @ self.slopes[: len(weights)]

    def add(
        self, slope: Tensor, products: np.ndarray, square: float, error: float, distance: float
    ) -> int:
        """Store a cut, given its slope's products with the live slopes; return its index."""
        products = np.append(products, square)
        self.idle = np.where(self.weights > 0, 0, self.idle + 1)
        if self.count < len(self.errors):
            index = self.count
            self.count += 1
        else:
            index = self._vacate(products)
            products[index] = square
        self.slopes[index] = slope
        self.gram[index, : self.count] = self.gram[: self.count, index] = products[: self.count]
        self.errors[index], self.distances[index] = error, distance
        self.weights[index] = self.idle[index] = 0
        return index

    def _vacate(self, products: np.ndarray) -> int:
        """Free the longest-idle cut's place. If all are active, merge the two least accurate."""
        others = np.delete(np.arange(self.count), self.centre)
        idlest = others[np.lexsort((self.errors[others], self.idle[others]))[-1]]
        if self.weights[idlest] == 0:
            return int(idlest)
        kept, freed = map(int, others[np.argsort(np.abs(self.errors[others]))[-2:]])
        share = self.weights[freed] / (self.weights[kept] + self.weights[freed])
        self.slopes[kept].lerp_(self.slopes[freed], float(share))
        for array in (self.gram, self.gram.T, self.in_basis, self.errors, self.distances, products):
            array[kept] += share * (array[freed] - array[kept])
        self.weights[kept] += self.weights[freed]
        return freed

    def recentre(self, index: int, change: float, products: np.ndarray, length: float) -> None:
        """Move the centre to cut `index`'s point, given the slopes' products with that move."""
        self.errors[: self.count] += change - products
        self.distances[: self.count] += length
        self.centre = index
        self.errors[index] = self.distances[index] = 0
