"""The rounding errors that the methods allow for, in machine epsilons, and the default `tol`."""

OPERATION_EPSILONS = 4
"""Of a few operations, relative to their terms."""

SUM_EPSILONS = 10
"""Of a long sum or a product with a matrix, relative to its terms."""

FUNCTION_EPSILONS = 100
"""Of a user's function or its derivatives, or of a factorisation, relative to the result."""

COARSEST_EPS = 1e-6
"""A larger epsilon is a 16-bit type's, whose rounding hides what most checks look for."""

_LOOSEST_TOL = 1e-2  # for 16-bit types, where that much rounding would let any point pass


def default_tol(eps: float, least: float = 1e-8) -> float:
    """What a precision of `eps` can certify, but no tighter than `least`."""
    return max(least, min(FUNCTION_EPSILONS * eps, _LOOSEST_TOL))
