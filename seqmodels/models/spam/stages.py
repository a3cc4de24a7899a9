"""Training steps and frame targets for SPAM, a model that scores phone onsets ("avents").

The onsets and their times come from the forced alignments of the previous stage's model.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from seqmodels.base.clustering import k_means
from seqmodels.base.constraints import (
    Finite,
    NonNegative,
    NonNegativeInt,
    Positive,
    PositiveInt,
    Proportion,
    TargetConfig,
)
from seqmodels.base.distributed import all_gather, sum_over_ranks
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import dotted_name, instantiate
from seqmodels.core.frame_times import FrameTimes
from seqmodels.features.encoder import Encoder
from seqmodels.graphs.acceptor import BEGINS, ENDS, FILLERS, GARBAGE, PAUSE, SILENCE
from seqmodels.graphs.grammar import is_large
from seqmodels.models.spam.emission import SPAM
from seqmodels.models.spam.graph import ANY, NO_AVENT, Avents
from seqmodels.models.spam.shared_layer import SharedLayer
from seqmodels.models.spam.tying import tie_avents
from seqmodels.objectives.base import Batch
from seqmodels.ops.graph import NONE
from seqmodels.stages.networks import replace_front_end
from seqmodels.stages.stage import Stage, Supervision
from seqmodels.stages.supervision import ClipTargets, batch_with_targets

log = logging.getLogger(__name__)

MAX_CLUSTERED_FRAMES = 50_000  # on each rank


class Onsets(NamedTuple):
    """The frames at which a clip's units begin. Silence at the start of the clip has no onset.

    Attributes:
        frames: The frame of each onset `[N]`, in ascending order.
        contexts: The (left unit, unit, position in the word) of each onset.
        n_frames: The number of frames in the clip.
    """

    frames: np.ndarray
    contexts: list[tuple[int, int, int]]
    n_frames: int

    def shifted(self, shift: int = 0) -> Iterator[tuple[int, tuple[int, int, int]]]:
        """Return the (frame, context) of each onset, moved `shift` frames later.

        An onset that would share a frame with the previous one moves to the next free frame. Onsets
        past the end of the clip are dropped.
        """
        indices = np.arange(len(self.frames))
        frames = np.maximum.accumulate((self.frames + shift).clip(min=0) - indices) + indices
        return zip(frames[frames < self.n_frames].tolist(), self.contexts, strict=False)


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
    budget: Positive | None = None,
    beam: Positive | None = None,
) -> None:
    """Replace the HMM by SPAM: choose the avents (phone onsets), and create untrained networks.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        network: The config of the detector and of the classifier: a `_target_` that names an
            `nn.Module`, which is built as `Network(n_inputs, n_outputs, **keys)`.
        front_end: A config like those in conf/features/, for features without speaker adaptation.
            The default, None, keeps the current features.
        durations: The number of bins for the time since the previous avent, which divide the
            training intervals equally. There are fewer if the intervals have too few distinct
            lengths. 1 ignores durations. Default 3.
        classes: The config of a function that assigns a broad class to each avent, such as
            `classes_by_k_means`. The default, None, ignores the previous avent's class.
        min_count: The number of examples that a pair of units needs for an avent of its own. Rarer
            pairs use a back-off. Default 5.
        lm_weight: The language-model weight from which tuning on the validation data starts.
            Default 2.
        context: The number of frames on each side of the centre of the network's input window.
            Default 4.
        stride: The spacing of the window's frames. Default 1.
        prior_scale: The factor on the log priors that are subtracted from the log posteriors; 0 is
            the form of Bilmes and others. Default 0.75.
        shared: The config of `add_shared_layer`, whose layer then receives the window in place of
            the networks. It is ignored if the model has an encoder. Default None.
        adapted_in_place_of: If `front_end` equals this config, the HMM's speaker-adapted
            features are kept. Default None.
        budget: If given, decision trees tie the avents into at most `budget * sqrt(frames)`, and
            `min_count` is ignored. Default None.
        beam: The search's beam, if the grammar is large. The default, None, keeps the HMM's.
    """
    model, old = stage.model, stage.model.topology
    pairs, ties = tie_avents(stage, budget) if budget else (None, None)
    replace_front_end(stage, None if front_end == adapted_in_place_of else front_end)
    if shared and model.encoder is None:
        instantiate(shared, stage, context, stride)
        context = 0
    total: dict = {"pairs": Counter(), "intervals": Counter()}
    stage.teacher.speech()  # a collective call, so ranks with no batches must make it too
    for items in stage.rank_batches() if ties is None or durations > 1 else ():
        for onsets in teacher_onsets(stage, items).values():
            total["pairs"].update(c[:2] for c in onsets.contexts if GARBAGE not in c[:2])
            total["intervals"].update(np.diff([frame for frame, _ in onsets.shifted()]).tolist())
    total = sum_over_ranks(total)
    pairs = pairs or sorted(pair for pair, count in total["pairs"].items() if count >= min_count)
    boundaries = bin_boundaries(total["intervals"], durations)
    new = Avents(old.units, pairs, boundaries, None, old.silence, ties)
    if classes:
        numbers = np.unique(instantiate(classes, stage, new), return_inverse=True)[1]
        new = Avents(**{**new.settings(), "classes": numbers.tolist()})
    message = "%d avents and %d back-offs; duration boundaries %s; %d classes"
    log.info(message, len(pairs), len(new.onsets), list(new.boundaries), new.n_classes)
    options = new.n_bins, new.n_classes, context, stride, prior_scale
    stage.set_topology(new, SPAM(new.back_offs, model.n_features, network, *options))
    stage.reset_decoding_weights(lm_weight)
    if beam and is_large(stage.recogniser.grammar):
        stage.recogniser.weights = replace(stage.recogniser.weights, beam=beam)


def add_shared_layer(
    stage: Stage,
    context: int,
    spacing: int,
    width: PositiveInt = 256,
    hop: Positive = 0.03,
    input_noise: NonNegative = 0.0,
    layers: NonNegativeInt = 0,
    bottleneck: PositiveInt = 64,
    dropout: Proportion = 0.0,
) -> None:
    """Give SPAM's onset detector and classifier a shared encoder that lowers the frame rate.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        context: The number of frames on each side of the layer's window. `add_avents` passes it.
        spacing: The spacing of the window's frames. `add_avents` passes its `stride`.
        width: The number of ReLUs. Default 256.
        hop: The longest time between output frames, in seconds. It is rounded down to a whole
            number of input frames, and at least one. Default 0.03.
        input_noise: The standard deviation of Gaussian noise added to the input in training.
            Default 0.
        layers: The number of factored TDNN layers after the first layer. Default 0.
        bottleneck: The dimension inside each of those. Default 64.
        dropout: Their dropout, as in `TDNN`. Default 0.
    """
    front_end = stage.model.front_end
    step = max(1, int(hop / front_end.analysis.hop + 1e-6))
    window = {"step": step, "context": context, "spacing": spacing, "input_noise": input_noise}
    tdnn = {"layers": layers, "bottleneck": bottleneck, "dropout": dropout}
    architecture = {"_target_": dotted_name(SharedLayer), "width": width, **window, **tdnn}
    stage.model.encoder = Encoder.measured(architecture, front_end.n_features).to(front_end.mean)


def bin_boundaries(intervals: Counter[int], n_bins: int) -> list[int]:
    """Return the durations that split a histogram of intervals into `n_bins` nearly equal parts.

    Each is the first duration of a bin, and the first bin has none. There are fewer if the
    intervals have too few distinct lengths.
    """
    durations = sorted(intervals)
    shorter = np.cumsum([intervals[d] for d in durations[:-1]]) / max(1, intervals.total())
    shares = np.arange(1, n_bins if len(shorter) else 1) / n_bins
    return sorted({durations[1 + np.abs(shorter - share).argmin()] for share in shares})


def classes_by_attributes(
    stage: Stage, topology: Avents, non_continuants: Sequence[str], vowels: Sequence[str]
) -> list[int]:
    """Assign each avent (phone onset) to one of Bilmes and others' four classes, by its phones.

    The classes are 0, from a non-continuant into a continuant; 1, from any phone into a
    non-continuant; 2, from a continuant into a vowel; and 3, from a continuant into a continuant
    consonant. Silence counts as a continuant consonant.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        topology: The avents to classify. `add_avents` passes it.
        non_continuants: The names of the stops, affricates and nasals, without stress marks.
        vowels: The names of the vowels, without stress marks.

    Returns:
        The class of each entry of `topology.avents`.
    """
    names = [unit.upper().rstrip("012") for unit in topology.units]  # without stress marks
    stops = set(np.flatnonzero(np.isin(names, [phone.upper() for phone in non_continuants])))
    vocalic = set(np.flatnonzero(np.isin(names, [phone.upper() for phone in vowels])))
    if not stops and not vocalic:
        raise SeqmodelsError(
            "no unit is among the non_continuants or the vowels; list yours in "
            "model.classes.attributes, or use model.previous=k_means"
        )
    return [
        1 if unit in stops else 0 if left in stops else 2 if unit in vocalic else 3
        for left, unit in topology.avents
    ]


def classes_by_k_means(
    stage: Stage, topology: Avents, k: PositiveInt = 3, start_class: bool = True
) -> list[int]:
    """Assign each avent (phone onset) to the k-means cluster that contains most of its frames.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        topology: The avents to classify. `add_avents` passes it.
        k: The number of clusters of the feature vectors at the onsets. Default 3.
        start_class: Whether the start of an utterance has a class of its own (the default), or
            shares that of the onset of silence.

    Returns:
        The class of each entry of `topology.avents`.
    """
    examples, groups = list[Any](), stage.rank_batches()
    for index in np.random.default_rng(stage.data.seed).permutation(len(groups)):
        if len(examples) >= MAX_CLUSTERED_FRAMES:
            break
        if by_item := teacher_onsets(stage, groups[index]):
            features = stage.frames(list(by_item))[0].cpu().numpy()
            examples += [
                (topology.avent(*context), frames[frame].copy())
                for frames, onsets in zip(features, by_item.values(), strict=True)
                for frame, context in onsets.shifted()
                if GARBAGE not in context[:2]
            ]
    examples = [example for part in all_gather(examples) for example in part]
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
    """Build the supervision that labels each frame with its avent (phone onset), or with none.

    The target is the score column for the true duration bin and the true class of the previous
    avent, according to the previous stage's forced alignment.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        spread: For soft targets, the number of frames by which the avents are also shifted early
            and late, with triangular weights. Default 0, for hard targets.
        negatives: The weight of an extra example of each frame, with a wrong duration bin or class
            and the target "no avent". Default 0, for no such examples.

    Returns:
        A function from a split's name and clip indices to a batch with frame targets.
    """
    topology = stage.model.topology
    if not isinstance(topology, Avents):
        raise SeqmodelsError(f"avent targets need SPAM's topology, not {type(topology).__name__}")

    def supervise(split: str, items: list[int]) -> Batch:
        targets = {}
        for item, onsets in teacher_onsets(stage, items, split).items():
            rng = np.random.default_rng([stage.data.seed, item])
            targets[item] = frame_targets(topology, onsets, spread, negatives, rng)
        return batch_with_targets(stage, split, items, targets)

    return supervise


def frame_targets(
    topology: Avents, onsets: Onsets, spread: int, negatives: float, rng: np.random.Generator
) -> ClipTargets:
    """Return one clip's target score columns [T,J] and their weights [T,J], from its phone onsets.

    There is a target for each shift of the onsets from -`spread` to `spread` frames. If `negatives`
    is above 0, one more has that weight, a wrong duration bin or class, and no avent. The frames of
    an unknown word have the weight 0.
    """
    columns, weights = [], []
    for shift in range(-spread, spread + 1):
        avents, known = [NO_AVENT] * onsets.n_frames, np.ones(onsets.n_frames)
        for frame, (left, unit, position) in onsets.shifted(shift):
            known[frame:] = unit != GARBAGE
            avents[frame] = topology.avent(left, SILENCE if unit == GARBAGE else unit, position)
        columns.append(np.array(topology.columns_along(avents)))
        weights.append(known * (spread + 1 - abs(shift)) / (spread + 1) ** 2)
    n_avents, n_conditions = len(topology.avents), topology.n_classes * topology.n_bins
    if negatives and n_conditions > 1:
        wrong = columns[spread] // n_avents + rng.integers(1, n_conditions, onsets.n_frames)
        columns.append(wrong % n_conditions * n_avents + NO_AVENT)
        weights.append(np.where(weights[spread] > 0, negatives, 0.0))
    return np.stack(columns, 1), np.stack(weights, 1)


def teacher_onsets(stage: Stage, items: list[int], split: str = "train") -> dict[int, Onsets]:
    """Return each clip's phone onsets, as force-aligned by the previous stage's model.

    Times are converted to the current model's frames. Clips that cannot be aligned are left out.
    """
    teacher, onsets = stage.teacher.model, {}
    for item, path in stage.teacher.alignments(items, split).items():
        labels, _, begins = teacher.topology.read_labels(path.labels)
        firsts = np.flatnonzero(labels != NONE)
        units = np.where(labels[firsts] == PAUSE, SILENCE, labels[firsts])
        lefts = np.concatenate([[SILENCE], units[:-1]])
        is_filler = units < len(FILLERS)
        ends = np.append((begins[firsts] | is_filler)[1:], True)
        positions = (BEGINS * begins[firsts] + ENDS * ends) * ~is_filler
        is_onset = (lefts != SILENCE) | (units != SILENCE)
        teacher_times = stage.teacher.frame_times(item, split)
        times = FrameTimes.of(stage.model, stage.data.unadapted(split), item)
        seconds = teacher_times.offset + firsts[is_onset] * teacher_times.hop
        frames = np.round((seconds - times.offset) / times.hop).astype(np.int64)
        contexts = np.stack([lefts, units, positions], 1)[is_onset].tolist()
        if times.n_frames:
            onsets[item] = Onsets(frames, list(map(tuple, contexts)), times.n_frames)
    return onsets
