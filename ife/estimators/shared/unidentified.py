"""What a fit says of coefficients that its factors leave unidentified."""

from collections.abc import Sequence

import numpy as np

from ife.errors import listing, warn
from ife.estimators.shared.fit import AnyFit
from ife.estimators.shared.note import Note, warning
from ife.inference.absorption import Absorption
from ife.inputs.specification import Specification


def lost_terms(absorption: Absorption, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(np.compress(absorption.lost[: len(names)], names).tolist())


def warnings_of(lost: Sequence[str], spec: Specification) -> list[Note]:
    if not lost:
        return []
    text = (
        f"The coefficients of {listing(lost)} are not identified: the factors absorb a "
        "combination of these terms, so the estimates are arbitrary, and their standard errors "
        "are set far above them. For an event study use IFECT's event_study(), or factors(0). "
        f"Absorb mere controls, as in `| {spec.unit} + group^{spec.time}`."
    )
    return [warning("unidentified", text)]


def caution(fit: AnyFit, what: str) -> list[str]:
    """Warn where something is derived from such coefficients, and return the same as a note."""
    if not fit.unidentified:
        return []
    message = (
        f"The coefficients of {listing(fit.unidentified)} are not identified, so {what} that rest "
        "on them mean nothing. See the fit's notes for what to use."
    )
    warn(message)
    return [message]
