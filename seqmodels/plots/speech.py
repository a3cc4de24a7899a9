"""Plots over the time of a recording: alignments, and posteriors of states or phone onsets."""

import math
import os
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.audio.spectrogram import DYNAMIC_RANGE, WINDOW, spectrogram
from seqmodels.data.utterance import Segment
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Audio
from seqmodels.models.spam.graph import ANY, Avents
from seqmodels.plots.canvas import escape, get_axes, legend_beside, stacked_axes, to_numpy
from seqmodels.recogniser.recogniser import Recogniser

ROW_SECONDS, MAX_ROWS = 3.5, 10  # longer audio continues in further rows, up to this many
MAX_ROTATED_LETTERS = 4  # a longer label is never rotated
ROWS_PER_PIXEL = 0.75  # below 1, since the layout may still shrink the axes


def alignment(
    audio: Audio,
    transcript: Transcript,
    sample_rate: int | None = None,
    ax: Axes | None = None,
    start: float = 0.0,
    end: float | None = None,
) -> Axes:
    """Plot a spectrogram, with tiers of the aligned phones and words above it.

    A short label that is too wide for its segment is rotated, and a label with no room is left out.
    The transcript's flagged intervals are shaded red.

    Args:
        audio: The path of a recording, or its samples.
        transcript: The result of aligning or transcribing that audio.
        sample_rate: The sample rate in Hz, if the audio is an array of samples.
        ax: The Matplotlib axes to draw on. By default a new figure is created, with a row for each
            3.5 s of audio, up to 10 rows.
        start: The time at which the plot begins, in seconds. Default 0.
        end: The time at which it ends, in seconds. By default it is the end of the audio.

    Returns:
        The axes that were drawn on, or those of the first row.

    Examples:
        >>> import seqmodels
        >>> from matplotlib.figure import Figure
        >>> transcript = seqmodels.load("model.ckpt").align("clip.wav", "seven")
        >>> ax = seqmodels.plots.alignment("clip.wav", transcript, ax=Figure().subplots())
        >>> ax.figure.savefig("alignment.png")
    """
    if isinstance(audio, str | os.PathLike):
        samples, rate = read_audio(os.fspath(audio))
    else:
        samples, rate = ClipSet.of([audio], sample_rate).clips[0].samples  # type: ignore[misc]
    end = len(samples) / rate if end is None else min(end, len(samples) / rate)
    if not 0 <= start <= end - 2 * WINDOW:
        raise SeqmodelsError(f"there is no sound to show from {start:g} to {end:g} s")
    n_rows = min(math.ceil((end - start) / ROW_SECONDS), MAX_ROWS)
    one_row = ax is not None or n_rows == 1
    rows = [get_axes(ax, 9, 3.2)] if one_row else stacked_axes(n_rows, 11, 2.2)
    edges = np.linspace(start, end, len(rows) + 1)
    spectra = [
        spectrogram(samples[round(a * rate) : round(b * rate)], rate) for a, b in pairwise(edges)
    ]
    top, floor = rate / 2000, max(spectrum.max() for spectrum in spectra) - DYNAMIC_RANGE
    for row, spectrum, (first, last) in zip(rows, spectra, pairwise(edges), strict=True):
        extent, shades = (first, last, 0, top), Normalize(floor, floor + DYNAMIC_RANGE)
        row.imshow(spectrum.T, "Greys", shades, aspect="auto", origin="lower", extent=extent)
        row.set(xlim=(first, last), ylim=(0, 1.5 * top))
        row.set(yticks=np.linspace(0, top, 5), ylabel="kHz")
        _draw_tier(row, transcript.phones, top, 1.24 * top, "C0", 7)
        _draw_tier(row, transcript.words, 1.24 * top, 1.5 * top, "C1", 9)
        for flag in transcript.flags:
            row.axvspan(flag.start, flag.end, color="C3", alpha=0.15)
    rows[-1].set(xlabel="seconds")
    return rows[0]


