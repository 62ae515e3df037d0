"""The ends of a symmetric operator's spectrum, by Lanczos in a fixed number of vectors."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.core.oracle import Product
from torchprox.core.rounding import SUM_EPSILONS
from torchprox.core.space import Space

_STEPS = 30  # they find a negative eigenvalue of about a hundredth of the norm


class Spectrum(NamedTuple):
    """The norm as far as seen, and a unit direction of negative curvature, if any."""

    norm: float
    direction: Tensor | None = None
    curvature: float = 0.0


def _lanczos(space: Space, product: Product, q: Tensor) -> Iterator[tuple[Tensor, float, float]]:
    previous, beta = q, 0.0
    while True:
        image = product(q)
        alpha = space.dot(q, image)
        if not math.isfinite(alpha):
            return
        rest = torch.add(image, q, alpha=-alpha).sub_(previous, alpha=beta)
        size, beta = abs(alpha) + beta, space.norm(rest)
        yield q, alpha, beta
        if not beta > SUM_EPSILONS * space.eps * size:
            return
        previous, q = q, rest / beta


def probe_spectrum(
    space: Space, product: Product, start: Tensor, noise: float, steps: int = _STEPS
) -> Spectrum:
    """Curvature above `-noise` times the norm counts as none."""
    length = space.norm(start)
    if not length:
        return Spectrum(0.0)
    start = start / length
    run = itertools.islice(_lanczos(space, product, start), min(steps, space.size))
    entries = np.array([(alpha, beta) for _, alpha, beta in run])
    if not len(entries):
        return Spectrum(math.nan)
    values, vectors = np.linalg.eigh(np.diag(entries[:, 0]) + np.diag(entries[:-1, 1], -1))
    norm = float(np.abs(values).max())
    if values[0] >= -noise * norm:
        return Spectrum(norm)

    direction = torch.zeros_like(start)  # a second pass, in place of a stored basis
    for weight, (q, _, _) in zip(vectors[:, 0].tolist(), _lanczos(space, product, start)):
        direction.add_(q, alpha=weight)
    direction /= space.norm(direction)
    curvature = space.dot(direction, product(direction))
    return Spectrum(norm, direction, curvature) if curvature < -noise * norm else Spectrum(norm)
