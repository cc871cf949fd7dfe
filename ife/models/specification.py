"""Pickled bootstraps and jackknives name these classes here."""

from ife.inputs.specification import Column, Specification

__all__ = ["Column", "Specification"]
