"""Single steps against the formulas of the slides and the papers, written out again in NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess

import torchprox
from torchprox import prox

F64 = torch.float64


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def cauchy(g, B, radius, _):
    curvature = g @ B @ g
    tau = radius / np.linalg.norm(g)
    return -g * (tau if curvature <= 0 else min(g @ g / curvature, tau))


def steihaug(g, B, radius, tolerance):
    """Algorithms 2 and 3 of the slides, with alpha's misprint corrected."""
    s, r, p = 0 * g, g, -g
    while np.linalg.norm(r) > tolerance * np.linalg.norm(g):
        alpha = r @ r / (p @ B @ p)
        if alpha <= 0 or np.linalg.norm(s + alpha * p) >= radius:
            return s + p * np.roots([p @ p, 2 * s @ p, s @ s - radius**2]).max()
        s, new = s + alpha * p, r + alpha * B @ p
        r, p = new, -new + (new @ new) / (r @ r) * p
    return s


def exact(g, B, radius, _):
    """Conditions (5a) to (5c), by bisection."""
    low, high = max(0, -np.linalg.eigvalsh(B)[0]), 1e9
    for _ in range(200):
        s = np.linalg.solve(B + (middle := (low + high) / 2) * np.eye(len(g)), -g)
        low, high = (middle, high) if np.linalg.norm(s) > radius else (low, middle)
    return s


@pytest.mark.parametrize(
    ("name", "solve"), [("cauchy", cauchy), ("cg", steihaug), ("exact", exact)]
)
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), radius=st.floats(0.01, 10))
def test_iterations_follow_algorithm_1(name, solve, seed, radius):
    x = np.random.default_rng(seed).normal(size=3)
    options = {"subproblem": name, "initial_radius": radius, "max_radius": 10.0}
    options |= {"memory": 0} if name == "cg" else {}
    options |= {} if name == "cauchy" else {"extrapolate": False}
    seen, first = [], np.linalg.norm(rosen_der(x))
    result = torchprox.minimize(
        rosenbrock, x, max_iter=3, callback=lambda step: seen.append(step.x), **options
    )
    for point, record in zip(seen, result.history, strict=True):
        g, B, ratio, s = rosen_der(x), rosen_hess(x), 0, None
        while ratio <= 0.1:
            if name == "cg" and s is not None:  # our shortening of a rejected step
                s = s * radius / np.linalg.norm(s)
                norm = np.linalg.norm(g)
                if -(g @ s + s @ B @ s / 2) < norm * radius / 2:
                    return  # the Cauchy point may replace it, which test_subproblem.py checks
            else:
                s = solve(g, B, radius, min(0.1, np.sqrt(np.linalg.norm(g) / first)))
            ratio, length = (rosen(x) - rosen(x + s)) / -(g @ s + s @ B @ s / 2), np.linalg.norm(s)
            if ratio < 0.25:
                radius = length / 2
            elif ratio > 0.75 and length > radius * (1 - 1e-9):
                radius = min(3 * radius, 10)
        x = x + s
        np.testing.assert_allclose(point, x, rtol=1e-6, atol=1e-8)
        assert (record["radius"], record["ratio"]) == pytest.approx((radius, ratio), rel=1e-5)


@pytest.mark.parametrize("batched", [False, True])
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([1e-2, 0.3, 1e2]))
def test_a_levenberg_marquardt_step_solves_the_damped_equations(batched, seed, size):
    random = np.random.default_rng(seed)
    J = random.normal(size=(9, 4)) * [1e-3, 1, 10, 1e3]
    scales, y = np.linalg.norm(J, axis=0), random.normal(size=9)
    x0 = size * random.normal(size=4) / scales
    fit = torchprox.least_squares(
        lambda x: x @ torch.tensor(J).T - torch.tensor(y), x0[None], batched=batched, max_iter=1
    )
    scales = scales * np.minimum(max(abs(scales * x0)) / abs(scales * x0), 10)
    s, radius, g = fit.x[0].numpy() - x0, 0.3 * np.linalg.norm(scales * x0), J.T @ (J @ x0 - y)
    undamped = np.linalg.solve(J.T @ J, -g)
    if np.linalg.norm(scales * undamped) <= radius:
        np.testing.assert_allclose(s, undamped, rtol=1e-7)
        return
    # (J'J + damping D^2) s = -fraction g, where the fraction cuts a step back to the radius.
    columns = np.stack([scales**2 * s, g], 1) / scales[:, None]
    (damping, fraction), *_ = np.linalg.lstsq(columns, side := -J.T @ J @ s / scales, rcond=None)
    np.testing.assert_allclose(columns @ [damping, fraction], side, atol=1e-9)
    assert damping > -1e-6
    assert 0.9 <= fraction <= 1 + 1e-6
    assert 0.9 <= np.linalg.norm(scales * s) / radius <= 1 + 1e-9


def test_a_poor_step_is_bent_along_the_valley():
    points, x0 = [], np.array([5.5, 5.25])  # far from 0, so that the first radius holds the step

    def residuals(x):
        return [10 * (x[1] - 5 - (x[0] - 5) ** 2), 5.7 - x[0]]

    torchprox.least_squares(
        lambda x: points.append(x.detach().numpy()) or residuals(x), x0, max_iter=1
    )
    J, r = np.array([[-10.0, 10], [-1, 0]]), np.array(residuals(x0))
    s = np.linalg.solve(J, -r)
    c = np.linalg.solve(J, -(residuals(x0 + s) - r - J @ s))
    np.testing.assert_allclose(points[1:3], [x0 + s, x0 + s + c])


def test_without_memory_a_composite_step_is_proximal_gradient_with_barzilai_and_borweins_step():
    A, y, seen = torch.randn(30, 5, dtype=F64), 5 * torch.randn(30, dtype=F64), []
    torchprox.minimize(
        lambda x: (A @ x - y).square().sum() / 2,
        x0 := A[0] * 0,
        method="trust-region",
        prox=prox.L1(4.0),
        memory=0,
        max_iter=2,
        callback=lambda step: seen.append(step.x),
    )
    s = seen[0] - x0
    step = (s @ s / (A @ s).square().sum()).item()
    expected = torch.nn.functional.softshrink(seen[0] - step * (A @ seen[0] - y) @ A, 4 * step)
    torch.testing.assert_close(seen[1], expected)
