"""Imaging in float32: a smooth part, and a sum of terms g(K x), with a textbook loop to compare.

The picture is the US Navy's portrait of Grace Hopper, which matplotlib carries.
"""

from collections.abc import Callable
from typing import NamedTuple

import matplotlib.cbook
import matplotlib.pyplot as plt
import torch
from torch.nn import functional as F

import torchprox
from torchprox.prox import L1, GroupL1


class Term(NamedTuple):
    """The last two are written by hand, and only the textbook loop gets them."""

    g: Callable
    K: Callable
    adjoint: Callable
    conjugate_map: Callable


class Problem(NamedTuple):
    """`smooth_gradient` has the Lipschitz constant 1, and `norm` is that of all the K together."""

    smooth: Callable | None
    smooth_gradient: Callable | None
    terms: list[Term]
    norm: float
    start: torch.Tensor
    bounds: tuple | None = None

    def objective(self, x):
        penalties = sum(g.value(K(x)) for g, K, *_ in self.terms)
        return float(penalties + (self.smooth(x) if self.smooth else 0))

    def solve(self, **options):
        terms = [term[:2] for term in self.terms]
        return torchprox.minimize(
            self.smooth, self.start, terms=terms, bounds=self.bounds, **options
        )

    def textbook(self, ratio):
        """The points of Condat and Vu's iteration, for a ratio of its two step sizes."""
        x = ahead = self.start
        duals, sigma = [0 * term.K(x) for term in self.terms], 1 / (ratio * self.norm)
        tau = 0.99 / (sigma * self.norm**2 + (0.5 if self.smooth else 0))
        while True:
            duals = [
                own.conjugate_map(v + sigma * own.K(ahead)) for v, own in zip(duals, self.terms)
            ]
            push = sum(term.adjoint(v) for v, term in zip(duals, self.terms))
            new = x - tau * (push + self.smooth_gradient(x) if self.smooth else push)
            new = new.clamp(*self.bounds) if self.bounds else new
            x, ahead = new, 2 * new - x
            yield x


def picture(side):
    with matplotlib.cbook.get_sample_data("grace_hopper.jpg") as file:
        grey = torch.tensor(plt.imread(file)[:512].mean(2) / 255, dtype=torch.float32)
    torch.manual_seed(0)
    return F.adaptive_avg_pool2d(grey[None], side)[0]


def gradient(x):
    return torch.stack([F.pad(x.diff(dim=0), (0, 0, 0, 1)), F.pad(x.diff(dim=1), (0, 1))])


def negative_divergence(v):
    return -F.pad(v[0, :-1], (0, 0, 1, 1)).diff(dim=0) - F.pad(v[1, :, :-1], (1, 1)).diff(dim=1)


def total_variation(weight):
    def project(v):
        return v / ((v * v.conj()).real.sum(0).sqrt() / weight).clamp_min(1)

    return Term(GroupL1(weight, dim=0), gradient, negative_divergence, project)


_BELL = torch.exp(-(torch.arange(-3.0, 4) ** 2) / 4)
_KERNEL = (torch.outer(_BELL, _BELL) / _BELL.sum() ** 2)[None, None]


def blur(x):
    """Its own adjoint."""
    return F.conv2d(x[None], _KERNEL, padding=3)[0]


def denoise(side, strength=1):
    seen = picture(side) + 0.1 * torch.randn(side, side)
    smooth = lambda x: (x - seen).square().sum() / 2, lambda x: x - seen
    return Problem(*smooth, [total_variation(0.1 * strength)], 8**0.5, seen)


def deblur(side, strength=1):
    seen = blur(picture(side)) + 0.01 * torch.randn(side, side)
    smooth = lambda x: (blur(x) - seen).square().sum() / 2, lambda x: blur(blur(x) - seen)
    return Problem(*smooth, [total_variation(0.002 * strength)], 8**0.5, seen)


def impulses(side, strength=1):
    """Blur, and a tenth of the pixels black or white."""
    blurred = blur(picture(side))
    seen = torch.where(torch.rand(side, side) < 0.1, torch.rand(side, side).round(), blurred)
    misfit = Term(L1(1.0), lambda x: blur(x) - seen, blur, lambda v: v.clamp(-1, 1))
    return Problem(None, None, [misfit, total_variation(0.05 * strength)], 3.0, seen, (0, 1))


def mri(side, strength=1):
    """A complex image from a third of its Fourier rows."""
    image = picture(side) * torch.exp(1j * torch.linspace(0, 1, side))
    mask = (torch.rand(side, 1) < 0.25) | (torch.fft.fftfreq(side).abs()[:, None] < 0.05)
    seen = mask * torch.fft.fft2(image + 0.01 * torch.randn_like(image), norm="ortho")

    def misfit(x):
        return mask * torch.fft.fft2(x, norm="ortho") - seen

    return Problem(
        lambda x: torch.view_as_real(misfit(x)).square().sum() / 2,
        lambda x: torch.fft.ifft2(misfit(x), norm="ortho"),
        [total_variation(0.005 * strength)],
        8**0.5,
        torch.fft.ifft2(seen, norm="ortho"),
    )


PROBLEMS = {problem.__name__: problem for problem in (denoise, deblur, impulses, mri)}
