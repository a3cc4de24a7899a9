"""Conversion of annotation tiers, from Praat, ELAN or subtitles, to utterances.

The tiers' names determine which ones are transcripts and who their speakers are.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from seqmodels.base.errors import FileError, format_list
from seqmodels.data.text import elan
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Segment, Utterance

Tiers = dict[str, list[Segment]]

_PAUSES = frozenset({"sil", "sp", "pau", "h#", "#"})
# A tier is named for its kind, optionally after its speaker: "Ann - words".
_WORDS = re.compile(r"(?:(.*) - )?(?:words?|ort(?:-mau)?)", re.IGNORECASE)
_PHONES = re.compile(r"(?:(.*) - )?(?:phones?|phonemes?|mau)", re.IGNORECASE)
_SENTENCE_KINDS = "text|(?:transcript(?:ion)?|sentence|utterance|phrase)s?"
_SENTENCES = re.compile(rf"(?:(.*) - )?(?:{_SENTENCE_KINDS})", re.IGNORECASE)
_KINDS = f"words?|phones?|phonemes?|{_SENTENCE_KINDS}"
_ANNOTATIONS = re.compile(
    r"(?:.*[\W_])?(?:(?:comment|note|translation|gesture|noise|syllable)s?|tones|gloss(?:es)?)",
    re.IGNORECASE,
)
_ACTIVITY = re.compile(
    r"(non?[-_]?)?(speech|voiced?|silen(ce|t)|sounding)|unvoiced|non?|sil|sp|noise|music|pause|vad"
)
_LOOSELY_NAMED = (
    re.compile(rf"(?P<speaker>.*?[^\W_])[\W_]+(?P<kind>{_KINDS})\)?", re.IGNORECASE),
    re.compile(rf"(?P<kind>{_KINDS})[\W_]+(?P<speaker>[^\W_].*?)\)?", re.IGNORECASE),
)


def _any_word(words: str) -> re.Pattern[str]:
    """Compile a case-insensitive pattern that matches regex `words` with no adjacent letter."""
    return re.compile(rf"(?<![^\W\d_])(?:{words})(?![^\W\d_])", re.IGNORECASE)


# ELAN's users name their tiers freely: "tx@Ann", "A_Transcription-txt-en", "Ann gesture".
_SPEECH = _any_word(r"tx|te?xt|trs|transcri(?!ber)[^\W_]+|utterances?|speech|spch|orth[^\W_]*")
_FLEX = re.compile(r"(?:([^_]+)_)?(?:paragraph$|(?:phrase|word|Transcription)-)")
_SUB_UTTERANCE = _any_word(r"words?|wd|morph[^\W_]*|phon[^\W_]*|ipa")
_NOT_SPEECH = _any_word(
    "(?:comment|note|translation|gesture|marker|event|noise|topic|title|paragraph|reference)s?"
    "|gloss(?:es)?|gls|gaze|segnum|ref|ft|(?<=[-_ ])id"
)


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
    path: Path, audio: Path, tiers: Tiers, phones: tuple[Segment, ...] | None
) -> list[Utterance]:
    """Convert the tiers of the TextGrid at `path` to utterances of the recording `audio`.

    A single word tier gives one utterance. Word tiers of several speakers are divided into turns.
    In any other transcript tier, each interval is an utterance. `phones`, if given, replace the
    TextGrid's phone tiers.
    """
    tiers = _normalise_tier_names(_fold_praat_subtiers(tiers))
    sentences = _by_speaker(path, {name: tier for name, tier in tiers.items() if tier}, _SENTENCES)
    words = {} if None in sentences else _by_speaker(path, tiers, _WORDS)
    if len(words) == 1 and not sentences:
        [(speaker, tier)] = words.items()
        phones, text = phones or find_phones(tiers, speaker), join_labels(tier)
        return [Utterance("", audio, split_words(text), speaker, phones=phones, text=text)]
    turns = _group_into_turns(words) | sentences
    if not turns:
        turns.update(_speaker_tiers(tiers).items())
    utterances: list[Utterance] = []
    for speaker, tier in turns.items():
        utterances += from_turns(audio, speaker, tier, phones or find_phones(tiers, speaker) or ())
    if not utterances:
        raise FileError(path, "has no interval tier with words in it")
    return utterances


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
            is_transcript = _SENTENCES.fullmatch(whole) and " - " not in whole
            kept["phones" if is_transcript else f"{whole.partition(' - ')[0]} - phones"] = tier
    return kept


def _speaker_tiers(tiers: Tiers) -> Tiers:
    """Return the tiers that may be a speaker's transcript: not phones, notes or voice activity."""
    return {
        name: tier
        for name, tier in tiers.items()
        if not (_PHONES.fullmatch(name) or _ANNOTATIONS.fullmatch(name))
        and not is_voice_activity([segment.text.lower() for segment in tier])
    }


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
        return any(_WORDS.fullmatch(name) or _SENTENCES.fullmatch(name) for name in names)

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


