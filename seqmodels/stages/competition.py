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
from seqmodels.settings import Count, NonNegative
from seqmodels.stages.stage import Stage, Supervision
from seqmodels.stages.traits import traits_of

Level = Literal["auto", "grammar", "words", "lattices", "units"]


def competitors(
    stage: Stage, level: Level = "auto", order: Count = 1, boost: NonNegative = 0.2
) -> Supervision:
    """`level` says what a transcript competes with.

    - "grammar": all that the recogniser's own grammar allows.
    - "words": an n-gram of `order`, estimated from the training text.
    - "lattices": what a search with a unigram finds. Wrong units gain `boost` for each frame.
    - "units": a bigram of units.
    - "auto": the first of the first two that is small and covers nearly all the transcripts, else
      lattices if there is much speech.
    """
    model, recogniser, transcripts = stage.model, stage.recogniser, stage.data.sentences
    grammar, traits = recogniser.grammar, traits_of(recogniser, transcripts)
    if level == "auto":
        level = "lattices" if "much_speech" in traits else "units"
        level = "words" if "few_words" in traits else level
        allowed = (grammar.log_probability(words) > -np.inf for words in transcripts)
        if is_small(grammar) and np.mean(list(allowed)) > 0.95:
            level = "grammar"
    if level == "lattices":
        from seqmodels.stages.lattices import Lattices  # it loads the search's kernels

        return Lattices(stage, boost)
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
