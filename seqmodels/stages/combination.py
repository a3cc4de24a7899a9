"""The one stage of a combination: load the members, and weigh them on validation speech."""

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
from seqmodels.features.clips import ClipSet
from seqmodels.recogniser.combination import Candidates, Combination
from seqmodels.recogniser.loading import load
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.stage import Stage

log = logging.getLogger(__name__)

PRIOR_SPREAD = 0.5  # of the log of a member's scale, around an equal say for all


def combine(
    stage: Stage,
    members: Annotated[list[str], MinLen(2)],
    n_best: PositiveInt = 10,
    trust: bool = False,
) -> None:
    """`members` are checkpoints, which must not have been trained on this validation split."""
    device, grammar = str(stage.model.front_end.mean.device), stage.recogniser.grammar
    loaded = [load(Path(str(path)).expanduser(), device, trust) for path in members]
    for member in loaded:
        member.grammar, units = grammar, member.model.topology.units
        member.lexicon = complete_lexicon(grammar.words, member.lexicon, units)
    combination = weighed(loaded, stage.data.unadapted("valid"), n_best)
    for path, share in zip(members, combination.shares, strict=True):
        log.info("Share of %s: %.3f", path, share)
    stage.recogniser = combination


def weighed(members: Sequence[Recogniser], valid: ClipSet, n_best: int = 10) -> Combination:
    """The members with the shares, and the language-model weight, that validation chooses."""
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
    found: Mapping[int, Candidates],
    references: Sequence[Sequence[str]],
    start: np.ndarray,
    penalty: float = 0.0,
) -> np.ndarray:
    """The scales [M] that give most posterior to each clip's candidates with the fewest errors.

    Unlike a count of errors, this still chooses when validation has few or none.
    """
    clips = []
    for item, clip in found.items():
        edits = [kaldialign.edit_distance(references[item], w)["total"] for w in clip.words]
        fixed = clip.language - penalty * np.array([len(words) for words in clip.words])
        if min(edits) < max(edits):
            is_best = np.where(np.equal(edits, min(edits)), 0, -np.inf)
            clips.append((clip.acoustic - clip.acoustic.max(0), fixed, fixed + is_best))
    if not clips:
        return start
    acoustic, everyone, best = (
        pad_sequence([torch.from_numpy(part) for part in parts], True, padding)
        for parts, padding in zip(zip(*clips, strict=True), (0, -np.inf, -np.inf), strict=True)
    )
    # One factor on all the scales is nearly free, since `start` says little about it.
    shifts = torch.zeros(len(start) + 1, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([shifts], max_iter=100, line_search_fn="strong_wolfe")

    def scales() -> torch.Tensor:
        return torch.from_numpy(start) * (PRIOR_SPREAD * shifts[1:] + shifts[0]).exp()

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        scores = acoustic @ scales()
        total = ((scores + everyone).logsumexp(1) - (scores + best).logsumexp(1)).sum()
        (total := total + shifts.square().sum() / 2).backward()
        return total

    optimizer.step(loss)
    return scales().detach().numpy()
