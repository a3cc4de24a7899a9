"""`init_from`: a trained recogniser, made ready for this run's corpus."""

import logging
import math
from collections import Counter
from pathlib import Path
from typing import Any

from seqmodels.base.errors import FileError, format_list
from seqmodels.base.serialisation import instantiate, locate
from seqmodels.data.utterance import Corpus
from seqmodels.decoding.vocabulary import complete_lexicon
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.wav2vec2 import Frozen
from seqmodels.graphs.grammar import Grammar, Phrases, WordLoop
from seqmodels.graphs.lexicon import read_lexicon
from seqmodels.graphs.lexicon_expansion import UNKNOWN
from seqmodels.recogniser.loading import load
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.conditions import has_whole_words
from seqmodels.training.config.schema import Config
from seqmodels.training.run.initial_model import MIN_EXAMPLES, corpus_grammar
from seqmodels.training.run.plan import History

log = logging.getLogger(__name__)

NORMALISATION = ("normalise", "normalise_variance", "prior_frames")


def inherited(path: str, config: Config, corpus: Corpus) -> tuple[Recogniser, History]:
    recogniser = load(path, trust=config.trust)
    before = History(**recogniser.history)
    if not (stages := before.inherited + before.stages):
        raise FileError(path, "does not say which stages it has been through")
    is_pretrained = isinstance(recogniser.model.front_end.analysis, Frozen)
    if config.model.encoder and not (recogniser.model.encoder or is_pretrained):
        raise FileError(path, "has no encoder, and its states would not fit model.encoder's frames")
    _check_emission(path, recogniser, config, stages)
    _check_features_and_units(path, recogniser, config)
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


def _check_emission(path: str, recogniser: Recogniser, config: Config, stages: list[str]) -> None:
    """The checkpoint's emission stays, so the config must not ask for another.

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
    held_now = own.settings() if isinstance(own, type(asked)) else {}
    for key, value in config.model.emission.items():
        name, now = f"model.emission.{key}", held_now.get(key, value)
        if _agree(_after_stages(key, value, now, config, stages), now):
            continue
        if _is_overridden(name, config):
            raise _refusal(path, name, now)
        if is_alike and "sharper" not in stages and key != "n_components":
            log.warning("%s stays as in %s: %s", name, path, now)


def _after_stages(key: str, value: Any, now: Any, config: Config, stages: list[str]) -> Any:
    """What the recipe would have made of a setting of the emission by now."""
    if key == "n_components":
        return max(value, now)  # they are split
    sharper = config.model.stages.get("sharper") if "sharper" in stages else None
    change = (sharper and sharper.change) or {}
    is_floor = key == "variance_floor" and "floor_factor" in change
    return value * change["floor_factor"] if is_floor else change.get(key, value)


def _check_features_and_units(path: str, recogniser: Recogniser, config: Config) -> None:
    front_end, entry = recogniser.model.front_end, config.features["analysis"]
    analysis = front_end.analysis
    if not isinstance(analysis, Frozen):
        if _is_overridden("features.analysis._target_", config) and not isinstance(
            analysis, locate(entry["_target_"])
        ):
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
    return any(f"{name}.".startswith(f"{key}.") for key in config.overridden)


def _agree(asked: Any, held: Any) -> bool:
    if isinstance(asked, int | float) and isinstance(held, int | float):
        return math.isclose(asked, held)
    return tuple(asked) == held if isinstance(asked, list) and held != asked else asked == held


def _refusal(path: str, name: str, held: Any) -> FileError:
    held = f"{held:g}" if isinstance(held, float) else held
    return FileError(path, f"keeps its own {name} ({held}); leave out that setting, or init_from")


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
        raise FileError(path, f"has no units for the corpus's words {format_list(new)}; {cure}")


def _with_words_of(old: Grammar, new: Grammar) -> Grammar:
    """A model of whole words goes on recognising those that this corpus lacks."""
    if set(old.words) <= {*new.words, UNKNOWN}:
        return new
    if isinstance(old, Phrases) and isinstance(new, Phrases):
        return Phrases(tuple(sorted({*old.phrases, *new.phrases})))
    return WordLoop(tuple(sorted({*old.words, *new.words})))
