"""The bundle's dual problem: a convex quadratic over the unit simplex, in float64 on the host.

Most of its Hessians are singular, which general QP codes handle badly, so this is a primal
active-set method of our own.
"""

import numpy as np

from torchprox.core.rounding import OPERATION_EPSILONS

_NOISE = OPERATION_EPSILONS * np.finfo(np.float64).eps  # of a gradient's entry, over its terms
_RIDGE = 1e-14  # just enough to factor a face whose cuts are linearly dependent
_ENDLESS = 1e30  # a step length that only the edge of the simplex stops
_BASE_PIVOTS, _PIVOTS_PER_CUT = 50, 5  # a cap that only cycling reaches


def solve_simplex_qp(hessian: np.ndarray, linear: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Minimise `w'Hw/2 + linear'w` over the simplex, from the support of `start`.

    The answer is always feasible, so the bundle's certificate holds even if it is not optimal.
    """
    lengths = np.sqrt(np.maximum(hessian.diagonal(), 0))
    weights = start.copy()
    if weights.sum() > 0:
        weights /= weights.sum()
    else:
        weights[np.argmin(lengths**2 / 2 + linear)] = 1
    support = np.flatnonzero(weights)
    gradient = hessian @ weights + linear
    entering = -1
    for _ in range(_BASE_PIVOTS + _PIVOTS_PER_CUT * len(linear)):
        if len(support) > 1:
            move = _face_step(hessian, gradient, weights, lengths, support)
            inside = weights[support]
            ratios = np.divide(inside, -move, out=np.full_like(move, np.inf), where=move < 0)
            blocking = ratios.argmin()
            if ratios[blocking] == 0 and support[blocking] == entering:
                break  # the entering cut would leave at once, which only rounding can cause
            weights[support] = np.maximum(inside + min(ratios[blocking], 1) * move, 0)
            if ratios[blocking] < 1:
                weights[support[blocking]] = 0
            weights /= weights.sum()
            support = np.flatnonzero(weights)
            gradient = hessian @ weights + linear
            if ratios[blocking] < 1:
                continue
        noise = _NOISE * (lengths * (lengths @ weights) + np.abs(linear))
        gain = weights @ (gradient - noise) - gradient - noise
        gain[support] = 0
        entering = int(gain.argmax())
        if not gain[entering] > 0:
            break
        support = np.append(support, entering)
    return weights


def _face_step(
    hessian: np.ndarray,
    gradient: np.ndarray,
    weights: np.ndarray,
    lengths: np.ndarray,
    support: np.ndarray,
) -> np.ndarray:
    """The Newton step within the face. A dependent cut makes it long, so a cut then leaves."""
    size = len(support)
    # Adding a constant changes nothing on the simplex, and makes most faces' matrices regular.
    matrix = hessian[support[:, None], support] + ((lengths @ weights) ** 2 or 1.0)
    matrix.flat[:: size + 1] *= 1 + _RIDGE
    sides = np.ones((size, 2))
    sides[:, 0] = gradient[support] - weights @ gradient
    scale = 1 / np.sqrt(matrix.diagonal())[:, None]
    try:
        newton, normal = (np.linalg.solve(matrix * scale * scale.T, sides * scale) * scale).T
    except np.linalg.LinAlgError:
        return np.zeros(size)
    move = normal * (newton.sum() / normal.sum()) - newton
    # A float32 Gram matrix can be slightly indefinite: then go downhill as far as the face allows.
    direction = move / (np.abs(move).max() or 1.0)
    return move if direction @ sides[:, 0] <= 0 else -_ENDLESS * direction
