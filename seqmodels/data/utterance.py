"""What every corpus becomes, whatever its layout on disk."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.data.text.words import own_spellings, split_words

SPLITS = ("train", "valid", "test")


@dataclass(frozen=True)
class Segment:
    """A word or phone and its times, in seconds from the start of its utterance."""

    text: str
    start: float
    end: float
    confidence: float | None = None


@dataclass(frozen=True)
class Utterance:
    """A recording, or its part from `start` to `end` seconds, and what is said in it.

    The `id` is unique in its corpus, has no spaces, and is safe as a relative file name. It may
    contain `/` and dots, so append a suffix to it instead of replacing one.
    """

    id: str
    audio: Path
    words: tuple[str, ...]
    speaker: str | None = None
    split: str | None = None
    start: float | None = None
    end: float | None = None
    phones: tuple[Segment, ...] | None = None
    session: str | None = None  # a speaker's recordings of one day and place are adapted together
    channel: int | None = None  # counted from 0; None mixes them all
    subset: str | None = field(default=None, compare=False)  # of its split, such as "test-other"
    text: str | None = field(default=None, compare=False, repr=False)  # the words as written


@dataclass
class Corpus:
    """Utterances, the files that came with them, and the rows that could not be read."""

    name: str
    utterances: list[Utterance]
    lexicon: Path | None = None
    language_model: Path | None = None
    problems: list[FileError] = field(default_factory=list)

    def spelled_as(self, vocabulary: Iterable[str]) -> "Corpus":
        """With the words as a lexicon spells them, where that keeps what we would drop."""
        if not (own := own_spellings(vocabulary)):
            return self

        def spelled(utterance: Utterance) -> Utterance:
            text, words = utterance.text, utterance.words
            if text is None or words not in (split_words(text), split_words(text, own)):
                return replace(utterance, words=tuple(own.get(word, word) for word in words))
            return replace(utterance, words=split_words(text, own))

        return replace(self, utterances=list(map(spelled, self.utterances)))

    def split(self, name: str) -> list[Utterance]:
        if name not in SPLITS:
            raise SeqmodelsError(f'there is no split "{name}": choose from {", ".join(SPLITS)}')
        return [utterance for utterance in self.utterances if utterance.split == name]
