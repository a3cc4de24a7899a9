"""A time series under an HMM's regimes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from seqmodels.arrays.input.observations import Observations
from seqmodels.base.errors import SeqmodelsError
from seqmodels.models.hmm.arrays import HMM
from seqmodels.plots.canvas import array, axes, legend_beside, plain

SHADE = 0.25


def regimes(
    model: HMM,
    x: Any,
    ax: Axes | None = None,
    *,
    column: str | int | None = None,
    names: list[str] | None = None,
    regressors: Any = None,
    covariates: Any = None,
) -> Axes:
    """One sequence, or one `column` of it, shaded by its likeliest states, which have `names`."""
    seen = Observations.of(model, x, None, None, regressors, covariates)
    if len(seen.data) != 1:
        raise SeqmodelsError(f"expected one sequence to plot, got {len(seen.data)}")
    if names is not None and len(names) != model.n_states:
        raise SeqmodelsError(f"expected {model.n_states} names of states, got {len(names)}")
    width = seen.data.frames.shape[1] - model.emission.n_regressors
    columns = list(seen.data.origin.titles or range(width))
    if column is not None and column not in [*columns, *range(width)]:
        raise SeqmodelsError(f"expected a column among {columns}, got {column!r}")
    shown = [d for d in range(width) if column in (None, d, columns[d])]
    ax, states, index = axes(ax, 10, 3), array(seen.best_states()), seen.data.origin.indexes[0]
    times = _times(index, len(states))
    lines = [
        ax.plot(times, array(seen.data.frames[:, d]), label=plain(columns[d]), linewidth=0.9)[0]
        for d in shown
    ]
    for line, style in zip(lines, ("k", "0.4", "C3", "C4", "C5"), strict=False):
        line.set_color(style)
    # Each frame's shade reaches half way to its neighbours.
    edges = np.concatenate([times[:1], times[:-1] + np.diff(times) / 2, times[-1:]])
    changes = np.flatnonzero(np.diff(states, prepend=-2, append=-2))
    for state in range(model.n_states):
        own = np.flatnonzero(states[changes[:-1]] == state)
        spans = ax.convert_xunits(np.concatenate([edges[changes[own]], edges[changes[own + 1]]]))
        begins, ends = np.split(np.asarray(spans, float), 2)
        ax.broken_barh(
            list(zip(begins, ends - begins, strict=True)), (0, 1),
            transform=ax.get_xaxis_transform(), facecolor=f"C{state}", alpha=SHADE, linewidth=0,
        )  # fmt: skip
    titles = names or [f"state {state}" for state in range(model.n_states)]
    patches = [Patch(color=f"C{k}", alpha=SHADE, label=plain(t)) for k, t in enumerate(titles)]
    handles = [*patches, *lines] if len(lines) > 1 else patches
    legend_beside(ax, handles)
    title = columns[shown[0]] if seen.data.origin.titles else None
    ax.set_ylabel(plain(title) if title and len(lines) == 1 else "value")
    ax.set_xlabel(plain(getattr(index, "name", None) or ("frame" if index is None else "")))
    ax.margins(x=0)
    return ax


def _times(index: Any, n_frames: int) -> np.ndarray:
    """The index as numbers or dates, if it is either and rises; otherwise the frames' numbers."""
    if hasattr(index, "end_time"):  # periods
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    if index is None or index.dtype.kind not in "iufM" or not index.is_monotonic_increasing:
        return np.arange(n_frames, dtype=float)
    return index.to_numpy("datetime64[us]" if index.dtype.kind == "M" else float)
