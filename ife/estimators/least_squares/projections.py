"""Where the recursive correction of a local projection cannot be trusted."""

from collections.abc import Iterator

from ife.errors import listing
from ife.estimators.shared.note import Note, warning
from ife.inference.recursive import Recursive
from ife.inputs.specification import Specification

# The level of the test for missing lags; and Staiger and Stock's rule of thumb for a first stage.
TOO_FEW_LAGS, WEAK = 0.01, 10.0


def notes_on(found: Recursive, spec: Specification) -> Iterator[Note]:
    if found.enough_lags < TOO_FEW_LAGS:
        yield warning(
            "projection_lags",
            f"The regressors of the period before predict the error (p = {found.enough_lags:.1g}), "
            "which biases the recursive correction. Add further lags of the outcome and the "
            "regressors.",
        )
    # The outcome's lags are controls, and tests of the others hold even near a unit root.
    weak = [
        column.name
        for column, strength in zip(spec.regressors, found.strengths, strict=False)
        if column.feedback != "outcome" and not strength >= WEAK
    ]
    if weak:
        yield warning(
            "projection_weak",
            f"The recursive correction needs regressors that return to their unit's level, and "
            f"{listing(weak)} hardly does, so its estimate and its test mean little. Project on "
            "its change, fit the one-step model and take its impulse_response(), or use IFECT for "
            "a treatment that stays on.",
        )
