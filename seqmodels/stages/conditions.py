"""Stage conditions: named facts about the corpus and the model, which decide what a recipe runs.

A stage runs only if all the conditions in its `when` hold. They are evaluated once, on the
training text and the model that the run starts from.

    words, phones            the units are whole words; or they are phones or letters
    connected                a clip can contain more than one unit
    continuous               most training clips have more than one word
    few_words                the training text has at most 300 distinct words
    much_speech              phones or letters, and at least 15,000 words of training text
    little_speech            much_speech does not hold
    word_rivals              few_words or much_speech, so MMI's denominator can be made of words:
                             a graph of them all, or lattices from a model that is good enough
    encoder, no_encoder      the model has a network before its emission; or it has none
    non_diagonal_covariance  the emission's Gaussians do not have diagonal covariances
    never                    never holds, and so disables a stage
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args

if TYPE_CHECKING:
    from seqmodels.graphs.lexicon import Lexicon
    from seqmodels.recogniser.recogniser import Recogniser

CorpusCondition = Literal[
    "connected", "continuous", "few_words", "much_speech", "little_speech", "word_rivals"
]
ConditionName = Literal[
    "words",
    "phones",
    CorpusCondition,
    "encoder",
    "no_encoder",
    "non_diagonal_covariance",
    "never",
]
SetUp = TypeVar("SetUp", bound=Callable)

CORPUS_CONDITIONS = set(get_args(CorpusCondition))
MAX_FEW_WORDS = 300  # distinct words; with more, MMI's denominator graph is too costly
MUCH_SPEECH = 15_000  # words of training text: about an hour and a half of speech


def has_whole_words(lexicon: Lexicon) -> bool:
    """Return whether every word in the lexicon is its own single unit, rather than phones."""
    return all(variants == ((word,),) for word, variants in lexicon.items())


def conditions_of(recogniser: Recogniser, sentences: Sequence[Sequence[str]]) -> set[str]:
    """Return the facts about a model and its training text that a stage's `when` key may require.

    They are names such as "phones" and "few_words", which this module's docstring defines.
    """
    model, whole_words = recogniser.model, has_whole_words(recogniser.lexicon)
    tests = {
        "words": whole_words,
        "phones": not whole_words,
        "connected": not whole_words or any(len(words) > 1 for words in sentences),
        "continuous": 2 * sum(len(words) > 1 for words in sentences) > len(sentences),
        "few_words": len({word for words in sentences for word in words}) <= MAX_FEW_WORDS,
        "much_speech": not whole_words and sum(map(len, sentences)) >= MUCH_SPEECH,
        "encoder": model.encoder is not None,
        "no_encoder": model.encoder is None,
        "non_diagonal_covariance": getattr(model.emission, "covariance", "diag") != "diag",
    }
    tests["little_speech"] = not tests["much_speech"]
    tests["word_rivals"] = tests["few_words"] or tests["much_speech"]
    return {condition for condition, true in tests.items() if true}


def refuses(*conditions: ConditionName) -> Callable[[SetUp], SetUp]:
    """Return a decorator that declares when a training stage's set-up function cannot be used.

    `conditions` are facts about the model or corpus, such as "encoder". If one holds, a run that
    includes the function fails before it trains anything.
    """
    return _attaching("refused_conditions", set(conditions))


def adjusts_emission(adjust: Callable[..., dict[str, Any]]) -> Callable[[SetUp], SetUp]:
    """Return a decorator that declares how a stage's set-up function alters the emission model.

    `adjust(settings, **config_keys)` returns the emission's constructor arguments that the function
    changes, with their new values. A warm start (`init_from`) uses it to check the config's
    `model.emission` against a checkpoint that has been through the stage.
    """
    return _attaching("adjust_emission", adjust)


def _attaching(name: str, value: Any) -> Callable[[SetUp], SetUp]:
    """Return a decorator that sets the attribute `name` of a function to `value`."""

    def attach(set_up: SetUp) -> SetUp:
        setattr(set_up, name, value)
        return set_up

    return attach
