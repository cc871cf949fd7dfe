"""Panel regression with interactive fixed effects."""

import importlib
from typing import Any

from ife import algorithms, datasets
from ife._version import __version__
from ife.errors import IFEError, IFEWarning
from ife.models.cce import CCE
from ife.models.counterfactual import IFECT
from ife.models.glm import IFEGLM
from ife.models.iv import IFEIV
from ife.models.linear import IFE
from ife.models.tables import table

__all__ = [
    "CCE",
    "IFE",
    "IFECT",
    "IFEGLM",
    "IFEIV",
    "IFEError",
    "IFEWarning",
    "__version__",
    "algorithms",
    "datasets",
    "simulation",
    "table",
]


def __getattr__(name: str) -> Any:
    """The simulation studies load statsmodels.api, so they wait until they are used."""
    if name == "simulation":
        return importlib.import_module("ife.simulation")
    raise AttributeError(f"module 'ife' has no attribute {name!r}")
