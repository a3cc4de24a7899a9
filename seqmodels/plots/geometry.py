"""Plots of one sequence under a model.

They show DTW paths, the arc lengths of a Markov process on curves, paths through a continuity map
(MALCOM), and the feature trajectories that an HMM generates.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.features.clips import Audio
from seqmodels.graphs.acceptor import GARBAGE
from seqmodels.models.ar_hmm.trajectories import generate
from seqmodels.models.dtw import pairwise as dtw
from seqmodels.models.dtw.emission import TemplateDistances
from seqmodels.models.malcom.arrays import MALCOM
from seqmodels.models.malcom.emission import PathPosteriors
from seqmodels.models.mpc.arrays import MPC
from seqmodels.models.mpc.emission import ArcLengths
from seqmodels.ops.graph import NONE
from seqmodels.plots.canvas import escape, get_axes, legend_beside, to_numpy
from seqmodels.recogniser.recogniser import Recogniser


class _AlignedClip:
    """A clip's frames, scores and forced alignment under a recogniser.

    Attributes:
        text: The transcript that was aligned.
        frames: The input of the emission `[T, D]`.
        scores: The frame scores `[T, U]`.
        columns: The score column (pdf-id) of the best path at each frame `[T]`.
        unit_starts: The name of each unit on the path except silence, by its first frame.
    """

    @torch.no_grad()
    def __init__(self, recogniser: Recogniser, audio: Audio, text: str | None, rate: int | None):
        """Align audio to `text`, or to the recognised words if `text` is None."""
        model, speech = recogniser.model, recogniser.one_clip(audio, rate)
        text = recogniser.recognise(speech)[0].text if text is None else text
        frames, lengths = model.encode(*speech.features([0], model.front_end))
        scores, graph = model.emit(frames, lengths), recogniser.transcript_graph(text)
        arcs = to_numpy(model.best_path(scores, graph, 1 / recogniser.weights.lm_weight).arcs[0])
        if arcs[0] == NONE:
            raise SeqmodelsError(f'the clip is too short for "{text}"')
        units, names = model.topology.read_labels(graph.label[arcs])[0], model.topology.units
        self.unit_starts = {int(t): names[units[t]] for t in np.flatnonzero(units >= GARBAGE)}
        self.text, self.frames = text, frames[0]
        self.scores, self.columns = to_numpy(scores.values[0]), graph.column[arcs]

    def label_units(self, ax: Axes) -> None:
        """Make the x axis count frames, and write each phone or word above its first frame."""
        names = list(map(escape, self.unit_starts.values()))
        ax.secondary_xaxis("top").set_xticks(list(self.unit_starts), names, ha="left")
        ax.set(xlabel="frame", xlim=(0, max(1, len(self.columns) - 1)))


def _checked_emission(recogniser: Recogniser, kind: type, name: str) -> Any:
    """Return the recogniser's emission model if it is a `kind`, or ask for `model=<name>`."""
    if not isinstance(recogniser.model.emission, kind):
        raise SeqmodelsError(f"this plot needs a recogniser trained with model={name}")
    return recogniser.model.emission


def dtw_path(
    x: Any,
    y: Any,
    ax: Axes | None = None,
    *,
    text: str | None = None,
    sample_rate: int | None = None,
    **warping: Any,
) -> Axes:
    """Plot the best DTW path over the matrix of distances between frames.

    For two sequences the matrix shows Euclidean distances, whichever distance the path uses.

    Args:
        x: One sequence `[T]` or `[T, D]`, or a recogniser trained with `model=dtw`.
        y: Another sequence. If `x` is a recogniser, it is audio (a path or samples), which is
            warped to the templates on its best path.
        ax: The Matplotlib axes to draw on. By default a new figure is created.
        text: The transcript of the audio. By default the recognised words are used.
        sample_rate: The sample rate in Hz, if the audio is an array of samples.
        **warping: For two sequences, the `distance`, `steps`, `penalty` and `band` of
            `seqmodels.dtw_path`.

    Returns:
        The axes that were drawn on.
    """
    from scipy.spatial.distance import cdist

    if isinstance(x, Recogniser):
        if warping:
            raise SeqmodelsError(f"a recogniser sets the warping; omit {format_list([*warping])}")
        return _plot_template_warp(x, y, ax, text, sample_rate)
    ax, path = get_axes(ax, 5, 4), to_numpy(dtw.dtw_path(x, y, **warping))
    distances = cdist(*(to_numpy(side).reshape(len(side), -1) for side in (y, x)))
    _show_distances(ax, distances)
    ax.plot(*path.T, color="white", linewidth=2)
    ax.set(xlabel="frame of x", ylabel="frame of y")
    return ax


def _show_distances(ax: Axes, distances: np.ndarray) -> None:
    image = ax.imshow(distances, "viridis", aspect="auto", origin="lower")
    ax.figure.colorbar(image, ax=ax, label="distance")


def _plot_template_warp(
    recogniser: Recogniser, audio: Audio, ax: Axes | None, text: str | None, sample_rate: int | None
) -> Axes:
    """Plot a DTW recogniser's best path over the distances between a clip and its templates."""
    spread = float(_checked_emission(recogniser, TemplateDistances, "dtw").spread)
    clip, ax = _AlignedClip(recogniser, audio, text, sample_rate), get_axes(ax, 5, 4)
    shown, path = list[int](), np.full(len(clip.columns), np.nan)
    for frames in np.split(np.arange(len(path)), list(clip.unit_starts))[1:]:
        frames = frames[clip.columns[frames] > 0]  # drop the silence after the unit
        columns = clip.columns[frames]
        path[frames] = len(shown) + columns - columns.min(initial=len(clip.scores.T))
        shown += range(columns.min(), columns.max() + 1) if len(columns) else []
    _show_distances(ax, -spread * clip.scores[:, shown or [0]].T)
    ax.plot(path, color="white", linewidth=2)
    ax.set(ylabel="frame of the templates")
    clip.label_units(ax)
    return ax


