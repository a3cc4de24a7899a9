"""The paper's measure of how well positions in the map tell two phones apart."""

from collections.abc import Iterable
from itertools import combinations

import torch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.frame_times import FrameTimes
from seqmodels.data.utterance import Utterance
from seqmodels.decoding.alignment import transcript_paths
from seqmodels.features.clips import Clip, ClipSet
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.models.malcom.arrays import fisher_overlaps
from seqmodels.models.malcom.emission import PathPosteriors
from seqmodels.recogniser.recogniser import Recogniser


@torch.no_grad()
def phone_overlaps(
    recogniser: Recogniser, utterances: Iterable[Utterance], aligner: Recogniser | None = None
) -> dict[tuple[str, str], float]:
    """`fisher_overlaps` for each pair of units, the largest first, on paths from the codes alone.

    The `aligner` says which unit each frame is. By default that is the recogniser itself, which
    flatters it: it puts boundaries where its own map changes.
    """
    model, aligner = recogniser.model, aligner or recogniser
    if not isinstance(model.emission, PathPosteriors):
        raise SeqmodelsError("only a recogniser trained with model=malcom has a continuity map")
    speech, names = ClipSet(map(Clip, utterances)), aligner.model.topology.units
    said, positions, labels = dict(enumerate(speech.transcripts)), [], []
    variants = aligner.variants(word for words in said.values() for word in words)
    adapted = aligner.adapt(speech, speech.transcripts)
    for item, path in transcript_paths(
        aligner.model, adapted, said, variants, aligner.weights
    ).items():
        frames, lengths = model.encode(*speech.features([item], model.front_end))
        positions.append(model.emission.positions(frames, lengths)[0].cpu())
        middles = FrameTimes.of(model, speech, item).middles
        times = FrameTimes.of(aligner.model, speech, item).frames_at(middles)
        labels.append(torch.from_numpy(aligner.model.topology.units_along(path.labels)[times]))
    if not labels:
        raise SeqmodelsError("none of the utterances could be aligned")
    areas = fisher_overlaps(torch.cat(positions), torch.cat(labels))
    pairs = combinations(range(len(FILLERS), len(areas)), 2)
    found = {(names[a], names[b]): float(areas[a, b]) for a, b in pairs if not areas[a, b].isnan()}
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))
