"""The supervision of MMI: each transcript within a graph of its competitors."""

from seqmodels.errors import SeqmodelsError
from seqmodels.features.speech import Speech
from seqmodels.graphs.builder import minimise
from seqmodels.graphs.competitors import CompetingUnits, CompetingWords
from seqmodels.graphs.grammar import LanguageModel, Phrases
from seqmodels.graphs.ngram import NGram
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch
from seqmodels.training.run import Run, Supervision

MAX_COMPETING_WORDS = 300


def competitors(run: Run, level: str = "auto", order: int = 1) -> Supervision:
    """Phrases compete with each other. Continuous speech competes with a word n-gram of `order`
    or a bigram of units; `level` is "words", "units", or "auto" to go by the vocabulary's size."""
    if level not in ("auto", "words", "units"):
        raise SeqmodelsError(f'level must be auto, words or units, not "{level}"')
    model, grammar = run.model, run.recogniser.grammar
    transcripts = [utterance.words for utterance in run.corpus.split("train")]
    if level == "auto":
        few = len({word for words in transcripts for word in words}) <= MAX_COMPETING_WORDS
        level = "words" if few else "units"
    graphs: CompetingUnits | CompetingWords
    if level == "units":
        graphs = CompetingUnits(transcripts, run.variants, model.topology.silence)
    else:
        if isinstance(grammar, Phrases):
            grammar = Phrases(tuple(sorted({*grammar.phrases, *transcripts})))
        else:
            grammar = LanguageModel(NGram.estimate(transcripts, order))
        graphs = CompetingWords(grammar, run.variants, model.topology.silence)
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
