"""The training step that builds a system combination, weighting each system on validation data."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import kaldialign
import numpy as np
import torch
from annotated_types import MinLen
from torch.nn.utils.rnn import pad_sequence

from seqmodels.base.constraints import PositiveInt
from seqmodels.decoding.vocabulary import complete_lexicon
from seqmodels.features.clip_set import ClipSet
from seqmodels.recogniser.combination import Candidates, Combination
from seqmodels.recogniser.loading import load
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.stage import Stage

log = logging.getLogger(__name__)

LOG_SCALE_STD = 0.5  # standard deviation of the Gaussian prior on each member's log scale


def combine(
    stage: Stage,
    members: Annotated[list[str], MinLen(2)],
    n_best: PositiveInt = 10,
    trust: bool = False,
) -> None:
    """Replace the stage's recogniser with a `Combination` of trained recognisers.

    The members' shares and the language-model weight are fitted on the validation split.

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
    combination = fit_combination(loaded, stage.data.unadapted("valid"), n_best)
    for path, share in zip(members, combination.shares, strict=True):
        log.info("Share of %s: %.3f", path, share)
    stage.recogniser = combination


def fit_combination(members: Sequence[Recogniser], valid: ClipSet, n_best: int = 10) -> Combination:
    """Combine recognisers, fitting each one's weight and the language model's on `valid` clips."""
    equal = np.array([1 / member.weights.lm_weight for member in members]) / len(members)
    penalty = float(np.mean([member.weights.penalty for member in members]))
    combination = Combination(members, equal.tolist(), n_best=n_best)
    speech = combination.adapt(valid)
    scales = fit_scales(combination.candidates(speech), speech.transcripts, equal, penalty)
    combination.shares = tuple((scales / scales.sum()).tolist())
    lm_weight = float(1 / scales.sum())
    combination.weights = replace(members[0].weights, lm_weight=lm_weight, penalty=penalty)
    return combination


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
