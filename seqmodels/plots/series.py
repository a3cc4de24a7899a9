"""A plot of a time series, shaded by an HMM's most likely states."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from seqmodels.arrays.input.labels import Names
from seqmodels.arrays.input.observations import Observations
from seqmodels.arrays.output import decode_numbers
from seqmodels.base.errors import SeqmodelsError
from seqmodels.models.hmm.arrays import HMM
from seqmodels.plots.canvas import escape, get_axes, legend_beside, to_numpy

OPACITY = 0.25  # of the states' shading


def regimes(
    model: HMM,
    x: Any,
    ax: Axes | None = None,
    *,
    column: str | int | None = None,
    names: list[str] | None = None,
    regressors: Any = None,
    covariates: Any = None,
    times: Any = None,
    start_covariates: Any = None,
) -> Axes:
    """Plot one time series, with the background shaded by the states of its Viterbi path.

    Args:
        model: A fitted `HMM` or `ARHMM`.
        x: One sequence `[T]` or `[T, D]`. An increasing pandas index of numbers or dates is used as
            the time axis.
        ax: The Matplotlib axes to draw on. By default a new figure is created.
        column: The name or index of the one feature to draw. By default all are drawn.
        names: A name for each state, for the legend. By default states are numbered.
        regressors: The sequence's regressors, if the model was fitted with them.
        covariates: The sequence's transition covariates, if the model was fitted with them.
        times: In continuous time, the time of each row.
        start_covariates: The covariates of the initial state, if the model has any.

    Returns:
        The axes that were drawn on.
    """
    observed = Observations.of(
        model, x, None, None, regressors, covariates, times, start_covariates
    )
    if len(observed.data) != 1:
        raise SeqmodelsError(f"expected one sequence to plot, got {len(observed.data)}")
    if names is not None and len(names) != model.n_states:
        raise SeqmodelsError(f"expected {model.n_states} names of states, got {len(names)}")
    width = observed.data.frames.shape[1] - model.emission.n_regressors
    columns = list(observed.data.origin.display_names or range(width))
    if column is not None and column not in [*columns, *range(width)]:
        raise SeqmodelsError(f"expected a column among {columns}, got {column!r}")
    shown = [d for d in range(width) if column in (None, d, columns[d])]
    ax, states = get_axes(ax, 10, 3), to_numpy(observed.best_states())
    frames = decode_numbers(observed.data.frames, model.names.get("x", Names()).numeric_alphabets)
    values, index = to_numpy(frames), observed.data.origin.indexes[0]
    times = _time_axis(index, len(states))
    lines = [ax.plot(times, values[:, d], label=escape(columns[d]), lw=0.9)[0] for d in shown]
    for line, style in zip(lines, ("k", "0.4", "C3", "C4", "C5"), strict=False):
        line.set_color(style)
    # Each frame's shading extends halfway to its neighbours.
    edges = np.concatenate([times[:1], times[:-1] + np.diff(times) / 2, times[-1:]])
    changes = np.flatnonzero(np.diff(states, prepend=-2, append=-2))
    for state in range(model.n_states):
        runs = np.flatnonzero(states[changes[:-1]] == state)
        spans = ax.convert_xunits(np.concatenate([edges[changes[runs]], edges[changes[runs + 1]]]))
        begins, ends = np.split(np.asarray(spans, float), 2)
        ax.broken_barh(
            list(zip(begins, ends - begins, strict=True)), (0, 1),
            transform=ax.get_xaxis_transform(), facecolor=f"C{state}", alpha=OPACITY, linewidth=0,
        )  # fmt: skip
    titles = names or [f"state {state}" for state in range(model.n_states)]
    patches = [Patch(color=f"C{k}", alpha=OPACITY, label=escape(t)) for k, t in enumerate(titles)]
    handles = [*patches, *lines] if len(lines) > 1 else patches
    legend_beside(ax, handles)
    title = columns[shown[0]] if observed.data.origin.display_names else None
    ax.set_ylabel(escape(title) if title and len(lines) == 1 else "value")
    ax.set_xlabel(escape(getattr(index, "name", None) or ("frame" if index is None else "")))
    ax.margins(x=0)
    return ax


def _time_axis(index: Any, n_frames: int) -> np.ndarray:
    """Return x values for a plot: a pandas index of rising numbers or dates, else frame numbers."""
    if hasattr(index, "end_time"):  # a PeriodIndex
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    if index is None or index.dtype.kind not in "iufM" or not index.is_monotonic_increasing:
        return np.arange(n_frames, dtype=float)
    return index.to_numpy("datetime64[us]" if index.dtype.kind == "M" else float)
