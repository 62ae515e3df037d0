"""The automatic step size and the pull, against the manual's equations written out again."""

import math

import numpy as np
import pytest
import torch

from torchprox import StochasticBundle


def rms(arrays):
    return np.array([math.sqrt(np.mean(array**2)) for array in arrays])


def differences(firsts, seconds):
    return [first - second for first, second in zip(firsts, seconds)]


def is_random(array):
    if array.ndim == 1:
        return False
    gram = array.T @ array / np.mean(np.sum(array**2, 0))
    spread, overlap = (
        np.var(gram.diagonal()) / 2,
        np.mean(gram[~np.eye(len(gram), dtype=bool)] ** 2),
    )
    n, j = array.shape
    return n * spread < 1 + 3 * math.sqrt(2 / (j - 1)) and n * overlap < 1.2 + 6 / (j - 1)


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_a_run_follows_the_manuals_equations(noise, trained):
    tensors = [torch.randn(shape, dtype=torch.float64) / 4 for shape in [(6, 5), (5,), (2, 3)]]
    tensors[1].zero_()
    if trained:
        tensors[0][0] = 2.0
    else:
        torch.nn.init.orthogonal_(tensors[0])
    optimizer = StochasticBundle(tensors, eps=1e-8, metric="diagonal")
    fan_in = np.array([tensor.shape[-1] for tensor in tensors])
    importance = np.sqrt([tensor.numel() for tensor in tensors])
    starts = anchors = [tensor.numpy().copy() for tensor in tensors]
    m, v = ([np.zeros_like(a) for a in anchors] for _ in range(2))

    def mean(values):
        return np.average(values, weights=importance)

    def gmean(values):
        return math.exp(mean(np.log(values)))

    w = np.maximum(rms(starts), 0.25 / np.sqrt(fan_in))
    random = mean([is_random(start) for start in starts])
    assert (random < 0.5) == trained
    s, least, most = 0.25 * gmean(w / fan_in), 0, 0.125 * w
    c, usual, mean_vote, age, agreement, pulls = 0.0, 0.0, 0.0, 35.0, np.zeros(3), np.zeros(3)
    moments = np.zeros(3)
    for k in range(1, 300):
        f = optimizer.param_groups[0]["lr"] = min(1.0, 1.5 - k / 300)
        for tensor in tensors:
            spike = 5 if k == 40 else 1
            tensor.grad = spike * (tensor - 3 + noise * torch.randn_like(tensor))
        xs, gs = [t.numpy().copy() for t in tensors], [t.grad.numpy() for t in tensors]
        optimizer.step()

        cosines = [
            np.vdot(g, p) / (np.linalg.norm(g) * np.linalg.norm(p) or 1) for g, p in zip(gs, m)
        ]
        m = [0.9 * old + 0.1 * g for old, g in zip(m, gs)]
        v = [0.99 * old + 0.01 * g**2 for old, g in zip(v, gs)]
        us = [
            (0.9 * p + 0.1 * g) / (1 - 0.9 ** (k + 1)) / (np.sqrt(q / (1 - 0.99**k)) + 1e-8)
            for p, q, g in zip(m, v, gs)
        ]
        square = sum(np.vdot(g, g) for g in gs)
        usual += max(0.07, 1 / k) * (square - usual)
        t = f * np.minimum(np.maximum(s, least), most) * min(1, math.sqrt(2 * usual / square))
        ends = [x - size * u for x, size, u in zip(xs, t, us)]

        d = min(7, 1 + 2 * (k // 49))
        if k % d == 0:
            w, h = np.maximum(rms(xs), 0.25 / np.sqrt(fan_in)), np.maximum(rms(us), 0.07)
            lags = differences(anchors, xs)
            lag, offset = rms(lags), rms(differences(xs, starts))
            votes = np.sign([np.vdot(g, own) for g, own in zip(gs, lags)])
            anchors = [a - min(1, 6 * d / (min(k, age) + 5)) * own for a, own in zip(anchors, lags)]
            agreement += max(0.07, 1 / max(1, k - 1)) * (cosines - agreement)
            age = age * math.exp(-0.07 * d * f**2 * max(mean(agreement), 0) ** 2) + d
            vote, r = mean(votes) / (mean(abs(votes)) or 1), mean(np.minimum(offset / w, 1))
            mean_vote += d / k * (vote - mean_vote)
            c += f**4 * (1.4 * (1.2 if f < 1 else 1) * age ** (-2 / 3) * gmean(w / np.sqrt(h)) - c)
            b = (1 + r) * min(r, mean(np.minimum(lag / w, 1)) / (f * gmean(h)))
            signal = vote + (1 - vote) * max(mean(cosines), 0) ** 2
            s = min(c, max(min(s, b * c), s * math.exp(24 * d * f**2 * signal / (age + 35))))
            least, most = np.maximum(agreement, 0) ** 8 * lag / h, 0.125 * w / h
            near = 1 - np.maximum(np.minimum(offset / w, 1), r) ** 2
            weight = 176 * (min(1, 2 - 2 * random) ** 4 * near + random * r**8) / (k + 35)
            weight += 1.3 * max(-mean_vote, 0) * random * r**8
            weight *= (1 - np.maximum(abs(agreement), mean_vote * (1 - (1 - r) ** 4))) ** 4
            backs = zip(differences(starts, xs), v, moments)
            backs = [back * usual_q / (usual_q + q) for back, q, usual_q in backs]
            parts = np.minimum(1, d * f * pulls)
            ends = [end + part * back for end, part, back in zip(ends, parts, backs)]
            stride = np.minimum(np.minimum(s, most) * h / (offset + 1e-300), 1)
            pulls, moments = weight * stride * (1 - stride), [q.mean() for q in v]
        for tensor, x, end in zip(tensors, xs, ends):
            np.testing.assert_allclose(tensor.numpy() - x, end - x, rtol=1e-6, atol=1e-13)
