"""The user's data, whatever holds it, as named columns. It is never changed."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import DataError, OptionError, suggest, warn


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if hasattr(data, "collect"):  # a lazy polars frame
        data = data.collect()
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars without pyarrow
            data = data.to_dict(as_series=False)
    if isinstance(data, pd.Series) or (
        isinstance(data, Mapping) and not any(map(np.ndim, data.values()))
    ):
        return pd.DataFrame([data])  # a single row
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise DataError(
        f"The data must be a pandas or polars DataFrame, not {type(data).__name__}. "
        "For arrays, call the model class itself: IFE(endog, exog, unit, time)."
    )


def _same(first: pd.Series, second: pd.Series) -> bool:
    one, other = (pd.factorize(pd.concat([first, second]).astype(object))[0]).reshape(2, -1)
    return bool((one == other).all())


def _is_rearranged(column: pd.Series, aligned: pd.Series, whole: pd.Series) -> bool:
    """Whether a Series holds the values of the column of its name, but in other rows."""
    if not column.dropna().isin(whole).all() or column.nunique() < 2:
        return False
    if len(whole) == len(column):
        counts = [dict(values.value_counts()) for values in (column, whole)]
        if counts[0] != counts[1]:
            return False
    pairs = pd.DataFrame({"own": pd.factorize(column)[0], "given": pd.factorize(aligned)[0]})
    is_recoded = pairs["own"].equals(pairs["given"]) and column.nunique() == 2  # as by 1 − flag
    return not is_recoded


class Table(Mapping[str, pd.Series]):
    """Columns and named index levels, each as a Series on a RangeIndex.

    The levels of a two-level index that has no names are called "unit" and "time".

    Args:
        labelled: Whether the frame's index is the user's. Arrays and polars frames have none.
    """

    def __init__(self, data: Any, labelled: bool = True) -> None:
        self.frame = as_frame(data)
        is_made_up = not isinstance(data, pd.DataFrame) and isinstance(
            self.frame.index, pd.RangeIndex
        )
        self.labelled = labelled and not is_made_up
        self.n_rows = len(self.frame)
        index = self.frame.index
        self._columns: dict[str, list[int]] = {}
        for position, name in enumerate(self.frame.columns):
            self._columns.setdefault(str(name), []).append(position)
        self.levels = [None if name is None else str(name) for name in index.names]
        if self.levels == [None, None] and not {"unit", "time"} & self._columns.keys():
            self.levels = ["unit", "time"]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._columns, *filter(None, self.levels)]))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return name in self._columns or (name is not None and name in self.levels)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self:
            raise DataError(f"The data have no column {name!r}. {suggest(name, self)}")
        if name not in self._columns:
            return pd.Series(self.frame.index.get_level_values(self.levels.index(name)))
        if len(self._columns[name]) > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename or drop one.")
        column = self.frame.iloc[:, self._columns[name][0]]
        return pd.Series(column.array, dtype=column.dtype, name=name, copy=False)

    def label(self, row: int | np.integer) -> str:
        """How the user would find a row."""
        return repr(self.frame.index[row : row + 1].tolist()[0])

    def _aligned(self, values: pd.Series, option: str) -> pd.Series:
        """The Series in the order of the rows, unless its labels seem to be another frame's."""
        index = self.frame.index
        remedy = "Pass a column name, or an array in the order of the rows."
        if values.index.equals(index):
            aligned = values
        elif values.index.is_unique and index.isin(values.index).all():
            aligned = values.reindex(index)
        else:
            raise OptionError(
                f"`{option}` is a Series whose index does not match the data's. {remedy}"
            )
        name = str(values.name)
        if name in self and len(self._columns.get(name, ())) < 2:
            if _same(self[name], aligned):
                return aligned
            if _is_rearranged(self[name], aligned, values):
                raise OptionError(
                    f"`{option}` is a Series with the values of the column {name!r} in other rows, "
                    f"so it seems to come from another frame, or from before a sort. {remedy}"
                )
        # Row numbers start afresh after reset_index() or a merge, and then match by accident.
        if len(values) > self.n_rows > 0 and index.dtype.kind in "iu" and index.name is None:
            problem = (
                f"`{option}` is a Series of {len(values):,} rows, but the data have "
                f"{self.n_rows:,}. If it comes from before a filter and reset_index() or a merge, "
                f"the same row numbers are other rows. {remedy}"
            )
            if index.min() in (0, 1) and index.max() - index.min() == self.n_rows - 1:
                raise OptionError(problem)
            if index.max() < min(0.9 * len(values), 2 * self.n_rows):
                warn(problem)
        return aligned

    def resolve(self, values: Any, option: str) -> pd.Series:
        """A column's name, a Series on the frame's index, or one value per row."""
        if isinstance(values, str):
            return self[values]
        if isinstance(values, pd.Series) and self.labelled:
            values = self._aligned(values, option)
        if np.shape(values) != (self.n_rows,):
            raise OptionError(
                f"`{option}` has shape {np.shape(values)}, but the data have {self.n_rows} rows. "
                "Pass a column name, or one value per row."
            )
        return pd.Series(values).reset_index(drop=True)

    def chosen_rows(self, subset: Any, context: Mapping[str, Any]) -> np.ndarray:
        """A mask from booleans, from index labels, or from a query such as "year > 1980"."""
        if isinstance(subset, str):
            try:
                subset = self.frame.eval(subset, local_dict=dict(context))
            except Exception as error:
                raise OptionError(
                    f"Cannot evaluate subset={subset!r}: {error}. Pass a boolean Series instead."
                ) from error
        values = pd.Series(list(subset) if isinstance(subset, pd.MultiIndex | set) else subset)
        if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
            flags = self.resolve(subset, "subset").astype("boolean")
            return flags.to_numpy(bool, na_value=False)
        if not (
            not isinstance(subset, slice)
            and values.is_unique
            and values.isin(self.frame.index).all()
        ):
            raise OptionError(
                "`subset` must be booleans, one per row, or distinct labels from the data's "
                "index. For a column of 0 and 1, pass `column == 1`."
            )
        return self.frame.index.isin(values)
