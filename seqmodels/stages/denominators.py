"""The supervision of MMI: each transcript within a graph of its competitors."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
import torch

from seqmodels.base.constraints import NonNegative, PositiveInt
from seqmodels.base.progress import tracked
from seqmodels.graphs.acceptor import FILLERS, GARBAGE, SILENCE
from seqmodels.graphs.builder import minimise
from seqmodels.graphs.denominator import CompetingWords
from seqmodels.graphs.grammar import LanguageModel, is_small
from seqmodels.graphs.lexicon_expansion import Variants, pronounce
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.topology import Topology
from seqmodels.graphs.unit_ngram import CompetingUnits
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.conditions import traits_of
from seqmodels.stages.stage import Stage, Supervision

Level = Literal["auto", "grammar", "words", "lattices", "units"]


def competitors(
    stage: Stage, level: Level = "auto", order: PositiveInt = 1, boost: NonNegative = 0.2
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
    if level == "units":
        return unit_competitors(stage, 2)
    if level == "words":
        grammar = LanguageModel(NGram.estimate(transcripts, order, None, recogniser.spellings))
    variants = pronounce(grammar.words, recogniser.lexicon, model.topology.units, guess=False)
    return _supervision(
        stage, CompetingWords(grammar, variants, model.topology.silence), timed=False
    )


def unit_competitors(stage: Stage, order: PositiveInt = 3, timed: bool = False) -> Supervision:
    """Any units, under an n-gram of `order`. `timed` batches also have the teacher's units."""
    sentences = tracked("counting units", stage.data.sentences)
    variants = stage.data.variants(stage.recogniser)
    return _supervision(stage, competing_units(stage.recogniser, sentences, variants, order), timed)


def competing_units(
    recogniser: Recogniser,
    sentences: Iterable[Sequence[str]],
    variants: Mapping[str, Variants],
    order: int,
) -> CompetingUnits:
    """With the recogniser's units, silences and habits."""
    topology = recogniser.model.topology
    return CompetingUnits(
        sentences, variants, topology.silence, order, recogniser.habits, topology.units
    )


def compiled_rivals(topology: Topology, graphs: CompetingUnits | CompetingWords) -> GraphBatch:
    return GraphBatch.of([minimise(topology.compile(graphs.denominator))])


def _supervision(stage: Stage, graphs: CompetingUnits | CompetingWords, timed: bool) -> Supervision:
    model, denominator = stage.model, compiled_rivals(stage.model.topology, graphs)

    def supervise(split: str, items: list[int]) -> Batch:
        speech = stage.speech(split)
        said = [speech.clips[item].utterance.words for item in items]
        numerators = {words: model.topology.compile(graphs.numerator(words)) for words in set(said)}
        features, lengths = speech.features(items, model.front_end)
        n_frames = max(1, model.n_frames(features.shape[1]))
        return Batch(
            features,
            lengths,
            GraphBatch.of([numerators[words] for words in said]),
            denominator.for_all(len(items)),
            items=tuple(items),
            units=_teachers_units(stage, split, items, n_frames) if timed else None,
        )

    return supervise


def _teachers_units(stage: Stage, split: str, items: list[int], n_frames: int) -> torch.Tensor:
    """At the middle of each frame [B,T], without stress; NONE where the teacher does not know."""
    units, paths = np.full((len(items), n_frames), NONE), stage.teacher.alignments(items, split)
    topology = stage.teacher.model.topology
    heard_as = np.array(getattr(stage.model.topology, "bases", range(len(topology.units))))
    heard_as[: len(FILLERS)], heard_as[GARBAGE] = SILENCE, NONE
    for row, item in enumerate(items):
        if item in paths:
            frames = stage.teacher.frames_under(stage.model, item, split)
            units[row, : len(frames)] = heard_as[topology.units_along(paths[item].labels)[frames]]
    return torch.from_numpy(units)
