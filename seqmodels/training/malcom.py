"""The stages of MALCOM: codes and a map replace the Gaussians, then the states are fitted again."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from seqmodels.errors import FileError, SeqmodelsError, check_choice, check_counts
from seqmodels.features.speech import Speech
from seqmodels.graphs.acceptor import SILENCE
from seqmodels.graphs.topology import LeftToRight
from seqmodels.models.malcom import VARIANCES, ContinuityMap, PathPosteriors, Stream, class_moments
from seqmodels.models.malcom.codebook import Codebook
from seqmodels.objectives.base import Batch
from seqmodels.ops.clustering import POINTS_PER_CENTRE
from seqmodels.ops.graph import NONE
from seqmodels.ops.ranks import add_into, sum_over_ranks
from seqmodels.training.changes import fit_front_end
from seqmodels.training.hybrid import state_targets, with_targets
from seqmodels.training.run import Run, Supervision


def add_map(
    run: Run,
    labels: str = "alignment",
    n_streams: int = 3,
    n_codes: int = 256,
    n_dimensions: int = 16,
    cutoff: float = 8.0,
    variances: str = "shared",
    tether: float = 0.05,
    prior_scale: float = 1.0,
    lm_weight: float = 4.0,
) -> None:
    """Quantise `n_streams` equal parts of the features, and place the codes and states on a map."""
    check_counts(n_streams=n_streams, n_codes=n_codes, n_dimensions=n_dimensions)
    check_choice("variances", variances, VARIANCES)
    model, front_end = run.model, run.model.front_end
    if not (cutoff >= 0 and tether > 0):
        raise SeqmodelsError(f"expected cutoff >= 0 and tether > 0, got {cutoff} and {tether}")
    if run.recogniser.adaptation is None:
        fit_front_end(run, front_end)
    codebook = Codebook(front_end.n_features, n_streams, n_codes).to(front_end.mean)
    codebook.fit(_some_frames(run, 2 * n_codes * POINTS_PER_CENTRE), run.seed)
    sizes = [n_codes] * n_streams + [model.topology.n_columns]
    streams = [Stream(size, n_dimensions, variances == "own") for size in sizes]
    map = ContinuityMap(streams, cutoff * front_end.analysis.hop, tether)
    emission, total = PathPosteriors(codebook, map, prior_scale).to(front_end.mean), {}  # type: ignore[var-annotated]
    for batch, states in _labelled(run, labels):
        symbols = torch.cat([emission.codes(batch.features, batch.lengths), states[..., None]], 2)
        add_into(total, map.neighbours(symbols, batch.lengths))
    map.start_from(sum_over_ranks(total, front_end.mean.device))
    emission.log_shares.copy_(streams[-1].prior_logits)
    model.emission = emission
    run.recogniser.weights = replace(run.recogniser.weights, lm_weight=lm_weight, penalty=0.0)


def refit_states(run: Run, labels: str = "alignment") -> None:
    """Give each state the Gaussian of its positions on the paths that the codes alone give."""
    emission, total = run.model.emission, {}  # type: ignore[var-annotated]
    if not isinstance(emission, PathPosteriors):
        raise SeqmodelsError(f"this stage needs a continuity map, not {type(emission).__name__}")
    for batch, states in _labelled(run, labels):
        positions = emission.positions(batch.features, batch.lengths)
        add_into(total, {"moments": class_moments(positions, states, emission.n_columns)})
    like = emission.log_shares
    stream = Stream.of_moments(sum_over_ranks(total, like.device)["moments"]).to(like)
    emission.map.streams[-1] = stream  # type: ignore[index]
    emission.log_shares.copy_(stream.prior_logits)


def frame_labels(run: Run, labels: str = "alignment") -> Supervision:
    """Each frame's state, from the forced "alignment" or from the phone times in the "corpus"."""
    check_choice("labels", labels, ("alignment", "corpus"))
    if labels == "alignment":
        return state_targets(run)

    def supervise(speech: Speech, items: list[int]) -> Batch:
        return with_targets(run, speech, items, {i: _marked(run, speech, i) for i in items})

    return supervise


def _marked(run: Run, speech: Speech, item: int) -> np.ndarray:
    """Targets [T,1,2] from phone times. A phone's states share it evenly, and gaps are silence."""
    topology, analysis = run.model.topology, run.model.front_end.analysis
    if not isinstance(topology, LeftToRight) or topology.tree:
        raise SeqmodelsError("labels from the corpus need states that are not tied by context")
    utterance, survey = speech.clips[item].utterance, speech.survey(analysis)
    units = {unit.casefold(): number for number, unit in enumerate(topology.units)}
    if not any(phone.text.casefold() in units for phone in utterance.phones or ()):
        cause = "has no phone times in the model's units; use model.units=phones"
        raise FileError(utterance.audio, f"{cause}, or model.labels=alignment")
    times = survey.offsets[item] + (np.arange(survey.lengths[item]) + 0.5) * analysis.hop
    starts = np.array([phone.start for phone in utterance.phones or ()])
    ends = np.array([phone.end for phone in utterance.phones or ()])
    inside = (starts <= times[:, None]) & (times[:, None] < ends)
    places = np.where(inside.any(1), inside.argmax(1), NONE)
    targets = np.zeros((len(times), 1, 2))
    for frames in np.split(np.arange(len(times)), np.flatnonzero(np.diff(places)) + 1):
        place = places[frames[0]]
        unit = SILENCE if place == NONE else units.get(utterance.phones[place].text.casefold())  # type: ignore[index]
        if unit is not None and (columns := np.array(topology.untied[unit])).size:
            targets[frames, 0, 0] = columns[np.arange(len(frames)) * len(columns) // len(frames)]
            targets[frames, 0, 1] = 1
    return targets


def _labelled(run: Run, labels: str) -> Iterator[tuple[Batch, Tensor]]:
    """This rank's training batches, each with its frames' states [B,T]."""
    supervise, speech = frame_labels(run, labels), run.speech()
    for items in run.my_groups():
        batch = supervise(speech, items)
        yield batch, batch.targets.labels


def _some_frames(run: Run, count: int) -> Tensor:
    """About `count` training frames [N,D] from clips drawn at random, the same on every rank."""
    speech, front_end = run.speech(), run.model.front_end
    lengths = speech.survey(front_end.analysis).lengths
    order = np.random.default_rng(run.seed).permutation(np.flatnonzero(lengths))
    chosen = order[: 1 + np.searchsorted(lengths[order].cumsum(), count)].tolist()
    groups = speech.groups(front_end.analysis, chosen)
    return torch.cat([speech.frames_in_a_row(items, front_end) for items in groups])
