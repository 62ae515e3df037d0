"""A sparse symmetric matrix from its products, in a few of them for each entry of a row.

The columns are dealt into classes, and one class is probed at a time. Where a row meets a class in
one entry, two products give that entry and its column, and a third confirms it. Entries that are
known are taken off, and the rest are dealt again. This is the peeling of an invertible Bloom lookup
table (Goodrich and Mitzenmacher, 2011).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

_FIRST_CLASSES = 8  # enough for a band of five in one round
_PROBES = 3  # for each class
_ROUNDING = 30  # machine epsilons of a row's terms
_MOST_CANCELLATION = 30  # of known entries, beside one that is found
_MAX_ROUNDS = 30  # after which each open column is probed alone
_SAMPLES = 3  # columns that show how full the matrix is


def sparse_from_products(
    product: Callable[[np.ndarray], np.ndarray], size: int, eps: float, most_entries: float
) -> Any:
    """The matrix in scipy's form, or None if it has over `most_entries`."""
    random = np.random.default_rng(0)
    known, rounding = scipy.sparse.csr_matrix((size, size)), _ROUNDING * eps
    probes = random.normal(size=(2, size))
    images = [product(probe) for probe in probes]
    if not len(open_rows := np.flatnonzero(images[0])):
        return known
    columns = (product(np.arange(size) == j) for j in random.choice(open_rows, _SAMPLES))
    lengths = sorted(int(np.count_nonzero(column)) for column in columns)
    if lengths[0] * len(open_rows) > most_entries:
        return None
    classes = max(_FIRST_CLASSES, lengths[-1])
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        # By symmetry, an unknown entry has both its row and its column among the open ones.
        is_last = not rounds_left or len(open_rows) <= 2 * _PROBES * classes
        order = random.permutation(open_rows) if known.nnz else open_rows
        count = len(order) if is_last else classes
        found = [
            _peel(product, known, order[first::count], open_rows, rounding, random)
            for first in range(count)
        ]
        rows, places, values = map(np.concatenate, zip(*found))
        new = scipy.sparse.csr_matrix((values, (rows, places)), known.shape)
        seen = (new != 0).astype(float)
        known = known + (new + new.T).multiply((seen + seen.T).power(-1))
        if known.nnz > most_entries:
            return None
        misses = sum(abs(image - known @ probe) for image, probe in zip(images, probes))
        still_open = np.flatnonzero(misses > rounding * (abs(known) @ abs(probes).sum(0)))
        crowded = (
            2 * len(still_open) > len(open_rows) and 8 * len(values) < len(open_rows) * classes
        )
        classes = 2 * classes if crowded else max(classes // 2, _FIRST_CLASSES)
        if is_last or not len(open_rows := still_open):
            break
    return known


def _peel(
    product: Callable[[np.ndarray], np.ndarray],
    known: Any,
    members: np.ndarray,
    rows: np.ndarray,
    rounding: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the unknown entries that are alone in their row and class."""
    count = len(members)
    weights = np.stack([np.ones(count), np.arange(count), random.uniform(1, 2, count)])
    probes = np.zeros((_PROBES if count > 1 else 1, known.shape[0]))
    probes[:, members] = weights[: len(probes)]
    taken = known[members]  # its rows are the columns, by symmetry
    rests = (np.stack([*map(product, probes)]) - weights[: len(probes)] @ taken)[:, rows]
    noise = rounding * (weights[0] @ abs(taken))[rows]
    hit = np.flatnonzero(abs(rests[0]) > noise)
    rows, rests, noise = rows[hit], rests[:, hit], noise[hit] + rounding * abs(rests[0, hit])
    if count == 1:
        return rows, members.repeat(len(rows)), rests[0]
    ranks = np.rint(rests[1] / rests[0]).clip(0, count - 1).astype(int)
    misses = abs(rests - rests[0] * weights[:, ranks])
    alone = (misses[1] <= noise * count) & (misses[2] <= 2 * noise)
    alone &= noise <= _MOST_CANCELLATION * rounding * abs(rests[0])  # else its column tells better
    return rows[alone], members[ranks[alone]], rests[0, alone]
