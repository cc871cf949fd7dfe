"""A random model with a random mix of features, and all that its results say."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import ife

KINDS = ("IFE", "IFEIV", "IFEGLM", "CCE", "IFECT")


@dataclass(frozen=True)
class Case:
    """`data` has a column `row`, by which rows are known however they are moved or labelled."""

    kind: str
    data: pd.DataFrame
    regressors: str
    effects: str
    factors: object
    arguments: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    outcome: str = "y"

    @property
    def formula(self):
        rest = "" if self.kind == "CCE" else f" | factors({self.factors})"
        return f"{self.outcome} ~ {self.regressors} | {self.effects}{rest}"

    @property
    def is_dynamic(self):
        return "L(y" in self.regressors

    @property
    def has_draws(self):
        """Whether its standard errors come from seeded draws, which go by the units' order."""
        is_exact = self.options.get("cov_type") == "jackknife"
        return self.kind == "IFECT" and not is_exact

    def fit(self):
        model = getattr(ife, self.kind).from_formula(
            self.formula, self.data, unit="unit", time="period", **self.arguments
        )
        return model.fit(**self.options)

    def __str__(self):
        return f"{self.kind}({self.formula!r}, {self.arguments}).fit({self.options})"


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _panel(rng, kind, n_factors, lag, family):
    n_units, n_periods = rng.integers(24, 40), rng.integers(12, 20)
    if kind == "CCE" or family == "logit":
        n_periods += 14
    shape, (units, periods) = (n_units, n_periods), np.indices((n_units, n_periods))
    common = n_factors * rng.normal(1, 1, (n_units, 1)) * rng.normal(size=n_periods)
    effects = rng.normal(size=(n_units, 1)) + rng.normal(size=n_periods)
    x, z, other, errors = rng.normal(size=(4, *shape))
    x += 0.4 * (common + effects) + (z + 0.3 * errors if kind == "IFEIV" else 0)
    starts = rng.choice([6, 8, 9], n_units)[:, None] if rng.random() < 0.6 else 8
    lengths = rng.choice([2, 3, 99], n_units)[:, None] if rng.random() < 0.3 else 99
    is_exposed = units < _pick(rng, 1, 4, 11, 12)
    treated = 1 * (is_exposed & (periods >= starts) & (periods < starts + lengths))
    y = x - 0.5 * other + 2 * common + effects + errors + (treated if kind == "IFECT" else 0)
    for t in range(1, n_periods if lag else 0):
        y[:, t] += lag * y[:, t - 1]
    if family == "poisson":
        y = rng.poisson(np.exp(2.5 + 0.2 * (y - errors)))
    elif family:
        y = 0.3 * (y - errors) > rng.logistic(size=shape)
    grids = {
        "unit": units,
        "period": periods,
        "y": 1.0 * y,
        "x": x,
        "z": z,
        "other": other,
        "D": treated,
        "region": units % 2,
        "cluster": units // 2,
        "size": rng.normal(size=n_units)[units],
        "by_unit": rng.uniform(0.5, 2, n_units)[units],
        "by_cell": rng.uniform(0.5, 2, shape),
        "chosen": rng.random(shape) > 0.06,
    }
    data = pd.DataFrame({name: grid.ravel() for name, grid in grids.items()})
    if rng.random() < 0.6:
        data = data[rng.random(len(data)) > 0.07]
    if rng.random() < 0.3:
        data = data[(data["unit"] % 5 < 4) | (data["period"] >= 3)]
    if rng.random() < 0.25:
        data = data[data["period"] != 4]
    return data.assign(row=data.index, t=data["period"]).reset_index(drop=True)


def _regression_options(rng, kind, case):
    robust = {"procedure": "robust"}
    choices = [{}, robust, robust, robust | {"cov_kwds": {"groups": "cluster"}}]
    choices += [{"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "period"]}}]
    choices += [{"cov_type": _pick(rng, "HAC", "hac-groupsum"), "use_t": True}]
    if kind == "IFE" and case["is_dynamic"] and not case["by_cell"]:
        choices += [{"feedback": "implied", "additive": "joint"}, {"feedback": "fixed-t"}]
    return _pick(rng, *choices) | {"progress": False}


def _treatment_options(rng, factors):
    methods = ["ife", "ife", "synthetic", "likelihood", "likelihood"]
    method = _pick(rng, *methods, *(["matrix-completion"] if factors else []))
    options = {"method": method, "progress": False, "reps": 12}
    if method == "matrix-completion":
        options["penalty"] = "auto"
    if method != "likelihood" and rng.random() < 0.3:
        options["cov_type"] = "jackknife"
    for name, value in (("carryover", 1), ("anticipation", 1), ("cov_kwds", {"groups": "cluster"})):
        if rng.random() < 0.2:
            options[name] = value
    return options


def draw(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    family = _pick(rng, "poisson", "poisson", "logit") if kind == "IFEGLM" else ""
    n_factors = 0 if family == "logit" else _pick(rng, 0, 1, 1)
    lag = _pick(rng, 0, 0.5) if kind in ("IFE", "IFEIV", "CCE") else 0
    data = _panel(rng, kind, n_factors, lag, family)
    factors = "auto" if rng.random() < 0.12 else n_factors
    regressors = "other + [x ~ z]" if kind == "IFEIV" else _pick(rng, "x", "x + other")
    regressors += _pick(rng, " + L(y)", " + L(y)", " + L(y,1:2)") if lag else ""
    outcome = "L(y,-2)" if lag and kind == "IFE" and rng.random() < 0.2 else "y"
    effects = _pick(rng, "unit", "unit", "unit[period]")
    arguments = {"subset": "chosen"} if rng.random() < 0.25 else {}
    if kind == "CCE":
        options = {"method": _pick(rng, "pooled", "mean-group"), "jackknife": rng.random() < 0.2}
        options |= {"procedure": _pick(rng, "paper", "robust"), "average_lags": int(bool(lag))}
        return Case(kind, data, regressors, effects, 0, arguments, options)
    effects += _pick(rng, " + period", " + period", " + region^period", " + period[size]")
    if weights := _pick(rng, None, None, "by_unit", "by_cell"):
        arguments["weights"] = weights
    if kind == "IFECT":
        arguments["treatment"], options = "D", _treatment_options(rng, factors)
    else:
        traits = {"is_dynamic": lag and outcome == "y", "by_cell": weights == "by_cell"}
        options = _regression_options(rng, kind, traits)
    if family:
        arguments["family"] = family
    return Case(kind, data, regressors, effects, factors, arguments, options, outcome)


def _unless_refused(call):
    try:
        return call()
    except ife.IFEError:
        return None


def figures(results, case):
    """Frames of estimates with their inference; and, under "rows", what is fitted for each row."""
    found = {"coefficients": results.tidy()}
    if case.is_dynamic and case.outcome == "y":
        found["long run"] = results.long_run("x")
    if case.kind == "IFEGLM":
        found["partial effects"] = results.get_margeff().summary_frame()
    if case.kind == "IFECT":
        found["by cohort"] = results.att_by("cohort")
        found["event study"] = results.event_study((-2, 2))
        found["balanced sums"] = _unless_refused(
            lambda: results.event_study((0, 2), balanced=True, cumulative=True)
        )
        found["pre-trend"] = _unless_refused(lambda: results.pretrend_test(2).frame)
    rows = {"resid": results.resid}
    if case.kind != "CCE":
        rows["predicted"] = results.predict(case.data).loc[results.resid.index]
    return found | {"rows": pd.DataFrame(rows).set_axis(case.data["row"][results.resid.index])}
