"""The stages of SPAM: avents are read off the teacher's alignment, and two networks learn them."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from seqmodels.base.clustering import k_means
from seqmodels.base.constraints import (
    Finite,
    NonNegative,
    NonNegativeInt,
    Positive,
    PositiveInt,
    TargetConfig,
)
from seqmodels.base.distributed import all_gather, sum_over_ranks
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import dotted_name, instantiate
from seqmodels.core.frame_times import FrameTimes
from seqmodels.features.encoder import Encoder
from seqmodels.graphs.acceptor import GARBAGE, PAUSE, SILENCE
from seqmodels.graphs.transitions import Transitions
from seqmodels.models.spam.emission import SPAM
from seqmodels.models.spam.graph import ANY, NO_AVENT, Avents
from seqmodels.models.spam.shared_layer import SharedLayer
from seqmodels.objectives.base import Batch
from seqmodels.ops.graph import NONE
from seqmodels.stages.networks import replace_front_end
from seqmodels.stages.stage import Stage, Supervision
from seqmodels.stages.supervision import ClipTargets, with_targets

log = logging.getLogger(__name__)

MAX_CLUSTERED_FRAMES = 50_000  # on each rank


class Onsets(NamedTuple):
    """Where a clip's units begin. Silence at its start is no onset."""

    frames: np.ndarray  # [N], rising
    pairs: list[tuple[int, int]]  # (left unit, unit)
    n_frames: int

    def placed(self, shift: int = 0) -> Iterator[tuple[int, tuple[int, int]]]:
        """(frame, pair), `shift` frames later. Onsets that would share a frame queue up."""
        places = np.arange(len(self.frames))
        frames = np.maximum.accumulate((self.frames + shift).clip(min=0) - places) + places
        return zip(frames[frames < self.n_frames].tolist(), self.pairs, strict=False)


def add_avents(
    stage: Stage,
    network: TargetConfig,
    front_end: TargetConfig | None = None,
    durations: PositiveInt = 3,
    classes: TargetConfig | None = None,
    min_count: NonNegativeInt = 5,
    lm_weight: Positive = 2.0,
    context: NonNegativeInt = 4,
    stride: PositiveInt = 1,
    prior_scale: Finite = 0.75,
    shared: TargetConfig | None = None,
    adapted_in_place_of: TargetConfig | None = None,
) -> None:
    """A pair of units seen `min_count` times has its own avent. See `SPAM` for the rest.

    A `shared` layer takes the window, unless the model has an encoder already. The teacher's
    features stay if `front_end` is None, or equals `adapted_in_place_of`.
    """
    model, old = stage.model, stage.model.topology
    replace_front_end(stage, None if front_end == adapted_in_place_of else front_end)
    if shared and not model.encoder:
        instantiate(shared, stage, context, stride)
        context = 0
    total: dict = {"pairs": Counter(), "intervals": Counter()}
    stage.teacher.speech()  # all ranks must ask for it, even one that gets no group
    for items in stage.rank_batches():
        for onsets in teacher_onsets(stage, items).values():
            total["pairs"].update(pair for pair in onsets.pairs if GARBAGE not in pair)
            total["intervals"].update(np.diff([frame for frame, _ in onsets.placed()]).tolist())
    total = sum_over_ranks(total)
    pairs = sorted(pair for pair, count in total["pairs"].items() if count >= min_count)
    new = Avents(old.units, pairs, bin_boundaries(total["intervals"], durations), None, old.silence)
    if classes:
        numbers = np.unique(instantiate(classes, stage, new), return_inverse=True)[1]
        new = Avents(**{**new.settings(), "classes": numbers.tolist()})
    log.info(
        "%d avents and %d back-offs; duration boundaries %s; %d classes",
        len(pairs),
        len(new.onsets),
        list(new.boundaries),
        new.n_classes,
    )
    like, n_bins, n_classes = model.front_end.mean, new.n_bins, new.n_classes
    emission = SPAM(
        new.back_offs, model.n_features, network, n_bins, n_classes, context, stride, prior_scale
    )
    model.topology, model.emission = new, emission.to(like)
    model.transitions = Transitions(np.zeros(0, np.int64)).to(like)  # the networks give them
    stage.restart_weights(lm_weight)


def add_shared_layer(
    stage: Stage,
    context: int,
    spacing: int,
    width: PositiveInt = 256,
    hop: Positive = 0.03,
    input_noise: NonNegative = 0.0,
) -> None:
    """Its frames are as many whole frames of features as fit in `hop` seconds."""
    front_end = stage.model.front_end
    architecture = {
        "_target_": dotted_name(SharedLayer),
        "width": width,
        "step": max(1, int(hop / front_end.analysis.hop + 1e-6)),
        "context": context,
        "spacing": spacing,
        "input_noise": input_noise,
    }
    stage.model.encoder = Encoder.measured(architecture, front_end.n_features).to(front_end.mean)


def bin_boundaries(intervals: Counter[int], n_bins: int) -> list[int]:
    """Where each bin but the first begins, for bins as nearly equal as whole frames allow."""
    durations = sorted(intervals)
    shorter = np.cumsum([intervals[d] for d in durations[:-1]]) / max(1, intervals.total())
    shares = np.arange(1, n_bins if len(shorter) else 1) / n_bins
    return sorted({durations[1 + np.abs(shorter - share).argmin()] for share in shares})


