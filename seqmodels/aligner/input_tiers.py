"""The tiers of a recording's own TextGrid, which are copied into the aligner's output."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import count

from seqmodels.aligner.formats import NOTE, Tier
from seqmodels.data.corpora.transcripts import read_textgrid_of
from seqmodels.data.utterance import Segment, Utterance


def read_input_tiers(utterance: Utterance) -> list[Tier]:
    """Return every tier of the TextGrid that came with an utterance's recording, if one did."""
    if utterance.textgrid is None:
        return []
    tiers = read_textgrid_of(utterance.audio, utterance.textgrid).every_tier
    return [
        Tier(name, segments if has_points else _without_gaps(segments), has_points)
        for name, segments, has_points in tiers
    ]


def _without_gaps(intervals: Sequence[Segment]) -> list[Segment]:
    """Drop the empty intervals, except neighbouring ones, whose boundary someone has placed."""
    labelled = [True, *(bool(interval.text) for interval in intervals), True]
    return [s for n, s in enumerate(intervals) if s.text or not (labelled[n] and labelled[n + 2])]


def excerpt(tiers: Sequence[Tier], start: float, end: float) -> list[Tier]:
    """Return the tiers with only the labels that overlap the time from `start` to `end`."""
    found = []
    for tier in tiers:
        before, after = (
            (bisect_left, bisect_right) if tier.has_points else (bisect_right, bisect_left)
        )
        first = before(tier.segments, start, key=lambda segment: segment.end)
        last = after(tier.segments, end, key=lambda segment: segment.start)
        found.append(tier._replace(segments=tier.segments[first:last]))
    return found


def with_input_tiers(aligned: Sequence[Tier], given: Sequence[Tier], has_note: bool) -> list[Tier]:
    """Return the `aligned` tiers and then the `given` ones, renamed where a name is taken.

    The aligner's tiers keep their names, on which scripts rely. A given tier `words` becomes
    `words (input)`, and a second one `words (input 2)`. `has_note` reserves the name `NOTE` too.
    """
    taken = {name for tier in aligned for name in (tier.name, tier.confidence_name)}
    taken |= {"", NOTE} if has_note else {""}
    tiers, names = list(aligned), {tier.name for tier in given}
    for tier in given:
        if tier.name in taken:
            others = (f"{tier.name} (input{f' {n}' * (n > 1)})".lstrip() for n in count(1))
            tier = tier._replace(name=next(n for n in others if n not in taken and n not in names))
        taken.add(tier.name)
        tiers.append(tier)
    return tiers
