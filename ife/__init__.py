"""Panel regression with interactive fixed effects."""

from ife import algorithms, datasets, simulation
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