def classes_by_attributes(
    stage: Stage, topology: Avents, non_continuants: Sequence[str], vowels: Sequence[str]
) -> list[int]:
    """Four classes, by whether an avent's two units are continuants (C) or not (N).

    They are NC; CN and NN together; CC into a vowel; and CC into a consonant. Silence counts as a
    continuant consonant.
    """
    names = [unit.upper().rstrip("012") for unit in topology.units]  # less any mark of stress
    stopped, vocalic = (
        {number for number, name in enumerate(names) if name in {p.upper() for p in phones}}
        for phones in (non_continuants, vowels)
    )
    if not stopped and not vocalic:
        raise SeqmodelsError(
            "no unit is among the non_continuants or the vowels; list yours in "
            "model.classes.attributes, or use model.previous=k_means"
        )
    return [
        1 if unit in stopped else 0 if left in stopped else 2 if unit in vocalic else 3
        for left, unit in topology.avents
    ]


def classes_by_k_means(
    stage: Stage, topology: Avents, k: PositiveInt = 3, start_class: bool = True
) -> list[int]:
    """Each avent joins the cluster with most of its frames. The start may have its own class."""
    examples = list[Any]()
    groups = stage.rank_batches()
    for index in np.random.default_rng(stage.data.seed).permutation(len(groups)):
        if len(examples) < MAX_CLUSTERED_FRAMES and (found := teacher_onsets(stage, groups[index])):
            features = stage.frames(list(found))[0].cpu().numpy()
            examples += [
                (topology.avent(*pair), frames[frame].copy())
                for frames, onsets in zip(features, found.values(), strict=True)
                for frame, pair in onsets.placed()
                if GARBAGE not in pair
            ]
    examples = [example for share in all_gather(examples) for example in share]
    if not 1 <= k <= len(examples):
        raise SeqmodelsError(f"k must be between 1 and the {len(examples)} avents seen, not {k}")
    avents, points = map(np.array, zip(*examples, strict=True))
    clusters = k_means(points.astype(np.float64), k, np.random.default_rng(stage.data.seed))
    votes = np.zeros((len(topology.avents), k))
    np.add.at(votes, (avents, clusters), 1)
    np.add.at(votes, (topology.back_offs[avents], clusters), 1)
    classes = votes.argmax(1)
    classes[NO_AVENT] = k if start_class else classes[topology.avent(ANY, SILENCE)]
    return classes.tolist()


def avent_targets(
    stage: Stage, spread: NonNegativeInt = 0, negatives: NonNegative = 0.0
) -> Supervision:
    """Each frame's avent, or none, in its true condition.

    With a `spread`, the avents also lie up to that many frames early or late, with falling weights.
    With `negatives`, each frame is shown in a wrong condition too, as no avent, with that weight.
    """
    topology = stage.model.topology
    if not isinstance(topology, Avents):
        raise SeqmodelsError(f"avent targets need SPAM's topology, not {type(topology).__name__}")

    def supervise(split: str, items: list[int]) -> Batch:
        targets = {
            item: frame_targets(
                topology, onsets, spread, negatives, np.random.default_rng([stage.data.seed, item])
            )
            for item, onsets in teacher_onsets(stage, items, split).items()
        }
        return with_targets(stage, split, items, targets)

    return supervise


def frame_targets(
    topology: Avents, onsets: Onsets, spread: int, negatives: float, rng: np.random.Generator
) -> ClipTargets:
    """The frames of an unknown word have weight 0."""
    columns, weights = [], []
    for shift in range(-spread, spread + 1):
        avents, known = [NO_AVENT] * onsets.n_frames, np.ones(onsets.n_frames)
        for frame, (left, unit) in onsets.placed(shift):
            known[frame:] = unit != GARBAGE
            avents[frame] = topology.avent(left, SILENCE if unit == GARBAGE else unit)
        columns.append(np.array(topology.columns_along(avents)))
        weights.append(known * (spread + 1 - abs(shift)) / (spread + 1) ** 2)
    n_avents, n_conditions = len(topology.avents), topology.n_classes * topology.n_bins
    if negatives and n_conditions > 1:
        wrong = columns[spread] // n_avents + rng.integers(1, n_conditions, onsets.n_frames)
        columns.append(wrong % n_conditions * n_avents + NO_AVENT)
        weights.append(np.where(weights[spread] > 0, negatives, 0.0))
    return np.stack(columns, 1), np.stack(weights, 1)


def teacher_onsets(stage: Stage, items: list[int], split: str = "train") -> dict[int, Onsets]:
    """The teacher's unit boundaries, passed in seconds to the frames of the present model."""
    teacher, found = stage.teacher.model, {}
    for item, path in stage.teacher.alignments(items, split).items():
        labels = teacher.topology.read_labels(path.labels)[0]
        firsts = np.flatnonzero(labels != NONE)
        units = np.where(labels[firsts] == PAUSE, SILENCE, labels[firsts])
        lefts = np.concatenate([[SILENCE], units[:-1]])
        heard = (lefts != SILENCE) | (units != SILENCE)
        theirs = stage.teacher.clock(item, split)
        ours = FrameTimes.of(stage.model, stage.data.unadapted(split), item)
        seconds = theirs.offset + firsts[heard] * theirs.hop
        frames = np.round((seconds - ours.offset) / ours.hop).astype(np.int64)
        pairs = list(zip(lefts[heard].tolist(), units[heard].tolist(), strict=True))
        if ours.n_frames:
            found[item] = Onsets(frames, pairs, ours.n_frames)
    return found
