"""The public path of the record that `select_factors` returns."""

from ife.analysis.selection import FactorSelection

__all__ = ["FactorSelection"]
