"""Warm start (`init_from`): loading a trained recogniser and preparing it for a new corpus."""

import logging
import math
from collections import Counter
from typing import Any, cast

from seqmodels.aligner.language import language_for
from seqmodels.base.constraints import TargetConfig
from seqmodels.base.errors import FileError, format_list
from seqmodels.base.serialisation import instantiate, locate
from seqmodels.data.utterance import Corpus
from seqmodels.decoding.user_lexicon import added_pronunciations
from seqmodels.decoding.vocabulary import complete_lexicon
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.wav2vec2 import Frozen
from seqmodels.graphs.grammar import Grammar, Phrases, WordLoop
from seqmodels.graphs.ipa_topology import IpaTopology
from seqmodels.graphs.lexicon_expansion import UNKNOWN
from seqmodels.recogniser.loading import load
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.conditions import has_whole_words
from seqmodels.training.config.schema import Config
from seqmodels.training.run.initial_model import MIN_EXAMPLES, corpus_grammar
from seqmodels.training.run.language_start import with_language
from seqmodels.training.run.plan import WITH_VALID, History

log = logging.getLogger(__name__)

NORMALISATION = ("normalise", "normalise_variance", "prior_frames")


def warm_start(path: str, config: Config, corpus: Corpus) -> tuple[Recogniser, History]:
    """Load the checkpoint at `path` for further training, and return it with a new history.

    Its features, units and emission are kept. Its lexicon is extended, and its grammar is rebuilt
    for `corpus` if the recipe decodes. A recogniser that has an `aligner`, as `english` does, gives
    that model to any recipe with another kind of encoder, or with none.

    Raises:
        FileError: If the checkpoint conflicts with the config, or has no units for the corpus.
    """
    recogniser = load(path, trust=config.trust)
    if not _has_encoder(recogniser, config.model.encoder):
        recogniser = cast(Recogniser, recogniser.for_alignment())
    before = History(**recogniser.history)
    recogniser.calibration = None  # it was fitted to the old weights
    if not (stages := before.inherited + before.stages):
        raise FileError(path, "does not say which stages it has been through")
    is_pretrained = isinstance(recogniser.model.front_end.analysis, Frozen)
    if config.model.encoder and not (recogniser.model.encoder or is_pretrained):
        raise FileError(path, "has no encoder, and its states would not fit model.encoder's frames")
    _check_emission(path, recogniser, config, stages)
    _check_features_and_units(path, recogniser, config)
    log.info("Features and units: those of %s", path)
    history = History(stages, first_corpus=before.first_corpus, objective=before.objective)
    if isinstance(recogniser.model.topology, IpaTopology):
        return with_language(recogniser, config, corpus), history
    if config.language:
        language_for(recogniser, config.language)  # raises unless that is the model's own
    lexicon, units = recogniser.lexicon, recogniser.model.topology.units
    if (extra := config.lexicon or corpus.lexicon) and not has_whole_words(lexicon):
        recogniser.lexicon = lexicon | added_pronunciations(extra, lexicon, units)
    if config.model.decode:
        _check_words(path, recogniser, corpus)
        grammar = corpus_grammar(corpus, config.grammar, recogniser.lexicon)
        keeps_words = config.grammar == "auto" and not corpus.language_model
        if keeps_words and has_whole_words(lexicon):
            grammar = _with_words_of(recogniser.grammar, grammar)
        recogniser.grammar = grammar
    recogniser.lexicon = complete_lexicon(recogniser.grammar.words, recogniser.lexicon, units)
    return recogniser, history


def _has_encoder(recogniser: Recogniser, entry: TargetConfig | None) -> bool:
    """Return whether a recogniser's encoder is of the class that a config entry names."""
    encoder = recogniser.model.encoder
    return bool(entry and encoder and encoder.architecture["_target_"] == entry["_target_"])


def _check_emission(path: str, recogniser: Recogniser, config: Config, stages: list[str]) -> None:
    """Raise a `FileError` if the config asks for a different emission from the checkpoint's.

    Diagonal Gaussians do not count as a request, since every recipe starts with them. A differing
    setting is an error if the user overrode it, and otherwise at most a warning.
    """
    loaded = recogniser.model.emission
    asked = instantiate(config.model.emission, 1, recogniser.model.n_features)
    kinds = [(type(e).__name__, getattr(e, "covariance", None)) for e in (asked, loaded)]
    has_replaced_it = isinstance(asked, GaussianMixture) and not isinstance(loaded, GaussianMixture)
    is_alike = isinstance(loaded, type(asked)) and kinds[0][1] == kinds[1][1]
    if not (is_alike or has_replaced_it or kinds[0] == ("GaussianMixture", "diag")):
        wanted, held = (f"{name} ({form})" if form else name for name, form in kinds)
        cause = f"contains {held}, which cannot become the {wanted} of model.emission"
        raise FileError(path, f"{cause}; leave out that, or init_from")
    stored = loaded.settings() if isinstance(loaded, type(asked)) else {}
    expected = _adjusted_settings(stored | config.model.emission, config, stages) if stored else {}
    is_predictable = is_alike and set(stages) <= {*config.model.stages, WITH_VALID}
    for key in filter(stored.__contains__, config.model.emission):
        name, value = f"model.emission.{key}", stored[key]
        is_split = key == "n_components"  # mixtures grow during training
        if _agree(max(expected[key], value) if is_split else expected[key], value):
            continue
        if _is_overridden(name, config):
            raise _refusal(path, name, value)
        if is_predictable and not is_split:
            log.warning("%s stays as in %s: %s", name, path, value)


