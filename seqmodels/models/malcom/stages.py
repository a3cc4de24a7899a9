"""Training steps and frame labels for MALCOM (maximum-likelihood continuity mapping) in ASR."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.clustering import POINTS_PER_CENTRE
from seqmodels.base.constraints import Finite, NonNegative, Positive, PositiveInt, TargetConfig
from seqmodels.base.distributed import accumulate, sum_over_ranks
from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.frame_times import FrameTimes
from seqmodels.features.clip_set import ClipSet
from seqmodels.graphs.acceptor import SILENCE
from seqmodels.graphs.topology import LeftToRight
from seqmodels.models.malcom.codebook import Codebook
from seqmodels.models.malcom.emission import ContinuityMap, PathPosteriors
from seqmodels.models.malcom.stream import Stream, class_moments
from seqmodels.objectives.base import Batch
from seqmodels.ops.graph import NONE
from seqmodels.stages.networks import replace_front_end
from seqmodels.stages.stage import Stage, Supervision
from seqmodels.stages.supervision import ClipTargets, batch_with_targets, state_targets

Labels = Literal["alignment", "corpus"]

ENOUGH_FRAMES = 500_000  # the set-up steps sample a larger corpus, since gradient training follows


def add_continuity_map(
    stage: Stage,
    labels: Labels = "alignment",
    n_streams: PositiveInt = 3,
    n_codes: PositiveInt = 256,
    n_dimensions: PositiveInt = 16,
    cutoff: NonNegative = 8.0,
    variances: Literal["shared", "own"] = "shared",
    tether: Positive = 0.05,
    prior_scale: Finite = 1.0,
    lm_weight: Positive = 4.0,
    front_end: TargetConfig | None = None,
    n_steps: PositiveInt = 8,
) -> None:
    """Replace an HMM's Gaussians by MALCOM's codebook and continuity map (its hidden space).

    The codebook is fitted by k-means, and the map is initialised from state-labelled frames.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        labels: The source of each frame's state label. "alignment", the default, is a forced
            alignment by an earlier model. "corpus" is the corpus's phone times, with each phone
            divided evenly among its states; it needs untied phone states.
        n_streams: The number of equal parts of a frame that are quantised separately, at most one
            for each feature. Default 3.
        n_codes: The codebook size for each stream. Default 256.
        n_dimensions: The dimension of the map. Default 16.
        cutoff: The highest frequency in a path through the map, in Hz. Default 8.
        variances: "shared" (the default) gives all Gaussians in the map the same covariance, and
            "own" gives each its own diagonal covariance.
        tether: The precision of a zero-mean Gaussian prior on positions, which keeps paths finite.
            Default 0.05.
        prior_scale: The factor on the log priors that are subtracted from the states' log
            posteriors; 0 leaves the raw posteriors. Default 1.
        lm_weight: The language-model weight from which tuning on the validation data starts.
            Default 4.
        front_end: A config like those in conf/features/, for features without speaker adaptation.
            The default, None, keeps the current features.
        n_steps: The number of conjugate-gradient steps in the search for a path. Default 8.
    """
    replace_front_end(stage, front_end)
    model, like = stage.model, stage.model.front_end.mean
    if stage.recogniser.adaptation is None:
        stage.data.fit_front_end(model.front_end)
    n_streams = min(n_streams, model.n_features)
    codebook = Codebook(model.n_features, n_streams, n_codes).to(like)
    codebook.fit(_sample_frames(stage, 2 * n_codes * POINTS_PER_CENTRE), stage.data.seed)
    sizes = [n_codes] * n_streams + [model.topology.n_columns]
    streams = [Stream(size, n_dimensions, variances == "own") for size in sizes]
    map = ContinuityMap(streams, cutoff * model.hop, tether, n_steps)
    emission = PathPosteriors(codebook, map, prior_scale).to(like)
    _start_map(stage, emission, labels)
    model.emission = emission
    stage.reset_decoding_weights(lm_weight)


def _start_map(stage: Stage, emission: PathPosteriors, labels: Labels) -> None:
    """Initialise the means and priors of the map's codes and states from labelled frames.

    Tied states start at the mean of their untied state, which keeps the eigenproblem small.
    """
    (*code_streams, states), like = emission.map.streams, emission.log_shares
    roots = torch.from_numpy(stage.model.topology.root_of_column).long().to(like.device)
    untied = Stream(int(roots.max()) + 1, states.n_dimensions).to(like)
    map, total = ContinuityMap([*code_streams, untied], emission.map.cutoff), dict[str, Tensor]()
    for frames, lengths, columns in _labelled_batches(stage, labels):
        known = columns != NONE
        classes = roots[columns].where(known, NONE)
        symbols = torch.cat([emission.codes(frames, lengths), classes[..., None]], 2)
        counts = columns[known].bincount(minlength=len(roots)).double()
        accumulate(total, {**map.cooccurrences(symbols, lengths), "states": counts})
    total = sum_over_ranks(total, like.device)
    map.start_from(total)
    shares = total["states"] + 0.5
    emission.log_shares.copy_((shares / shares.sum()).log())
    states.prior_logits.copy_(emission.log_shares)
    states.means.copy_(untied.means[roots])


def refit_state_gaussians(stage: Stage, labels: Labels = "alignment") -> None:
    """Re-estimate each HMM state's prior and Gaussian in MALCOM's hidden space (the map).

    The hidden paths are found from the vector-quantised frames alone, as in recognition. Paths that
    are also fitted to the state labels separate the states better than recognition can.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        labels: The source of each frame's state label. "alignment", the default, is a forced
            alignment by an earlier model. "corpus" is the corpus's phone times, with each phone
            divided evenly among its states; it needs untied phone states.
    """
    emission, total = stage.model.emission, dict[str, Tensor]()
    if not isinstance(emission, PathPosteriors):
        raise SeqmodelsError(f"this stage needs a continuity map, not {type(emission).__name__}")
    for frames, lengths, states in _labelled_batches(stage, labels):
        positions = emission.positions(frames, lengths)
        accumulate(total, {"moments": class_moments(positions, states, emission.n_columns)})
    like = emission.log_shares
    stream = Stream.from_moments(sum_over_ranks(total, like.device)["moments"]).to(like)
    emission.map.streams[-1] = stream  # type: ignore[index]
    emission.log_shares.copy_(stream.prior_logits)


def frame_labels(stage: Stage, labels: Labels = "alignment") -> Supervision:
    """Build the supervision that labels each frame with its HMM state, for training MALCOM.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        labels: The source of each frame's state label. "alignment", the default, is a forced
            alignment by an earlier model. "corpus" is the corpus's phone times, with each phone
            divided evenly among its states; it needs untied phone states.

    Returns:
        A function from a split's name and clip indices to a batch with frame targets.
    """
    if labels == "alignment":
        return state_targets(_with_gaussian_teacher(stage))

    def supervise(split: str, items: list[int]) -> Batch:
        targets = {item: _corpus_targets(stage.model, stage.speech(split), item) for item in items}
        return batch_with_targets(stage, split, items, targets)

    return supervise


def _with_gaussian_teacher(stage: Stage) -> Stage:
    """Replace a teacher that is a continuity map by the HMM of its speaker adaptation, if any.

    That HMM aligns better than a partly trained map, and several times as fast.
    """
    teacher, adaptation = copy.copy(stage.teacher), stage.teacher.recogniser.adaptation
    is_map = isinstance(teacher.model.emission, PathPosteriors)
    if is_map and adaptation and adaptation.model.topology.has_same_states(teacher.model.topology):
        teacher.model = adaptation.model
    return replace(stage, teacher=teacher)


def _corpus_targets(model: AcousticModel, speech: ClipSet, item: int) -> ClipTargets:
    """Return a clip's state (pdf-id) labels [T,1] and weights [T,1], from the corpus's phone times.

    A phone's frames are divided evenly among its states, and gaps between phones are silence.
    Phones that the model lacks get the weight 0.
    """
    topology, utterance = model.topology, speech.clips[item].utterance
    if not isinstance(topology, LeftToRight) or topology.tree:
        raise SeqmodelsError("labels from the corpus need states that are not tied by context")
    units = {unit.casefold(): number for number, unit in enumerate(topology.units)}
    phones = utterance.phones or ()
    if not any(phone.text.casefold() in units for phone in phones):
        cause = "has no phone times in the model's units; use model.units=phones"
        raise FileError(utterance.audio, f"{cause}, or model.labels=alignment")
    times = FrameTimes.of(model, speech, item).middles
    starts, ends = np.array([(phone.start, phone.end) for phone in phones]).T
    inside = (starts <= times[:, None]) & (times[:, None] < ends)
    phone_of_frame = np.where(inside.any(1), inside.argmax(1), NONE)
    targets, weights = np.zeros((len(times), 1), np.int64), np.zeros((len(times), 1))
    for frames in np.split(np.arange(len(times)), np.flatnonzero(np.diff(phone_of_frame)) + 1):
        index = phone_of_frame[frames[0]]
        unit = SILENCE if index == NONE else units.get(phones[index].text.casefold())
        if unit is not None and (columns := np.array(topology.untied_states[unit])).size:
            targets[frames, 0] = columns[np.arange(len(frames)) * len(columns) // len(frames)]
            weights[frames] = 1
    return targets, weights


def _labelled_batches(stage: Stage, labels: Labels) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield this rank's training batches as frames [B,T,D], lengths [B] and state labels [B,T].

    Of a large corpus, only enough evenly spaced batches for about `ENOUGH_FRAMES` are used.
    """
    supervise, analysis = frame_labels(stage, labels), stage.model.front_end.analysis
    step = max(1, stage.speech().n_frames(analysis) // ENOUGH_FRAMES)
    for items in stage.rank_batches()[::step]:
        batch = supervise("train", items)
        yield *stage.model.encode(batch.features, batch.lengths), batch.checked_targets().labels


def _sample_frames(stage: Stage, count: int) -> Tensor:
    """Return about `count` training frames [N,D] from random clips, the same on every rank."""
    speech, front_end = stage.speech(), stage.model.front_end
    lengths = speech.scan(front_end.analysis).lengths
    order = np.random.default_rng(stage.data.seed).permutation(np.flatnonzero(lengths))
    chosen = order[: 1 + np.searchsorted(lengths[order].cumsum(), count)].tolist()
    groups = speech.groups(front_end.analysis, chosen)
    return torch.cat([stage.concatenated_frames(items) for items in groups])
