"""The stages of the hybrid: a network replaces the Gaussians, and learns from their alignment."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.decoding.evaluation import count_errors
from seqmodels.emissions.network import FrameClassifier
from seqmodels.errors import SeqmodelsError
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.speech import Speech
from seqmodels.graphs.acceptor import BEGINS, ENDS, FILLERS, SILENCE
from seqmodels.graphs.topology import LeftToRight
from seqmodels.models.hybrid import Hybrid
from seqmodels.objectives.base import Batch, Targets
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.recursion import posteriors
from seqmodels.training.changes import fit_front_end
from seqmodels.training.config import Entry, instantiate
from seqmodels.training.run import Run, Supervision

log = logging.getLogger(__name__)

SOFT_TARGETS = 6  # the likeliest states of a frame that are kept


def add_network(
    run: Run,
    network: Entry,
    front_end: Entry | None = None,
    outputs: str = "states",
    lm_weight: float = 4.0,
    **settings: Any,
) -> None:
    """The network has an output for each of the "states" or "units". `settings` go to `Hybrid`."""
    if outputs not in ("states", "units"):
        raise SeqmodelsError(f'outputs must be states or units, not "{outputs}"')
    model, topology = run.model, run.model.topology
    if not isinstance(topology, LeftToRight):
        raise SeqmodelsError(f"a hybrid needs an HMM's states, not {type(topology).__name__}")
    replace_front_end(run, front_end)
    classes = np.arange(topology.n_columns) if outputs == "states" else _units_of_columns(topology)
    emission = Hybrid(classes, model.front_end.n_features, network, **settings)
    model.emission = emission.to(model.front_end.mean)
    run.recogniser.weights = replace(run.recogniser.weights, lm_weight=lm_weight, penalty=0.0)


def replace_front_end(run: Run, entry: Entry | None) -> None:
    """Take features like those of conf/features, without adaptation. None keeps the teacher's."""
    if entry is None:
        return
    old, settings = run.model.front_end, dict(entry)
    analysis = dict(settings.pop("analysis"))
    analysis["sample_rate"] = analysis.get("sample_rate") or old.analysis.sample_rate
    run.recogniser.adaptation = None
    run.model.front_end = FrontEnd(instantiate(analysis), **settings).to(old.mean)
    fit_front_end(run, run.model.front_end)


def choose_prior_scale(run: Run, scales: Sequence[float]) -> None:
    """The scale with the fewest validation errors, and of equals the nearest to the present one."""
    emission, speech = run.model.emission, run.speech("valid")
    if not isinstance(emission, FrameClassifier):
        raise SeqmodelsError(f"{type(emission).__name__} has no priors to scale")
    errors = {}
    for scale in sorted(scales, key=lambda scale: abs(scale - emission.prior_scale)):
        emission.prior_scale = scale
        errors[scale] = count_errors(speech, run.recogniser.recognise(speech))
    emission.prior_scale = min(errors, key=errors.__getitem__, default=emission.prior_scale)
    log.info("Prior scale %g, of validation errors %s", emission.prior_scale, errors)


def state_targets(run: Run, soft: bool = False) -> Supervision:
    """The teacher's state at the middle of each frame, or with `soft` its posteriors there."""

    def supervise(speech: Speech, items: list[int]) -> Batch:
        found = (_posteriors if soft else _best_states)(run, run.split_of(speech), items)
        targets = {}
        for item, rows in found.items():
            survey = speech.survey(run.model.front_end.analysis)
            middles = (np.arange(survey.lengths[item]) + 0.5) * run.model.front_end.analysis.hop
            teacher = run.previous.model.front_end.analysis
            seconds = middles + survey.offsets[item] - speech.survey(teacher).offsets[item]
            targets[item] = rows[(seconds / teacher.hop).astype(int).clip(0, len(rows) - 1)]
        return with_targets(run, speech, items, targets)

    return supervise


def with_targets(
    run: Run, speech: Speech, items: list[int], targets: Mapping[int, np.ndarray]
) -> Batch:
    """A batch from each aligned clip's targets [T,K,2]. Cross-entropy reads no graphs."""
    features, lengths = speech.features(items, run.model.front_end)
    width = max((rows.shape[1] for rows in targets.values()), default=1)
    padded = np.zeros((*features.shape[:2], width, 2), np.float32)
    for row, item in enumerate(items):
        if item in targets:
            padded[row, : len(targets[item])] = targets[item]
    pairs = torch.from_numpy(padded).to(features)
    targeted = Targets(pairs[..., 0].long(), pairs[..., 1])
    return Batch(features, lengths, targets=targeted, items=tuple(items))


def _best_states(run: Run, split: str, items: list[int]) -> dict[int, np.ndarray]:
    return {
        item: np.stack([path.columns, np.ones(len(path.columns))], 1)[:, None]
        for item, path in run.teacher_paths(items, split).items()
    }


@torch.no_grad()
def _posteriors(run: Run, split: str, items: list[int]) -> dict[int, np.ndarray]:
    teacher, speech = run.previous.model, run.speech(split, run.previous)
    scale, found = 1 / run.previous.weights.lm_weight, {}
    for group in speech.groups(teacher.front_end.analysis, items):
        features, lengths = speech.features(group, teacher.front_end)
        said = (speech.clips[item].utterance.words for item in group)
        graphs = GraphBatch.of([teacher.transcript_graph(w, run.variants, scale) for w in said])
        scores: Tensor = teacher.emission(features, lengths) * scale
        shares = posteriors(graphs, scores, lengths, teacher.transitions() * scale)
        weights, columns = shares.columns.topk(min(SOFT_TARGETS, scores.shape[2]))
        pairs = torch.stack([columns, weights / weights.sum(2, keepdim=True)], 3).cpu().numpy()
        for row, item in enumerate(group):
            if shares.total[row].isfinite():
                found[item] = pairs[row, : lengths[row]]
    return found


def _units_of_columns(topology: LeftToRight) -> np.ndarray:
    """[U]: 0 for silence, then the units in order."""
    units = [SILENCE, *range(len(FILLERS), len(topology.units))]
    classes = np.zeros(topology.n_columns, np.int64)
    for number, unit in enumerate(units):
        for left, right, position in product(units, units, range(BEGINS + ENDS + 1)):
            classes[list(topology.columns(left, unit, right, position))] = number
    return classes
