"""From tiers of timed text, as Praat, ELAN and subtitles have them, to utterances."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from seqmodels.data.text import elan, split_words
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.errors import FileError

Tiers = dict[str, list[Segment]]

_PAUSES = frozenset({"sil", "sp", "pau", "h#", "#"})
# A tier's name is its kind, perhaps after its speaker: "Ann - words".
_WORDS = re.compile(r"(?:(.*) - )?(?:words?|ort(?:-mau)?)", re.IGNORECASE)
_PHONES = re.compile(r"(?:(.*) - )?(?:phones?|phonemes?|mau)", re.IGNORECASE)
_SENTENCES = re.compile(
    r"(?:(.*) - )?(?:text|(?:transcript(?:ion)?|sentence|utterance|phrase)s?)", re.IGNORECASE
)
# ELAN's users name their tiers freely: "tx@Ann", "A_Transcription-txt-en", "Ann gesture".
_SPEECH = re.compile(
    r"(?<![^\W_])(tx|te?xt|transcri\w+|utterances?|speech|orth\w*)(?![^\W_])", re.I
)
_NOT_SPEECH = re.compile(r"comment|notes?\b|translat|gloss|gesture|gaze|^(ref|ft)\b", re.I)


def text_of(segments: Iterable[Segment]) -> str:
    return " ".join(segment.text for segment in segments if segment.text.lower() not in _PAUSES)


def phones_of(tiers: Tiers, speaker: str | None = None) -> tuple[Segment, ...] | None:
    """The speaker's own tier of phones, or else one that belongs to nobody else."""
    owners = {found[1]: name for name in reversed(tiers) if (found := _PHONES.fullmatch(name))}
    name = owners.get(speaker, owners.get(None))
    if name is None and speaker is None and len(owners) == 1:
        [name] = owners.values()
    return None if name is None else tuple(tiers[name]) or None


def from_textgrid(
    path: Path, audio: Path, tiers: Tiers, phones: tuple[Segment, ...] | None
) -> list[Utterance]:
    """A lone tier of words is one utterance, and those of several speakers are cut into turns.

    In any other tier, each interval is one. `phones` take the place of the TextGrid's own.
    """
    sentences = _by_speaker(path, {name: own for name, own in tiers.items() if own}, _SENTENCES)
    words = {} if None in sentences else _by_speaker(path, tiers, _WORDS)
    if len(words) == 1 and not sentences:
        [(speaker, own)] = words.items()
        phones, text = phones or phones_of(tiers, speaker), text_of(own)
        return [Utterance("", audio, split_words(text), speaker, phones=phones, text=text)]
    turns = _turns(words) | sentences
    turns = turns or {name: own for name, own in tiers.items() if not _PHONES.fullmatch(name)}
    utterances = [
        utterance
        for speaker, own in turns.items()
        for utterance in from_turns(audio, speaker, own, phones or phones_of(tiers, speaker) or ())
    ]
    if not utterances:
        raise FileError(path, "has no interval tier with words in it")
    return utterances


def from_turns(
    audio: Path, speaker: str | None, turns: list[Segment], phones: Sequence[Segment] = ()
) -> list[Utterance]:
    utterances = []
    for turn in turns:
        if said := split_words(text := text_of([turn])):
            start, end = turn.start, turn.end
            inside = tuple(
                Segment(phone.text, max(phone.start - start, 0), min(phone.end, end) - start)
                for phone in phones
                if start <= (phone.start + phone.end) / 2 < end
            )
            utterances.append(
                Utterance("", audio, said, speaker, None, start, end, inside or None, text=text)
            )
    return utterances


def speech_in(path: Path, tiers: list[elan.Tier]) -> Tiers:
    """Each speaker's tier of speech in an ELAN file. That of no named speaker is under ""."""
    by_name, offered = {tier.name: tier for tier in tiers}, defaultdict(list)
    for tier in tiers:
        parent = by_name.get(tier.parent or "")
        is_speech = _SPEECH.search(tier.name) and not (parent and _SPEECH.search(parent.name))
        if (is_speech or not parent) and not _NOT_SPEECH.search(tier.name):
            speaker = (
                tier.participant or (parent and parent.participant) or _speaker(parent or tier)
            )
            offered[speaker].append(tier)
    spoken = {}
    for speaker, own in offered.items():
        chosen = [tier for tier in own if _SPEECH.search(tier.name)] or own
        if len(chosen) > 1:
            raise _ambiguous(path, [tier.name for tier in chosen])
        spoken[speaker] = chosen[0].segments
    return spoken


def _speaker(tier: elan.Tier) -> str:
    if "@" in tier.name:
        return tier.name.partition("@")[2]
    is_kind = _SENTENCES.fullmatch(tier.name) or tier.name.lower() in ("default", "ref")
    return tier.name.rpartition(" - ")[0] if is_kind else _SPEECH.sub("", tier.name).strip(" _-")


def _by_speaker(path: Path, tiers: Tiers, kind: re.Pattern[str]) -> dict[str | None, list[Segment]]:
    names = [found for name in tiers if (found := kind.fullmatch(name))]
    speakers = {found[1] or None: tiers[found[0]] for found in names}
    if len(speakers) < len(names) or (len(names) > 1 and None in speakers):
        raise _ambiguous(path, [found[0] for found in names])
    return speakers


def _ambiguous(path: Path, names: list[str]) -> FileError:
    listed = " and ".join(f'"{name}"' for name in names)
    return FileError(path, f"the tiers {listed} could each be the transcript: keep one")


def _turns(words: dict[str | None, list[Segment]]) -> dict[str | None, list[Segment]]:
    """A turn ends at a pause in which another speaker says a word."""
    said = [(speaker, word) for speaker, own in words.items() for word in own if text_of([word])]
    runs: dict[str | None, list[list[Segment]]] = {speaker: [] for speaker in words}
    heard: dict[str | None, float] = {}  # the middle of each speaker's latest word
    for speaker, word in sorted(said, key=lambda pair: pair[1].start + pair[1].end):
        own = runs[speaker]
        if not own or any(own[-1][-1].end < middle < word.start for middle in heard.values()):
            own.append([])
        own[-1].append(word)
        heard[speaker] = (word.start + word.end) / 2
    return {
        speaker: [Segment(text_of(run), run[0].start, run[-1].end) for run in own]
        for speaker, own in runs.items()
    }
