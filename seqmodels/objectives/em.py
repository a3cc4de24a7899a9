"""Expectation-maximisation: Baum-Welch, or Viterbi training."""

import torch
from torch import Tensor

from seqmodels.objectives.base import Batch, Loss, Objective, Trainable
from seqmodels.ops import recursion
from seqmodels.ops.graph import NONE
from seqmodels.ops.ranks import add_into, sum_over_ranks


class EM(Objective):
    """Each batch adds to the statistics, and the M-step closes the epoch.

    With `viterbi`, the best path takes all the weight, and the loss is that path's.
    """

    def __init__(self, viterbi: bool = False) -> None:
        self.viterbi = viterbi
        self.statistics: dict[str, Tensor] = {}

    @torch.no_grad()
    def loss(self, model: Trainable, batch: Batch) -> Loss:
        problem = (batch.graphs, self.scores(model, batch), batch.lengths, model.transitions())
        if self.viterbi:
            return _loss(recursion.best_path(*problem).score, batch.lengths)
        return _loss(recursion.log_likelihood(*problem), batch.lengths)

    @torch.no_grad()
    def step(self, model: Trainable, batch: Batch) -> Loss:
        scores, transitions = self.scores(model, batch), model.transitions()
        problem = (batch.graphs, scores, batch.lengths, transitions)
        if self.viterbi:
            path = recursion.best_path(*problem)
            total, counts = path.score, _counts(path.transitions, len(transitions))
            taken = (path.columns != NONE).to(scores.dtype)[..., None]
            posteriors = torch.zeros_like(scores)
            posteriors.scatter_(2, path.columns.clamp_min(0).long()[..., None], taken)
        else:
            found = recursion.posteriors(*problem)
            total, counts, posteriors = found.total, found.transitions, found.columns
        statistics = model.emission.statistics(batch.features, batch.lengths, posteriors)
        add_into(self.statistics, {**statistics, "transitions": counts})
        return _loss(total, batch.lengths)

    @torch.no_grad()
    def close_epoch(self, model: Trainable) -> None:
        statistics = sum_over_ranks(self.statistics, next(iter(model.parameters())).device)
        self.statistics = {}
        if statistics:
            model.transitions.update(statistics.pop("transitions"))
            model.emission.update(statistics)

    def scores(self, model: Trainable, batch: Batch) -> Tensor:
        """Frame scores [B,T,U], computed only where a sequence's graph reads them."""
        active = batch.graphs.active_columns(model.emission.n_columns)
        return model.emission(batch.features, batch.lengths, active)


def _counts(indices: Tensor, size: int) -> Tensor:
    """How often each of `size` indices occurs, not counting NONE."""
    return torch.bincount(indices.flatten() - NONE, minlength=size + 1)[1:].double()


def _loss(totals: Tensor, lengths: Tensor) -> Loss:
    failed = ~totals.isfinite()
    frames = lengths.to(totals.device).masked_fill(failed, 0).sum()
    return Loss(-totals.double().masked_fill(failed, 0).sum(), frames, failed)
