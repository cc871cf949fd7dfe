"""Random formulas and frames without factors, against formulaic and least squares with dummies.

For a longer hunt than the suite's: python tests/formula/differential.py FIRST_SEED LAST_SEED
"""

import collections
import re
import sys
import warnings

import formulaic
import numpy as np
import pandas as pd

import ife

NUMBERS = [
    *("x", "z", "k", "flag", "pos", "`odd name`", "log(pos)", "log(x + 1.5)", "np.sqrt(k)"),
    *("I(x**2)", "I(x * z)", "{x / pos}", "I(k**3)", "I(k // 2)", "I(k % 3 == 0)", "I(-k)"),
    *("center(x)", "scale(z)", "poly(z, 2)", "bs(pos, df=4)", "cr(z, df=3)", "np.exp(flag)"),
    *("I(x > 0)", "I((x > 0) & (k > 2))", "I(~flag | (z > 0))", "I(g == 'a')", "g.isin(['a'])"),
    *("np.where(flag, x, z)", "x.where(flag, 0)", "x.clip(0, 1)", "np.maximum(k, 3)"),
    *("x.map(lambda x: x * x)", "k.apply(lambda v: len(str(v)))", "I([v * v for v in z])"),
    *("I(sum(x**p for p in (1, 2)))", "I(x.groupby(id).transform('mean') * z)", "np.log1p(k)"),
    *("L(x)", "L(z, 2)", "L(x, -1)", "diff(z)", "diff(k, 2)", "L(k)", "L(flag)", "log(L(pos))"),
    *("I(L(k) > 2)", "I(L(k) * k)", "np.where(L(flag), x, z)", "I(L(x) - z)", "I(diff(k) % 2)"),
]
LABELS = [
    *("g", "h", "C(g)", "C(k % 3)", "C(flag)", "C(h, Sum)", "C(g, Treatment('b'))", "L(g)"),
    *("C(h, contr.treatment('v'))", "C(g, levels=['c', 'a', 'b'])", "C(x > 0)", "C(L(k) // 3)"),
    *("C(sic.astype(str).str[:-2])", "C((sic // 100).astype(str).str[-1])", "C(g, Helmert)"),
    *("C(flag, levels=[True, False])", "C(L(sic).astype(str).str[:-2])", "C(k > 2, Treatment(1))"),
]
SHAPES = ["{}"] * 6 + ["{}:{}", "{}*{}", "{}/{}", "({} + {})**2", "({} + {}):{}", "{}:{}:{}"]
EFFECTS = {"0": "0", "1": "1", "id": "1 + C(id)", "t": "1 + C(t)", "id + t": "1 + C(id) + C(t)"}
EFFECTS["id[t] + t"] = "1 + C(id) + C(id):t + C(t)"
# formulaic takes exp(True) in half precision, and fails on the others.
FOR_FORMULAIC = {
    "np.exp(flag)": "np.exp(1.0 * flag)",
    "center(x)": "I(x - x.mean())",
    "I([v * v for v in z])": "I(z * z)",
    "I(sum(x**p for p in (1, 2)))": "I(x + x**2)",
}
TYPES = {
    "x": ["float64", "Float64", "object", "double[pyarrow]"],
    "k": ["int64", "int8", "uint8", "Int16", "object", "int32[pyarrow]"],
    "sic": ["int64", "int16", "Int64"],
    "flag": ["bool", "boolean", "object", "bool[pyarrow]"],
    "g": ["object", "string", "category"],
    "h": ["object", "category"],
}


def draw(rng):
    """A frame in plain types; the same as a user might hold it; and a model's parts."""
    index = pd.MultiIndex.from_product([range(rng.integers(14, 22)), range(2001, 2014)])
    data = index.to_frame(False, ["id", "t"]).sample(frac=rng.choice([1, 0.85]), random_state=rng)
    data = data[data["t"] != rng.choice([0, 2006])].sort_index().reset_index(drop=True)
    size = len(data)
    for name in ("x", "z", "y", "odd name"):
        data[name] = rng.normal(size=size)
    data["pos"], data["w"] = rng.uniform(0.5, 3, (2, size))
    data["k"], data["sic"] = rng.integers(0, 12, size), rng.choice([1011, 1112, 2011, 3221], size)
    data["flag"] = rng.random(size) < 0.5
    data["g"], data["h"] = rng.choice(list("abc"), size), rng.choice(list("uv"), size)
    blank = {name: rng.random(size) < rng.choice([0, 0, 0.05]) for name in ("x", "k", "flag", "g")}
    held = data.astype({name: rng.choice(types) for name, types in TYPES.items()})
    for name, rows in blank.items():
        if rows.any():
            is_bare = isinstance(held[name].dtype, np.dtype) and held[name].dtype.kind in "biu"
            held[name] = (held[name].astype(object) if is_bare else held[name]).mask(rows)
    data["x"] = data["x"].mask(blank["x"])

    terms = []
    for shape in rng.choice(SHAPES, rng.integers(1, 4)):
        pool = NUMBERS + LABELS * 2
        terms.append(shape.format(*rng.choice(pool, shape.count("{}"))))
    arguments = {
        "weights": rng.choice([None, None, "w"]),
        "subset": rng.choice([None, None, "t > 2002", "pos < 2.5"]),
    }
    return data, blank, held.sample(frac=1, random_state=rng), terms, arguments