def _draw_tier(
    ax: Axes, segments: Sequence[Segment], low: float, high: float, colour: str, size: float
) -> None:
    """Draw a row of labelled words or phones between heights `low` and `high`, in font `size`."""
    first, last = ax.get_xlim()
    shown = [s for s in segments if s.end > first and s.start < last]
    spans = [(s.start, s.end - s.start) for s in shown]
    ax.broken_barh(spans, (low, high - low), color=colour, alpha=0.2)
    boundaries = [time for s in shown for time in (s.start, s.end)]
    ax.vlines(boundaries, 0, high, colour, linewidth=size**2 / 100)
    font, occupied_until = FontProperties(size=size), first
    point = (last - first) / (ax.bbox.width * 72 / ax.figure.dpi)  # seconds per typographic point
    for segment in shown:
        left, right = max(segment.start, first), min(segment.end, last)
        n_points = text_to_path.get_text_width_height_descent(segment.text, font, False)[0]
        width = point * (n_points + 1)
        rotated = width > right - left and len(segment.text) > 1
        middle, width = (left + right) / 2, 1.05 * size * point if rotated else width
        fits = not rotated or len(segment.text) <= MAX_ROTATED_LETTERS
        if fits and middle - width / 2 >= occupied_until and middle + width / 2 <= last:
            style = {"ha": "center", "va": "center", "font": font, "rotation": 90 * rotated}
            ax.text(middle, (low + high) / 2, escape(segment.text), style)
            occupied_until = middle + width / 2


def posteriorgram(
    posteriors: Any,
    names: Sequence[str] | None = None,
    hop: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the probability of each state at each frame, as an image.

    If there are more states than rows of pixels, each row shows the maximum over its states.

    Args:
        posteriors: The probabilities `[T, N]` of N states.
        names: A name for each state. By default states are numbered.
        hop: The time between frames in seconds, for a time axis. By default the axis counts frames.
        ax: The Matplotlib axes to draw on. By default a new figure is created.

    Returns:
        The axes that were drawn on.
    """
    ax, values = get_axes(ax), to_numpy(posteriors)
    extent = (0, len(values) * (hop or 1), -0.5, values.shape[1] - 0.5)
    n_rows = min(values.shape[1], max(1, int(ROWS_PER_PIXEL * ax.bbox.height)))
    rows = np.maximum.reduceat(values, np.arange(n_rows) * values.shape[1] // n_rows, axis=1)
    image = ax.imshow(rows.T, "Blues", vmin=0, vmax=1, aspect="auto", origin="lower", extent=extent)
    image.set_interpolation("nearest")
    ax.figure.colorbar(image, ax=ax, label="probability")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if names is not None:
        ax.set_yticks(range(len(names)), map(escape, names))
    ax.set(xlabel="seconds" if hop else "frame", ylabel="state")
    return ax


def avents(
    recogniser: Recogniser,
    audio: Audio,
    text: str | None = None,
    sample_rate: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the posterior probability over time of each likely avent (auditory event: phone onset).

    Avents are the units of SPAM, the stochastic perceptual auditory-event-based model. One is drawn
    if its expected count in the clip is above 0.3.

    Args:
        recogniser: A recogniser trained with `model=spam`.
        audio: The path of a recording, or its samples.
        text: The transcript to condition on. By default the recogniser's grammar is used.
        sample_rate: The sample rate in Hz, if the audio is an array of samples.
        ax: The Matplotlib axes to draw on. By default a new figure is created.

    Returns:
        The axes that were drawn on.
    """
    topology = recogniser.model.topology
    if not isinstance(topology, Avents):
        raise SeqmodelsError("only a recogniser trained with model=spam has avents")
    ax, columns = get_axes(ax), to_numpy(recogniser.frame_posteriors(audio, text, sample_rate))
    posteriors = columns.reshape(len(columns), -1, len(topology.avents)).sum(1)
    times = recogniser.model.delay + (np.arange(len(posteriors)) + 0.5) * recogniser.model.hop
    likely = 1 + np.flatnonzero(posteriors[:, 1:].sum(0) > 0.3)  # avent 0 is "no avent"
    for avent in sorted(likely, key=lambda k: posteriors[:, k].argmax()):
        pair = ("any" if unit == ANY else topology.units[unit] for unit in topology.avents[avent])
        label = escape(" → ".join(pair))
        ax.fill_between(times, posteriors[:, avent], step="mid", alpha=0.7, label=label)
    legend_beside(ax)
    ax.set(xlabel="seconds", ylabel="probability of the avent", ylim=(0, 1.02))
    return ax
