"""`init_from`: a trained recogniser, made ready for this run's corpus."""

import logging
from collections import Counter
from pathlib import Path

from seqmodels.data.utterance import Corpus
from seqmodels.decoding.recogniser import Recogniser, load
from seqmodels.decoding.vocabulary import complete_lexicon
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.errors import FileError, listed
from seqmodels.features.wav2vec2 import Frozen
from seqmodels.graphs.grammar import Grammar, Phrases, WordLoop
from seqmodels.graphs.lexicon import read_lexicon
from seqmodels.graphs.spelling import UNKNOWN
from seqmodels.parts import instantiate
from seqmodels.stages.traits import has_whole_words
from seqmodels.training.config import Config
from seqmodels.training.plan import History
from seqmodels.training.start import MIN_EXAMPLES, corpus_grammar

log = logging.getLogger(__name__)


def inherited(path: str, config: Config, corpus: Corpus) -> tuple[Recogniser, History]:
    recogniser = load(path, trust=config.trust)
    before = History(**recogniser.history)
    if not (stages := before.inherited + before.stages):
        raise FileError(path, "does not say which stages it has been through")
    is_pretrained = isinstance(recogniser.model.front_end.analysis, Frozen)
    if config.model.encoder and not (recogniser.model.encoder or is_pretrained):
        raise FileError(path, "has no encoder, and its states would not fit model.encoder's frames")
    _check_emission(path, recogniser, config, "sharper" in stages)
    log.info("Features and units: those of %s", path)
    lexicon, units = recogniser.lexicon, recogniser.model.topology.units
    if (extra := config.lexicon or corpus.lexicon) and not has_whole_words(lexicon):
        recogniser.lexicon = {**lexicon, **read_lexicon(Path(extra), stress=True)}
    if config.model.decode:
        _check_words(path, recogniser, corpus)
        grammar = corpus_grammar(corpus, config.grammar, recogniser.lexicon)
        keeps_words = config.grammar == "auto" and not corpus.language_model
        if keeps_words and has_whole_words(lexicon):
            grammar = _with_words_of(recogniser.grammar, grammar)
        recogniser.grammar = grammar
    recogniser.lexicon = complete_lexicon(recogniser.grammar.words, recogniser.lexicon, units)
    return recogniser, History(stages, first_corpus=before.first_corpus)


def _check_emission(path: str, recogniser: Recogniser, config: Config, is_sharpened: bool) -> None:
    """The checkpoint's emission stays, so the config must not ask for another kind.

    Diagonal Gaussians are what every recipe starts with, so they do not count as asked for.
    """
    own = recogniser.model.emission
    asked = instantiate(config.model.emission, 1, recogniser.model.n_features)
    kinds = [(type(e).__name__, getattr(e, "covariance", None)) for e in (asked, own)]
    has_replaced_it = isinstance(asked, GaussianMixture) and not isinstance(own, GaussianMixture)
    is_alike = isinstance(own, type(asked)) and kinds[0][1] == kinds[1][1]
    if not (is_alike or has_replaced_it or kinds[0] == ("GaussianMixture", "diag")):
        wanted, held = (f"{name} ({form})" if form else name for name, form in kinds)
        cause = f"holds {held}, which cannot become the {wanted} of model.emission"
        raise FileError(path, f"{cause}; leave out that, or init_from")
    if is_alike and not is_sharpened:
        held_now = own.settings()
        for key, value in config.model.emission.items():
            if key != "n_components" and held_now.get(key, value) != value:
                log.warning("model.emission.%s stays as in %s: %s", key, path, held_now[key])


def _check_words(path: str, recogniser: Recogniser, corpus: Corpus) -> None:
    """A few odd words are left to the garbage model, as in any training."""
    said = corpus.spelled_as(recogniser.lexicon).utterances
    counts = Counter(word for utterance in said for word in utterance.words if word != UNKNOWN)
    new = sorted(counts.keys() - recogniser.variants(counts).keys())
    is_whole = has_whole_words(recogniser.lexicon)
    if 2 * sum(counts[word] for word in new) > counts.total() or (
        is_whole and any(counts[word] >= MIN_EXAMPLES for word in new)
    ):
        cure = "train without init_from" if is_whole else "give a lexicon in its units"
        raise FileError(path, f"has no units for the corpus's words {listed(new)}; {cure}")


def _with_words_of(old: Grammar, new: Grammar) -> Grammar:
    """A model of whole words goes on recognising those that this corpus lacks."""
    if set(old.words) <= {*new.words, UNKNOWN}:
        return new
    if isinstance(old, Phrases) and isinstance(new, Phrases):
        return Phrases(tuple(sorted({*old.phrases, *new.phrases})))
    return WordLoop(tuple(sorted({*old.words, *new.words})))
