"""Hogden and Valdez's measure of how much two phones overlap in MALCOM's hidden space."""

from collections.abc import Iterable
from itertools import combinations

import torch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.frame_times import FrameTimes
from seqmodels.data.utterance import Utterance
from seqmodels.decoding.alignment import transcript_paths
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.models.malcom.arrays import fisher_overlaps
from seqmodels.models.malcom.emission import PathPosteriors
from seqmodels.recogniser.recogniser import Recogniser


@torch.no_grad()
def phone_overlaps(
    recogniser: Recogniser, utterances: Iterable[Utterance], aligner: Recogniser | None = None
) -> dict[tuple[str, str], float]:
    """Measure how much each pair of phones overlaps in a MALCOM recogniser's continuity map.

    The map is a hidden space, and paths through it are found from the vector-quantised frames
    alone. For each pair of phones, their frames' positions are projected onto Fisher's
    discriminant, and a Gaussian is fitted to each phone. The overlap is the area that the two
    Gaussians share.

    Args:
        recogniser: A recogniser trained with `model=malcom`.
        utterances: Transcribed utterances, such as `corpus.split("test")`.
        aligner: The recogniser whose forced alignment gives each frame's phone. By default it is
            `recogniser` itself, which understates the overlaps, because it puts boundaries where
            its own path changes.

    Returns:
        The overlap, from 0 to 1, for each pair of unit names, the largest first. Units with fewer
        than two frames are left out.

    Raises:
        SeqmodelsError: If the recogniser has no continuity map, or no utterance can be aligned.
    """
    model, aligner = recogniser.model, aligner or recogniser
    if not isinstance(model.emission, PathPosteriors):
        raise SeqmodelsError("only a recogniser trained with model=malcom has a continuity map")
    speech, names = ClipSet(map(Clip, utterances)), aligner.model.topology.units
    transcripts, positions, labels = dict(enumerate(speech.transcripts)), [], []
    variants = aligner.variants(word for words in transcripts.values() for word in words)
    adapted = aligner.adapt(speech, speech.transcripts)
    paths = transcript_paths(aligner.model, adapted, transcripts, variants, aligner.weights)
    if aligner is not recogniser:
        adapted = recogniser.adapt(speech, speech.transcripts)
    for item, path in paths.items():
        frames, lengths = model.encode(*adapted.features([item], model.front_end))
        positions.append(model.emission.positions(frames, lengths)[0].cpu())
        middles = FrameTimes.of(model, speech, item).middles
        times = FrameTimes.of(aligner.model, speech, item).frames_at(middles)
        labels.append(torch.from_numpy(aligner.model.topology.units_along(path.labels)[times]))
    if not labels:
        raise SeqmodelsError("none of the utterances could be aligned")
    areas = fisher_overlaps(torch.cat(positions), torch.cat(labels))
    pairs = combinations(range(len(FILLERS), len(areas)), 2)
    ranked = sorted((pair for pair in pairs if not areas[pair].isnan()), key=lambda p: -areas[p])
    return {(names[a], names[b]): float(areas[a, b]) for a, b in ranked}
