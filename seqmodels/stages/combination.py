"""The training step that builds a system combination, weighting each system on validation data."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import kaldialign
import numpy as np
import torch
from annotated_types import MinLen
from torch.nn.utils.rnn import pad_sequence

from seqmodels.base.constraints import PositiveInt
from seqmodels.base.copies import shallow_copy
from seqmodels.decoding.vocabulary import complete_lexicon
from seqmodels.emissions.product import ProductOfExperts
from seqmodels.features.clip_set import ClipSet
from seqmodels.graphs.grammar import is_large
from seqmodels.recogniser.combination import Candidates, Combination
from seqmodels.recogniser.loading import load
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.recogniser.round_trip import are_identical
from seqmodels.stages.stage import Stage

log = logging.getLogger(__name__)

LOG_SCALE_STD = 0.5  # standard deviation of the Gaussian prior on each member's log scale
FITTING_FRAMES = 120_000  # of validation speech, at most, for the few weights of joint decoding


def combine(
    stage: Stage,
    members: Annotated[list[str], MinLen(2)],
    n_best: PositiveInt = 10,
    trust: bool = False,
) -> None:
    """Replace the stage's recogniser with a combination of trained recognisers.

    With a large grammar, members that differ only in their emissions are decoded jointly, as one
    model with a `ProductOfExperts`. Others become a `Combination`, which rescores n-best lists. The
    members' shares and the language-model weight are fitted on the validation split.

    Args:
        stage: The stage being set up. Every member is given the grammar of its recogniser.
        members: Paths of two or more checkpoints. They must not have been trained on this
            validation split.
        n_best: The number of hypotheses that each member contributes. Default 10.
        trust: Whether the checkpoints may build classes from outside seqmodels. Default False.
    """
    device, grammar = str(stage.model.front_end.mean.device), stage.recogniser.grammar
    loaded = [load(Path(str(path)).expanduser(), device, trust) for path in members]
    for member in loaded:
        member.grammar, units = grammar, member.model.topology.units
        member.lexicon = complete_lexicon(grammar.words, member.lexicon, units)
    valid = stage.data.unadapted("valid")
    if is_large(grammar) and all(_same_frames_and_states(loaded[0], m) for m in loaded[1:]):
        log.info("The members have the same states and features, so they are decoded jointly.")
        stage.recogniser = fit_product(loaded, valid, n_best * len(loaded))
        shares = stage.model.emission.shares
    else:
        stage.recogniser = combination = fit_combination(loaded, valid, n_best)
        shares = combination.shares
    for path, share in zip(members, shares, strict=True):
        log.info("Share of %s: %.3f", path, share)


def fit_combination(members: Sequence[Recogniser], valid: ClipSet, n_best: int = 10) -> Combination:
    """Combine recognisers, fitting each one's weight and the language model's on `valid` clips."""
    equal, penalty = _equal_scales_and_penalty(members)
    combination = Combination(members, equal.tolist(), n_best=n_best)
    speech = combination.adapt(valid)
    scales = fit_scales(combination.candidates(speech), speech.transcripts, equal, penalty)
    combination.shares = tuple((scales / scales.sum()).tolist())
    lm_weight = float(1 / scales.sum())
    combination.weights = replace(members[0].weights, lm_weight=lm_weight, penalty=penalty)
    return combination


def fit_product(members: Sequence[Recogniser], valid: ClipSet, n_best: int = 20) -> Recogniser:
    """Return the first recogniser with the product of all their emissions, weighted on `valid`.

    The weights are fitted to the `n_best` lists of joint decoding with equal weights.
    """
    equal, penalty = _equal_scales_and_penalty(members)

    def weighted(scales: np.ndarray) -> Recogniser:
        joint = members[0].with_weights(lm_weight=float(1 / scales.sum()), penalty=penalty)
        joint.model, experts = shallow_copy(joint.model), [m.model.emission for m in members]
        joint.model.emission = ProductOfExperts(experts, (scales / scales.sum()).tolist())
        return joint

    joint = weighted(equal)
    step = 1 + valid.n_frames(joint.model.front_end.analysis) // FITTING_FRAMES
    speech = joint.adapt(valid).subsampled(step)
    candidates = dict(_joint_candidates(joint, speech, n_best))
    return weighted(fit_scales(candidates, speech.transcripts, equal, penalty))


def _equal_scales_and_penalty(members: Sequence[Recogniser]) -> tuple[np.ndarray, float]:
    """Return the acoustic scales `[M]` and word penalty that average the members' own scores."""
    scales = np.array([1 / member.weights.lm_weight for member in members]) / len(members)
    return scales, float(np.mean([member.weights.penalty for member in members]))


