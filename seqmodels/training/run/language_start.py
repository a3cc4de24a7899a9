"""Starting a run from a model of IPA, such as `multilingual`, with the words of a new language."""

import logging
from dataclasses import replace
from pathlib import Path

from seqmodels.aligner.g2p import IPA, UNDETERMINED
from seqmodels.aligner.language import Language, LanguageVocabulary, with_topology
from seqmodels.aligner.orthography import is_english
from seqmodels.aligner.spoken_text import as_spoken
from seqmodels.data.text import words as text
from seqmodels.data.utterance import Corpus
from seqmodels.decoding.vocabulary import complete_lexicon
from seqmodels.graphs.ipa import is_ipa
from seqmodels.graphs.ipa_topology import IpaTopology
from seqmodels.graphs.lexicon import read_lexicon
from seqmodels.graphs.lexicon_entries import NON_SPEECH
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.training.config.schema import Config
from seqmodels.training.run.initial_model import corpus_grammar, suits_whole_words

log = logging.getLogger(__name__)

MIN_IPA_SHARE = 0.3  # of the distinct words have a symbol that only IPA uses, in a text in IPA


def starts_from_pretrained(config: Config, corpus: Corpus) -> bool:
    """Return whether a run starts from `model.start_from`, and not from scratch.

    It does unless the corpus is in English, or the user chose the units, features or emission.
    With no stated `language`, the corpus must also not suit whole-word units, and must have either
    a lexicon in IPA or a spelling that can be pronounced.
    """
    if not config.model.start_from or config.overridden or config.model.units != "auto":
        return False
    if config.language:
        return Language(config.language).g2p.language != "en"
    words = {word for utterance in corpus.utterances for word in utterance.words}
    if is_english(words):
        return False
    if path := config.lexicon or corpus.lexicon:
        return _is_in_ipa(Path(path))
    vocabulary = LanguageVocabulary(Language(_likely_code(corpus)))
    vocabulary.look_up(words)
    return not suits_whole_words(corpus) and 2 * len(vocabulary.variants) > len(words)


def with_language(recogniser: Recogniser, config: Config, corpus: Corpus) -> Recogniser:
    """Return a recogniser of IPA with the corpus's language, pronunciations, phones and grammar.

    Raises:
        SeqmodelsError: If too many of the corpus's words cannot be pronounced.
    """
    old = recogniser.model.topology
    assert isinstance(old, IpaTopology)
    code = config.language or old.language or _likely_code(corpus)
    log.info("Language: %s (see language)", code)
    language = Language(code, config.lexicon or corpus.lexicon)
    vocabulary = LanguageVocabulary(language, old, recogniser.lexicon)
    normaliser = vocabulary.normaliser()
    vocabulary.check_coverage(
        normaliser.read(u.text or " ".join(u.words) for u in corpus.utterances)
    )
    lexicon = vocabulary.lexicon | vocabulary.entries
    phones = (phone for entry in lexicon.values() for variant in entry for phone in variant)
    topology = IpaTopology(old.trained, old.phones, code).with_phones(phones)
    recogniser = with_topology(recogniser, topology)
    spoken = [replace(u, text=None) for u in as_spoken(corpus, lexicon, normaliser).utterances]
    recogniser.grammar = corpus_grammar(replace(corpus, utterances=spoken), config.grammar, lexicon)
    recogniser.lexicon = complete_lexicon(recogniser.grammar.words, lexicon, topology.units)
    return recogniser


def _likely_code(corpus: Corpus) -> str:
    words = {word for utterance in corpus.utterances for word in utterance.words}
    n_phonetic = sum(bool(text.IPA.search(word)) for word in words)
    return IPA if n_phonetic >= MIN_IPA_SHARE * len(words) else UNDETERMINED


def _is_in_ipa(path: Path) -> bool:
    """Return whether a lexicon's phones are IPA. Names such as `sh` and `aa` alone are not."""
    lexicon = read_lexicon(path)
    phones = {p for entry in lexicon.values() for variant in entry for p in variant}
    phones = {phone for phone in phones if not NON_SPEECH.fullmatch(phone)}
    is_ascii = all(map(str.isascii, phones))
    return all(map(is_ipa, phones)) and not (is_ascii and any(len(p) > 1 for p in phones))
