"""The supervision of MMI: each transcript within a graph of its competitors."""

from typing import Literal

import numpy as np

from seqmodels.graphs.builder import minimise
from seqmodels.graphs.competitors import CompetingUnits, CompetingWords, is_small
from seqmodels.graphs.grammar import LanguageModel
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.spelling import pronounce
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch
from seqmodels.settings import Count
from seqmodels.stages.stage import Stage, Supervision
from seqmodels.stages.traits import traits_of


def competitors(
    stage: Stage, level: Literal["auto", "grammar", "words", "units"] = "auto", order: Count = 1
) -> Supervision:
    """`level` says what a transcript competes with.

    - "grammar": all that the recogniser's own grammar allows.
    - "words": an n-gram of `order`, estimated from the training text.
    - "units": a bigram of units.
    - "auto": the first of these that is small and covers nearly all the transcripts.
    """
    model, recogniser, transcripts = stage.model, stage.recogniser, stage.data.sentences
    grammar = recogniser.grammar
    if level == "auto":
        level = "words" if "few_words" in traits_of(recogniser, transcripts) else "units"
        allowed = (grammar.log_probability(words) > -np.inf for words in transcripts)
        if is_small(grammar) and np.mean(list(allowed)) > 0.95:
            level = "grammar"
    graphs: CompetingUnits | CompetingWords
    if level == "units":
        graphs = CompetingUnits(
            transcripts, stage.data.variants(recogniser), model.topology.silence
        )
    else:
        if level == "words":
            grammar = LanguageModel(NGram.estimate(transcripts, order, None, recogniser.spellings))
        variants = pronounce(grammar.words, recogniser.lexicon, model.topology.units, guess=False)
        graphs = CompetingWords(grammar, variants, model.topology.silence)
    denominator = minimise(model.topology.compile(graphs.denominator))

    def supervise(split: str, items: list[int]) -> Batch:
        speech = stage.speech(split)
        said = [speech.clips[item].utterance.words for item in items]
        numerators = {words: model.topology.compile(graphs.numerator(words)) for words in set(said)}
        return Batch(
            *speech.features(items, model.front_end),
            GraphBatch.of([numerators[words] for words in said]),
            GraphBatch.of([denominator] * len(items)),
            items=tuple(items),
        )

    return supervise