def by_hand(data, blank, regressors):
    """Lags as columns, through a join; and the rows in which some input is missing."""
    data, blank = data.copy(), dict(blank)
    cells = pd.MultiIndex.from_frame(data[["id", "t"]])

    def column(match):
        function, source, order = match[1], match[2], int(match[3] or 1)
        rows = cells.get_indexer(pd.MultiIndex.from_arrays([data["id"], data["t"] - order]))
        gone = blank.get(source, np.zeros(len(data), bool))
        name, earlier = f"{function}_{source}_{order + 9}", data[source].to_numpy()[rows]
        data[name] = earlier if function == "L" else data[source] - earlier
        blank[name] = (rows < 0) | gone[rows] | (gone & (function == "diff"))
        return name

    regressors = re.sub(r"\b(L|diff)\((\w+)(?:, (-?\d))?\)", column, regressors)
    return data, blank, regressors


def expected(data, blank, terms, effects, arguments):
    """The rows that can be used, with the effects' dummies and formulaic's columns."""
    data, blank, regressors = by_hand(data, blank, " + ".join(terms))
    for ours, theirs in FOR_FORMULAIC.items():
        regressors = regressors.replace(ours, theirs)
    names, lost = set(re.findall(r"\w+", regressors)), np.zeros(len(data), bool)
    # These two read an input only in the rows that choose it.
    rest = set(
        re.findall(r"\w+", re.sub(r"where\((\w+), x, z\)|x.where\((flag)", r"\1\2", regressors))
    )
    for name in blank.keys() & names & rest:
        lost |= blank[name]
    columns = formulaic.model_matrix(
        f"{int(effects != '0')} + {regressors}", data, na_action="ignore", context={}
    ).astype(float)
    lost |= ~np.isfinite(columns).all(axis=1) | ~data.eval(arguments["subset"] or "t > 0")
    dummies = formulaic.model_matrix(EFFECTS[effects], data, context={}).astype(float)
    return data[~lost], dummies[~lost], columns[~lost]


def least_squares(rows, design, weights):
    """The fitted values, the rank, and the coefficients by name."""
    root = np.sqrt(rows[weights].to_numpy()) if weights else np.ones(len(rows))
    scaled = design.to_numpy() * root[:, None]
    norms = np.linalg.norm(scaled, axis=0) + 1e-300
    solution, _, rank, _ = np.linalg.lstsq(scaled / norms, rows["y"] * root, rcond=1e-9)
    return design.to_numpy() @ (solution / norms), rank, pd.Series(solution / norms, design.columns)


def check(seed):
    """ "agrees", "warns and agrees" or "refused". Anything else raises."""
    rng = np.random.default_rng(seed)
    data, blank, held, terms, arguments = draw(rng)
    effects = rng.choice(list(EFFECTS))
    formula = f"y ~ {' + '.join(terms)} | {effects}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = ife.IFE.from_formula(formula, held, unit="id", time="t", **arguments)
            results = model.fit(debias=False)
        except ife.IFEError as error:
            assert re.search("by itself|is no power|too small", str(error)), (formula, error)
            return "refused"
        fitted = results.fittedvalues.sort_index()
        # Complete rows in NumPy's types, which need not be the fit's.
        whole = ~np.any(list(blank.values()), axis=0)
        new = data[whole & data.index.isin(fitted.index)][::3].astype({"k": float, "sic": float})
        predicted = None if "groupby" in formula else results.predict(new)
        foreign = [w for w in caught if not issubclass(w.category, ife.IFEWarning)]
        assert not foreign, (formula, foreign[0])
        outcome = "warns and agrees" if caught else "agrees"

        warnings.simplefilter("ignore")
        rows, dummies, columns = expected(data, blank, terms, effects, arguments)
    alone = results.dropped_rows[results.dropped_rows.str.contains("singleton|too few")].index
    rows, dummies, columns = (frame.drop(alone) for frame in (rows, dummies, columns))
    assert fitted.index.equals(rows.index), formula
    wanted, rank, params = least_squares(
        rows, pd.concat([dummies.add_prefix("_"), columns], axis=1), arguments["weights"]
    )
    np.testing.assert_allclose(fitted, wanted, atol=1e-6, err_msg=formula)
    assert len(results.params) == rank - least_squares(rows, dummies, None)[1], formula
    if predicted is not None:
        np.testing.assert_allclose(predicted, fitted[new.index], atol=1e-6, err_msg=formula)
    if set(results.params.index) == set(columns) - {"Intercept"}:
        np.testing.assert_allclose(
            results.params, params[results.params.index], 1e-5, 1e-7, err_msg=formula
        )
    return outcome


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            counts[check(seed)] += 1
        except Exception as error:
            counts["failed"] += 1
            print(seed, type(error).__name__, " ".join(str(error).split())[:400])
    print(dict(counts))
