"""Conversion of annotation tiers, such as a TextGrid's, to utterances.

The tiers' names and times determine which ones are transcripts and who their speakers are.
"""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.builder import CorpusBuilder
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Segment, Utterance

Tiers = dict[str, list[Segment]]

_PAUSES = frozenset({"sil", "sp", "pau", "h#", "#"})
# A tier is named for its kind, optionally after its speaker: "Ann - words".
_WORDS = re.compile(r"(?:(.*) - )?(?:words?|ort(?:-mau)?)", re.IGNORECASE)
_PHONES = re.compile(r"(?:(.*) - )?(?:phones?|phonemes?|mau)", re.IGNORECASE)
_SENTENCE_KINDS = "text|(?:transcript(?:ion)?|sentence|utterance|phrase)s?"
SENTENCES = re.compile(rf"(?:(.*) - )?(?:{_SENTENCE_KINDS})", re.IGNORECASE)
_KINDS = f"words?|phones?|phonemes?|{_SENTENCE_KINDS}"
_ANNOTATIONS = re.compile(
    r"(?:.*[\W_])?(?:(?:comment|note|translation|gesture|noise|syllable)s?|tones|gloss(?:es)?)",
    re.IGNORECASE,
)
_ACTIVITY = re.compile(
    r"(non?[-_]?)?(speech|voiced?|silen(ce|t)|sounding)|unvoiced|non?|sil|sp|noise|music|pause|vad"
)
_ROLE = re.compile(
    r"(?:interviewe[er]|speaker|spk|talker|participant|experimenter|investigator|respondent|child"
    r"|mother|father|teacher|student|doctor|patient|agent|caller|host|guest)[\W_]*\w?\d*",
    re.IGNORECASE,
)
# A label such as IP, NP, H*, L-L% or u12.
_CODE = re.compile(r"[A-Z]{1,3}|[ia]p|\w{0,4}[-_]?\d+|[-+!^%*HL]+")
_CODES = 5  # the rank of a tier of such labels
_COPY_NUMBER = re.compile(r" \(\d+\)$")  # of a tier whose name is repeated
_BRIDGED = 0.3  # seconds
_LOOSELY_NAMED = (
    re.compile(rf"(?P<speaker>.*?[^\W_])[\W_]+(?P<kind>{_KINDS})\)?", re.IGNORECASE),
    re.compile(rf"(?P<kind>{_KINDS})[\W_]+(?P<speaker>[^\W_].*?)\)?", re.IGNORECASE),
)


class _Candidate(NamedTuple):
    """A tier that could be a transcript. `kind` is "sentences" or "words", or "" if unstated."""

    name: str
    speaker: str | None
    kind: str
    segments: list[Segment]

    @property
    def words(self) -> tuple[str, ...]:
        return split_words(join_labels(self.segments))

    @property
    def has_phrases(self) -> bool:
        return any(" " in segment.text for segment in self.segments)


def join_labels(segments: Iterable[Segment]) -> str:
    """Join the segments' labels with spaces, leaving out pause labels such as `sil` and `sp`."""
    return " ".join(segment.text for segment in segments if segment.text.lower() not in _PAUSES)


def find_phones(tiers: Tiers, speaker: str | None = None) -> tuple[Segment, ...] | None:
    """Return a speaker's phone tier, or else the phone tier that names no speaker, or None.

    If `speaker` is None, a single phone tier is used whichever speaker it names.
    """
    owners = {found[1]: name for name in reversed(tiers) if (found := _PHONES.fullmatch(name))}
    name = owners.get(speaker, owners.get(None))
    if name is None and speaker is None and len(owners) == 1:
        [name] = owners.values()
    return None if name is None else tuple(tiers[name]) or None


