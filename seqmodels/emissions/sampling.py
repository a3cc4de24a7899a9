"""Draws from tables of probabilities."""

import numpy as np


def draw_from_rows(table: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each of `rows` [T], a column drawn by that row's probabilities in `table`."""
    drawn = np.empty(len(rows), np.int64)
    for row, chances in enumerate(table.astype(float)):
        here = rows == row
        drawn[here] = rng.choice(len(chances), here.sum(), p=chances / chances.sum())
    return drawn
