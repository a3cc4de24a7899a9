"""Realignment of timed utterances, such as subtitle cues, whose times are only approximate.

Each utterance is first aligned within its own times. If that flags a word, or leaves one at the
very edge, the times may cut the speech. The utterance and its neighbours are then aligned together
as one passage, with a margin of audio on each side, and each keeps the better of its two results.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from seqmodels.aligner.forced_alignment import PieceAlignment
from seqmodels.aligner.text_normalisation import Token
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.clips import Clip

# In seconds. The wide margin is for subtitles that were timed for another cut or frame rate.
MARGIN, WIDE_MARGIN = 2.0, 180.0
EDGE = 0.03  # seconds; a word this near the edge of its clip may have been cut
MIN_MISTIMED_SHARE = 1 / 3  # of a recording's utterances, for the wide margin to be tried


class Cue(NamedTuple):
    """An utterance with given times in a recording, and its best alignment so far.

    Attributes:
        item: Its index among the clips to align.
        clip: Its audio file and times.
        tokens: Its transcript.
        result: Its alignment, timed from `start`.
    """

    item: int
    clip: Clip
    tokens: list[Token]
    result: Transcript

    @property
    def start(self) -> float:
        return self.clip.utterance.start or 0.0

    @property
    def end(self) -> float:
        return self.clip.utterance.end or self.start + self.result.duration

    def n_faults(self, result: Transcript) -> int:
        """Return how many written words an alignment of this utterance flags or fails to place."""
        if result.failed:
            return len(self.tokens)
        return sum(len(flag.text.split()) for flag in result.flags)

    def overhang(self, result: Transcript) -> float:
        """Return the seconds by which aligned words pass the given times; negative if inside."""
        words, duration = result.words, self.end - self.start
        return max(-words[0].start, words[-1].end - duration) if words else -duration

    def prefers(self, result: Transcript) -> bool:
        """Return whether an alignment from a wider stretch of audio should replace the present one.

        It must place most of the words, and must fit better to move them off the given times.
        """
        new, old, words = self.n_faults(result), self.n_faults(self.result), result.words
        if not words or 2 * new > len(self.tokens):
            return False
        is_near = words[0].start < self.end - self.start and words[-1].end > 0
        return new < old or (new == old and (is_near or result.score > self.result.score))


class Passage(NamedTuple):
    """Consecutive utterances of one recording, joined into one clip with one transcript."""

    cues: list[Cue]
    clip: Clip
    tokens: list[Token]

    @classmethod
    def of(cls, cues: list[Cue], margin: float) -> "Passage":
        """Join utterances, and extend their audio by `margin` seconds on each side."""
        first, tokens = cues[0].clip.utterance, list[Token]()
        is_dialogue = any(cue.clip.utterance.speaker != first.speaker for cue in cues)
        for cue in cues:
            name = cue.clip.utterance.speaker if is_dialogue else None
            tokens += (token._replace(speaker=token.speaker or name) for token in cue.tokens)
        whole = replace(
            first,
            id=str(first.audio),  # so that a recording's passages share their speaker adaptation
            speaker=None if is_dialogue else first.speaker,
            start=max(0.0, cues[0].start - margin),
            end=max(cue.end for cue in cues) + margin,
        )
        return cls(cues, replace(cues[0].clip, utterance=whole), tokens)

    def split(self, alignment: PieceAlignment) -> Iterator[tuple[Cue, PieceAlignment]]:
        """Yield each utterance with its part of the passage's alignment, timed from its own start.

        Untranscribed speech is flagged only within the utterance's given times, after those have
        been moved just enough to cover its words.
        """
        since, reached = self.clip.utterance.start or 0.0, 0
        for cue in self.cues:
            tokens = range(reached, reached := reached + len(cue.tokens))
            if words := [word for word in alignment.words if word.token in tokens]:
                start, end = cue.start - since, cue.end - since
                first, last = words[0].phones[0].start, words[-1].phones[-1].end
                shift = min(first - start, 0) or max(last - end, 0)
                part = alignment.excerpt(tokens, start + shift, max(end + shift, last))
                yield cue, part.moved(lambda t, start=start: round(t - start, 6), -tokens.start)


def find_passages(
    clips: Sequence[Clip],
    texts: Sequence[list[Token]],
    results: Mapping[int, Transcript],
    margin: float,
) -> list[Passage]:
    """Return the passages to realign with `margin`, which is `MARGIN` or `WIDE_MARGIN`.

    `results` has each clip's best alignment so far. A passage is a run of timed utterances on one
    channel whose margins meet, of which at least one may have been cut by its times.
    """
    channels, passages = defaultdict(list), []
    for item, (clip, tokens) in enumerate(zip(clips, texts, strict=True)):
        whole = clip.utterance
        if tokens and (whole.start or whole.end) and not clip.samples:
            cue = Cue(item, clip, tokens, results[item])
            channels[whole.audio, whole.channel, clip.condition].append(cue)
    for cues in channels.values():
        if margin == WIDE_MARGIN and not _are_mistimed(cues):
            continue
        # Two speakers in one subtitle have the same times, so their words decide the order.
        cues.sort(key=lambda cue: (cue.start, [word.start for word in cue.result.words[:1]]))
        runs, reached = list[list[Cue]](), float("-inf")
        for cue in cues:
            if cue.start - reached > 2 * margin:
                runs.append([])
            runs[-1].append(cue)
            reached = max(reached, cue.end)
        passages += [Passage.of(run, margin) for run in runs if any(map(_may_be_cut, run))]
    return passages


def _may_be_cut(cue: Cue) -> bool:
    return cue.result.status != "ok" or bool(cue.result.flags) or cue.overhang(cue.result) > -EDGE


def _are_mistimed(cues: list[Cue]) -> bool:
    """Return whether some words are still flagged, and many utterances are far from their times."""
    n_astray = sum(
        2 * cue.n_faults(cue.result) > len(cue.tokens) or cue.overhang(cue.result) > MARGIN / 2
        for cue in cues
    )
    has_faults = any(cue.n_faults(cue.result) for cue in cues)
    return has_faults and n_astray >= max(2, MIN_MISTIMED_SHARE * len(cues))
