"""From tiers of timed text, as Praat, ELAN and subtitles have them, to utterances."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from seqmodels.base.errors import FileError, format_list
from seqmodels.data.text import elan
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Segment, Utterance

Tiers = dict[str, list[Segment]]

_PAUSES = frozenset({"sil", "sp", "pau", "h#", "#"})
# A tier's name is its kind, perhaps after its speaker: "Ann - words".
_WORDS = re.compile(r"(?:(.*) - )?(?:words?|ort(?:-mau)?)", re.IGNORECASE)
_PHONES = re.compile(r"(?:(.*) - )?(?:phones?|phonemes?|mau)", re.IGNORECASE)
_SENTENCES = re.compile(
    r"(?:(.*) - )?(?:text|(?:transcript(?:ion)?|sentence|utterance|phrase)s?)", re.IGNORECASE
)
_ASIDES = re.compile(
    r"(?:.*[\W_])?(?:(?:comment|note|translation|gesture|noise|syllable)s?|tones|gloss(?:es)?)",
    re.IGNORECASE,
)
_ACTIVITY = re.compile(
    r"(non?[-_]?)?(speech|voiced?|silen(ce|t)|sounding)|unvoiced|non?|sil|sp|noise|music|pause|vad"
)
_KINDS = "words?|phones?|phonemes?|text|(?:transcript(?:ion)?|sentence|utterance|phrase)s?"
_LOOSELY_NAMED = (
    re.compile(rf"(?P<speaker>.*?[^\W_])[\W_]+(?P<kind>{_KINDS})\)?", re.IGNORECASE),
    re.compile(rf"(?P<kind>{_KINDS})[\W_]+(?P<speaker>[^\W_].*?)\)?", re.IGNORECASE),
)


def _any_word(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W\d_])(?:{words})(?![^\W\d_])", re.IGNORECASE)


# ELAN's users name their tiers freely: "tx@Ann", "A_Transcription-txt-en", "Ann gesture".
_SPEECH = _any_word(r"tx|te?xt|trs|transcri(?!ber)[^\W_]+|utterances?|speech|spch|orth[^\W_]*")
_FLEX = re.compile(r"(?:([^_]+)_)?(?:paragraph$|(?:phrase|word|Transcription)-)")
_FINER = _any_word(r"words?|wd|morph[^\W_]*|phon[^\W_]*|ipa")
_NOT_SPEECH = _any_word(
    "(?:comment|note|translation|gesture|marker|event|noise|topic|title|paragraph|reference)s?"
    "|gloss(?:es)?|gls|gaze|segnum|ref|ft|(?<=[-_ ])id"
)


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
    tiers = _plainly_named(_without_parts(tiers))
    sentences = _by_speaker(path, {name: own for name, own in tiers.items() if own}, _SENTENCES)
    words = {} if None in sentences else _by_speaker(path, tiers, _WORDS)
    if len(words) == 1 and not sentences:
        [(speaker, own)] = words.items()
        phones, text = phones or phones_of(tiers, speaker), text_of(own)
        return [Utterance("", audio, split_words(text), speaker, phones=phones, text=text)]
    turns = _turns(words) | sentences
    if not turns:
        turns.update(_speakers_tiers(tiers).items())
    utterances = [
        utterance
        for speaker, own in turns.items()
        for utterance in from_turns(audio, speaker, own, phones or phones_of(tiers, speaker) or ())
    ]
    if not utterances:
        raise FileError(path, "has no interval tier with words in it")
    return utterances


def _without_parts(tiers: Tiers) -> Tiers:
    """Praat's own aligner writes the words and phones of `Ann` to `Ann/word` and `Ann/phon`."""
    kept = {}
    for name, own in tiers.items():
        whole, _, part = name.rpartition("/")
        if whole not in tiers or part not in ("word", "phon"):
            kept[name] = own
        elif part == "phon":
            is_transcript = _SENTENCES.fullmatch(whole) and " - " not in whole
            kept["phones" if is_transcript else f"{whole.partition(' - ')[0]} - phones"] = own
    return kept


def _speakers_tiers(tiers: Tiers) -> Tiers:
    """Without those of phones, notes and voice activity."""
    return {
        name: own
        for name, own in tiers.items()
        if not (_PHONES.fullmatch(name) or _ASIDES.fullmatch(name))
        and not marks_activity([segment.text.lower() for segment in own])
    }


def marks_activity(labels: list[str]) -> bool:
    """Whether they only say where there is speech."""
    names_speech = any("speech" in label or "sound" in label for label in labels)
    return names_speech and all(map(_ACTIVITY.fullmatch, labels))


def _plainly_named(tiers: Tiers) -> Tiers:
    """`Ann_words` and `words@Ann` become `Ann - words`, unless a tier is plainly the transcript."""

    def plain(name: str) -> str:
        found = next(filter(None, (form.fullmatch(name) for form in _LOOSELY_NAMED)), None)
        return f"{found['speaker']} - {found['kind']}" if found else name

    def has_transcript(names: Iterable[str]) -> bool:
        return any(_WORDS.fullmatch(name) or _SENTENCES.fullmatch(name) for name in names)

    renamed = {plain(name): own for name, own in tiers.items()}
    # A lone "key words" beside the speakers' own tiers is no transcript.
    is_scheme = 2 * len(renamed.keys() - tiers.keys()) > len(tiers) == len(renamed)
    return renamed if is_scheme and has_transcript(renamed) and not has_transcript(tiers) else tiers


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
        line = [tier]  # and then its ancestors
        while line[-1].parent in by_name and len(line) <= len(tiers):
            line.append(by_name[line[-1].parent or ""])
        is_named = _is_speech(tier) and not any(map(_is_speech, line[1:]))
        if is_named or (len(line) == 1 and not _is_other(tier)):
            speaker = next(filter(None, (one.participant for one in line)), _speaker(line[-1]))
            offered[speaker].append(tier)
    if not offered and tiers:
        names = format_list([f'"{tier.name}"' for tier in tiers])
        raise FileError(path, f'none of the tiers {names} is plainly speech: call one "text"')
    spoken = {}
    for speaker, own in offered.items():
        own = [tier for tier in own if _is_speech(tier)] or own
        own = [tier for tier in own if not _FINER.search(tier.name)] or own
        if len(own) > 1:
            raise _ambiguous(path, [tier.name for tier in own])
        if own[0].untimed:
            raise FileError(path, f'the annotation "{own[0].untimed}" has no times')
        spoken[speaker] = own[0].segments
    return spoken


def _is_speech(tier: elan.Tier) -> bool:
    return bool(_SPEECH.search(tier.name)) and not _NOT_SPEECH.search(tier.name.partition("@")[0])


def _is_other(tier: elan.Tier) -> bool:
    """In "tx@FT", what follows the mark is a speaker."""
    return tier.is_coded or bool(_NOT_SPEECH.search(f"{tier.name.partition('@')[0]}/{tier.kind}"))


def _speaker(tier: elan.Tier) -> str:
    if "@" in tier.name:
        return tier.name.partition("@")[2]
    if flex := _FLEX.match(tier.name):
        return flex[1] or ""
    if _SENTENCES.fullmatch(tier.name) or tier.name.lower() == "default":
        return tier.name.rpartition(" - ")[0]
    return _NOT_SPEECH.sub("", _SPEECH.sub("", tier.name)).replace("()", "").strip(" _-")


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
