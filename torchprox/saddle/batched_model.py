"""A batch of saddle problems with dense derivatives: the model, the KKT test and the rays."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from torchprox.core.batch import check_independent, times
from torchprox.core.equilibrate import Magnitudes, equilibrate
from torchprox.core.interior_point import Model, bend
from torchprox.core.kkt import (
    Player,
    box_support,
    candidate_rays,
    descends,
    kkt_error,
    ray_tolerance,
    rounding_share,
)
from torchprox.core.oracle import Meter
from torchprox.core.precision import with_callers_autocast
from torchprox.core.rows import RowProx, jacobians, probe_like, pull_back
from torchprox.prox import Box
from torchprox.saddle.conditions import SaddleFunction


class Sample(NamedTuple):
    """f - h at `z`, the gradient of f + h, and their Hessians, each dense or a diagonal."""

    z: Tensor
    value: Tensor
    gradient: Tensor
    curvatures: tuple[Tensor, Tensor]

    @property
    def finite(self) -> Tensor:
        return (self.value + self.gradient.square().sum(1)).isfinite()


class BatchedProblem:
    """All tensors have the dtype `wide`.

    Attributes:
        A: A dense matrix for each problem.
        boxed: For each player, whether it has at most a `Box`. `box` is infinite elsewhere.
        first: The sample at the start, and `model` the quadratic through it.
    """

    def __init__(self, function: SaddleFunction, meter: Meter, wide: torch.dtype) -> None:
        self._function, self._meter, self.players = function, meter, function.players
        self._own = with_callers_autocast(function.own, self.players.start.device)
        self.boxed = [item is None or type(item) is Box for item in function.maps]
        with torch.no_grad():
            self.A = function.dense().to(wide)
            ends = [
                (item.lower, item.upper) if type(item) is Box else None for item in function.maps
            ]
            boxes = [
                RowProx(rows, None, own or (None, None)) for rows, own in zip(function.rows, ends)
            ]
        lower, upper = (
            torch.cat(own, 1).to(wide) for own in zip(*(side.box or () for side in boxes))
        )
        self.box, self._sizes = (lower, upper), self.A.abs()
        shared = self.A[:1] if function.A_is_shared else self.A
        self.units = torch.cat(equilibrate(Magnitudes(shared)), 1).expand_as(lower)
        self._past = lower.new_zeros(3, 2, len(lower), 1)

    def begin(self, z: Tensor) -> None:
        self.first = self.sample(z, None)
        self.model = Model.through(z, self.first.gradient, self.first.curvatures)

    def sample(self, z: Tensor, curvatures: tuple[Tensor, Tensor] | None) -> Sample:
        """One call of f and h. Their Hessians are computed unless they are given."""
        self._meter.charge()
        values, gradients, blocks = [], [], []
        for index, part in enumerate(self.players.split(z)):
            leaf = part.to(self.players.start.dtype).detach().requires_grad_()
            with torch.enable_grad():
                value = self._own(index, leaf)
            if self._meter.counts.values == 1:
                check_independent(value, leaf, "fh"[index])
            gradient = pull_back(value, leaf, torch.ones_like(value), graph=curvatures is None)
            values.append(value.detach().to(z.dtype))
            gradients.append(gradient.detach().to(z.dtype))
            if curvatures is None:
                blocks.append(self._hessian(gradient, leaf, index).to(z.dtype))
        curvatures = curvatures or (blocks[0], blocks[1])
        return Sample(z, values[0] - values[1], torch.cat(gradients, 1), curvatures)

    def _hessian(self, gradient: Tensor, leaf: Tensor, index: int) -> Tensor:
        """A diagonal if two products at the start show no other entry, and always for a tensor."""
        if not self._function.is_function(index):
            return torch.zeros_like(leaf)
        if self._meter.counts.values == 1:
            probe, eps = probe_like(leaf), self.players.eps
            diagonal, image = (pull_back(gradient, leaf, x) for x in (torch.ones_like(leaf), probe))
            self._meter.counts.hessian_products += 2
            if not ((image - diagonal * probe).abs() > eps**0.6 * image.abs()).any():
                return diagonal.nan_to_num(0.0, 0.0, 0.0)
        self._meter.counts.hessian_products += leaf.shape[1]
        return jacobians(gradient, leaf).nan_to_num_(0.0, 0.0, 0.0)

    def skew(self, z: Tensor) -> Tensor:
        """(A v, -A'w)."""
        w, v = self.players.split(z)
        self._meter.counts.operator_products += 2
        return torch.cat([times(self.A, v), -times(self.A.mT, w)], 1)

    def coupled(self, z: Tensor) -> Tensor:
        """The size of the terms in `skew`."""
        w, v = self.players.split(z.abs())
        return torch.cat([times(self._sizes, v), times(self._sizes.mT, w)], 1)

    def value(self, sample: Sample) -> Tensor:
        w, v = self.players.split(sample.z)
        return sample.value + vecdot(w, times(self.A, v)) + self.players.penalty(sample.z)

    def follows_model(self, sample: Sample, eps: float) -> list[Tensor]:
        """For f and for h, whether the quadratic through the start still gives the gradient."""
        linear, (P, R) = self.model
        terms = linear.abs() + bend((P.abs(), R.abs()), sample.z.abs() + self.first.z.abs())
        excess = (sample.gradient - linear - bend((P, R), sample.z)).abs() - eps**0.6 * terms
        return [side.amax(1) <= 0 for side in self.players.split(excess)]

    def note_sizes(self, sample: Sample, skew: Tensor) -> None:
        """Keep each player's largest gradient, coupling and point, as scales for the test."""
        z, split = sample.z, self.players.split
        norms = [[vector_norm(own, dim=1) for own in split(x)] for x in (sample.gradient, skew, z)]
        now = torch.stack([torch.stack(pair) for pair in norms]).unsqueeze(-1)
        self._past = self._past.fmax(now.nan_to_num(0.0, 0.0))

    def error(self, sample: Sample, pull: Tensor | None, tol: float, eps: float) -> Tensor:
        """The test of one problem, row by row. `pull` is the maps' subgradient."""
        z, split, (P, R) = sample.z, self.players.split, sample.curvatures
        skew = self.skew(z)
        self.note_sizes(sample, skew)
        costs, _, sizes = self._past
        slopes = torch.where(costs > 0, costs, self._past[:2].amax((0, 1))).clamp_max(1)
        # A player without costs loses all its terms if the other's point vanishes.
        share = min(1.0, max(math.sqrt(tol), 10 * rounding_share(tol, eps)))
        typical = [
            units * (share * size.clamp_max(1) / vector_norm(units, dim=1, keepdim=True))
            for units, size in zip(split(self.units), sizes)
        ]
        vectors = {
            "x": z,
            "slope": sample.gradient + skew,
            "gradient": sample.gradient,
            "curved": bend((P.abs(), R.abs()), z.abs()),
            "coupled": self.coupled(z),
            "units": self.units,
        }
        players, least, bent = [], self.coupled(torch.cat(typical, 1)), bend((P, R), z)
        for index in (0, 1):
            own = {name: split(vector)[index] for name, vector in vectors.items()}
            extra = split(least)[index] * (costs[index] == 0)
            if not self.boxed[index] and pull is not None:
                own["slope"] = own["slope"] + split(pull)[index]
                extra = extra + split(pull)[index].abs()
            own["coupled"] = own["coupled"] + extra
            energy = vecdot(split(bent)[index], own["x"]).abs() + vecdot(extra, own["x"].abs())
            past = {"past_slope": slopes[index], "past_size": sizes[index].clamp_max(1)}
            players.append(Player(**own, **past, energy=energy, box=self._box_of(index)))
        return kkt_error(players, tol, eps).clone()

    def _box_of(self, index: int) -> tuple[Tensor, Tensor]:
        lower, upper = (self.players.split(side)[index] for side in self.box)
        return lower, upper

    def has_ray(self, index: int, direction: Tensor, tol: float, eps: float) -> Tensor:
        """Whether that player gains without limit near `direction`, if `model` is its function."""
        split, found = self.players.split, torch.zeros_like(direction[:, 0], dtype=torch.bool)
        if not self.boxed[index]:
            return found
        block, slope = self.model.curvatures[index], split(self.first.gradient)[index]
        coupling, sizes = (-self.A, self._sizes) if index else (self.A.mT, self._sizes.mT)
        own = split(direction)[index], self._box_of(index), split(self.units)[index]
        for ray in candidate_rays(*own):
            pull, terms = times(coupling, ray), times(sizes, ray.abs())
            reply = box_support(pull, terms, self._box_of(1 - index), eps)
            apply = times if block.ndim == 3 else torch.mul
            flat = apply(block, ray).abs() <= ray_tolerance(eps) * apply(block.abs(), ray.abs())
            found = found | (flat.all(1) & descends(torch.cat([slope * ray, reply], 1), tol, eps))
        return found
