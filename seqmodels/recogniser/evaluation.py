"""Evaluation of a recogniser, and tuning of its decoding weights and alignment threshold.

In a distributed run, every process must call these functions. Each decodes its share of the clips.
"""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from seqmodels.base.distributed import gather_slices, rank_slice
from seqmodels.base.errors import MAX_LISTED
from seqmodels.decoding.scoring import score
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.clip_set import ClipSet
from seqmodels.graphs.grammar import Phrases, is_large
from seqmodels.recogniser.recogniser import Recogniser

log = logging.getLogger(__name__)

FAR_RATIO, NEAR_RATIO = 1.4, 1.15  # between the LM weights tried; NEAR is for lattice rescoring
WIDEST_PENALTY, FAR_STEP, NEAR_STEP = 3.0, 1.5, 0.5  # the range and spacing of the penalties tried
CALIBRATION_FRAMES = 30_000


def adapt_distributed(recogniser: Recogniser, speech: ClipSet) -> ClipSet:
    """Estimate speaker adaptation, dividing the speakers among the distributed processes.

    Every process gets the clips back with the adaptation of all speakers.
    """
    local = recogniser.adapt(_scan_all(recogniser, speech), share=rank_slice())
    return local.with_all_ranks_adaptations()


def recognise_distributed(recogniser: Recogniser, speech: ClipSet) -> list[Transcript]:
    """Decode the clips, shared among the distributed processes, and return all transcripts."""
    return gather_slices(recogniser.recognise(_scan_all(recogniser, speech).part(rank_slice())))


def _scan_all(recogniser: Recogniser, speech: ClipSet) -> ClipSet:
    """Extract the features of each of the recogniser's models, shared among the processes."""
    for model in recogniser.models:
        speech.scan_distributed(model.front_end.analysis)
    return speech


def evaluate(recogniser: Recogniser, speech: ClipSet) -> tuple[dict[str, Any], list[Transcript]]:
    """Adapt to and decode transcribed clips, and return error statistics and each clip's result.

    The statistics are those of `scoring.score`, plus the status of each clip that `failed` and, if
    there are several, the scores of the corpus's `subsets`. The words of a failed clip count as
    deletions.
    """
    results = recognise_distributed(recogniser, adapt_distributed(recogniser, speech))
    speakers = [clip.utterance.speaker for clip in speech.clips]
    references, hypotheses = speech.transcripts, [result.tokens for result in results]
    figures = score(references, hypotheses, speakers)
    pairs = zip(speech.clips, results, strict=True)
    figures["failed"] = {clip.utterance.id: r.status for clip, r in pairs if r.failed}
    subsets = [clip.utterance.subset for clip in speech.clips]
    if len(names := sorted(set(filter(None, subsets)))) > 1:
        rows = {name: [subset == name for subset in subsets] for name in names}
        figures["subsets"] = {
            name: score(list(compress(references, mask)), list(compress(hypotheses, mask)))
            for name, mask in rows.items()
        }
    return figures, results


def report_failures(speech: ClipSet, results: Sequence[Transcript]) -> None:
    """Warn of the first few clips whose status is not "ok", and count the rest by status."""
    pairs = zip(speech.clips, results, strict=True)
    failures = [(clip, result) for clip, result in pairs if result.status != "ok"]
    for clip, result in failures[:MAX_LISTED]:
        log.warning("%s: %s: %s", clip.utterance.audio, result.status, result.problem)
    if rest := Counter(result.status for _, result in failures[MAX_LISTED:]):
        log.warning("and %s", ", ".join(f"{n:,} more: {status}" for status, n in rest.items()))


def summary(figures: dict[str, Any]) -> str:
    """Format the result of `scoring.score` as a word error rate with its counts and interval."""
    if not figures["words"]:
        return "not measured, for want of utterances"
    low, high = figures["interval"]
    counts = f"{figures['errors']} errors in {figures['words']} words"
    return f"{figures['wer']:.2f}% ({counts}; 95% interval {low:.2f} to {high:.2f})"


