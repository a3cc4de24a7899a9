"""The training speech of `multilingual`: a sample of Common Voice, with some English and Dutch."""

import csv
import hashlib
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from seqmodels.aligner.g2p import G2P
from seqmodels.aligner.language import Language
from seqmodels.base.constraints import PositiveInt, Proportion
from seqmodels.base.files import cache_folder, write_atomically
from seqmodels.base.progress import tracked
from seqmodels.data.corpora.download import locate_on_github
from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.data.corpora.openslr import read_parts
from seqmodels.data.text.lines import read_lines
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Corpus, Utterance
from seqmodels.graphs.cmudict.dictionary import english_lexicon
from seqmodels.graphs.ipa import base_of, nearest, segments
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.models.aligner.augmentation import with_augmented_copies

# Languages of Common Voice that are not trained on.
TEST = ("cs", "el", "eu", "hi", "id", "ka", "lg", "sv-SE", "th", "tt")
VALID = ("cnh", "cv", "lv", "pa-IN", "pt")
UNUSABLE = ("ar", "fa", "ja", "zh-HK")  # the spelling omits vowels, or has no readings

POOLED_SHARE = 0.25  # of Common Voice's speakers are normalised together, as if unlabelled
# A segment with diacritics is a unit only if it is this frequent, or this many languages have it.
FREQUENT, MIN_LANGUAGES = 1000, 3


def common_voice_folder() -> Path:
    """Locate or download the sample of Common Voice 6.1 (CC0), a folder for each language."""
    repository = "omnilingo/rsample-100-cv-corpus-6.1-2020-12-11"
    return locate_on_github(
        repository, "6785f863fec9770151abfe50a5e3e3787fd20ba2", r".*\.(tsv|mp3)"
    )


def common_voice(language: str) -> list[Utterance]:
    """Return the sentences of one language of the Common Voice sample."""
    folder = common_voice_folder() / language
    rows = csv.DictReader(read_lines(folder / "validated.tsv"), delimiter="\t")
    return [_utterance(folder / "clips" / r["path"], r["sentence"], r["client_id"]) for r in rows]


def _utterance(audio: Path, text: str, speaker: str) -> Utterance:
    return Utterance(audio.stem, audio, split_words(text), speaker, text=text)


def _english() -> list[Utterance]:
    """Return a part of each English corpus, so that English does not outweigh the rest."""
    commit, files = "613968e3b0b789fc33936fb5eba1973176ba7d11", r"(WAVE|train|test)/.*"
    learners = locate_on_github("jimbozhang/speechocean762", commit, files)
    return [
        *read_parts("mini_librispeech", None, {"train": ["train-clean-5"]}).utterances[::4],
        *read_parts("librispeech", None, {"train": ["dev-other"]}).utterances[::6],
        *read_corpus(learners / "train").utterances[::5],
    ]


def _dutch() -> list[Utterance]:
    commit = "3b3e91f39d13e2e681d8937575efb9bd3b3d8f5c"
    folder = locate_on_github("rhasspy/dataset-voice-nathalie", commit, r"verified/.*") / "verified"
    rows = (line.split("|", 1) for line in read_lines(folder / "metadata.csv") if line.strip())
    return [_utterance(folder / f"{name}.flac", text, "nathalie") for name, text in rows][::4]


def many_languages(share: Proportion = 0.25, min_count: PositiveInt = 120) -> Corpus:
    """Load about 8 hours of speech in 40 languages, with a lexicon of IPA segments.

    The sources are found in `$SEQMODELS_DATA` or the cache, or downloaded. Each word is tagged with
    its language. The languages `TEST`, `VALID` and `UNUSABLE` are left out, and so is any sentence
    with a numeral or with a word that has no pronunciation.

    Args:
        share: The fraction of the speech that gets a reverberant, noisy or telephone copy. Default
            0.25.
        min_count: A segment that occurs less often, or in too few languages, is replaced by its
            nearest neighbour in articulatory features. Default 120.

    Returns:
        The corpus, which has only a training split.
    """
    sources = defaultdict(list, en=_english(), nl=_dutch())
    for table in sorted(common_voice_folder().glob("*/validated.tsv")):
        if (code := table.parent.name) not in (*TEST, *VALID, *UNUSABLE):
            sources[G2P(code).language] += (_as_pooled(u, code) for u in common_voice(code))
    utterances, lexicon = list[Utterance](), Lexicon()
    for code, spoken in tracked("pronouncing", list(sources.items())):
        usable, entries = _pronounced(code, spoken)
        utterances += usable
        lexicon |= entries
    path = _write_lexicon(lexicon, _inventory(utterances, lexicon, min_count))
    corpus = with_augmented_copies(Corpus("", utterances, path), share)
    return replace(corpus, name="many_languages")


def _as_pooled(utterance: Utterance, code: str) -> Utterance:
    """Give some speakers their language's name, since a long recording may have many voices."""
    is_pooled = zlib.crc32(str(utterance.speaker).encode()) < POOLED_SHARE * 2**32
    return replace(utterance, speaker=code) if is_pooled else utterance


def _pronounced(code: str, utterances: list[Utterance]) -> tuple[list[Utterance], Lexicon]:
    """Return the usable utterances with tagged words, and those words' pronunciations."""
    language = Language(code)
    sentences = [language.words(u.text or " ".join(u.words)) for u in utterances]
    words = {word for sentence in sentences for word in sentence}
    words = set(english_lexicon(words)) if code == "en" else words
    found = language.g2p(word for word in sorted(words) if not any(map(str.isdecimal, word)))
    tags = {word: f"{code}{number}" for number, word in enumerate(found)}
    usable = [
        replace(u, words=tuple(map(tags.__getitem__, sentence)), split="train", text=None)
        for u, sentence in zip(utterances, sentences, strict=True)
        if sentence and all(word in found for word in sentence)
    ]
    return usable, {tags[word]: entry for word, entry in found.items()}


def _inventory(utterances: list[Utterance], lexicon: Lexicon, min_count: int) -> list[str]:
    """Return the segments that become units, the most frequent first."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for word in (word for utterance in utterances for word in utterance.words):
        for segment in _segments_of(lexicon[word][0]):
            for form in {segment, base_of(segment)}:
                counts[form][word.rstrip("0123456789")] += 1

    def is_common(segment: str) -> bool:
        is_general = segment == base_of(segment) or len(counts[segment]) >= MIN_LANGUAGES
        return counts[segment].total() >= (min_count if is_general else FREQUENT)

    return sorted(filter(is_common, counts), key=lambda s: (-counts[s].total(), s))


def _segments_of(phones: Iterable[str]) -> Iterator[str]:
    return (segment for phone in phones for segment in segments(phone))


def _write_lexicon(lexicon: Mapping, inventory: list[str]) -> Path:
    """Write the lexicon to the cache, with each segment replaced by the nearest in `inventory`."""
    variants = [(word, list(_segments_of(phones))) for word in lexicon for phones in lexicon[word]]
    distinct = {segment for _, parts in variants for segment in parts}
    units = {segment: " ".join(nearest(segment, inventory)) for segment in distinct}
    text = "".join(
        f"{word}\t{' '.join(map(units.__getitem__, parts))}\n" for word, parts in variants
    )
    path = (
        cache_folder() / "many_languages" / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.txt"
    )
    if not path.exists():
        with write_atomically(path) as temporary:
            temporary.write_text(text, encoding="utf-8")
    return path
