"""What every plot starts from."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes


def axes(ax: Axes | None, width: float = 8, height: float = 3) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # chooses a display, which a training run must not

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def stacked(n_rows: int, width: float, height: float) -> list[Axes]:
    """The rows of a new figure, each of that `height`."""
    from matplotlib import pyplot

    return list(pyplot.subplots(n_rows, figsize=(width, n_rows * height), layout="constrained")[1])


def legend_beside(ax: Axes, handles: list[Any] | None = None) -> None:
    ax.legend(handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def array(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)


def plain(text: object) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")