def count_errors(speech: ClipSet, results: Sequence[Transcript]) -> int:
    """Return the total number of word errors in the results, against the clips' transcripts."""
    return int(score(speech.transcripts, [result.tokens for result in results])["errors"])


def tune_weights(recogniser: Recogniser, speech: ClipSet) -> tuple[Weights, list[Transcript]]:
    """Choose the language-model weight and word penalty by grid search on adapted validation clips.

    Returns the weights with the fewest word errors, averaged over neighbouring grid points, and the
    transcripts that they give. The weights of a phrase-list grammar are not tuned.
    """
    weights, tried = recogniser.weights, dict[Weights, list[Transcript]]()
    if isinstance(recogniser.grammar, Phrases) or not len(speech):
        return weights, recognise_distributed(recogniser, speech)
    local = _scan_all(recogniser, speech).part(rank_slice())

    def best(settings: list[Weights], also: Sequence[Weights] = ()) -> Weights:
        if new := [s for s in dict.fromkeys([weights, *settings, *also]) if s not in tried]:
            new = list(dict.fromkeys([weights, *new])) if by_lattice else new  # for the lattice
            found = map(gather_slices, recogniser.recognise_with(local, new))
            tried.update(zip(new, found, strict=True))
        errors = np.array([count_errors(speech, tried[setting]) for setting in settings])
        # Small error counts are noisy, so smooth them over neighbouring settings.
        smooth = np.convolve(np.pad(errors, 1, "edge"), [1, 2, 1], "valid")
        from_middle = np.abs(np.arange(len(settings)) - len(settings) // 2)
        return settings[np.lexsort((from_middle, smooth))[0]]

    # One lattice serves many settings, but only those close to the one that generated it.
    by_lattice = is_large(recogniser.grammar)
    ratio, spacing = (NEAR_RATIO, NEAR_STEP) if by_lattice else (FAR_RATIO, FAR_STEP)
    penalties = np.arange(-WIDEST_PENALTY, WIDEST_PENALTY + spacing / 2, spacing).tolist()
    for _ in range(3):  # if the best weight is at the grid's edge, centre the grid there
        grid = [replace(weights, lm_weight=weights.lm_weight * ratio**n) for n in range(-3, 4)]
        pairs = [replace(w, penalty=p) for w in grid[1:-1] for p in penalties if by_lattice]
        if (weights := best(grid, pairs)) not in (grid[0], grid[-1]):
            break
    weights = best([replace(weights, penalty=penalty) for penalty in penalties])
    return weights, tried[weights]


def calibrate_fit(recogniser: Recogniser, speech: ClipSet) -> float:
    """Choose `min_fit`, the alignment score that separates correct transcripts from wrong ones.

    A sample of the clips is aligned to its own transcripts and to those of other clips. The result
    is minus infinity if no threshold is useful.
    """
    n_frames = speech.scan_distributed(recogniser.model.front_end.analysis).lengths.sum()
    speech = speech.subsampled(1 + int(n_frames // CALIBRATION_FRAMES))
    right = speech.transcripts
    distinct = sorted(set(right))
    other = {words: distinct[n - len(distinct) // 2] for n, words in enumerate(distinct)}
    wrong = [other[words] for words in right]
    local = speech.part(rank_slice())
    aligned = (recogniser.align_words(local, words[rank_slice()]) for words in (right, wrong))
    good, bad = ([r.score for r in gather_slices(share) if not r.failed] for share in aligned)
    if len(distinct) < 2 or not good or not bad:
        return -math.inf
    # False alarms count double. A rare correct transcript with a very low score is sacrificed.
    scores = np.unique([*good, *bad])
    flagged, missed = np.array(good) < scores[:, None], np.array(bad) >= scores[:, None]
    best = int((2 * flagged.mean(1) + missed.mean(1)).argmin())
    # Stay nearer to the correct ones, since adapting to a wrong transcript would improve its fit.
    return float(2 * scores[best] + scores[best - 1]) / 3 if best else -math.inf
