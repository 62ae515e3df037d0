"""The matrix metrics: BFGS, SR1 and Shor's dilation, in one limited-memory form."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchprox.core.space import Space


def default_memory(variables: int) -> int:
    """Up to 100 variables the matrix is kept whole; beyond, its 20 to 4 strongest directions."""
    return variables if variables <= 100 else min(20, max(4, 2**25 // variables))


def update_inverse(
    kind: str, inverse: np.ndarray, s: np.ndarray, v: np.ndarray, dilation: float
) -> np.ndarray:
    """The inverse metric W after an update for the pair (u, v), where s = u - W v."""
    image = inverse @ v
    if kind == "shor":
        return inverse - (1 - dilation**-2) * np.outer(image, image) / (v @ image)
    if kind == "sr1":
        return inverse + np.outer(s, s) / (v @ s)
    u = s + image
    cross = np.outer(s, u) / (v @ u)
    return inverse + cross + cross.T - (v @ s) * np.outer(u, u) / (v @ u) ** 2


@dataclass
class Shape:
    """The inverse metric over its scale: `spectrum` along orthonormal `basis` rows, else 1."""

    basis: Tensor
    spectrum: np.ndarray
    rank: int = 0

    @classmethod
    def allocate(cls, space: Space, memory: int) -> "Shape":
        return cls(space.zeros(memory), np.ones(memory))

    @property
    def live(self) -> Tensor:
        return self.basis[: self.rank]

    def rest(self, space: Space) -> float:
        """The eigenvalue off the basis; 0 if there is no such direction, to avoid cancellation."""
        return float(self.rank < space.size)

    def gram(self, space: Space, euclidean: np.ndarray, in_basis: np.ndarray) -> np.ndarray:
        if not self.rank:
            return euclidean
        rest, coordinates = self.rest(space), in_basis[:, : self.rank]
        return (
            rest * euclidean + (coordinates * (self.spectrum[: self.rank] - rest)) @ coordinates.T
        )

    def apply(self, space: Space, vector: Tensor) -> Tensor:
        if not self.rank:
            return vector
        rest = self.rest(space)
        gains = space.to_device(self.spectrum[: self.rank] - rest)
        return torch.addmv(vector, self.live.T, gains * space.total(self.live @ vector), beta=rest)

    def extend(self, space: Space, *vectors: Tensor) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """A basis that spans `vectors` too, the matrix in it, and their coordinates as rows."""
        basis = self.live
        for vector in vectors:
            rest = vector
            for _ in range(2):  # once is not enough in floating point
                rest = rest - space.total(basis @ rest) @ basis
            square, whole = space.dots((rest, rest), (vector, vector))
            if len(basis) < space.size and square > 1e4 * torch.finfo(space.dtype).eps ** 2 * whole:
                basis = torch.cat([basis, (rest / square**0.5)[None]])
        spectrum = np.ones(len(basis))
        spectrum[: self.rank] = self.spectrum[: self.rank]
        return basis, np.diag(spectrum), space.read(torch.stack(vectors) @ basis.T)

    def assign(self, space: Space, basis: Tensor, matrix: np.ndarray) -> float:
        """Keep the directions furthest from the identity; return the scale that was taken out."""
        spectrum, vectors = np.linalg.eigh(matrix)
        scale = float(spectrum[-1]) if len(basis) == space.size <= len(self.spectrum) else 1.0
        limit = torch.finfo(space.dtype).eps ** -0.5
        spectrum = np.clip(spectrum / scale, 1 / limit, limit)
        kept = np.argsort(-np.abs(np.log(spectrum)))[: len(self.spectrum)]
        rotated = space.to_device(vectors[:, kept].T) @ basis
        self.rank = len(kept)
        self.basis[: self.rank], self.spectrum[: self.rank] = rotated, spectrum[kept]
        return scale
