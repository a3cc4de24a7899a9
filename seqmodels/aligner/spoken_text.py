"""A corpus's transcripts as the aligner reads them, for training and for checking a corpus."""

from dataclasses import replace

from seqmodels.aligner.orthography import Orthography, is_english
from seqmodels.aligner.text_normalisation import (
    MAX_NOTE_WORDS,
    TextNormaliser,
    Token,
    is_marker,
)
from seqmodels.data.text.words import lexicon_spellings, split_words
from seqmodels.data.utterance import Corpus, Utterance
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.graphs.letter_lexicon import letter_lexicon
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.ngram import UNKNOWN


def as_spoken(corpus: Corpus, lexicon: Lexicon, normaliser: TextNormaliser | None = None) -> Corpus:
    """Return the corpus with each transcript's words replaced by their most likely spoken forms.

    Speaker labels and time stamps are dropped, numbers are written out, and an annotation that the
    lexicon lacks becomes `<unk>`. An utterance whose words were changed from its text loses the
    text. The default `normaliser` infers the language from the lexicon.
    """
    spellings = lexicon_spellings(lexicon)
    reader = normaliser or TextNormaliser(Vocabulary(lexicon, ()), spellings)

    def spoken(utterance: Utterance) -> Utterance:
        text = utterance.text
        if text is not None and utterance.words != split_words(text):
            text = text if utterance.words == split_words(text, spellings) else None
        tokens = reader.tokenise(" ".join(utterance.words) if text is None else text)
        words = tuple(word for token in tokens for word in _likely_words(token, lexicon))
        return replace(utterance, words=words, text=text)

    return replace(corpus, utterances=list(map(spoken, corpus.utterances)))


def _likely_words(token: Token, lexicon: Lexicon) -> tuple[str, ...]:
    first, *others = token.readings
    if not is_marker(first[0]) or first[0] in lexicon:
        return first
    words = others[0] if others else ()
    return words if len(words) > MAX_NOTE_WORDS else (UNKNOWN,)


def spoken_lexicon(corpus: Corpus) -> Lexicon:
    """Return a graphemic lexicon of the words that are spoken in a corpus.

    Numbers are written out. If their language cannot be identified, they get no entry.
    """
    written = {word.strip("[]") for utterance in corpus.utterances for word in utterance.words}
    lexicon = letter_lexicon(word for word in written if _has_letters(word) and "/" not in word)
    orthography = Orthography(lexicon)
    if not orthography.has_tone_digits:
        lexicon = {w: entry for w, entry in lexicon.items() if not any(map(str.isdecimal, w))}
    spoken = {word for u in as_spoken(corpus, lexicon).utterances for word in u.words}
    words = set(filter(_has_letters, spoken))
    return letter_lexicon(words, apostrophes=not (orthography.is_turkic or is_english(words)))


def _has_letters(word: str) -> bool:
    return any(map(str.isalpha, word)) and not is_marker(word)
