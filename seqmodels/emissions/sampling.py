"""Sampling from categorical distributions."""

import numpy as np


def sample_categorical(table: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw T category indices, the t-th from row `rows[t]` of the probability matrix `table`."""
    drawn = np.empty(len(rows), np.int64)
    for row, weights in enumerate(table.astype(float)):
        selected = rows == row
        drawn[selected] = rng.choice(len(weights), selected.sum(), p=weights / weights.sum())
    return drawn
