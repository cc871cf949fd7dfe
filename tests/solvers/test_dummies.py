"""The sparse routes that many known loadings take, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dummies

from ife.solvers.grids import rotations
from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.reduced import Coupling


def crossed(count):
    """A constant and two full sets of dummies, and weights over ten orders of magnitude."""
    rng, (first, second) = np.random.default_rng(0), np.indices((count, count)).reshape(2, -1)
    basis = np.hstack([np.ones((count**2, 1)), dummies(first), dummies(second)])
    sizes = np.logspace(2.5, -2.5, count)
    weights = sizes[first] * sizes[second] * rng.uniform(0.5, 2, (6, count**2))
    weights[0, first == 1] = 0
    return weights, basis


@pytest.mark.parametrize("count", [4, 10, 20])
def test_dependent_dummies_are_found_whatever_their_weights(count):
    weights, basis = crossed(count)
    rows = RowRegression(weights, basis)
    assert rows.ranks.tolist() == [2 * count - 2] + [2 * count - 1] * 5
    for own, found in zip(weights, rows.own_forms(rows.inverses) * weights, strict=True):
        kept = np.delete(basis, [0, 1 + count], axis=1) * np.sqrt(own)[:, None]
        leverages = (np.linalg.qr(kept[:, kept.any(axis=0)])[0] ** 2).sum(axis=1)
        assert_allclose(found, leverages, atol=1e-6)


def test_rotations_need_not_be_formed(monkeypatch):
    (weights, loadings), rng = crossed(10), np.random.default_rng(1)
    units = RowRegression(weights.T**0.1, rng.normal(size=(6, 2)))
    coupling = Coupling(units, units.other_side(loadings))
    vectors = rng.normal(size=(3, coupling.size))
    formed, rank = rotations.onto_rotations(coupling)
    monkeypatch.setattr(rotations, "LARGEST_DENSE", 0)
    unformed, same = rotations.onto_rotations(coupling)
    assert rank == same == 2 * 19
    assert_allclose(unformed(vectors), formed(vectors), atol=1e-9)
