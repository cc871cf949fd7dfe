"""Linear hypotheses from strings and matrices."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from statsmodels.stats.contrast import ContrastResults

from ife.analysis import inverted
from ife.errors import FormulaError, suggest, warn
from ife.estimators.shared.fit import AnyFit
from ife.inference import delta
from ife.inference.effective import combined_degrees
from ife.inputs.specification import Specification

NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def _pattern(name: str) -> str:
    """A name with any white space, with or without backticks, and `L(y)` for `L(y,1)`."""
    pieces = re.findall(r"\w+|[^\s`]", name)
    pattern = r"[\s`]*".join(map(re.escape, pieces))
    if re.fullmatch(r"L\(.*,1\)", name):
        head = r"[\s`]*".join(map(re.escape, pieces[:-3]))
        pattern = rf"{head}[\s`]*(?:,\s*1\s*)?\)"
    return pattern


def find_name(name: Any, names: Sequence[str]) -> int:
    """The position of a name that may be spelt with other white space."""
    if name in names:
        return list(names).index(name)
    for position, candidate in enumerate(names):
        if re.fullmatch(rf"[\s`]*{_pattern(candidate)}[\s`]*", str(name)):
            return position
    raise FormulaError(f"The model has no regressor {name!r}. {suggest(name, names)}")


def _with_plain_names(text: str, names: Sequence[str]) -> str:
    """The hypothesis with each coefficient's name replaced by `b<position>_`."""
    order = sorted(range(len(names)), key=lambda at: -len(names[at]))
    # A name that reads as a number, such as 2001, counts as a name only in backticks.
    quoted = [f"(?P<q{at}>`{re.escape(names[at])}`)" for at in order]
    bare = [
        rf"(?P<n{at}>(?<![\w.])`?(?:{re.escape(names[at])}|{_pattern(names[at])})`?(?![\w.(\[]))"
        for at in order
        if not re.fullmatch(NUMBER, names[at])
    ]
    pattern = "|".join([*quoted, *bare, NUMBER, r"(?P<unknown>[^\W\d][\w.]*(?:\([^)]*\))?|`.*?`)"])

    def replace(match: re.Match[str]) -> str:
        if match.lastgroup == "unknown":
            find_name(match[0], names)
        return f" b{match.lastgroup[1:]}_ " if match.lastgroup else match[0]

    return re.sub(pattern, replace, text)


def _aligned(matrix: Any, names: Sequence[str]) -> Any:
    """A Series or frame with text labels, as a matrix in the coefficients' order."""
    frame = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if not isinstance(frame, pd.DataFrame) or not all(isinstance(c, str) for c in frame.columns):
        return matrix
    aligned = np.zeros((len(frame), len(names)))
    aligned[:, [find_name(label, names) for label in frame.columns]] = frame.to_numpy(float)
    return aligned


def restrictions(hypothesis: Any, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q of Rβ = q, from text, a list of texts, a dictionary, a matrix or a pair (R, q)."""
    if not names:
        raise FormulaError("The model has no coefficients to test.")
    plain_names = [f"b{at}_" for at in range(len(names))]
    readable = hypothesis
    if isinstance(hypothesis, list | tuple) and all(isinstance(h, str) for h in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        hypothesis = _with_plain_names(hypothesis, names)
    elif isinstance(hypothesis, Mapping):
        hypothesis = {plain_names[find_name(name, names)]: q for name, q in hypothesis.items()}
    elif isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]):
        matrix = np.atleast_2d(_aligned(hypothesis[0], names))
        values = np.ravel(hypothesis[1])
        hypothesis = (matrix, np.repeat(values, len(matrix)) if len(values) == 1 else values)
    try:
        constraint = DesignInfo(plain_names).linear_constraint(_aligned(hypothesis, names))
    except (PatsyError, ValueError, TypeError, IndexError) as error:
        reason = getattr(error, "message", error)
        raise FormulaError(
            f"Cannot read the hypothesis {readable!r}: {reason}. Write linear restrictions such as "
            f"'{names[0]} = 0', or a matrix with {len(names)} columns. For nonlinear ones, use "
            "delta_method."
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def term_matrices(
    spec: Specification, skip_single: bool, combine: Sequence[str]
) -> dict[str, np.ndarray]:
    """For each term, and for all terms that contain each text in `combine`, the rows of I."""
    terms = [(column.term, *column.also) for column in spec.regressors]
    chosen = {
        label: np.array([label in own for own in terms]) for labels in terms for label in labels
    }
    chosen = {term: rows for term, rows in chosen.items() if not skip_single or rows.sum() > 1}
    for text in [combine] if isinstance(combine, str) else combine:
        chosen[text] = np.array([text in " ".join(labels) for labels in terms])
    return {name: np.eye(len(terms))[rows] for name, rows in chosen.items()}


def degrees_of(fit: AnyFit, matrix: np.ndarray) -> np.ndarray:
    """The degrees of freedom of each restriction's t test."""
    if fit.covariance.degrees is None:
        return np.full(len(matrix), fit.df_inference)
    return combined_degrees(matrix, fit.covariance.matrix, fit.covariance.degrees)


def on_own_degrees(found: ContrastResults, fit: AnyFit, matrix: np.ndarray) -> ContrastResults:
    """statsmodels' t tests, which know one number of degrees of freedom, with each row's own."""
    if fit.covariance.degrees is None or found.distribution != "t":
        return found
    df = degrees_of(fit, matrix).reshape(np.shape(found.pvalue))[()]
    found.df_denom, found.dist_args = df, (df,)
    found.pvalue = 2 * found.dist.sf(np.abs(found.tvalue).reshape(np.shape(df)), df)
    return found


def wald_test(
    fit: AnyFit,
    hypothesis: Any,
    cov_p: Any,
    invcov: Any,
    use_f: bool | None,
    df_constraints: int | None,
    scalar: bool,
) -> ContrastResults:
    matrix, values = restrictions(hypothesis, fit.spec.names)
    gaps = matrix @ fit.params - values
    covariance = matrix @ np.asarray(fit.covariance.matrix if cov_p is None else cov_p) @ matrix.T
    statistic, rank = delta.wald(gaps, covariance)
    if invcov is not None:
        statistic, rank = float(gaps @ invcov @ gaps), len(gaps)
    if not rank:
        raise FormulaError("The hypothesis restricts nothing that has a variance.")
    if rank < len(gaps):
        warn(f"Only {rank} of the {len(gaps)} restrictions are independent; those are tested.")
    if fit.curve is not None and cov_p is None and invcov is None:
        statistic = inverted.chi_squared(fit, matrix, values, rank)
    rank = df_constraints or rank
    shaped: Any = statistic if scalar else np.array([[statistic]])
    if fit.options.use_t if use_f is None else use_f:
        df = degrees_of(fit, matrix).min().item()
        return ContrastResults(F=shaped / rank, df_denom=df, df_num=rank)
    return ContrastResults(
        chi2=shaped, df_denom=rank, statistic=shaped, distribution="chi2", distargs=(rank,)
    )