def from_textgrid(
    path: Path, audio: Path, tiers: Tiers, phones: tuple[Segment, ...] | None, corpus: CorpusBuilder
) -> list[Utterance]:
    """Convert the tiers of the TextGrid at `path` to utterances of the recording `audio`.

    A single word tier gives one utterance. Word tiers of several speakers are divided into turns.
    In any other transcript tier, each interval is an utterance. `phones`, if given, replace the
    TextGrid's phone tiers. Tiers that are not used are recorded in `corpus`.
    """
    tiers = _normalise_tier_names(_fold_praat_subtiers(tiers))
    chosen = _select_transcripts(path, list(_candidates(path, tiers, corpus)), corpus)
    if [tier.kind for tier in chosen] == ["words"]:
        [(_, speaker, _, segments)] = chosen
        phones, text = phones or find_phones(tiers, speaker), join_labels(segments)
        return [Utterance("", audio, split_words(text), speaker, phones=phones, text=text)]
    turns = _group_into_turns({tier.name: tier.segments for tier in chosen})
    utterances: list[Utterance] = []
    for name, speaker, kind, segments in chosen:
        own = phones or find_phones(tiers, speaker) or ()
        utterances += from_turns(audio, speaker, turns[name] if kind == "words" else segments, own)
    return utterances


def _candidates(path: Path, tiers: Tiers, corpus: CorpusBuilder) -> Iterator[_Candidate]:
    """Yield the tiers that have words, and are not phones, notes or voice activity."""
    for name, tier in tiers.items():
        plain = _COPY_NUMBER.sub("", name)
        segments = [segment for segment in tier if split_words(join_labels([segment]))]
        if not segments or _PHONES.fullmatch(name):
            continue
        if found := SENTENCES.fullmatch(plain):
            yield _Candidate(name, found[1] or None, "sentences", segments)
        elif found := _WORDS.fullmatch(plain):
            yield _Candidate(name, found[1] or None, "words", segments)
        elif _ANNOTATIONS.fullmatch(plain) or _PHONES.fullmatch(plain):
            corpus.unused[f'the tier "{name}" is not used, as it is named as annotation'].append(
                path
            )
        elif is_voice_activity([segment.text.lower() for segment in tier]):
            corpus.unused[f'the tier "{name}" is not used, as it marks voice activity'].append(path)
        else:
            yield _Candidate(name, name, "", segments)


def _select_transcripts(
    path: Path, tiers: list[_Candidate], corpus: CorpusBuilder
) -> list[_Candidate]:
    """Return the tiers that are transcripts, and record the others in `corpus` as unused.

    A tier annotates another if it lies within it and is less plainly a transcript: see `_rank`.
    Raises `FileError` if two tiers could each be the transcript of the same speech.
    """
    ranks = {tier.name: _rank(tier, tiers) for tier in tiers}
    chosen: list[_Candidate] = []
    for tier in sorted(tiers, key=lambda tier: (ranks[tier.name], tier.kind == "words")):
        own = [other for other in chosen if other.speaker == tier.speaker]
        above = [other for other in chosen if ranks[other.name] < ranks[tier.name]]
        above = own if _ROLE.fullmatch(tier.speaker or "") else [*own, *above]
        if not _lies_within(tier, above):
            chosen.append(tier)
            continue
        outer = next((other for other in above if _lies_within(tier, [other])), above[0])
        is_rival = outer in own and outer.kind == tier.kind and ranks[tier.name] < _CODES
        is_unclear = outer.kind == "sentences" and tier.has_phrases and not outer.has_phrases
        if tier.words != outer.words and (is_rival or is_unclear):
            raise ambiguity_error(path, [outer.name, tier.name])
        if tier.words != outer.words:
            reason = f'the tier "{tier.name}" is not used, as it lies within "{outer.name}"'
            advice = f'. If it is a speaker, call it "{tier.name} - text"' * (not tier.kind)
            corpus.unused[reason + advice].append(path)
    return [tier for tier in tiers if tier in chosen]


def _rank(tier: _Candidate, tiers: list[_Candidate]) -> int:
    """Return how plainly a tier is a transcript, from 0, for one with a speaker and a kind, up."""
    if tier.speaker and tier.kind:
        return 0
    if tier.kind == "words":  # unless it only divides the sentences of speakers' tiers
        spoken = {w for other in tiers if not other.kind and other.has_phrases for w in other.words}
        return 4 if spoken.issuperset(tier.words) else 2
    if all(_CODE.fullmatch(segment.text) for segment in tier.segments):
        return _CODES + (not tier.kind)
    return 1 if tier.kind else 3


