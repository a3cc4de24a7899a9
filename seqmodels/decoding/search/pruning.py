"""The thresholds by which a beam search prunes its tokens: a beam, and limits on their number."""

from typing import NamedTuple

import numpy as np

from seqmodels.ops.cpu.compiled import kernel

NEARLY_FULL, NEARLY_ENOUGH = 0.95, 0.6  # shares of `max_active` and of `min_active`
MARGIN = 0.5  # nats by which the threshold may fall from one frame to the next


class Limits(NamedTuple):
    """The pruning settings of a beam search.

    Attributes:
        beam: How far a token may fall below the frame's best.
        min_active: With no more tokens than this, up to this many are kept within twice the beam.
        max_active: The most tokens that are kept at each frame.
        width: The lattice beam: how far a link may fall below the best link into the same token.
        other_words_only: Whether the lattice omits worse links with the same word sequence as the
            best.
    """

    beam: float
    min_active: int
    max_active: int
    width: float
    other_words_only: bool


@kernel
def creation_beam(tokens: np.ndarray, limits: Limits) -> float:
    """Return how far below the best the next frame's tokens may be when they are created.

    If a limit on the number of tokens set the last threshold, it will set a similar one again, so
    tokens far below that would be wasted.
    """
    high, low = _score_range(tokens)
    if len(tokens) > max(NEARLY_FULL * limits.max_active, limits.min_active):
        return min(limits.beam, high - low + MARGIN)
    if len(tokens) > limits.min_active:
        return limits.beam
    if len(tokens) > NEARLY_ENOUGH * limits.min_active:
        return min(2 * limits.beam, high - low + 2 * MARGIN)
    return 2 * limits.beam


@kernel
def _score_range(tokens: np.ndarray) -> tuple[float, float]:
    """Return the highest and the lowest score of the tokens."""
    high, low = -np.inf, np.inf
    for token in tokens:
        high, low = max(high, token["score"]), min(low, token["score"])
    return high, low


@kernel
def threshold_of(tokens: np.ndarray, beam: float, max_active: int) -> float:
    """Return the lowest score that survives both beam pruning and the limit `max_active`.

    More than `max_active` tokens survive only if they tie for the best score.
    """
    high, low = _score_range(tokens)
    low = max(low, high - beam)
    if len(tokens) <= max_active:
        return low
    # Bisect until nearly `max_active` tokens are left, which is cheaper than sorting them.
    guess = low
    for _ in range(50):
        count = 0
        for token in tokens:
            count += token["score"] >= guess
        if count > max_active:
            low = guess
        elif guess == low or count > NEARLY_FULL * max_active:
            return guess
        else:
            high = guess
        guess = (low + high) / 2
    return high
