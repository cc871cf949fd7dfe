"""However a panel is held, the estimates are those of the clean frame."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from support import DYNAMIC, ONE_FACTOR, assert_same_fit, fit, model, reference

import ife

DATA = reference("dynamic")
CLEAN = fit(DYNAMIC, DATA)


def with_empty_rows(data):
    blank = pd.DataFrame({"unit": [np.nan, 3, 777], "period": [np.nan, np.nan, 2]})
    return pd.concat([blank, data, blank.head(1)])


FRAMES = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "text index": lambda d: d.set_axis([f"row {at}" for at in d.index]),
    "two-level index": lambda d: d.set_index(["unit", "period"]),
    "index and columns": lambda d: d.set_index(["unit", "period"], drop=False),
    "unrelated two-level index": lambda d: pd.concat({"a": d[:500], "b": d[500:]}),
    "unused levels": lambda d: pd.concat([d, d.assign(unit=d["unit"] + 99)]).set_index(
        ["unit", "period"]
    )[: len(d)],
    "text units": lambda d: d.assign(unit="firm " + d["unit"].astype(str)),
    "mixed units": lambda d: d.assign(unit=[u if u % 2 else f"u{u}" for u in d["unit"]]),
    "tuple units": lambda d: d.assign(unit=[(u % 3, u) for u in d["unit"]]),
    "huge units": lambda d: d.assign(unit=d["unit"] + 2**60),
    "unused categories": lambda d: d.assign(
        unit=pd.Categorical(d["unit"], range(99, 0, -1)),
        period=pd.Categorical(d["period"], range(40)),
    ),
    "empty rows": with_empty_rows,
    "nullable": lambda d: with_empty_rows(d).convert_dtypes(),
    "arrow": lambda d: with_empty_rows(d).convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x1=[Decimal(str(x)) for x in d["x1"]]),
    "small integers": lambda d: d.astype({"unit": "uint8", "period": "uint8"}),
    "other columns": lambda d: d.assign(notes=None, L=1, C="a", log=np.nan),
    "polars": pl.from_pandas,
    "lazy polars": lambda d: pl.from_pandas(d).lazy(),
    "dictionary": lambda d: d.to_dict("list"),
}


@pytest.mark.filterwarnings("ignore:.*predictions are NaN")
@pytest.mark.parametrize("kind", FRAMES)
def test_kinds_of_frame(kind):
    data = FRAMES[kind](DATA)
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    results = ife.IFE.from_formula(DYNAMIC, data).fit()
    assert_same_fit(results, CLEAN)
    assert_allclose(np.sort(results.predict(data).dropna()), np.sort(CLEAN.fittedvalues), atol=1e-6)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)
        assert results.nobs + results.dropped.sum() == len(data)


REFUSED_FRAMES = {
    r"no column 'x1'. Did you mean 'X1'": DATA.rename(columns={"x1": "X1"}),
    r"several columns named 'x1'": pd.concat([DATA, DATA["x1"]], axis=1),
    r"must be a pandas or polars DataFrame, not str": "panel.csv",
}


@pytest.mark.parametrize("message", REFUSED_FRAMES)
def test_refused_frames(message):
    with pytest.raises(ife.IFEError, match=message):
        model(ONE_FACTOR, REFUSED_FRAMES[message])
