"""The change that cuts the training speech into examples of units, and keeps some as templates."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.clustering import cluster_centres
from seqmodels.base.constraints import Finite, Positive, PositiveInt, Proportion
from seqmodels.base.distributed import all_gather
from seqmodels.base.errors import AudioError, SeqmodelsError, format_list
from seqmodels.base.serialisation import dotted_name
from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.frame_times import FrameTimes
from seqmodels.decoding.transcript import unit_spans
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.analysis import Analysis
from seqmodels.features.encoder import Encoder
from seqmodels.features.mfcc import MFCC
from seqmodels.graphs.acceptor import FILLERS, GARBAGE, SILENCE
from seqmodels.graphs.transitions import FreeWeights
from seqmodels.models.dtw.arrays import MAX_CANDIDATES, medoids
from seqmodels.models.dtw.emission import TemplateDistances
from seqmodels.models.dtw.graph import Templates
from seqmodels.models.dtw.posteriors import Posteriorgram
from seqmodels.models.hmm.stages import mixtures_of
from seqmodels.ops.dtw import Warping
from seqmodels.stages.conditions import traits_of
from seqmodels.stages.stage import Stage

log = logging.getLogger(__name__)

SILENT_FRAMES = 32

Span = tuple[int, int, int]  # a unit, its first frame, and the frame after its last


def choose_templates(
    stage: Stage,
    templates: Literal["all", "medoids", "averages"] = "averages",
    n_templates: PositiveInt = 40,
    distance: Literal["euclidean", "squared", "manhattan", "cosine"] = "euclidean",
    penalty: Finite = 2.0,
    endpoint: Proportion = 0.15,
    frames: Literal["features", "posteriors"] = "features",
    sharpness: Positive = 0.15,
) -> None:
    """Keep "all" examples of each unit, or `n_templates` medoids, from which "averages" start.

    Clips of one word are trimmed by their energy; others are cut by the present model. The
    `frames` to warp are the features, or that model's `Posteriorgram` of this `sharpness`.
    """
    model, warping = stage.model, Warping(distance, "symmetric2", 0.0)
    if stage.recogniser.adaptation is None:
        stage.data.fit_front_end(model.front_end)
    if frames == "posteriors":
        model.encoder = _posteriorgram(model, sharpness)
    examples = _examples(stage, endpoint, math.inf if templates == "all" else MAX_CANDIDATES)
    silences = examples.pop(SILENCE, [])
    if not examples:
        raise SeqmodelsError("no training clip is long enough for its transcript")
    units = model.topology.units
    if missing := [units[u] for u in range(len(FILLERS), len(units)) if u not in examples]:
        log.warning("No example, and so no template, was found for: %s", format_list(missing))
    chosen = [
        (unit, own[place])
        for unit, own in sorted(examples.items())
        for place in (range(len(own)) if templates == "all" else medoids(own, n_templates, warping))
    ]
    joined = torch.cat([template for _, template in chosen])
    quiet = torch.cat(silences or [template[:1] for _, template in chosen])
    silent = cluster_centres(quiet, SILENT_FRAMES, stage.data.seed)

    owners, lengths = np.array([(unit, len(template)) for unit, template in chosen]).T
    model.topology = Templates(units, owners, lengths, model.topology.silence)
    emission = TemplateDistances(1 + len(joined), joined.shape[1], len(silent), distance).to(joined)
    emission.start_from(silent, joined)
    model.emission, model.transitions = emission, FreeWeights(np.array([0])).to(joined)
    model.transitions.values.fill_(-penalty)


def _posteriorgram(model: AcousticModel, sharpness: float) -> Encoder:
    mixtures = mixtures_of(model)
    if model.encoder or type(mixtures) is not GaussianMixture or mixtures.covariance != "diag":
        raise SeqmodelsError("posteriors to warp come from diagonal Gaussians with no encoder")
    sizes = {"n_columns": mixtures.n_columns, "n_components": mixtures.n_components}
    entry = {"_target_": dotted_name(Posteriorgram), "sharpness": sharpness}
    encoder = Encoder(entry | sizes, mixtures.n_features, mixtures.n_columns).to(mixtures.means)
    encoder.module.get_submodule("mixtures").load_state_dict(mixtures.state_dict())
    return encoder


def endpoints(energy: np.ndarray, share: float) -> tuple[int, int]:
    """The span of the frames whose log energy [T] is this `share` of the way up its range."""
    loud = np.flatnonzero(energy >= energy.min() + share * np.ptp(energy))
    return (int(loud[0]), int(loud[-1]) + 1) if len(loud) else (0, len(energy))


def _examples(stage: Stage, endpoint: float, limit: float) -> dict[int, list[Tensor]]:
    """At most `limit` examples [T,D] of each unit, the same however many ranks share the work."""
    speech, front_end = stage.speech(), stage.model.front_end
    turns = np.random.default_rng(stage.data.seed).permutation(len(speech))
    mine = defaultdict[int, list](list)

    def earliest(found: list) -> list:
        return sorted(found, key=lambda example: example[0])[: int(min(limit, len(found)))]

    for items in stage.rank_batches():
        features = dict(zip(items, stage.frames(items)[0].cpu(), strict=True))
        for item, (unit, first, end) in _spans(stage, items, endpoint):
            if first < end and unit != GARBAGE:
                example = (turns[item], first), features[item][first:end].clone()
                mine[SILENCE if unit < GARBAGE else unit].append(example)
        mine.update({unit: earliest(found) for unit, found in mine.items()})
    shares = all_gather(dict(mine))
    return {
        unit: [
            frames.to(front_end.mean)
            for _, frames in earliest([found for share in shares for found in share.get(unit, ())])
        ]
        for unit in set().union(*shares)
    }


def _spans(stage: Stage, items: list[int], endpoint: float) -> Iterator[tuple[int, Span]]:
    speech, model = stage.speech(), stage.model
    if "connected" in traits_of(stage.recogniser, stage.data.sentences):
        for item, path in stage.teacher.alignments(items).items():
            for span in unit_spans(path.labels, model.topology):
                yield item, span
        return
    for item in items:
        energy = _energy(stage, item)
        words, (first, end) = speech.clips[item].utterance.words, (0, len(energy))
        if model.topology.silence and len(energy):
            first, end = endpoints(energy, endpoint)
        variants = stage.data.variants(stage.recogniser)
        unit = variants.get(words[0], [[GARBAGE]])[0][0] if words else SILENCE
        for span in ((SILENCE, 0, first), (unit, first, end), (SILENCE, end, len(energy))):
            yield item, span


def _energy(stage: Stage, item: int) -> np.ndarray:
    """At each of the model's frames [T]. A network's or a user's features may not hold it, so it
    then comes from the audio; with no audio, all but the two ends counts as loud."""
    speech, source = stage.speech(), stage.model.front_end.analysis
    analysis = source if isinstance(source, Analysis) else MFCC(source.sample_rate)
    times = FrameTimes.of(stage.model, speech, item).middles
    try:
        frames = speech.frames(item, analysis)
    except AudioError:
        return np.minimum(np.arange(len(times)), np.arange(len(times))[::-1]).clip(max=1.0)
    return frames.values[
        FrameTimes(frames.offset, analysis.hop, len(frames.values)).frames_at(times), 0
    ]