def _adjusted_settings(
    settings: dict[str, Any], config: Config, stages: list[str]
) -> dict[str, Any]:
    """Return an emission's constructor arguments as the named `stages` would leave them."""
    for name, stage in config.model.stages.items():
        if name in stages and stage and stage.change:
            keys = dict(stage.change)
            if adjust := getattr(locate(keys.pop("_target_")), "adjust_emission", None):
                settings = settings | adjust(settings, **keys)
    return settings


def _check_features_and_units(path: str, recogniser: Recogniser, config: Config) -> None:
    """Raise a `FileError` if a features or `model.units` override conflicts with the checkpoint."""
    front_end, entry = recogniser.model.front_end, config.features["analysis"]
    analysis = front_end.analysis
    if not isinstance(analysis, Frozen):
        is_chosen = _is_overridden("features.analysis._target_", config)
        if is_chosen and not isinstance(analysis, locate(entry["_target_"])):
            raise _refusal(path, "features", type(analysis).__name__)
        for place, part, asked in (
            ("features", front_end, {k: config.features.get(k) for k in NORMALISATION}),
            ("features.analysis", analysis, entry),
        ):
            for key, value in asked.items():
                name, now = f"{place}.{key}", part.settings().get(key, value)
                is_given = value is not None and key != "folder"  # .npy files may have moved
                if is_given and _is_overridden(name, config) and not _agree(value, now):
                    raise _refusal(path, name, now)
    units, is_whole = config.model.units, has_whole_words(recogniser.lexicon)
    if _is_overridden("model.units", config) and units != "auto" and is_whole != (units == "words"):
        raise _refusal(path, "model.units", "words" if is_whole else "phones or letters")


def _is_overridden(name: str, config: Config) -> bool:
    """Return whether the user overrode the dotted config key `name`, or a key that contains it."""
    return any(f"{name}.".startswith(f"{key}.") for key in config.overridden)


def _agree(asked: Any, held: Any) -> bool:
    """Return whether a config value equals a stored one, allowing for rounding and list types."""
    if isinstance(asked, int | float) and isinstance(held, int | float):
        return math.isclose(asked, held)
    return tuple(asked) == held if isinstance(asked, list) and held != asked else asked == held


def _refusal(path: str, name: str, held: Any) -> FileError:
    """Return the error for an override of `name` that conflicts with the checkpoint's value."""
    held = f"{held:g}" if isinstance(held, float) else held
    return FileError(path, f"keeps its own {name} ({held}); leave out that setting, or init_from")


def _check_words(path: str, recogniser: Recogniser, corpus: Corpus) -> None:
    """Raise a `FileError` if the recogniser's units cannot pronounce too much of the corpus.

    That means over half of the word tokens, or for whole-word models any new word that occurs five
    times or more. Fewer unknown words are left to the garbage model, as in any training.
    """
    utterances = corpus.spelled_as(recogniser.lexicon).utterances
    counts = Counter(word for u in utterances for word in u.words if word != UNKNOWN)
    new = sorted(counts.keys() - recogniser.variants(counts).keys())
    is_whole = has_whole_words(recogniser.lexicon)
    needs_own_unit = is_whole and any(counts[word] >= MIN_EXAMPLES for word in new)
    if needs_own_unit or 2 * sum(counts[word] for word in new) > counts.total():
        cure = "train without init_from" if is_whole else "give a lexicon in its units"
        raise FileError(path, f"has no units for the corpus's words {format_list(new)}; {cure}")


def _with_words_of(old: Grammar, new: Grammar) -> Grammar:
    """Return the `new` grammar, extended so that it still recognises the words of the `old` one."""
    if set(old.words) <= {*new.words, UNKNOWN}:
        return new
    if isinstance(old, Phrases) and isinstance(new, Phrases):
        return Phrases(tuple(sorted({*old.phrases, *new.phrases})))
    return WordLoop(tuple(sorted({*old.words, *new.words})))
