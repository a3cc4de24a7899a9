"""Pictures along the time of a recording."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seqmodels.data.audio import read_audio
from seqmodels.decoding.recogniser import Recogniser
from seqmodels.decoding.transcript import Transcript
from seqmodels.errors import SeqmodelsError
from seqmodels.features.speech import Audio, Speech
from seqmodels.models.spam.graph import ANY, Avents
from seqmodels.plots.canvas import array, axes, plain


def alignment(
    audio: Audio, transcript: Transcript, sample_rate: int | None = None, ax: Axes | None = None
) -> Axes:
    """A spectrogram, with the phones and the words of `transcript` above it."""
    if isinstance(audio, str | os.PathLike):
        samples, rate = read_audio(os.fspath(audio))
    else:
        samples, rate = Speech.of([audio], sample_rate).clips[0].samples  # type: ignore[misc]
    ax, window = axes(ax, 9, 3.2), round(0.012 * rate)
    frames = np.lib.stride_tricks.sliding_window_view(np.diff(samples), window)
    frames = frames[:: max(window // 6, len(frames) // 4000)] * np.hanning(window)
    decibels = 10 * np.log10(np.abs(np.fft.rfft(frames, 4 * window)) ** 2 + 1e-20)
    top, peak = rate / 2000, decibels.max()
    extent = (0, len(samples) / rate, 0, top)
    ax.imshow(decibels.T, "Greys", aspect="auto", origin="lower", extent=extent, vmin=peak - 60)
    for row, (segments, colour) in enumerate(((transcript.phones, "C0"), (transcript.words, "C1"))):
        low, high = top * (1 + 0.13 * row), top * (1.13 + 0.13 * row)
        for segment in segments:
            edges = [segment.start, segment.end]
            ax.fill_between(edges, low, high, color=colour, alpha=0.2)
            ax.vlines(edges, 0, high, colour, linewidth=0.6 + 0.6 * row)
            ax.text(
                sum(edges) / 2,
                (low + high) / 2,
                plain(segment.text),
                ha="center",
                va="center",
                fontsize=7 + 3 * row,
            )
    ax.set(ylim=(0, 1.26 * top), yticks=np.linspace(0, top, 5), xlabel="seconds", ylabel="kHz")
    return ax


def posteriorgram(
    posteriors: Any,
    names: Sequence[str] | None = None,
    hop: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Probabilities [T,N] of states, frame by frame, or in seconds if `hop` is given."""
    ax, values = axes(ax), array(posteriors)
    extent = (0, len(values) * (hop or 1), -0.5, values.shape[1] - 0.5)
    image = ax.imshow(
        values.T,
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
    times = (np.arange(len(shares)) + 0.5) * recogniser.model.front_end.analysis.hop
    for avent in sorted(np.flatnonzero(shares.sum(0) > 0.3), key=lambda k: shares[:, k].argmax()):
        if avent:
            pair = (
                "any" if unit == ANY else topology.units[unit] for unit in topology.avents[avent]
            )
            ax.fill_between(
                times, shares[:, avent], step="mid", alpha=0.7, label=plain(" → ".join(pair))
            )
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set(xlabel="seconds", ylabel="probability of the avent", ylim=(0, 1.02))
    return ax
