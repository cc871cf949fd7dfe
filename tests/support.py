"""Shared helpers, and slow but plain implementations to check the package against."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import ife
from ife.solvers.problem import Problem

REFERENCE = Path(__file__).parent / "reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
DYNAMIC = "y ~ x1 + L(y,1) | unit + period | factors(1)"
STATIC = "y ~ x1 + x2 | unit + period | factors(2)"
ONE_FACTOR = "y ~ x1 | unit + period | factors(1)"
NAMES = {"unit": "unit", "time": "period"}


def reference(name):
    return pd.read_csv(REFERENCE / f"{name.removesuffix('.csv')}.csv")


def model(formula, data, kind=ife.IFE, **arguments):
    return kind.from_formula(formula, data, **(NAMES | arguments))


def fit(formula, data, **options):
    return model(formula, data).fit(**options)


def assert_same_fit(one, other, rtol=1e-7):
    assert one.nobs == other.nobs
    assert_allclose(one.params.to_numpy(), other.params.to_numpy(), rtol=rtol)
    assert_allclose(one.bse.to_numpy(), other.bse.to_numpy(), rtol=rtol)


def lagged(data, column, order=1):
    """A lag by unit and calendar period, through a join."""
    earlier = data.set_index(["unit", data["period"] + order])[column]
    return earlier.reindex(pd.MultiIndex.from_frame(data[["unit", "period"]])).to_numpy()


def dummies(labels):
    return pd.get_dummies(np.asarray(labels)).to_numpy(float)


def interacted(labels, columns):
    """Each column times each of the labels' dummies."""
    return (dummies(labels)[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)


def residuals(values, design, weights=None):
    root = np.ones((len(design), 1)) if weights is None else np.sqrt(np.asarray(weights))[:, None]
    values = np.asarray(values, dtype=float)
    columns = values.reshape(len(values), -1)
    fitted = design @ np.linalg.lstsq(design * root, columns * root, rcond=1e-10)[0]
    return (columns - fitted).reshape(values.shape)


def by_row(results, data):
    """The loadings and the factors of each row of the data."""
    return (
        results.loadings.loc[data["unit"]].to_numpy(),
        results.factors.loc[data["period"]].to_numpy(),
    )


def incidental_design(results, data, unit_columns=(), period_columns=()):
    """The derivative of the fit in every loading, factor and additive effect."""
    loadings, factors = by_row(results, data)
    return np.hstack(
        [
            interacted(data["unit"], np.column_stack([factors, *unit_columns])),
            interacted(data["period"], np.column_stack([loadings, *period_columns])),
        ]
    )


# The dynamic panel, with noise, flags, a category and lags built by hand.
RNG = np.random.default_rng(0)
EXTENDED = reference("dynamic")
EXTENDED = EXTENDED.assign(
    z=RNG.normal(size=len(EXTENDED)),
    b=RNG.integers(2, size=len(EXTENDED)),
    c=RNG.integers(2, size=len(EXTENDED)),
    g=RNG.choice(list("abc"), len(EXTENDED)),
    ly=lagged(EXTENDED, "y"),
    l2=lagged(EXTENDED, "x1", 2),
    v=np.exp(EXTENDED["y"]),
)

# The panel with holes, less one period, with clusters and weights.
GROUPED = reference("holes").query("period != 7").copy()
GROUPED["group"] = (GROUPED["unit"] * 7 + GROUPED["period"] ** 2) % 31
GROUPED["region"] = GROUPED["unit"] // 2
GROUPED["by_unit"] = 1.0 + GROUPED["unit"] % 4
GROUPED["by_cell"] = np.random.default_rng(0).uniform(0.3, 3, len(GROUPED))

# The dynamic panel with gaps, a category and a positive column.
WITH_GAPS = reference("dynamic").query("period != 9 and (unit + period) % 11 != 0").copy()
WITH_GAPS["g"] = np.array(["a", "b", "c"])[(WITH_GAPS["unit"] * WITH_GAPS["period"] // 2) % 3]
WITH_GAPS["z"] = np.exp(WITH_GAPS["x1"] / 2)


def two_way(regressors, data=EXTENDED, outcome="y", **arguments):
    return model(f"{outcome} ~ {regressors} | unit + period", data, **arguments).fit()


def changed(column, row, value):
    """The dynamic panel with one value replaced."""
    data = reference("dynamic").astype({column: object if isinstance(value, str) else float})
    data.loc[row, column] = value
    return data


class ByHand:
    """Every ingredient of the correction, row by row, from a fit without one."""

    def __init__(self, data, names, results, joint):
        self.data = data = data.loc[results.resid.index]
        self.unit, self.period = data["unit"].to_numpy(), data["period"].to_numpy()
        self.errors, self.rank = results.resid.to_numpy(), results.n_factors
        known = [np.ones(len(data))] * joint
        self.loadings, self.factors = (
            np.column_stack([side, *known]) for side in by_row(results, data)
        )
        x = data[names].to_numpy()
        if joint:
            x = residuals(x, np.hstack([dummies(self.unit), dummies(self.period)]))
        self.x_f = residuals(x, interacted(self.unit, self.factors))
        self.x_l = residuals(x, interacted(self.period, self.loadings))
        self.x_lf = residuals(x, incidental_design(results, data, known, known))
        self.bread = np.linalg.inv(self.x_lf.T @ self.x_lf)
        self.phi, self.psi = (
            {key: np.linalg.inv(side[labels == key].T @ side[labels == key]) for key in set(labels)}
            for labels, side in ((self.unit, self.factors), (self.period, self.loadings))
        )
        self.xi = np.array(
            [
                (self.psi[t] @ loading)[: self.rank] @ (self.phi[i] @ factor)[: self.rank]
                for i, t, loading, factor in zip(
                    self.unit, self.period, self.loadings, self.factors, strict=True
                )
            ]
        )

    def pairs(self):
        """Each unit's pairs of rows, the earlier first, with their distance and f′Φ⁻¹f."""
        for i in self.phi:
            for s, t in itertools.combinations(np.flatnonzero(self.unit == i), 2):
                overlap = self.factors[s] @ self.phi[i] @ self.factors[t]
                yield i, s, t, self.period[t] - self.period[s], overlap

    def b1(self, bandwidth):
        total = 0
        for i, s, t, distance, overlap in self.pairs():
            length = (self.unit == i).sum()
            if distance <= bandwidth and length > distance:
                total += length / (length - distance) * overlap * self.x_f[t] * self.errors[s]
        return total

    def grouped(self, labels, x):
        rows = [labels == key for key in set(labels)]
        return sum((self.errors[r] ** 2).sum() * (self.xi[r] @ x[r]) for r in rows)

    def serial(self, bandwidth):
        products, moments = {}, {}
        for _, s, t, distance, _ in self.pairs():
            if distance <= bandwidth:
                key = self.period[s], self.period[t]
                products[key] = products.get(key, 0) + self.errors[s] * self.errors[t]
                moments[key] = (
                    moments.get(key, 0) + self.x_f[s] * self.xi[t] + self.x_f[t] * self.xi[s]
                )
        return sum(products[key] * moments[key] for key in products)


def small_problem(shape=(14, 9), missing=0.2, seed=0):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) >= missing
    common = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    x = rng.normal(size=(2, *shape)) + 0.5 * common
    y = x[0] - x[1] + 2 * common + 0.5 * rng.normal(size=shape)
    return Problem.plain(np.array([y, *x]) * mask, mask)


def differences(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.array(
        [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    )
