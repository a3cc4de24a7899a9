"""The wide-band spectrogram that is shown to people."""

import numpy as np

WINDOW = 0.012  # seconds
DYNAMIC_RANGE = 60  # dB, from black to white


def spectrogram(samples: np.ndarray, rate: int, max_frames: int = 4000) -> np.ndarray:
    """Return a pre-emphasised spectrogram `[frames, frequencies]` in dB of `samples` `[N]`.

    Long audio gets a longer hop, so that there are under twice `max_frames` frames.
    """
    window = round(WINDOW * rate)
    frames = np.lib.stride_tricks.sliding_window_view(np.diff(samples), window)
    frames = frames[:: max(window // 6, len(frames) // max_frames)] * np.hanning(window)
    return 10 * np.log10(np.abs(np.fft.rfft(frames, 4 * window)) ** 2 + 1e-20)
