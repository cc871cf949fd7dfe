"""Leaving out a named reference level that only the additive effects or the data make redundant.

In `treated:C(year, Treatment(2012))`, the dummies add up to `treated`, which unit effects absorb.
Left to the check for collinearity, the last year would go, and become the reference.
"""

from dataclasses import replace

from ife.errors import listing, warn
from ife.inputs.prepared import Prepared
from ife.inputs.specification import Specification
from ife.panel.sample import Sample


def _with_columns(
    spec: Specification, sample: Sample, positions: list[int]
) -> tuple[Specification, Sample]:
    return (
        replace(spec, columns=tuple(spec.columns[at] for at in positions)),
        replace(sample, values=sample.values[[0, *(at + 1 for at in positions)]]),
    )


def without_references(
    spec: Specification, sample: Sample, references: list[int]
) -> tuple[Specification, Sample]:
    """The model less those of the columns at `references` that the rest of it spans."""
    every = range(len(spec.columns))
    last = sorted(every, key=lambda at: at in references)
    needed = Prepared(*_with_columns(replace(spec, n_factors=0), sample, last)).spec.columns
    kept = [at for at in every if at not in references or spec.columns[at] in needed]
    if names := [spec.columns[at].name for at in kept if at in references]:
        warn(
            f"The reference level keeps a coefficient of its own, in {listing(names, 3)}, because "
            "nothing else in the model stands for it. For differences from that level, add the "
            "main effect: x + x:C(g, …) for x:C(g, …), or the additive effect `1` for C(g, …)."
        )
    return _with_columns(spec, sample, kept)
