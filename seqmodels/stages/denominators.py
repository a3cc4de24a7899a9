"""Batches for maximum mutual information (MMI) training: numerator and denominator graphs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
import torch

from seqmodels.base.constraints import NonNegative, PositiveInt
from seqmodels.base.progress import tracked
from seqmodels.core.frame_times import FrameTimes
from seqmodels.graphs.acceptor import FILLERS, GARBAGE, SILENCE
from seqmodels.graphs.denominator import WordDenominator
from seqmodels.graphs.grammar import LanguageModel, is_small
from seqmodels.graphs.lexicon_expansion import Variants, pronounce, unstressed
from seqmodels.graphs.minimisation import minimise
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.topology import Topology
from seqmodels.graphs.unit_ngram import UnitDenominator
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.conditions import conditions_of
from seqmodels.stages.stage import Stage, Supervision
from seqmodels.stages.supervision import state_targets

Level = Literal["auto", "grammar", "words", "lattices", "units"]
Timing = bool | Literal["corpus"]
Denominator = UnitDenominator | WordDenominator


def mmi_supervision(
    stage: Stage, level: Level = "auto", order: PositiveInt = 1, boost: NonNegative = 0.2
) -> Supervision:
    """Return a function that builds MMI training batches, with numerator and denominator graphs.

    Args:
        stage: The training stage, with its recogniser and data.
        level: What the denominator contains. "grammar" is everything that the recogniser's grammar
            allows. "words" is a word n-gram estimated from the training text. "lattices" is each
            clip's lattice from decoding with a unigram. "units" is a bigram of the modelled units,
            such as phones. The default, "auto", chooses "grammar" if that is small and allows over
            95% of the transcripts, else "words" for at most 300 distinct words, else "lattices" for
            a model of phones or letters with at least 15,000 words of training text, else "units".
        order: The order of the n-gram for "words". Default 1.
        boost: For "lattices", the log weight added to a path for each frame that it spends in a
            wrong unit (boosted MMI). Default 0.2.

    Returns:
        A function from a split's name and a list of clip indices to a `Batch`.
    """
    model, recogniser, transcripts = stage.model, stage.recogniser, stage.data.sentences
    grammar, conditions = recogniser.grammar, conditions_of(recogniser, transcripts)
    if level == "auto":
        level = "lattices" if "much_speech" in conditions else "units"
        level = "words" if "few_words" in conditions else level
        allowed = (grammar.log_probability(words) > -np.inf for words in transcripts)
        if is_small(grammar) and np.mean(list(allowed)) > 0.95:
            level = "grammar"
    if level == "lattices":
        from seqmodels.stages.lattices import Lattices  # slow: it loads the search's kernels

        return Lattices(stage, boost)
    if level == "units":
        return lattice_free_supervision(stage, 2)
    if level == "words":
        grammar = LanguageModel(NGram.estimate(transcripts, order, None, recogniser.spellings))
    variants = pronounce(grammar.words, recogniser.lexicon, model.topology.units, guess=False)
    graphs = WordDenominator(grammar, variants, model.topology.silence)
    return _supervision(stage, graphs, timed=False)


def smbr_supervision(stage: Stage, level: Level = "auto", order: PositiveInt = 1) -> Supervision:
    """Return a function that builds sMBR batches: MMI's graphs, and a reference alignment.

    The alignment is by the previous stage's model. With lattices, which are not boosted, it is the
    numerator's only path. Otherwise it is given as frame targets.

    Args:
        stage: The training stage, with its recogniser and data.
        level: What the denominator contains, as in `mmi_supervision`. Default "auto".
        order: The order of the n-gram for "words". Default 1.

    Returns:
        A function from a split's name and a list of clip indices to a `Batch`.
    """
    with_graphs, with_targets = mmi_supervision(stage, level, order, 0.0), state_targets(stage)

    def supervise(split: str, items: list[int]) -> Batch:
        if (batch := with_graphs(split, items)).lattices:
            return batch
        return batch._replace(targets=with_targets(split, items).targets)

    return supervise


def lattice_free_supervision(
    stage: Stage, order: PositiveInt = 3, timed: Timing = False
) -> Supervision:
    """Return a function that builds batches for lattice-free MMI (Povey et al., 2016).

    The denominator is an n-gram of the modelled units, such as phones.

    Args:
        stage: The training stage, with its recogniser and data.
        order: The order of the n-gram, which is estimated from the training text. Default 3.
        timed: Whether batches also contain each frame's unit as aligned by the previous stage's
            model, so that the numerator can be kept near that alignment. With "corpus", the units
            come from the corpus's own phone times. Default False.

    Returns:
        A function from a split's name and a list of clip indices to a `Batch`.
    """
    sentences = tracked("counting units", stage.data.sentences)
    variants = stage.data.variants(stage.recogniser)
    graphs = estimate_unit_denominator(stage.recogniser, sentences, variants, order)
    return _supervision(stage, graphs, timed)


def estimate_unit_denominator(
    recogniser: Recogniser,
    sentences: Iterable[Sequence[str]],
    variants: Mapping[str, Variants],
    order: int,
) -> UnitDenominator:
    """Estimate from `sentences` the phone (or other unit) n-gram that lattice-free MMI uses.

    `variants` has each word's pronunciations. The recogniser supplies the units, the optional
    silence and the pronunciation probabilities.
    """
    topology, probs = recogniser.model.topology, recogniser.habits
    return UnitDenominator(sentences, variants, topology.silence, order, probs, topology.units)


def compile_denominator(topology: Topology, graphs: Denominator) -> GraphBatch:
    """Compile and minimise MMI's denominator, and return it as a batch of one state graph."""
    return GraphBatch.of([minimise(topology.compile(graphs.denominator))])


