"""Word errors on a set of clips, and the decoding weights that make them fewest.

In a distributed run every rank must make these calls. Each decodes its share of the clips.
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
from seqmodels.decoding.search.graph_search import Weights
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.clips import ClipSet
from seqmodels.graphs.grammar import Phrases, is_large
from seqmodels.recogniser.recogniser import Recogniser

log = logging.getLogger(__name__)

FAR_RATIO, NEAR_RATIO = 1.4, 1.15  # between the language-model weights that are tried
WIDEST_PENALTY, FAR_STEP, NEAR_STEP = 3.0, 1.5, 0.5  # and between the penalties
CALIBRATION_FRAMES = 30_000


def adapted(recogniser: Recogniser, speech: ClipSet) -> ClipSet:
    """`recogniser.adapt`, with the speakers shared out."""
    mine = recogniser.adapt(_surveyed(recogniser, speech), share=rank_slice())
    return mine.with_all_ranks_adaptations()


def recognised(recogniser: Recogniser, speech: ClipSet) -> list[Transcript]:
    return gather_slices(recogniser.recognise(_surveyed(recogniser, speech).part(rank_slice())))


def _surveyed(recogniser: Recogniser, speech: ClipSet) -> ClipSet:
    for model in recogniser.models:
        speech.scan_distributed(model.front_end.analysis)
    return speech


def evaluate(recogniser: Recogniser, speech: ClipSet) -> tuple[dict[str, Any], list[Transcript]]:
    """The figures and each clip's result. The words of a clip that fails count as deletions."""
    results = recognised(recogniser, adapted(recogniser, speech))
    speakers = [clip.utterance.speaker for clip in speech.clips]
    figures = score(speech.transcripts, [result.tokens for result in results], speakers)
    pairs = zip(speech.clips, results, strict=True)
    figures["failed"] = {clip.utterance.id: r.status for clip, r in pairs if r.failed}
    subsets = [clip.utterance.subset for clip in speech.clips]
    if len(names := sorted(set(filter(None, subsets)))) > 1:
        said, heard = speech.transcripts, [result.tokens for result in results]
        rows = {name: [subset == name for subset in subsets] for name in names}
        figures["subsets"] = {
            name: score(list(compress(said, own)), list(compress(heard, own)))
            for name, own in rows.items()
        }
    return figures, results


def report_failures(speech: ClipSet, results: Sequence[Transcript]) -> None:
    pairs = zip(speech.clips, results, strict=True)
    failures = [(clip, result) for clip, result in pairs if result.status != "ok"]
    for clip, result in failures[:MAX_LISTED]:
        log.warning("%s: %s: %s", clip.utterance.audio, result.status, result.problem)
    if rest := Counter(result.status for _, result in failures[MAX_LISTED:]):
        log.warning("and %s", ", ".join(f"{n:,} more: {status}" for status, n in rest.items()))


def summary(figures: dict[str, Any]) -> str:
    if not figures["words"]:
        return "not measured, for want of utterances"
    low, high = figures["interval"]
    counts = f"{figures['errors']} errors in {figures['words']} words"
    return f"{figures['wer']:.2f}% ({counts}; 95% interval {low:.2f} to {high:.2f})"


def count_errors(speech: ClipSet, results: Sequence[Transcript]) -> int:
    return int(score(speech.transcripts, [result.tokens for result in results])["errors"])


def tune_weights(recogniser: Recogniser, speech: ClipSet) -> tuple[Weights, list[Transcript]]:
    """The language-model weight and the penalty that suit adapted validation speech, and its
    transcripts under them."""
    weights, heard = recogniser.weights, dict[Weights, list[Transcript]]()
    if isinstance(recogniser.grammar, Phrases) or not len(speech):
        return weights, recognised(recogniser, speech)
    mine = _surveyed(recogniser, speech).part(rank_slice())

    def best(settings: list[Weights], also: Sequence[Weights] = ()) -> Weights:
        if new := [s for s in dict.fromkeys([weights, *settings, *also]) if s not in heard]:
            new = list(dict.fromkeys([weights, *new])) if by_lattice else new  # the first makes it
            found = map(gather_slices, recogniser.recognise_with(mine, new))
            heard.update(zip(new, found, strict=True))
        errors = np.array([count_errors(speech, heard[setting]) for setting in settings])
        # Counts this small are noisy, so a setting answers for its neighbours too.
        smooth = np.convolve(np.pad(errors, 1, "edge"), [1, 2, 1], "valid")
        from_middle = np.abs(np.arange(len(settings)) - len(settings) // 2)
        return settings[np.lexsort((from_middle, smooth))[0]]

    # A lattice serves every pair of weights at once, but only those near the ones that made it.
    by_lattice = is_large(recogniser.grammar)
    ratio, spacing = (NEAR_RATIO, NEAR_STEP) if by_lattice else (FAR_RATIO, FAR_STEP)
    penalties = np.arange(-WIDEST_PENALTY, WIDEST_PENALTY + spacing / 2, spacing).tolist()
    for _ in range(3):  # a best weight at the grid's edge moves the grid
        grid = [
            replace(weights, lm_weight=weights.lm_weight * ratio**step) for step in range(-3, 4)
        ]
        pairs = [replace(w, penalty=p) for w in grid[1:-1] for p in penalties if by_lattice]
        if (weights := best(grid, pairs)) not in (grid[0], grid[-1]):
            break
    weights = best([replace(weights, penalty=penalty) for penalty in penalties])
    return weights, heard[weights]


def calibrate_fit(recogniser: Recogniser, speech: ClipSet) -> float:
    """An alignment score that parts right transcripts from those of other clips."""
    n_frames = speech.scan_distributed(recogniser.model.front_end.analysis).lengths.sum()
    speech = speech.thinned(1 + int(n_frames // CALIBRATION_FRAMES))
    right = speech.transcripts
    distinct = sorted(set(right))
    following = dict(
        zip(distinct, np.roll(np.arange(len(distinct)), len(distinct) // 2), strict=True)
    )
    wrong = [distinct[following[words]] for words in right]
    mine = speech.part(rank_slice())
    aligned = (recogniser.align_words(mine, words[rank_slice()]) for words in (right, wrong))
    forced = map(gather_slices, aligned)
    good, bad = ([result.score for result in own if not result.failed] for own in forced)
    if len(distinct) < 2 or not good or not bad:
        return -math.inf
    # Flagging a right transcript counts double. A rare right one with a wild score is given up.
    scores = np.unique([*good, *bad])
    flagged, missed = np.array(good) < scores[:, None], np.array(bad) >= scores[:, None]
    place = int((2 * flagged.mean(1) + missed.mean(1)).argmin())
    # Nearer to the right ones, since adapting to a wrong transcript makes it fit better than here.
    return float(2 * scores[place] + scores[place - 1]) / 3 if place else -math.inf
