"""Evaluation of a recogniser, and tuning of its weights, confidences and fit threshold.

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
from kaldialign import edit_distance

from seqmodels.base.copies import shallow_copy
from seqmodels.base.distributed import gather_slices, rank_slice
from seqmodels.base.errors import MAX_LISTED
from seqmodels.decoding.calibration import Calibration
from seqmodels.decoding.scoring import score
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.conditions import Condition
from seqmodels.graphs.grammar import Phrases, is_large
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.recogniser.tuning import search_lines, search_surface

log = logging.getLogger(__name__)

FIT_FRAMES, CONFIDENCE_FRAMES = 30_000, 60_000  # the most that each calibration uses
CONFIDENCE_NOISE = Condition("white", snr=15)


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
    pairs = zip(speech.transcripts, results, strict=True)
    return sum(edit_distance(words, result.tokens)["total"] for words, result in pairs)


def tune_weights(recogniser: Recogniser, speech: ClipSet) -> tuple[Weights, list[Transcript]]:
    """Choose the language-model weight and word penalty on adapted validation clips.

    Returns the weights, chosen by a rule of `tuning.py`, and the transcripts that they give. The
    weights of a phrase-list grammar are not tuned.
    """
    weights, tried = recogniser.weights, dict[Weights, list[Transcript]]()
    if isinstance(recogniser.grammar, Phrases) or not len(speech):
        return weights, recognise_distributed(recogniser, speech)
    local = _scan_all(recogniser, speech).part(rank_slice())
    by_lattice = is_large(recogniser.grammar)

    def decode(settings: list[Weights]) -> list[list[Transcript]]:
        if by_lattice:  # a setting's results depend on the lattice, which the first one generates
            tried.clear()
        if new := [setting for setting in dict.fromkeys(settings) if setting not in tried]:
            found = map(gather_slices, recogniser.recognise_with(local, new))
            tried.update(zip(new, found, strict=True))
        return [tried[setting] for setting in settings]

    def errors_of(settings: list[Weights]) -> np.ndarray:
        return np.array([count_errors(speech, results) for results in decode(settings)])

    weights = (search_surface if by_lattice else search_lines)(weights, errors_of)
    return weights, decode([weights])[0]


def calibrate_confidences(recogniser: Recogniser, speech: ClipSet) -> Calibration:
    """Fit the calibration of word confidences on a sample of adapted validation clips.

    Half as many clips are also decoded in noise, so that it holds where errors are frequent.
    """
    n_frames = speech.scan_distributed(recogniser.model.front_end.analysis).lengths.sum()
    clean = speech.subsampled(1 + int(n_frames // CONFIDENCE_FRAMES))
    sets, plain = [clean], shallow_copy(recogniser)
    plain.calibration = None
    if recogniser.takes_audio:
        noisy = (replace(clip, condition=CONFIDENCE_NOISE) for clip in clean.clips[::2])
        sets.append(adapt_distributed(plain, ClipSet(noisy, speech.cache)))
    shares = (_scan_all(plain, clips).part(rank_slice()) for clips in sets)
    results = [r for part in shares for r in gather_slices(plain.recognise(part, confidences=True))]
    return Calibration.fit(results, [words for clips in sets for words in clips.transcripts])


def calibrate_fit(recogniser: Recogniser, speech: ClipSet) -> float:
    """Choose `min_fit`, the alignment score that separates correct transcripts from wrong ones.

    A sample of the clips is aligned to its own transcripts and to those of other clips. The result
    is minus infinity if no threshold is useful.
    """
    n_frames = speech.scan_distributed(recogniser.model.front_end.analysis).lengths.sum()
    speech = speech.subsampled(1 + int(n_frames // FIT_FRAMES))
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