def _supervision(stage: Stage, graphs: Denominator, timed: Timing) -> Supervision:
    """Return a function that builds MMI batches: a numerator per clip, and a shared denominator.

    With `timed`, batches also contain each frame's unit, as `lattice_free_supervision` says.
    """
    model, denominator = stage.model, compile_denominator(stage.model.topology, graphs)

    def supervise(split: str, items: list[int]) -> Batch:
        speech = stage.speech(split)
        texts = [speech.clips[item].utterance.words for item in items]
        compiled = {words: model.topology.compile(graphs.numerator(words)) for words in set(texts)}
        numerators = GraphBatch.of([compiled[words] for words in texts])
        denominators = denominator.repeat_first_graph(len(items))
        features, lengths = speech.features(items, model.front_end)
        n_frames = max(1, model.n_frames(features.shape[1]))
        find_units = _corpus_units if timed == "corpus" else _teacher_units
        units = find_units(stage, split, items, n_frames) if timed else None
        return Batch(features, lengths, numerators, denominators, items=tuple(items), units=units)

    return supervise


def _teacher_units(stage: Stage, split: str, items: list[int], n_frames: int) -> torch.Tensor:
    """Return each frame's phone (or other unit) `[B, T]`, aligned by the previous stage's model.

    The frames are those of the model being trained. Stress is removed and short pauses count as
    silence. Garbage, padding and unaligned clips are NONE.
    """
    units, paths = np.full((len(items), n_frames), NONE), stage.teacher.alignments(items, split)
    topology = stage.teacher.model.topology
    base_unit = np.array(getattr(stage.model.topology, "bases", range(len(topology.units))))
    base_unit[: len(FILLERS)], base_unit[GARBAGE] = SILENCE, NONE
    for row, item in enumerate(items):
        if item in paths:
            frames = stage.teacher.frames_matching(stage.model, item, split)
            units[row, : len(frames)] = base_unit[topology.units_along(paths[item].labels)[frames]]
    return torch.from_numpy(units)


def _corpus_units(stage: Stage, split: str, items: list[int], n_frames: int) -> torch.Tensor:
    """Return each frame's phone `[B, T]` by the corpus's phone times, in `_teacher_units`' form.

    Frames outside all phones are silence. A clip without phone times, and a phone that the model
    lacks, are NONE.
    """
    speech, topology = stage.speech(split), stage.model.topology
    bases = getattr(topology, "bases", range(len(topology.units)))
    unit_of = dict(list(zip(map(unstressed, topology.units), bases, strict=True))[len(FILLERS) :])
    units = np.full((len(items), n_frames), NONE)
    for row, item in zip(units, items, strict=True):
        clip, middles = speech.clips[item], FrameTimes.of(stage.model, speech, item).middles
        if clip.utterance.phones:
            times = middles * (clip.condition.speed * clip.condition.rate if clip.condition else 1)
            row[: len(times)] = SILENCE
            for phone in clip.utterance.phones:
                first, end = np.searchsorted(times, [phone.start, phone.end])
                row[first:end] = unit_of.get(unstressed(phone.text), NONE)
    return torch.from_numpy(units)
