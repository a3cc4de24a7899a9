"""What holds of a corpus and a model. A stage's `when` asks for traits, and a change may refuse
some, so that a recipe that cannot end is never begun."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, TypeVar

if TYPE_CHECKING:
    from seqmodels.graphs.lexicon import Lexicon
    from seqmodels.recogniser.recogniser import Recogniser

Trait = Literal[
    "words",
    "phones",
    "connected",
    "few_words",
    "much_speech",
    "word_rivals",
    "encoder",
    "no_encoder",
    "non_diagonal_covariance",
    "never",
]
Change = TypeVar("Change", bound=Callable)

MAX_FEW_WORDS = 300  # that MMI can afford as competitors
MUCH_SPEECH = 15_000  # spoken words: about an hour and a half


def has_whole_words(lexicon: Lexicon) -> bool:
    return all(variants == ((word,),) for word, variants in lexicon.items())


def traits_of(recogniser: Recogniser, sentences: Sequence[Sequence[str]]) -> set[str]:
    """In "connected" speech a clip can hold several units. With "word_rivals", MMI has words to
    compete with: all of them, or lattices from a model that is good enough."""
    model, whole = recogniser.model, has_whole_words(recogniser.lexicon)
    holds = {
        "words": whole,
        "phones": not whole,
        "connected": not whole or any(len(words) > 1 for words in sentences),
        "few_words": len({word for words in sentences for word in words}) <= MAX_FEW_WORDS,
        "much_speech": not whole and sum(map(len, sentences)) >= MUCH_SPEECH,
        "encoder": model.encoder is not None,
        "no_encoder": model.encoder is None,
        "non_diagonal_covariance": getattr(model.emission, "covariance", "diag") != "diag",
    }
    holds["word_rivals"] = holds["few_words"] or holds["much_speech"]
    return {trait for trait, true in holds.items() if true}


def refuses(*traits: Trait) -> Callable[[Change], Change]:
    """Mark a change that cannot be made to a model with any of these traits."""

    def marked(change: Change) -> Change:
        vars(change)["refused_traits"] = set(traits)
        return change

    return marked
