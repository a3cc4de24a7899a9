"""Pictures of warps, arc lengths, continuity maps and trajectories. Each takes one sequence.

With a recogniser for the model, the sequence is audio. It is taken to say `text`, or else what is
recognised.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.features.clips import Audio
from seqmodels.graphs.acceptor import GARBAGE
from seqmodels.models.ar_hmm.trajectories import generate
from seqmodels.models.dtw import arrays as dtw
from seqmodels.models.dtw.emission import TemplateDistances
from seqmodels.models.malcom.arrays import MALCOM
from seqmodels.models.malcom.emission import PathPosteriors
from seqmodels.models.mpc.arrays import MPC
from seqmodels.models.mpc.emission import ArcLengths
from seqmodels.ops.graph import NONE
from seqmodels.plots.canvas import array, axes, legend_beside, plain
from seqmodels.recogniser.recogniser import Recogniser


class _AlignedClip(NamedTuple):
    """A clip as a recogniser takes it, with its best path."""

    text: str
    frames: Tensor  # [T,D], as the emission sees them
    scores: np.ndarray  # [T,U]
    columns: np.ndarray  # [T]
    beginnings: dict[int, str]  # the units of the words, by their first frames

    @classmethod
    @torch.no_grad()
    def of(
        cls, recogniser: Recogniser, audio: Audio, text: str | None, rate: int | None
    ) -> "_AlignedClip":
        model, speech = recogniser.model, recogniser.one_clip(audio, rate)
        text = recogniser.recognise(speech)[0].text if text is None else text
        frames, lengths = model.encode(*speech.features([0], model.front_end))
        scores, graph = model.emit(frames, lengths), recogniser.transcript_graph(text)
        arcs = array(model.best_path(scores, graph, 1 / recogniser.weights.lm_weight).arcs[0])
        if arcs[0] == NONE:
            raise SeqmodelsError(f'the clip is too short for "{text}"')
        units, names = model.topology.read_labels(graph.label[arcs])[0], model.topology.units
        beginnings = {int(t): names[units[t]] for t in np.flatnonzero(units >= GARBAGE)}
        return cls(text, frames[0], array(scores.values[0]), graph.column[arcs], beginnings)

    def name_units(self, ax: Axes) -> None:
        names = list(map(plain, self.beginnings.values()))
        ax.secondary_xaxis("top").set_xticks(list(self.beginnings), names, ha="left")
        ax.set(xlabel="frame", xlim=(0, max(1, len(self.columns) - 1)))


def _emission(recogniser: Recogniser, kind: type, name: str) -> Any:
    if not isinstance(recogniser.model.emission, kind):
        raise SeqmodelsError(f"this picture needs a recogniser trained with model={name}")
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
    """The best warp over the Euclidean distances of the frames.

    `warping` is the `distance`, `steps`, `penalty` and `band` of `seqmodels.dtw_path`. For a
    recogniser `x` and audio `y`, the warp is to the templates that it chooses.
    """
    from scipy.spatial.distance import cdist

    if isinstance(x, Recogniser):
        if warping:
            raise SeqmodelsError(
                f"a recogniser has its own warping; leave out {format_list([*warping])}"
            )
        return _warp_to_templates(x, y, ax, text, sample_rate)
    ax, path = axes(ax, 5, 4), array(dtw.dtw_path(x, y, **warping))
    distances = cdist(*(array(side).reshape(len(side), -1) for side in (y, x)))
    _show_distances(ax, distances)
    ax.plot(*path.T, color="white", linewidth=2)
    ax.set(xlabel="frame of x", ylabel="frame of y")
    return ax


def _show_distances(ax: Axes, distances: np.ndarray) -> None:
    image = ax.imshow(distances, "viridis", aspect="auto", origin="lower")
    ax.figure.colorbar(image, ax=ax, label="distance")


def _warp_to_templates(
    recogniser: Recogniser, audio: Audio, ax: Axes | None, text: str | None, sample_rate: int | None
) -> Axes:
    spread = float(_emission(recogniser, TemplateDistances, "dtw").spread)
    clip, ax = _AlignedClip.of(recogniser, audio, text, sample_rate), axes(ax, 5, 4)
    shown, path = list[int](), np.full(len(clip.columns), np.nan)
    for frames in np.split(np.arange(len(path)), list(clip.beginnings))[1:]:
        frames = frames[clip.columns[frames] > 0]  # not the silence after it
        columns = clip.columns[frames]
        path[frames] = len(shown) + columns - columns.min(initial=len(clip.scores.T))
        shown += range(columns.min(), columns.max() + 1) if len(columns) else []
    _show_distances(ax, -spread * clip.scores[:, shown or [0]].T)
    ax.plot(path, color="white", linewidth=2)
    ax.set(ylabel="frame of the templates")
    clip.name_units(ax)
    return ax


def arc_lengths(
    model: MPC | Recogniser,
    x: Any,
    ax: Axes | None = None,
    *,
    text: str | None = None,
    sample_rate: int | None = None,
) -> Axes:
    """The length that each frame covers under each state's metric, over the best segmentation.

    A recogniser has too many states to draw, so it shows the path's own among all.
    """
    if isinstance(model, Recogniser):
        rates = array(_emission(model, ArcLengths, "mpc").log_rates.exp())
        clip, ax = _AlignedClip.of(model, x, text, sample_rate), axes(ax)
        lengths, frames = -clip.scores / rates, np.arange(len(clip.columns))
        ax.fill_between(frames, lengths.min(1), lengths.max(1), color="0.85", label="all states")
        ax.plot(frames, lengths[frames, clip.columns], label="the best path's")
        legend_beside(ax)
        ax.set(ylabel="arc length", yscale="log")
        clip.name_units(ax)
        return ax
    ax, lengths, states = axes(ax), array(model.arc_lengths(x)), array(model.viterbi(x))
    frames = np.arange(len(lengths))
    for state, covered in enumerate(lengths.T):
        ax.plot(frames, covered, f"C{state}", label=f"state {state}")
        where = {"transform": ax.get_xaxis_transform(), "step": "mid", "linewidth": 0}
        ax.fill_between(frames, states == state, color=f"C{state}", alpha=0.15, **where)  # type: ignore[arg-type]
    ax.set_yscale("symlog", linthresh=max(float(np.median(lengths)) / 10, 1e-3))
    legend_beside(ax)
    ax.set(
        xlabel="frame (shaded by the best state)", ylabel="arc length", xlim=(0, len(frames) - 1)
    )
    return ax


def continuity_map(
    model: MALCOM | Recogniser, x: Any, ax: Axes | None = None, *, sample_rate: int | None = None
) -> Axes:
    """The first stream's codes and the smooth path of `x`, in the map's two widest directions."""
    if isinstance(model, Recogniser):
        owner = _emission(model, PathPosteriors, "malcom")
        frames = _AlignedClip.of(model, x, None, sample_rate).frames
        path = array(owner.positions(frames[None], torch.tensor([len(frames)]))[0])
    else:
        owner, path = model, array(model.transform(x))
    ax, means = axes(ax, 5, 4), array(owner.map.streams[0].means)
    plane = np.linalg.svd(means - means.mean(0))[2][:2].T
    codes, path = (
        np.pad(points @ plane, ((0, 0), (0, 2 - plane.shape[1]))) for points in (means, path)
    )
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
    """Some `features` of a clip, and what an HMM or an AR-HMM generates with the same timing."""
    clip = _AlignedClip.of(recogniser, audio, text, sample_rate)
    expected, ax = array(generate(recogniser, clip.text, clip.frames)), axes(ax)
    for place, feature in enumerate(features):
        ax.plot(array(clip.frames[:, feature]), f"C{place}", alpha=0.4, linewidth=1)
        ax.plot(expected[:, feature], f"C{place}", linewidth=2, label=f"feature {feature}")
    legend_beside(ax)
    ax.set(ylabel="spoken (faint) and generated")
    clip.name_units(ax)
    return ax
