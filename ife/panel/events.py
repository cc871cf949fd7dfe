"""Where spells of treatment begin."""

import numpy as np


def nearest_onsets(units: np.ndarray, positions: np.ndarray, is_on: np.ndarray) -> np.ndarray:
    """For each row, the row in which its spell began, or else in which the next begins; or −1.

    A spell begins where a unit is seen on, and was off when it was last seen. So a spell that is
    under way at the unit's first row has no onset.
    """
    order = np.lexsort((positions, units))
    units, is_on, size = units[order], is_on[order], len(order)
    is_first = np.append(True, units[1:] != units[:-1])
    starts_run = is_first | np.append(True, is_on[1:] != is_on[:-1])
    starts, runs = np.append(np.flatnonzero(starts_run), size), np.cumsum(starts_run) - 1
    onsets = starts[np.where(is_on, runs, runs + 1)]
    rows = np.empty(size, dtype=int)
    rows[order] = np.where(np.append(is_first, True)[onsets], -1, np.append(order, -1)[onsets])
    return rows
