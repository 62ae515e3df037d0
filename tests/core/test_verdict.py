"""The shared optimality measure: no unit and no neighbour changes an entry's error."""

import math

import torch

from torchprox.core.space import Space
from torchprox.core.verdict import product_terms, relative_errors, worst_error


def test_an_entry_is_judged_by_its_own_terms():
    residual, terms = torch.tensor([1.0, -1.0, 0.0]), torch.tensor([1e9, -2.0, 0.0])
    units = torch.tensor([2.0**-20, 2.0**20, 1.0])
    space = Space.of(residual)
    assert worst_error(space, residual, terms, terms) == 0.25
    assert worst_error(space, residual * units, terms * units, terms * units) == 0.25


def test_what_is_not_finite_never_passes():
    residual = torch.tensor([math.nan, 1.0, 1.0, 1.0])
    terms = torch.tensor([1.0, math.nan, math.inf, 0.0])
    assert relative_errors(residual, terms).tolist() == [math.inf] * 4


def test_estimated_terms_survive_cancellation_and_never_exceed_the_true_ones():
    matrix, x = torch.eye(20) - 1 / 20, torch.ones(20)
    terms = product_terms(Space.of(x), matrix.mv, x)
    assert (terms <= matrix.abs() @ x + 1e-6).all()
    assert terms.min() > 0.5
