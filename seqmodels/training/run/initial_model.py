"""Building the untrained recogniser, with units, grammar and front end to suit a corpus."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from seqmodels.aligner.language import Language, LanguageVocabulary
from seqmodels.aligner.orthography import Orthography, is_english
from seqmodels.aligner.spoken_text import as_spoken, spoken_lexicon
from seqmodels.base.constraints import TargetConfig
from seqmodels.base.errors import AudioError, SeqmodelsError, format_list
from seqmodels.base.serialisation import instantiate, locate
from seqmodels.core.acoustic import AcousticModel
from seqmodels.data.audio.reader import audio_info
from seqmodels.data.text.words import lexicon_spellings
from seqmodels.data.utterance import Corpus, Utterance
from seqmodels.decoding.search.weights import LARGE_GRAMMAR_WEIGHTS, Weights
from seqmodels.decoding.vocabulary import complete_lexicon
from seqmodels.features.cache import CLEAN
from seqmodels.features.encoder import front_end_and_encoder, takes_waveform
from seqmodels.features.npy import NpyFiles
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.cmudict.dictionary import english_lexicon
from seqmodels.graphs.grammar import Grammar, LanguageModel, Phrases, WordLoop, is_large
from seqmodels.graphs.ipa_topology import IpaTopology
from seqmodels.graphs.letter_lexicon import letter_lexicon, without_prosody
from seqmodels.graphs.lexicon import Lexicon, read_lexicon
from seqmodels.graphs.lexicon_expansion import OOV_UNIT, UNKNOWN, unstressed
from seqmodels.graphs.lm_cache import read_arpa_cached
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.topology import LeftToRight, Topology
from seqmodels.graphs.transitions import Transitions
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.conditions import MAX_FEW_WORDS, has_whole_words
from seqmodels.stages.stage import TRANSITION_FLOOR
from seqmodels.training.config.schema import Config

log = logging.getLogger(__name__)

MAX_SAMPLE_RATE = 16000  # Hz; speech has little information above 8 kHz
MAX_WHOLE_WORDS, MIN_EXAMPLES = 50, 5  # limits for modelling words, or listing phrases, whole
MIN_STAND_INS = 100  # occurrences of out-of-lexicon words needed to train a unit for them
NGRAM_ORDERS = {"unigram": 1, "bigram": 2, "trigram": 3}

Sample = list[tuple[Utterance, int, float]]  # utterance, sample rate or feature width, seconds


def untrained_recogniser(corpus: Corpus, config: Config) -> Recogniser:
    """Return the untrained left-to-right HMM recogniser from which training on `corpus` starts."""
    train, settings = corpus.split("train"), config.model
    if not (counts := _word_counts(corpus)):
        raise SeqmodelsError(f"{corpus.name}: no training utterance has any words")
    stress = len(counts) > MAX_FEW_WORDS if settings.stress == "auto" else settings.stress
    lexicon = _lexicon(corpus, config, stress)
    corpus = training_text(corpus, lexicon, config)
    counts = _word_counts(corpus)
    units = sorted({u for word in counts for variant in lexicon.get(word, ()) for u in variant})
    if not units:
        raise SeqmodelsError("the lexicon has none of the transcripts' words")
    if missing := [f"{word} ({n})" for word, n in counts.most_common() if word not in lexicon]:
        n_missing = sum(counts[word] for word in counts.keys() - lexicon)
        trains_stand_in = settings.stand_in and n_missing >= MIN_STAND_INS
        units += [OOV_UNIT] * trains_stand_in
        log.warning(
            "%d words are missing from the lexicon, so %s stands in for them: %s",
            len(missing),
            f"the unit {OOV_UNIT}" if trains_stand_in else "the garbage model",
            format_list(missing),
        )

    features, sample = _features_and_sample(train, config)
    rate = Counter(rate for _, rate, _ in sample).most_common(1)[0][0]
    network = None if settings.late_encoder else settings.encoder
    front_end, encoder = front_end_and_encoder(features, network, min(rate, MAX_SAMPLE_RATE))
    hop = front_end.analysis.hop * (encoder.stride if encoder else 1)

    n_states = settings.phone_states
    if has_whole_words(lexicon):
        # Nearly every example must be long enough to pass through all of its words' states.
        frames = [seconds / len(u.words) / hop for u, _, seconds in sample if u.words]
        n_states = int(np.clip(np.quantile(frames or [0], 0.02) * 0.75, 1, settings.word_states))
    names = (*FILLERS, *(unit for unit in units if unit not in FILLERS))
    plain = [unstressed(name) if stress else name for name in names]
    if Orthography(lexicon).is_graphemic:
        plain = list(map(without_prosody, plain))
    topology = LeftToRight(names, n_states, settings.silence, None, list(map(plain.index, plain)))
    emission = instantiate(settings.emission, topology.n_columns, (encoder or front_end).n_features)
    transitions = Transitions(topology.transition_groups, TRANSITION_FLOOR)
    grammar = corpus_grammar(corpus, config.grammar, lexicon)
    lexicon = complete_lexicon(grammar.words, lexicon, topology.units)
    model = AcousticModel(front_end, topology, emission, transitions, encoder)
    weights = LARGE_GRAMMAR_WEIGHTS if is_large(grammar) else Weights()
    return Recogniser(model, lexicon, grammar, weights)


def _word_counts(corpus: Corpus) -> Counter[str]:
    """Return the count of each word in the training transcripts, except the unknown-word marker."""
    return Counter(word for u in corpus.split("train") for word in u.words if word != UNKNOWN)


def training_text(
    corpus: Corpus, lexicon: Lexicon, config: Config, topology: Topology | None = None
) -> Corpus:
    """Return the corpus with the words that are trained on, spelled as in the lexicon.

    An aligner, and a model of letters for a language other than English, read the training
    transcripts as alignment does. So does a model whose `topology` has a language.
    """
    if isinstance(topology, IpaTopology) and topology.language:
        vocabulary = LanguageVocabulary(Language(topology.language), topology, lexicon)
        return as_spoken(corpus, lexicon, vocabulary.normaliser())
    spelled = corpus.spelled_as(lexicon)
    if not (trains_aligner(config) or Orthography(lexicon).is_graphemic):
        return spelled
    pairs = zip(as_spoken(corpus, lexicon).utterances, spelled.utterances, strict=True)
    return replace(corpus, utterances=[new if new.split == "train" else old for new, old in pairs])


def trains_aligner(config: Config) -> bool:
    """Return whether the recipe aligns and cuts its own training data."""
    return any(stage and stage.cut for stage in config.model.stages.values())


def _lexicon(corpus: Corpus, config: Config, stress: bool) -> Lexicon:
    """Return a lexicon of whole words, phones from a file or CMUdict, or letters.

    With `model.units=auto`, the units are whole words if no lexicon file is given, and there are at
    most 50 words with a median of at least 5 examples.
    """
    units, path, counts = config.model.units, config.lexicon or corpus.lexicon, _word_counts(corpus)
    if units == "words" or (units == "auto" and suits_whole_words(corpus) and not path):
        counts = _word_counts(training_text(corpus, _whole_words(counts), config))
        log.info("Units: whole words, for a vocabulary of %d (see model.units)", len(counts))
        return _whole_words(counts)
    if units != "letters" and path:
        log.info("Units: phones from %s", path)
        return read_lexicon(Path(path), stress=stress)
    if units != "letters" and is_english(counts):
        log.info("Units: English phones from CMUdict (see model.units and lexicon)")
        counts = _word_counts(training_text(corpus, english_lexicon(counts, stress), config))
        return english_lexicon(counts, stress)
    log.info("Units: letters (see model.units and lexicon)")
    are_labels = not any(map(str.isalpha, "".join(counts)))  # such as numbers of classes
    if are_labels or (is_english(counts) and not trains_aligner(config)):
        return letter_lexicon(counts, apostrophes=False)
    return spoken_lexicon(replace(corpus, utterances=corpus.split("train")))


def suits_whole_words(corpus: Corpus) -> bool:
    """Return whether a corpus has few enough words, and enough examples, to model each whole."""
    counts = list(_word_counts(corpus).values())
    return len(counts) <= MAX_WHOLE_WORDS and bool(np.median(counts or [0]) >= MIN_EXAMPLES)


def _whole_words(words: Iterable[str]) -> Lexicon:
    return {word: ((word,),) for word in sorted(words)}


def corpus_grammar(corpus: Corpus, choice: str, lexicon: Lexicon) -> Grammar:
    """Return the decoding grammar that the config's `grammar` key names.

    "auto" is the corpus's language model if it has one, else the list of training transcripts if
    they are isolated words or a few repeated sentences, else a bigram.
    """
    spellings = lexicon_spellings(lexicon)
    sentences = [utterance.words for utterance in corpus.spelled_as(lexicon).split("train")]
    phrases = tuple(sorted(set(sentences)))
    if choice == "auto":
        n_examples = Counter(sentences).values()
        repeated = len(phrases) <= MAX_WHOLE_WORDS and min(n_examples) >= MIN_EXAMPLES
        closed = repeated or all(len(sentence) <= 1 for sentence in sentences)
        choice = str(corpus.language_model or ("phrases" if closed else "bigram"))
    log.info("Grammar: %s", choice)
    if choice == "phrases":
        return Phrases(phrases)
    if choice == "loop":
        return WordLoop(Phrases(phrases).words)
    if choice in NGRAM_ORDERS:
        return LanguageModel(NGram.estimate(sentences, NGRAM_ORDERS[choice], None, spellings))
    if not Path(choice).exists():
        raise SeqmodelsError(
            f"grammar must be auto, phrases, loop, {', '.join(NGRAM_ORDERS)} or an ARPA file; "
            f'there is no file "{choice}"'
        )
    return LanguageModel(read_arpa_cached(Path(choice), spellings))


def _features_and_sample(train: list[Utterance], config: Config) -> tuple[TargetConfig, Sample]:
    """Return the features config, with the width of any .npy files set, and a sample of clips.

    Each item of the sample is an utterance, its sample rate, and its duration in seconds.
    """
    features, analysis = config.features, config.features["analysis"]
    if locate(analysis.get("_target_")) is not NpyFiles:
        return features, _readable_sample(train, _rate_and_duration)
    if config.model.encoder and takes_waveform(config.model.encoder):
        raise SeqmodelsError("a pretrained encoder needs audio, so it cannot take features=npy")
    if config.test.condition != CLEAN:
        raise SeqmodelsError("test.noise and test.rate change audio, so cannot test .npy files")
    files = instantiate(analysis)

    def width_and_duration(utterance: Utterance) -> tuple[int, float]:
        frames = files.read(utterance)
        return frames.values.shape[1], frames.duration

    sample = _readable_sample(train, width_and_duration)
    width, count = Counter(width for _, width, _ in sample).most_common(1)[0]
    if count <= len(sample) / 2:
        raise SeqmodelsError(
            "the .npy files differ in their last axis: save each as (frames, features)"
        )
    features = {**features, "analysis": {**analysis, "n_features": width}}
    return features, [(utterance, files.sample_rate, seconds) for utterance, _, seconds in sample]


def _rate_and_duration(utterance: Utterance) -> tuple[int, float]:
    info = audio_info(utterance.audio)
    return info.sample_rate, (utterance.end or info.duration) - (utterance.start or 0)


def _readable_sample(
    utterances: list[Utterance], measure: Callable[[Utterance], tuple[int, float]]
) -> Sample:
    """Return about 300 evenly spaced readable utterances, each with the results of `measure`."""
    sample, failure = [], None
    for utterance in utterances[:: max(1, len(utterances) // 300)]:
        try:
            sample.append((utterance, *measure(utterance)))
        except AudioError as error:
            failure = error
    if not sample:
        raise SeqmodelsError(f"no training recording could be read; for one, {failure}")
    return sample
