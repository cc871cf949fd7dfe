"""A doubt about a fit, and the doubts that several estimators raise."""

from dataclasses import dataclass

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ife.errors import IFEWarning, warn

NOT_CONVERGED = "not_converged"


@dataclass(frozen=True)
class Note:
    """A reason for care, with its remedy.

    Attributes:
        code: Its kind, which scripts test for. troubleshooting.md lists them; none may change.
        warns: Whether `fit` also warns of it.
    """

    code: str
    text: str
    warns: bool = False

    @property
    def is_limit(self) -> bool:
        return self.code == NOT_CONVERGED

    def warn(self, prefix: str = "") -> None:
        if self.warns:
            warn(prefix + self.text, ConvergenceWarning if self.is_limit else IFEWarning)


def warning(code: str, text: str) -> Note:
    return Note(code, text, warns=True)


def limit(text: str) -> Note:
    """For a loop that reached its limit."""
    return warning(NOT_CONVERGED, text)


def count_at_bound(rule: str, count: int, bound: int, see: str) -> Note:
    choice = f"its upper bound, {bound}"
    if count < bound:
        choice = f"R = {count}, but gains still beat the noise beyond {choice}"
    text = (
        f"{rule} chose {choice}. There may be more factors, or errors that "
        f"look like factors. See {see}."
    )
    return warning("count_at_bound", text)


def of_projection(warns: bool) -> Note:
    text = (
        "The outcome is ahead of the regressors, as in a local projection. Its error then holds "
        "later shocks, and beside unit effects that causes a bias which this fit does not remove. "
        'IFE does, with a lag of the outcome among the regressors and procedure="robust". Or fit '
        "the one-step model, and take its impulse_response()."
    )
    return Note("local_projection", text, warns)


def if_exact(ssr: float, within_ss: float) -> list[Note]:
    if ssr <= 1e-14 * within_ss:
        return [
            warning("exact_fit", "The fit is exact, so standard errors and tests mean nothing.")
        ]
    return []
