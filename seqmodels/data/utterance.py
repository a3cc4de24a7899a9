"""The in-memory form of a speech corpus, which is the same for every layout on disk."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.data.text.words import lexicon_spellings, split_words

SPLITS = ("train", "valid", "test")


@dataclass(frozen=True)
class Segment:
    """A word or phone with its start and end times.

    Attributes:
        text: The word or phone.
        start: The start, in seconds from the start of the utterance.
        end: The end, in seconds from the start of the utterance.
        confidence: The confidence in the word or phone, from 0 to 1, or None if there is none.
    """

    text: str
    start: float
    end: float
    confidence: float | None = None


@dataclass(frozen=True)
class Utterance:
    """A recording, or a segment of one, with its transcript and metadata.

    Attributes:
        id: A name that is unique in the corpus, has no spaces, and is safe as a relative file
            name. It may contain `/` and dots, so append a suffix instead of replacing one.
        audio: The path of the recording.
        words: The normalised words of the transcript.
        speaker: The speaker's name, or None if unknown.
        split: "train", "valid" or "test", or None if not assigned.
        start: The start in the recording, in seconds. None means the recording's start.
        end: The end in the recording, in seconds. None means the recording's end.
        phones: The reference phone alignment, if the corpus has one.
        session: The recording session. A speaker's utterances from one session are adapted
            together.
        channel: The channel to read, counted from 0. None mixes all channels.
        subset: The name of the subset within the split, such as "test-other".
        text: The transcript as written, before normalisation.
        textgrid: The TextGrid that has the recording's name, if there is one.
    """

    id: str
    audio: Path
    words: tuple[str, ...]
    speaker: str | None = None
    split: str | None = None
    start: float | None = None
    end: float | None = None
    phones: tuple[Segment, ...] | None = None
    session: str | None = None
    channel: int | None = None
    subset: str | None = field(default=None, compare=False)
    text: str | None = field(default=None, compare=False, repr=False)
    textgrid: Path | None = field(default=None, compare=False, repr=False)


@dataclass
class Corpus:
    """A list of utterances, with the corpus's lexicon, language model and read errors.

    Attributes:
        name: The name of a public corpus, or else the path that was read.
        utterances: The utterances of all splits.
        lexicon: The path of the lexicon that came with the corpus, if any.
        language_model: The path of the ARPA model that came with the corpus, if any.
        problems: One error for each row or file that could not be read.
    """

    name: str
    utterances: list[Utterance]
    lexicon: Path | None = None
    language_model: Path | None = None
    problems: list[FileError] = field(default_factory=list)

    def spelled_as(self, vocabulary: Iterable[str]) -> "Corpus":
        """Return a copy of the corpus whose words are spelled as in a lexicon's `vocabulary`.

        This restores punctuation that text normalisation removed but that is part of a lexicon
        entry, as in `mr.` or `ka:`.
        """
        if not (spellings := lexicon_spellings(vocabulary)):
            return self

        def spelled(utterance: Utterance) -> Utterance:
            text, words = utterance.text, utterance.words
            if text is None or words not in (split_words(text), split_words(text, spellings)):
                return replace(utterance, words=tuple(spellings.get(word, word) for word in words))
            return replace(utterance, words=split_words(text, spellings))

        return replace(self, utterances=list(map(spelled, self.utterances)))

    def split(self, name: str) -> list[Utterance]:
        """Return the utterances of the split `name`, which is "train", "valid" or "test"."""
        if name not in SPLITS:
            raise SeqmodelsError(f'there is no split "{name}": choose from {", ".join(SPLITS)}')
        return [utterance for utterance in self.utterances if utterance.split == name]
