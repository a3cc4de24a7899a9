"""Pictures along the time of a recording."""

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
from seqmodels.data.utterance import Segment
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.clips import Audio, ClipSet
from seqmodels.models.spam.graph import ANY, Avents
from seqmodels.plots.canvas import array, axes, legend_beside, plain, stacked
from seqmodels.recogniser.recogniser import Recogniser

WINDOW, ROW_SECONDS, MAX_ROWS = 0.012, 3.5, 10
LONGEST_UPRIGHT = 4  # letters
ROWS_PER_PIXEL = 0.75  # under 1, since the layout may yet shrink the axes


def alignment(
    audio: Audio,
    transcript: Transcript,
    sample_rate: int | None = None,
    ax: Axes | None = None,
    start: float = 0.0,
    end: float | None = None,
) -> Axes:
    """A spectrogram from `start` to `end` seconds, with the phones and the words above it.

    Without `ax`, a long sentence goes on in further rows, and the first is returned. A short
    label too wide for its segment stands upright, and one that has no room is left out.
    """
    if isinstance(audio, str | os.PathLike):
        samples, rate = read_audio(os.fspath(audio))
    else:
        samples, rate = ClipSet.of([audio], sample_rate).clips[0].samples  # type: ignore[misc]
    end = len(samples) / rate if end is None else min(end, len(samples) / rate)
    if not 0 <= start <= end - 2 * WINDOW:
        raise SeqmodelsError(f"there is no sound to show from {start:g} to {end:g} s")
    n_rows = min(math.ceil((end - start) / ROW_SECONDS), MAX_ROWS)
    rows = [axes(ax, 9, 3.2)] if ax is not None or n_rows == 1 else stacked(n_rows, 11, 2.2)
    edges = np.linspace(start, end, len(rows) + 1)
    pictures = [
        _decibels(samples[round(a * rate) : round(b * rate)], rate) for a, b in pairwise(edges)
    ]
    top, floor = rate / 2000, max(picture.max() for picture in pictures) - 60
    for row, picture, (first, last) in zip(rows, pictures, pairwise(edges), strict=True):
        extent, shades = (first, last, 0, top), Normalize(floor, floor + 60)
        row.imshow(picture.T, "Greys", shades, aspect="auto", origin="lower", extent=extent)
        row.set(
            xlim=(first, last), ylim=(0, 1.5 * top), yticks=np.linspace(0, top, 5), ylabel="kHz"
        )
        _tier(row, transcript.phones, top, 1.24 * top, "C0", 7)
        _tier(row, transcript.words, 1.24 * top, 1.5 * top, "C1", 9)
        for flag in transcript.flags:
            row.axvspan(flag.start, flag.end, color="C3", alpha=0.15)
    rows[-1].set(xlabel="seconds")
    return rows[0]


def _decibels(samples: np.ndarray, rate: int) -> np.ndarray:
    """A wide-band spectrogram [T,F]."""
    window = round(WINDOW * rate)
    frames = np.lib.stride_tricks.sliding_window_view(np.diff(samples), window)
    frames = frames[:: max(window // 6, len(frames) // 4000)] * np.hanning(window)
    return 10 * np.log10(np.abs(np.fft.rfft(frames, 4 * window)) ** 2 + 1e-20)


def _tier(
    ax: Axes, segments: Sequence[Segment], low: float, high: float, colour: str, size: float
) -> None:
    first, last = ax.get_xlim()
    shown = [own for own in segments if own.end > first and own.start < last]
    ax.broken_barh(
        [(s.start, s.end - s.start) for s in shown], (low, high - low), color=colour, alpha=0.2
    )
    ax.vlines(
        [t for s in shown for t in (s.start, s.end)], 0, high, colour, linewidth=size**2 / 100
    )
    font, reached = FontProperties(size=size), first
    point = (last - first) / (ax.bbox.width * 72 / ax.figure.dpi)  # in seconds
    for segment in shown:
        left, right = max(segment.start, first), min(segment.end, last)
        width = point * (
            text_to_path.get_text_width_height_descent(segment.text, font, False)[0] + 1
        )
        turns = width > right - left and len(segment.text) > 1
        middle, width = (left + right) / 2, 1.05 * size * point if turns else width
        fits = not turns or len(segment.text) <= LONGEST_UPRIGHT
        if fits and middle - width / 2 >= reached and middle + width / 2 <= last:
            style = {"ha": "center", "va": "center", "font": font, "rotation": 90 * turns}
            ax.text(middle, (low + high) / 2, plain(segment.text), style)
            reached = middle + width / 2


def posteriorgram(
    posteriors: Any,
    names: Sequence[str] | None = None,
    hop: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Probabilities [T,N] of states, frame by frame, or in seconds if `hop` is given.

    Where there are more states than rows of pixels, a row shows the likeliest of its states.
    """
    ax, values = axes(ax), array(posteriors)
    extent = (0, len(values) * (hop or 1), -0.5, values.shape[1] - 0.5)
    n_rows = min(values.shape[1], max(1, int(ROWS_PER_PIXEL * ax.bbox.height)))
    rows = np.maximum.reduceat(values, np.arange(n_rows) * values.shape[1] // n_rows, axis=1)
    image = ax.imshow(
        rows.T,
        "Blues",
        aspect="auto",
        origin="lower",
        extent=extent,
        interpolation="nearest",
        vmin=0,
        vmax=1,
    )
    ax.figure.colorbar(image, ax=ax, label="probability")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if names is not None:
        ax.set_yticks(range(len(names)), map(plain, names))
    ax.set(xlabel="seconds" if hop else "frame", ylabel="state")
    return ax


def avents(
    recogniser: Recogniser,
    audio: Audio,
    text: str | None = None,
    sample_rate: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability of each of a SPAM recogniser's likely avents, frame by frame."""
    topology = recogniser.model.topology
    if not isinstance(topology, Avents):
        raise SeqmodelsError("only a recogniser trained with model=spam has avents")
    ax, columns = axes(ax), array(recogniser.frame_posteriors(audio, text, sample_rate))
    shares = columns.reshape(len(columns), -1, len(topology.avents)).sum(1)
    times = recogniser.model.delay + (np.arange(len(shares)) + 0.5) * recogniser.model.hop
    for avent in sorted(np.flatnonzero(shares.sum(0) > 0.3), key=lambda k: shares[:, k].argmax()):
        if avent:
            pair = (
                "any" if unit == ANY else topology.units[unit] for unit in topology.avents[avent]
            )
            ax.fill_between(
                times, shares[:, avent], step="mid", alpha=0.7, label=plain(" → ".join(pair))
            )
    legend_beside(ax)
    ax.set(xlabel="seconds", ylabel="probability of the avent", ylim=(0, 1.02))
    return ax
