"""The supervision of MMI: each transcript within a graph of its competitors."""

import numpy as np

from seqmodels.errors import SeqmodelsError
from seqmodels.features.speech import Speech
from seqmodels.graphs.builder import minimise
from seqmodels.graphs.competitors import CompetingUnits, CompetingWords
from seqmodels.graphs.grammar import MAX_COMPILED_WORD_ARCS, LanguageModel, Phrases
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.spelling import pronounce
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch
from seqmodels.training.run import Run, Supervision
from seqmodels.training.start import traits


def competitors(run: Run, level: str = "auto", order: int = 1) -> Supervision:
    """`level` says what a transcript competes with.

    - "grammar": all that the recogniser's own grammar allows.
    - "words": an n-gram of `order`, estimated from the training text.
    - "units": a bigram of units.
    - "auto": the first of these that is small and covers nearly all the transcripts.
    """
    model, grammar = run.model, run.recogniser.grammar
    transcripts = [utterance.words for utterance in run.corpus.split("train")]
    if level == "auto":
        level = "words" if "few_words" in traits(run.corpus, run.recogniser.lexicon) else "units"
        small = isinstance(grammar, Phrases) or grammar.n_arcs <= MAX_COMPILED_WORD_ARCS
        if small and np.mean([grammar.log_probability(t) > -np.inf for t in transcripts]) > 0.95:
            level = "grammar"
    graphs: CompetingUnits | CompetingWords
    if level == "units":
        graphs = CompetingUnits(transcripts, run.variants, model.topology.silence)
    elif level in ("grammar", "words"):
        if level == "words":
            grammar = LanguageModel(NGram.estimate(transcripts, order))
        variants = pronounce(
            grammar.words, run.recogniser.lexicon, model.topology.units, guess=False
        )
        graphs = CompetingWords(grammar, variants, model.topology.silence)
    else:
        raise SeqmodelsError(f'level must be auto, grammar, words or units, not "{level}"')
    denominator = minimise(model.topology.compile(graphs.denominator))

    def supervise(speech: Speech, items: list[int]) -> Batch:
        said = [speech.clips[item].utterance.words for item in items]
        numerators = {words: model.topology.compile(graphs.numerator(words)) for words in set(said)}
        return Batch(
            *speech.features(items, model.front_end),
            GraphBatch.of([numerators[words] for words in said]),
            GraphBatch.of([denominator] * len(items)),
            items=tuple(items),
        )

    return supervise