def select_speech_tiers(path: Path, tiers: list[elan.Tier]) -> Tiers:
    """Select each speaker's transcript tier in an ELAN file, and return its segments by speaker.

    The key is "" for an unnamed speaker. Raises `FileError` if the choice is ambiguous.
    """
    by_name, candidates = {tier.name: tier for tier in tiers}, defaultdict(list)
    for tier in tiers:
        chain = [tier]  # and then its ancestors
        while chain[-1].parent in by_name and len(chain) <= len(tiers):
            chain.append(by_name[chain[-1].parent or ""])
        is_named = _is_speech(tier) and not any(map(_is_speech, chain[1:]))
        if is_named or (len(chain) == 1 and not _is_non_speech(tier)):
            participants = (member.participant for member in chain if member.participant)
            speaker = next(participants, _speaker_from_tier_name(chain[-1]))
            candidates[speaker].append(tier)
    if not candidates and tiers:
        names = format_list([f'"{tier.name}"' for tier in tiers])
        raise FileError(path, f'none of the tiers {names} is plainly speech: call one "text"')
    spoken = {}
    for speaker, choices in candidates.items():
        choices = [tier for tier in choices if _is_speech(tier)] or choices
        choices = [tier for tier in choices if not _SUB_UTTERANCE.search(tier.name)] or choices
        if len(choices) > 1:
            raise _ambiguity_error(path, [tier.name for tier in choices])
        if choices[0].untimed:
            raise FileError(path, f'the annotation "{choices[0].untimed}" has no times')
        spoken[speaker] = choices[0].segments
    return spoken


def _is_speech(tier: elan.Tier) -> bool:
    """Return whether an ELAN tier's name, such as `tx` or `orth`, marks it as a transcript."""
    return bool(_SPEECH.search(tier.name)) and not _NOT_SPEECH.search(tier.name.partition("@")[0])


def _is_non_speech(tier: elan.Tier) -> bool:
    """Return whether an ELAN tier has notes, glosses or other labels that are not a transcript.

    The part of a name after `@` is a speaker and is ignored, so `tx@FT` is not a free translation.
    """
    return tier.is_coded or bool(_NOT_SPEECH.search(f"{tier.name.partition('@')[0]}/{tier.kind}"))


def _speaker_from_tier_name(tier: elan.Tier) -> str:
    if "@" in tier.name:
        return tier.name.partition("@")[2]
    if flex := _FLEX.match(tier.name):
        return flex[1] or ""
    if _SENTENCES.fullmatch(tier.name) or tier.name.lower() == "default":
        return tier.name.rpartition(" - ")[0]
    return _NOT_SPEECH.sub("", _SPEECH.sub("", tier.name)).replace("()", "").strip(" _-")


def _by_speaker(path: Path, tiers: Tiers, kind: re.Pattern[str]) -> dict[str | None, list[Segment]]:
    """Return the tiers whose names, like "Ann - words", match `kind`, by speaker or by None."""
    names = [found for name in tiers if (found := kind.fullmatch(name))]
    speakers = {found[1] or None: tiers[found[0]] for found in names}
    if len(speakers) < len(names) or (len(names) > 1 and None in speakers):
        raise _ambiguity_error(path, [found[0] for found in names])
    return speakers


def _ambiguity_error(path: Path, names: list[str]) -> FileError:
    listed = " and ".join(f'"{name}"' for name in names)
    return FileError(path, f"the tiers {listed} could each be the transcript: keep one")


def _group_into_turns(words: dict[str | None, list[Segment]]) -> dict[str | None, list[Segment]]:
    """Merge each speaker's timed words into turns, which end at a pause in which another speaks."""
    labelled = [(name, w) for name, tier in words.items() for w in tier if join_labels([w])]
    runs: dict[str | None, list[list[Segment]]] = {speaker: [] for speaker in words}
    latest: dict[str | None, float] = {}  # the middle of each speaker's latest word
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