def _lies_within(tier: _Candidate, others: list[_Candidate]) -> bool:
    """Return whether most of a tier's intervals have their middles where the `others` have labels.

    Pauses of up to `_BRIDGED` seconds count as labelled.
    """
    spans: list[list[float]] = []
    for start, end in sorted((s.start, s.end) for other in others for s in other.segments):
        if spans and start <= spans[-1][1] + _BRIDGED:
            spans[-1][1] = max(spans[-1][1], end)
        else:
            spans.append([start, end])
    middles = [(segment.start + segment.end) / 2 for segment in tier.segments]
    found = ((bisect_right(spans, [middle]), middle) for middle in middles)
    return 2 * sum(n > 0 and middle < spans[n - 1][1] for n, middle in found) > len(middles)


def _fold_praat_subtiers(tiers: Tiers) -> Tiers:
    """Tidy the tiers that Praat's "Align interval" adds: drop `NAME/word`, and rename `NAME/phon`.

    The new name is `phones` or `SPEAKER - phones`.
    """
    kept = {}
    for name, tier in tiers.items():
        whole, _, part = name.rpartition("/")
        if whole not in tiers or part not in ("word", "phon"):
            kept[name] = tier
        elif part == "phon":
            is_transcript = SENTENCES.fullmatch(whole) and " - " not in whole
            kept["phones" if is_transcript else f"{whole.partition(' - ')[0]} - phones"] = tier
    return kept


def is_voice_activity(labels: list[str]) -> bool:
    """Return whether labels only mark speech and non-speech, and so are not a transcript."""
    names_speech = any("speech" in label or "sound" in label for label in labels)
    return names_speech and all(map(_ACTIVITY.fullmatch, labels))


def _normalise_tier_names(tiers: Tiers) -> Tiers:
    """Rename tiers such as `Ann_words` and `words@Ann` to the standard form `Ann - words`.

    This applies only if most tiers are named so, and none has a standard transcript name already.
    A single tier called "key words" is therefore not mistaken for the transcript.
    """

    def plain(name: str) -> str:
        found = next(filter(None, (form.fullmatch(name) for form in _LOOSELY_NAMED)), None)
        return f"{found['speaker']} - {found['kind']}" if found else name

    def has_transcript(names: Iterable[str]) -> bool:
        return any(_WORDS.fullmatch(name) or SENTENCES.fullmatch(name) for name in names)

    renamed = {plain(name): tier for name, tier in tiers.items()}
    is_scheme = 2 * len(renamed.keys() - tiers.keys()) > len(tiers) == len(renamed)
    return renamed if is_scheme and has_transcript(renamed) and not has_transcript(tiers) else tiers


def from_turns(
    audio: Path, speaker: str | None, turns: list[Segment], phones: Sequence[Segment] = ()
) -> Iterator[Utterance]:
    """Yield an utterance of `audio` for each of a speaker's timed texts, `turns`, that has words.

    Each gets the `phones` whose midpoints fall in the turn, with times relative to its start.
    """
    for turn in turns:
        if words := split_words(text := join_labels([turn])):
            start, end = turn.start, turn.end
            inside = tuple(
                Segment(phone.text, max(phone.start - start, 0), min(phone.end, end) - start)
                for phone in phones
                if start <= (phone.start + phone.end) / 2 < end
            )
            yield Utterance("", audio, words, speaker, None, start, end, inside or None, text=text)


def ambiguity_error(path: Path, names: list[str]) -> FileError:
    """Return the error for tiers of which any could be the transcript."""
    listed = " and ".join(f'"{name}"' for name in names)
    return FileError(path, f"the tiers {listed} could each be the transcript: keep one")


def _group_into_turns(words: Tiers) -> Tiers:
    """Merge each speaker's timed words into turns, which end at a pause in which another speaks."""
    labelled = [(name, w) for name, tier in words.items() for w in tier if join_labels([w])]
    runs: dict[str, list[list[Segment]]] = {speaker: [] for speaker in words}
    latest: dict[str, float] = {}  # the middle of each speaker's latest word
    for speaker, word in sorted(labelled, key=lambda pair: pair[1].start + pair[1].end):
        items = runs[speaker]
        if not items or any(items[-1][-1].end < middle < word.start for middle in latest.values()):
            items.append([])
        items[-1].append(word)
        latest[speaker] = (word.start + word.end) / 2
    return {
        speaker: [Segment(join_labels(run), run[0].start, run[-1].end) for run in items]
        for speaker, items in runs.items()
    }
