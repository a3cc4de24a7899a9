"""Selection of each speaker's transcript among the tiers of an ELAN file."""

import re
from collections import defaultdict
from pathlib import Path

from seqmodels.base.errors import FileError, format_list
from seqmodels.data.corpora.builder import CorpusBuilder
from seqmodels.data.corpora.tiers import SENTENCES, Tiers, ambiguity_error
from seqmodels.data.text import elan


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


def select_speech_tiers(path: Path, tiers: list[elan.Tier], corpus: CorpusBuilder) -> Tiers:
    """Select each speaker's transcript tier in an ELAN file, and return its segments by speaker.

    The key is "" for an unnamed speaker. The other tiers are recorded in `corpus` as unused. Raises
    `FileError` if the choice is ambiguous.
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
    spoken, unused = {}, [tier.name for tier in tiers]
    for speaker, choices in candidates.items():
        choices = [tier for tier in choices if _is_speech(tier)] or choices
        choices = [tier for tier in choices if not _SUB_UTTERANCE.search(tier.name)] or choices
        if len(choices) > 1:
            raise ambiguity_error(path, [tier.name for tier in choices])
        if choices[0].untimed:
            raise FileError(path, f'the annotation "{choices[0].untimed}" has no times')
        spoken[speaker] = choices[0].segments
        unused.remove(choices[0].name)
    for name in unused:
        reason = "is not used, as it is not a participant's main tier of speech"
        corpus.unused[f'the tier "{name}" {reason}'].append(path)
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
    if SENTENCES.fullmatch(tier.name) or tier.name.lower() == "default":
        return tier.name.rpartition(" - ")[0]
    return _NOT_SPEECH.sub("", _SPEECH.sub("", tier.name)).replace("()", "").strip(" _-")
