"""The training step of a DTW recogniser, which cuts templates out of the training speech."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.clustering import cluster_centres
from seqmodels.base.constraints import Finite, Positive, PositiveInt, Proportion
from seqmodels.base.distributed import sum_over_ranks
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
from seqmodels.stages.conditions import conditions_of
from seqmodels.stages.stage import Stage

log = logging.getLogger(__name__)

N_SILENCE_CENTRES = 32  # k-means centres that model silence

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
    """Replace the model's states by DTW templates that are cut from the training speech.

    If every clip is one word and the units are words, examples are trimmed by their energy.
    Otherwise they are cut by the HMM's forced alignment.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        templates: Keep "all" examples of each unit, or its "medoids". "averages", the default, also
            selects medoids, which the stage's Viterbi training then turns into averages.
        n_templates: The number of medoids for each unit, chosen among at most 1,000 examples.
            Default 40.
        distance: The distance between frames: "euclidean" (the default), "squared", "manhattan" or
            "cosine".
        penalty: The cost in nats of advancing a template by 0 or 2 frames. Default 2.
        endpoint: The threshold for trimming a one-word clip, as a fraction of the range of its log
            energy; 0 keeps whole clips. Default 0.15.
        frames: What to warp: the "features" (the default), or the square roots of the current HMM's
            state "posteriors", which needs diagonal Gaussians and no encoder.
        sharpness: The scale on the HMM's log densities, if `frames` is "posteriors". Default 0.15.
    """
    model, warping = stage.model, Warping(distance, "symmetric2", 0.0)
    if stage.recogniser.adaptation is None:
        stage.data.fit_front_end(model.front_end)
    if frames == "posteriors":
        model.encoder = _posteriorgram_encoder(model, sharpness)
    examples = _collect_examples(stage, endpoint, None if templates == "all" else MAX_CANDIDATES)
    silences, units = examples.pop(SILENCE, []), model.topology.units
    if not examples:
        raise SeqmodelsError("no training clip is long enough for its transcript")
    if missing := [units[u] for u in range(len(FILLERS), len(units)) if u not in examples]:
        log.warning("No example, and so no template, was found for: %s", format_list(missing))
    chosen = list[tuple[int, Tensor]]()
    for unit, clips in sorted(examples.items()):
        kept = range(len(clips)) if templates == "all" else medoids(clips, n_templates, warping)
        chosen += [(unit, clips[k]) for k in kept]
    joined = torch.cat([template for _, template in chosen])
    silence_frames = torch.cat(silences or [template[:1] for _, template in chosen])
    silent = cluster_centres(silence_frames, N_SILENCE_CENTRES, stage.data.seed)

    owners, lengths = np.array([(unit, len(template)) for unit, template in chosen]).T
    topology = Templates(units, owners, lengths, model.topology.silence)
    emission = TemplateDistances(1 + len(joined), joined.shape[1], len(silent), distance).to(joined)
    emission.start_from(silent, joined)
    stage.set_topology(topology, emission, FreeWeights(np.array([0])))
    model.transitions.values.fill_(-penalty)


def _posteriorgram_encoder(model: AcousticModel, sharpness: float) -> Encoder:
    """Return a `Posteriorgram` encoder with a copy of the model's Gaussian mixtures."""
    mixtures = mixtures_of(model)
    if (
        model.encoder is not None
        or type(mixtures) is not GaussianMixture
        or mixtures.covariance != "diag"
    ):
        raise SeqmodelsError("posteriors to warp come from diagonal Gaussians with no encoder")
    sizes = {"n_columns": mixtures.n_columns, "n_components": mixtures.n_components}
    entry = {"_target_": dotted_name(Posteriorgram), "sharpness": sharpness}
    encoder = Encoder(entry | sizes, mixtures.n_features, mixtures.n_columns).to(mixtures.means)
    encoder.module.get_submodule("mixtures").load_state_dict(mixtures.state_dict())
    return encoder


def endpoints(energy: np.ndarray, share: float) -> tuple[int, int]:
    """Return the (first, last + 1) frames whose log energy [T] reaches a threshold.

    The threshold is the minimum energy plus `share` times the range.
    """
    loud = np.flatnonzero(energy >= energy.min() + share * np.ptp(energy))
    return (int(loud[0]), int(loud[-1]) + 1) if len(loud) else (0, len(energy))


def _collect_examples(stage: Stage, endpoint: float, limit: int | None) -> dict[int, list[Tensor]]:
    """Return at most `limit` randomly chosen examples [T,D] of each unit, by unit index.

    The choice does not depend on the number of distributed processes.
    """
    priority = np.random.default_rng(stage.data.seed).permutation(len(stage.speech()))
    local, like = defaultdict[int, list](list), stage.model.front_end.mean

    def earliest(examples: list) -> list:
        return sorted(examples, key=lambda example: example[0])[:limit]

    for items in stage.rank_batches():
        features = dict(zip(items, stage.frames(items)[0].cpu(), strict=True))
        for item, (unit, first, end) in _example_spans(stage, items, endpoint):
            if first < end and unit != GARBAGE:
                example = (priority[item], first), features[item][first:end].clone()
                local[SILENCE if unit < GARBAGE else unit].append(example)
        local.update({unit: earliest(examples) for unit, examples in local.items()})
    merged = sum_over_ranks(dict(local))  # adding lists concatenates them
    return {unit: [x.to(like) for _, x in earliest(examples)] for unit, examples in merged.items()}


def _example_spans(stage: Stage, items: list[int], endpoint: float) -> Iterator[tuple[int, Span]]:
    """Yield (clip index, (unit, first frame, end frame)) for each unit and silence in the clips.

    Connected speech is segmented by forced alignment, and isolated words by their energy.
    """
    speech, model = stage.speech(), stage.model
    if "connected" in conditions_of(stage.recogniser, stage.data.sentences):
        for item, path in stage.teacher.alignments(items).items():
            yield from ((item, span) for span in unit_spans(path.labels, model.topology))
        return
    for item in items:
        energy = _log_energy(stage, item)
        words, (first, end) = speech.clips[item].utterance.words, (0, len(energy))
        if model.topology.silence and len(energy):
            first, end = endpoints(energy, endpoint)
        variants = stage.data.variants(stage.recogniser)
        unit = variants.get(words[0], [[GARBAGE]])[0][0] if words else SILENCE
        for span in ((SILENCE, 0, first), (unit, first, end), (SILENCE, end, len(energy))):
            yield item, span


def _log_energy(stage: Stage, item: int) -> np.ndarray:
    """Return a training clip's log energy [T] at each of the model's frames.

    Pretrained or user-supplied features may have no energy, so it is then computed from the audio.
    If there is no audio, the result is 0 for the first and last frames and 1 elsewhere.
    """
    speech, source = stage.speech(), stage.model.front_end.analysis
    analysis = source if isinstance(source, Analysis) else MFCC(source.sample_rate)
    times = FrameTimes.of(stage.model, speech, item).middles
    try:
        frames = speech.frames(item, analysis)
    except AudioError:
        return np.minimum(np.arange(len(times)), np.arange(len(times))[::-1]).clip(max=1.0)
    analysis_times = FrameTimes(frames.offset, analysis.hop, len(frames.values))
    return frames.values[analysis_times.frames_at(times), 0]
