"""The record of one experiment."""

from dataclasses import dataclass, field
from typing import Any

from ife.simulation.designs import Design
from ife.simulation.measures import Measure


@dataclass(frozen=True)
class Cell:
    """One experiment.

    Attributes:
        labels: The columns that name it in a study's frame, and that `where` can query.
        published: The paper's figures for it, if any, as printed.
    """

    labels: dict[str, Any]
    design: Design
    measure: Measure
    draws: int = 1000
    published: dict[str, str] = field(default_factory=dict)