def _same_frames_and_states(one: Recogniser, other: Recogniser) -> bool:
    """Return whether two recognisers' emissions score the same frames against the same states."""
    if any(len(r.models) > 1 or r.model.encoder is not None for r in (one, other)):
        return False
    parts = (one.model.front_end, other.model.front_end), (one.adaptation, other.adaptation)
    same_states = one.model.topology.has_same_states(other.model.topology)
    return same_states and all(are_identical(*pair) for pair in parts)


@torch.no_grad()
def _joint_candidates(
    joint: Recogniser, speech: ClipSet, n_best: int
) -> Iterator[tuple[int, Candidates]]:
    """Decode with a `ProductOfExperts`, and yield each clip's index and its n-best list.

    The acoustic scores are each expert's along the paths, and `language` has the rest of the score.
    """
    weights, shares = joint.weights, joint.model.emission.shares
    for item, (paths,) in joint._paths(joint.model, speech, [weights], range(len(speech)), n_best):
        if not paths:
            continue
        ((model, _),) = speech.adapted_models(joint.model, [item])
        frames = speech.features([item], model.front_end)
        columns = np.stack([path.columns for path in paths])
        scores = (expert(*frames)[0].cpu().numpy() for expert in model.emission.experts)
        times = np.arange(columns.shape[1])
        acoustic = np.stack([each[times, columns].sum(1, np.float64) for each in scores], 1)
        found = (joint._to_transcript(path, speech, item, joint.grammar.words) for path in paths)
        words = [tuple(word.text for word in transcript.words) for transcript in found]
        rest = np.array(
            [p.score + weights.penalty * len(w) for p, w in zip(paths, words, strict=True)]
        )
        language = rest - acoustic @ shares / weights.lm_weight
        yield item, Candidates(words, acoustic, language, 0, paths)


@torch.enable_grad()
def fit_scales(
    candidates_by_clip: Mapping[int, Candidates],
    references: Sequence[Sequence[str]],
    start: np.ndarray,
    penalty: float = 0.0,
) -> np.ndarray:
    """Return the acoustic scale `[M]` of each of M recognisers that rescore shared n-best lists.

    The scales maximise the posterior probability of each clip's hypotheses with the fewest word
    errors, under a log-normal prior centred on `start` `[M]`. Unlike the error count, this
    criterion is informative even when there are few errors or none. `penalty` is the word insertion
    penalty.
    """
    clips = []
    for item, clip in candidates_by_clip.items():
        edits = [kaldialign.edit_distance(references[item], w)["total"] for w in clip.words]
        lm_scores = clip.language - penalty * np.array([len(words) for words in clip.words])
        if min(edits) < max(edits):
            is_best = np.where(np.equal(edits, min(edits)), 0, -np.inf)
            clips.append((clip.acoustic - clip.acoustic.max(0), lm_scores, lm_scores + is_best))
    if not clips:
        return start
    acoustic, all_hypotheses, best = (
        pad_sequence([torch.from_numpy(part) for part in parts], True, padding)
        for parts, padding in zip(zip(*clips, strict=True), (0, -np.inf, -np.inf), strict=True)
    )
    # The first log factor is common to all members. Its prior is wider, since `start` is a poor
    # guide to the overall scale.
    log_factors = torch.zeros(len(start) + 1, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([log_factors], max_iter=100, line_search_fn="strong_wolfe")

    def scales() -> torch.Tensor:
        return torch.from_numpy(start) * (LOG_SCALE_STD * log_factors[1:] + log_factors[0]).exp()

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        scores = acoustic @ scales()
        total = ((scores + all_hypotheses).logsumexp(1) - (scores + best).logsumexp(1)).sum()
        (total := total + log_factors.square().sum() / 2).backward()
        return total

    optimizer.step(loss)
    return scales().detach().numpy()
