"""The change that cuts the training speech into examples of units, and keeps some as templates."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from seqmodels.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.graphs.acceptor import FILLERS, GARBAGE, SILENCE
from seqmodels.graphs.transitions import FreeWeights
from seqmodels.models.dtw import TemplateDistances
from seqmodels.models.dtw.arrays import MAX_CANDIDATES, TEMPLATES, medoids
from seqmodels.models.dtw.graph import Templates
from seqmodels.ops.clustering import cluster_centres
from seqmodels.ops.dtw import Warping
from seqmodels.ops.graph import NONE
from seqmodels.ops.ranks import from_all_ranks
from seqmodels.training.changes import fit_front_end
from seqmodels.training.run import Run
from seqmodels.training.start import traits

log = logging.getLogger(__name__)

SILENT_FRAMES = 32

Span = tuple[int, int, int]  # a unit, its first frame, and the frame after its last


def choose_templates(
    run: Run,
    templates: str = "averages",
    n_templates: int = 40,
    distance: str = "euclidean",
    penalty: float = 2.0,
    endpoint: float = 0.15,
) -> None:
    """Keep "all" examples of each unit, or `n_templates` medoids, from which "averages" start.

    Clips of one word are trimmed by their energy; others are cut by the present model.
    """
    check_choice("templates", templates, TEMPLATES)
    check_counts(n_templates=n_templates)
    model, warping = run.model, Warping(distance, "symmetric2", 0.0)
    if run.recogniser.adaptation is None:
        fit_front_end(run, model.front_end)
    examples = _examples(run, endpoint, math.inf if templates == "all" else MAX_CANDIDATES)
    silences = examples.pop(SILENCE, [])
    if not examples:
        raise SeqmodelsError("no training clip is long enough for its transcript")
    units = model.topology.units
    if missing := [units[u] for u in range(len(FILLERS), len(units)) if u not in examples]:
        log.warning("No example, and so no template, was found for: %s", ", ".join(missing))
    chosen = [
        (unit, own[place])
        for unit, own in sorted(examples.items())
        for place in (range(len(own)) if templates == "all" else medoids(own, n_templates, warping))
    ]
    frames = torch.cat([template for _, template in chosen])
    quiet = torch.cat(silences or [template[:1] for _, template in chosen])
    silent = cluster_centres(quiet, SILENT_FRAMES, run.seed)

    owners, lengths = np.array([(unit, len(template)) for unit, template in chosen]).T
    model.topology = Templates(units, owners, lengths, model.topology.silence)
    emission = TemplateDistances(1 + len(frames), frames.shape[1], len(silent), distance).to(frames)
    emission.start_from(silent, frames)
    model.emission, model.transitions = emission, FreeWeights(np.array([0])).to(frames)
    model.transitions.values.fill_(-penalty)


def endpoints(energy: np.ndarray, share: float) -> tuple[int, int]:
    """The span of the frames whose log energy [T] is this `share` of the way up its range."""
    loud = np.flatnonzero(energy >= energy.min() + share * np.ptp(energy))
    return (int(loud[0]), int(loud[-1]) + 1) if len(loud) else (0, len(energy))


def _examples(run: Run, endpoint: float, limit: float) -> dict[int, list[Tensor]]:
    """At most `limit` examples [T,D] of each unit, the same however many ranks share the work."""
    speech, front_end = run.speech(), run.model.front_end
    turns = np.random.default_rng(run.seed).permutation(len(speech))
    mine = defaultdict[int, list](list)

    def earliest(found: list) -> list:
        return sorted(found, key=lambda example: example[0])[: int(min(limit, len(found)))]

    for items in run.my_groups():
        features = dict(zip(items, speech.features(items, front_end)[0].cpu(), strict=True))
        for item, (unit, first, end) in _spans(run, items, endpoint):
            if first < end and unit != GARBAGE:
                example = (turns[item], first), features[item][first:end].clone()
                mine[SILENCE if unit < GARBAGE else unit].append(example)
        mine.update({unit: earliest(found) for unit, found in mine.items()})
    shares = from_all_ranks(dict(mine))
    return {
        unit: [
            frames.to(front_end.mean)
            for _, frames in earliest([found for share in shares for found in share.get(unit, ())])
        ]
        for unit in set().union(*shares)
    }


def _spans(run: Run, items: list[int], endpoint: float) -> Iterator[tuple[int, Span]]:
    speech, model = run.speech(), run.model
    if "connected" in traits(run.corpus, run.recogniser.lexicon):
        for item, path in run.teacher_paths(items).items():
            units = model.topology.read_labels(path.labels)[0]
            edges = [*np.flatnonzero(units != NONE).tolist(), len(units)]
            for first, end in zip(edges, edges[1:], strict=False):
                yield item, (int(units[first]), first, end)
        return
    for item in items:
        energy = speech.frames(item, model.front_end.analysis).values[:, 0]
        words, (first, end) = speech.clips[item].utterance.words, (0, len(energy))
        if model.topology.silence:
            first, end = endpoints(energy, endpoint)
        unit = run.variants.get(words[0], [[GARBAGE]])[0][0] if words else SILENCE
        for span in ((SILENCE, 0, first), (unit, first, end), (SILENCE, end, len(energy))):
            yield item, span
