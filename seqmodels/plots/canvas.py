"""Creation of Matplotlib axes and legends, and conversion of data and text for plotting."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes


def get_axes(ax: Axes | None, width: float = 8, height: float = 3) -> Axes:
    """Return `ax`, or if it is None the axes of a new figure of the given size in inches."""
    return stacked_axes(1, width, height)[0] if ax is None else ax


def stacked_axes(n_rows: int, width: float, height: float) -> list[Axes]:
    """Create a figure with `n_rows` axes in one column, each `height` inches high."""
    from matplotlib import pyplot  # pyplot selects a display, which training must not need

    return pyplot.subplots(n_rows, figsize=(width, n_rows * height), layout="constrained")[0].axes


def legend_beside(ax: Axes, handles: list[Any] | None = None) -> None:
    """Draw a legend to the right of the axes."""
    ax.legend(handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def to_numpy(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)


def escape(text: object) -> str:
    """Convert a value to a string with its dollar signs escaped, so Matplotlib shows them as is."""
    return str(text).replace("$", r"\$")
