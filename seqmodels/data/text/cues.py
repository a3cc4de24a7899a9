"""The grouping of timed words into subtitle cues that are comfortable to read.

The limits are the usual ones of broadcasters' subtitle guidelines.
"""

import math
from collections.abc import Sequence

from seqmodels.data.utterance import Segment

LINE_LENGTH = 42  # characters; a cue has one or two lines
MIN_DURATION, MAX_DURATION = 1.0, 7.0  # seconds
READING_SPEED = 17.0  # characters per second
LONG_PAUSE = 0.7  # seconds; a pause this long always ends a cue
PAUSE_REWARD = 4.0  # per second of pause after a cue; a cue of one letter costs about 1


def subtitle_cues(words: Sequence[Segment], duration: float) -> list[Segment]:
    """Group a recording's words into cues of one or two lines, which do not overlap.

    A cue starts with its first word. It stays after its last word until it can have been read,
    but not beyond the next cue or the recording's `duration`.
    """
    groups = _group_words(words)
    limits = [*(group[0].start for group in groups[1:]), duration]
    cues = []
    for group, limit in zip(groups, limits, strict=False):
        text, start = "\n".join(_lines([word.text for word in group])), group[0].start
        needed = max(MIN_DURATION, len(text) / READING_SPEED)
        cues.append(Segment(text, start, min(max(group[-1].end, start + needed), limit)))
    return cues


def _group_words(words: Sequence[Segment]) -> list[Sequence[Segment]]:
    """Split words into cues by dynamic programming, preferring full cues that end at pauses."""
    pauses = [*(b.start - a.end for a, b in zip(words, words[1:], strict=False)), 0.0]
    best = [(0.0, 0)]  # for the first n words: the lowest cost, and where the last cue starts
    for end in range(1, len(words) + 1):
        reward, choice = PAUSE_REWARD * min(pauses[end - 1], LONG_PAUSE), (math.inf, 0)
        for first in reversed(range(end)):
            lengths = [len(line) for line in _lines([word.text for word in words[first:end]])]
            is_long = words[end - 1].end - words[first].start > MAX_DURATION
            if first < end - 1 and (
                is_long or max(lengths) > LINE_LENGTH or pauses[first] >= LONG_PAUSE
            ):
                break
            cost = (1 - sum(lengths) / (2 * LINE_LENGTH)) ** 2
            choice = min(choice, (best[first][0] + cost - reward, first))
        best.append(choice)
    groups, end = [], len(words)
    while end:
        groups.append(words[best[end][1] : end])
        end = best[end][1]
    return groups[::-1]


def _lines(words: Sequence[str]) -> tuple[str, ...]:
    """Return the words as one line if they fit, and otherwise as two lines of similar length."""
    if len(line := " ".join(words)) <= LINE_LENGTH or len(words) == 1:
        return (line,)
    pairs = ((" ".join(words[:n]), " ".join(words[n:])) for n in range(1, len(words)))
    return min(pairs, key=lambda pair: max(map(len, pair)))
