"""The democracy panel, a simulated panel like it, and one with a staggered treatment."""

from ife.datasets.democracy import load_democracy
from ife.datasets.simulated import simulate_panel
from ife.datasets.treated import simulate_treatment

__all__ = ["load_democracy", "simulate_panel", "simulate_treatment"]
