"""Confidences of aligned words and phones, from their goodness of pronunciation (Witt and Young).

For a word or phone with the frames `t`, the aligned states `s_t` and the filler's cost `c`:

    gap = mean_t [max_s log p(x_t | s) - log p(x_t | s_t)]
    confidence = sigmoid(SLOPE * (1 - gap / c))

A confidence of 0.5 therefore means that the word fits no better than the filler (garbage) model.
Dividing by `c` removes the scale of the acoustic model's scores.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from seqmodels.data.utterance import Segment
from seqmodels.decoding.transcript import Transcript

SLOPE = 6.0  # from a logistic regression on corrupted transcripts of validation speech
LOW = 0.5  # a word with a lower confidence needs checking


def with_confidences(
    result: Transcript, gaps: np.ndarray, times: np.ndarray, filler_cost: float
) -> Transcript:
    """Return an alignment with a confidence on each of its `words`, `typed` words and `phones`.

    Whatever is flagged as "doubtful" is scaled to below `LOW`, because the frames' scores cannot
    show that a word has no pronunciation, or that another number fits better.

    Args:
        result: The alignment.
        gaps: How far each frame's aligned state is below its best in log-likelihood, `[T]`.
        times: The middles of those frames in seconds, `[T]`, in rising order.
        filler_cost: The filler's penalty, in nats a frame.
    """
    if not len(gaps):
        return result
    sums = np.append(0, np.cumsum(gaps, dtype=np.float64))
    doubts = [flag for flag in result.flags if flag.kind == "doubtful"]
    opened, closed = np.sort([f.start for f in doubts]), np.sort([f.end for f in doubts])

    def rated(segments: Sequence[Segment]) -> tuple[Segment, ...]:
        spans = np.array([(s.start, s.end) for s in segments]).reshape(-1, 2)
        first = times.searchsorted(spans[:, 0]).clip(max=len(gaps) - 1)
        end = times.searchsorted(spans[:, 1]).clip(min=first + 1)  # a phone may be under a frame
        values = expit(SLOPE * (1 - (sums[end] - sums[first]) / (end - first) / filler_cost))
        values[opened.searchsorted(spans.mean(1)) > closed.searchsorted(spans.mean(1))] *= LOW
        pairs = zip(segments, values.tolist(), strict=True)
        return tuple(Segment(s.text, s.start, s.end, value) for s, value in pairs)

    words, typed, phones = map(rated, (result.words, result.typed, result.phones))
    return replace(result, words=words, typed=typed, phones=phones)


def utterance_confidence(result: Transcript) -> float | None:
    """Return the mean confidence of an alignment's words, or None if they have none.

    Each word that was not spoken counts as 0, and so does each stretch of untranscribed speech, as
    many times as words of average length would fit in it.
    """
    values = [word.confidence for word in result.words if word.confidence is not None]
    if not values:
        return 0.0 if result.flags else None
    length = sum(word.end - word.start for word in result.words) / len(values)
    unspoken = sum(len(flag.text.split()) for flag in result.flags if flag.kind == "not_spoken")
    untyped = sum(flag.end - flag.start for flag in result.flags if flag.kind == "not_typed")
    return sum(values) / (len(values) + unspoken + untyped / max(length, 1e-3))
