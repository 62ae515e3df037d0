"""BAXG as published, against the paper's two theorems."""

import math

import pytest
import torch

from problems.saddle import get
from torchprox import prox, solve_saddle
from torchprox.core.oracle import Meter
from torchprox.core.space import Space
from torchprox.saddle.inner import Subproblem, accelerated_projections
from torchprox.saddle.problem import PotentialOracle, Problem

CASES = [
    *(
        (name, inner)
        for name in ("singular_qp", "rank_deficient")
        for inner in ("pagd", "cg", "eigen", "lanczos")
    ),
    ("error_correction", "pagd"),
    ("error_correction", "newton"),
]


@pytest.mark.parametrize(("name", "inner"), CASES)
def test_theorem_1_bounds_the_gap_at_every_iteration(name, inner):
    p, points = get(name, d=20, n=10), []
    lipschitz, box = max(p.L_f, p.L_h), p.V and prox.Box(*p.V)
    solution = solve_saddle(p.f, p.A, p.h, p.w0, p.v0, dual_prox=box)
    options = {"method": "baxg-classic", "inner": inner, "lipschitz": lipschitz, "max_iter": 40}
    solve_saddle(
        p.f,
        p.A,
        p.h,
        p.w0,
        p.v0,
        dual_prox=box,
        callback=lambda r: points.append((r.x, r.dual)),
        **options,
    )
    others = [
        (solution.x, solution.dual),
        *((torch.randn_like(p.w0), torch.rand_like(p.v0)) for _ in range(5)),
    ]
    for k, (w, v) in enumerate(points, 1):
        for yw, yv in others:
            gap = p.f(w) + p.h(v) - p.f(yw) - p.h(yv) + w @ p.A @ yv - yw @ p.A @ v
            assert gap <= 4 * lipschitz * (yw @ yw + yv @ yv) / k**2
    assert len(points) == 40


@pytest.mark.parametrize("c", [0.1, 10.0, 1000.0])
def test_pagd_meets_rule_34_within_theorem_2s_count(c):
    p, meter = get("error_correction", d=20, n=10), Meter()
    oracle = PotentialOracle(p.f, p.h, Space.of((p.w0, p.v0)), meter)
    problem = Problem(oracle, (Space.of(p.w0), Space.of(p.v0)), p.A, None, prox.Box(-1, 1))
    w0, v0, values = (
        torch.randn_like(p.w0),
        torch.randn_like(p.v0),
        torch.linalg.svdvals(p.A).tolist(),
    )
    sub = Subproblem(p.v0, w0, v0, c / 2, c / 2, 0.5, strict=True)
    s = accelerated_projections(problem, sub, values[-1], values[0]).move[20:]

    smooth, strong = values[0] ** 2 + 4 / c**2, values[-1] ** 2 + 4 / c**2
    size = 9 * math.sqrt(2) * (smooth / strong) ** 1.5 * (strong * c * c + 1) ** 2
    count = math.log1p(size) / math.log1p(math.sqrt(strong / (2 * smooth)))
    assert (meter.counts.operator_products - 4) / 2 <= count
    slope = p.A.T @ (p.A @ s + w0) + 4 / c**2 * s + 2 / c * v0
    others = (s + torch.randn(500, 10)).clamp(-1, 1)
    assert ((s - others) @ slope <= 2 / c**2 * s.norm() * (s - others).norm(dim=1) + 1e-12).all()