def arc_lengths(
    model: MPC | Recogniser,
    x: Any,
    ax: Axes | None = None,
    *,
    text: str | None = None,
    sample_rate: int | None = None,
) -> Axes:
    """Plot each frame's arc length under a Markov process on curves (MPC; Saul and Rahim, 1999).

    An arc length is the distance that the features move in one frame, in a state's own metric.

    For an `MPC`, each state has a curve, and the background shows the best segmentation. A
    recogniser has too many states for that, so the best path's curve is drawn over the range of all
    states.

    Args:
        model: A fitted `MPC`, or a recogniser trained with `model=mpc`.
        x: One sequence `[T, D]`, or for a recogniser audio (a path or samples).
        ax: The Matplotlib axes to draw on. By default a new figure is created.
        text: The transcript of the audio. By default the recognised words are used.
        sample_rate: The sample rate in Hz, if the audio is an array of samples.

    Returns:
        The axes that were drawn on.
    """
    if isinstance(model, Recogniser):
        rates = to_numpy(_checked_emission(model, ArcLengths, "mpc").log_rates.exp())
        clip, ax = _AlignedClip(model, x, text, sample_rate), get_axes(ax)
        lengths, frames = -clip.scores / rates, np.arange(len(clip.columns))
        ax.fill_between(frames, lengths.min(1), lengths.max(1), color="0.85", label="all states")
        ax.plot(frames, lengths[frames, clip.columns], label="best path")
        legend_beside(ax)
        ax.set(ylabel="arc length", yscale="log")
        clip.label_units(ax)
        return ax
    ax, lengths, states = get_axes(ax), to_numpy(model.arc_lengths(x)), to_numpy(model.viterbi(x))
    frames = np.arange(len(lengths))
    for state, curve in enumerate(lengths.T):
        ax.plot(frames, curve, f"C{state}", label=f"state {state}")
        style = {"transform": ax.get_xaxis_transform(), "step": "mid", "linewidth": 0}
        ax.fill_between(frames, states == state, color=f"C{state}", alpha=0.15, **style)  # type: ignore[arg-type]
    ax.set_yscale("symlog", linthresh=max(float(np.median(lengths)) / 10, 1e-3))
    legend_beside(ax)
    ax.set(xlabel="frame (shaded by the best state)", ylabel="arc length", xlim=(0, frames[-1]))
    return ax


def continuity_map(
    model: MALCOM | Recogniser, x: Any, ax: Axes | None = None, *, sample_rate: int | None = None
) -> Axes:
    """Plot a sequence's smooth path through a continuity map (Hogden's MALCOM).

    The map is a latent space with one Gaussian for each vector-quantisation code. The path and the
    means of the first codebook are projected onto the first two principal axes of those means.

    Args:
        model: A fitted `MALCOM`, or a recogniser trained with `model=malcom`.
        x: One sequence, or for a recogniser audio (a path or samples).
        ax: The Matplotlib axes to draw on. By default a new figure is created.
        sample_rate: The sample rate in Hz, if the audio is an array of samples.

    Returns:
        The axes that were drawn on.
    """
    if isinstance(model, Recogniser):
        owner = _checked_emission(model, PathPosteriors, "malcom")
        frames = _AlignedClip(model, x, None, sample_rate).frames
        path = to_numpy(owner.positions(frames[None], torch.tensor([len(frames)]))[0])
    else:
        owner, path = model, to_numpy(model.transform(x))
    ax, means = get_axes(ax, 5, 4), to_numpy(owner.map.streams[0].means)
    plane = np.linalg.svd(means - means.mean(0))[2][:2].T
    plane = np.pad(plane, ((0, 0), (0, 2 - plane.shape[1])))  # the map may have one dimension
    codes, path = means @ plane, path @ plane
    ax.scatter(*codes.T, color="0.6", marker="x", label="codes")
    ax.plot(*path.T, color="0.2", linewidth=0.8, label="path")
    dots = ax.scatter(path[:, 0], path[:, 1], c=np.arange(len(path)), s=10, zorder=3)
    ax.figure.colorbar(dots, ax=ax, label="frame")
    ax.legend(frameon=False)
    ax.set(xlabel="first direction", ylabel="second direction")
    return ax


def trajectories(
    recogniser: Recogniser,
    audio: Audio,
    text: str | None = None,
    sample_rate: int | None = None,
    ax: Axes | None = None,
    features: Sequence[int] = (0, 1, 2),
) -> Axes:
    """Plot a clip's features beside those that the model generates with the same state timing.

    Args:
        recogniser: An HMM or AR-HMM recogniser.
        audio: The path of a recording, or its samples.
        text: The transcript. By default the recognised words are used.
        sample_rate: The sample rate in Hz, if the audio is an array of samples.
        ax: The Matplotlib axes to draw on. By default a new figure is created.
        features: The indices of the features to draw. Default (0, 1, 2).

    Returns:
        The axes that were drawn on.
    """
    clip = _AlignedClip(recogniser, audio, text, sample_rate)
    expected, ax = to_numpy(generate(recogniser, clip.text, clip.frames)), get_axes(ax)
    for index, feature in enumerate(features):
        ax.plot(to_numpy(clip.frames[:, feature]), f"C{index}", alpha=0.4, linewidth=1)
        ax.plot(expected[:, feature], f"C{index}", linewidth=2, label=f"feature {feature}")
    legend_beside(ax)
    ax.set(ylabel="spoken (faint) and generated")
    clip.label_units(ax)
    return ax
