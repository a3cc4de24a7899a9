"""Utterance verification: whether a recognised phrase is really what was said.

The phrase's best path is compared with that of a free loop over the model's units, as in Young,
"Detecting misrecognitions and out-of-vocabulary words" (1994). Noise or an unusual voice lowers
both scores alike, whereas a wrong phrase lowers only its own.

A loop of whole words cannot follow other speech. Such a model puts its nearest word on one syllable
and calls the rest silence, so the sound that is left outside the words is evidence too.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.frame_times import FrameTimes
from seqmodels.core.model import Scores
from seqmodels.decoding.alignment import Words, transcript_paths, worst_window_gap
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.transcript import Alignment
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.filter_bank import FilterBank
from seqmodels.features.npy import NpyFiles
from seqmodels.graphs.denominator import unit_loop
from seqmodels.graphs.lexicon_expansion import Variants
from seqmodels.graphs.lf_mmi_topology import OneFrame

NO_MATCH, NO_MATCH_MESSAGE = "no_match", "the speech matches none of the phrases"

# Chosen on training speakers of AN4, Mini LibriSpeech, speechocean762 and FSDD. Scores are divided
# by `lm_weight`, and a loss only if that is above 1.
UNIT_WEIGHT = -3.0  # the log weight of each unit in the loop
WINDOW = 0.3  # seconds: about one short word
EDGE = 0.06  # seconds at each end of a clip that do not count, since a cut may split a word
MAX_LOSS = 30.0  # how far a phrase that fits perfectly may score below the loop in its worst window
OUTSIDE_WEIGHT = 0.85  # on the share of the sound's amplitude that is outside the words
# A network that was trained against such a loop loses less to it. Its frames are also longer, so a
# single word's fit is a mean of few. These reject under 0.5% of right validation words.
MAX_LF_MMI_LOSS, LF_MMI_MISFIT_WEIGHT = 14.0, 0.5
USUAL_MISFIT = 0.6  # the share of `min_fit` that is assumed if a model has none
BACKGROUND, BACKGROUND_MARGIN = 0.1, 2.0  # a quantile of the power, and the multiple that is noise
MAX_LOOP_UNITS = 100  # a loop with contexts grows as the cube of this; beyond it, only fit counts


@torch.no_grad()
def mismatches(
    model: AcousticModel,
    speech: ClipSet,
    found: Mapping[int, Words],
    variants: Mapping[str, Variants],
    weights: Weights,
    min_fit: float,
) -> set[int]:
    """Return the indices of the clips whose speech does not match the words that were `found`.

    The words must fit as well as an alignment has to (`min_fit`). The worse they fit, the less they
    may score below the unit loop, and the less sound they may leave to the silence model.
    """
    rejected, has_loop = set(), len(model.topology.units) <= MAX_LOOP_UNITS
    is_lf_mmi = isinstance(model.topology, OneFrame)
    max_loss, weight = (MAX_LF_MMI_LOSS, LF_MMI_MISFIT_WEIGHT) if is_lf_mmi else (MAX_LOSS, 1.0)
    for adapted, items in speech.adapted_models(model, list(found)) if found else ():
        known = {item: found[item] for item in items}
        for item, path in transcript_paths(adapted, speech, known, variants, weights).items():
            features = speech.features([item], adapted.front_end)[0][0]
            losses, gaps, first = [], [], 0
            for scores in adapted.chunked_scores(features):
                values = scores.cpu().numpy()
                own = values[np.arange(len(values)), path.columns[first : first + len(values)]]
                losses.append(_loop_scores(adapted, scores, weights) - own if has_loop else 0 * own)
                gaps.append(values.max(1) - own)
                first += len(values)
            loss = _worst_loss(np.concatenate(losses), model.hop) / max(weights.lm_weight, 1.0)
            gap, outside = (
                worst_window_gap(np.concatenate(gaps)),
                _outside(model, speech, item, path),
            )
            misfit = gap / -min_fit if -math.inf < min_fit < 0 else USUAL_MISFIT
            if weight * misfit + max(loss / max_loss, OUTSIDE_WEIGHT * outside) > 1:
                rejected.add(item)
    return rejected


def _outside(model: AcousticModel, speech: ClipSet, item: int, path: Alignment) -> float:
    """Return the root of the share of a clip's energy, above its background, in a path's silences.

    It is 0 if there is no audio, or if silence is a blank, which also covers most of the speech.
    """
    analysis = model.front_end.analysis
    if isinstance(analysis, NpyFiles) or model.topology.is_peaky:
        return 0.0
    bands = FilterBank(analysis.sample_rate, n_bands=8, pre_emphasis=0.0)
    spectra, offset, _ = speech.frames(item, bands)
    power = np.exp(spectra).sum(1)
    power = np.maximum(power - BACKGROUND_MARGIN * np.quantile(power, BACKGROUND), 0)
    seconds = offset + bands.hop * (np.arange(len(power)) + 0.5)
    columns = path.columns[FrameTimes.of(model, speech, item).frames_at(seconds)]
    is_silence = np.isin(columns, model.topology.silence_columns)
    return math.sqrt(power[is_silence].sum() / (power.sum() or 1))


def _worst_loss(losses: np.ndarray, hop: float) -> float:
    """Return the highest sum of the frames' `losses` `[T]` in one window, away from the ends."""
    width, edge = max(1, round(WINDOW / hop)), min(round(EDGE / hop), len(losses) // 3)
    inner = losses[edge : len(losses) - edge]
    return float(np.convolve(inner, np.ones(min(width, len(inner))), "valid").max())


def _loop_scores(model: AcousticModel, scores: Tensor, weights: Weights) -> np.ndarray:
    """Return the score `[T]` of each frame of `scores` `[T, U]` on the unit loop's best path."""
    lengths = torch.tensor([len(scores)], device=scores.device)
    batch = Scores(scores[None], lengths, model.hop, scores.new_zeros(1))
    loop = unit_loop(model.topology, UNIT_WEIGHT)
    columns = model.best_path(batch, loop, 1 / weights.lm_weight).columns[0]
    return scores.gather(1, columns.clamp(min=0).long()[:, None])[:, 0].cpu().numpy()
