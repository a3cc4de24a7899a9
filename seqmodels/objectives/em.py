"""Expectation-maximisation: Baum-Welch, or Viterbi training."""

import torch
from torch import Tensor

from seqmodels.core.model import SequenceModel
from seqmodels.objectives.base import Batch, Loss, Objective
from seqmodels.ops.graph import NONE
from seqmodels.ops.ranks import add_into, sum_over_ranks


class EM(Objective):
    """Each batch adds to the statistics, and the M-step closes the epoch. An encoder stays fixed.

    With `viterbi`, the best path takes all the weight, and the loss is that path's.
    """

    by_gradient = False

    def __init__(self, viterbi: bool = False) -> None:
        self.viterbi = viterbi
        self.statistics: dict[str, Tensor] = {}

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        assert batch.graphs is not None
        scores = model(batch.features, batch.lengths, batch.graphs).restricted_to(batch.labels)
        if self.viterbi:
            return Loss.of(-model.best_path(scores, batch.graphs).score, scores.lengths)
        return Loss.of(-model.log_prob(scores, batch.graphs), scores.lengths)

    @torch.no_grad()
    def step(self, model: SequenceModel, batch: Batch) -> Loss:
        assert batch.graphs is not None
        frames, lengths = model.encode(batch.features, batch.lengths)
        scores = model.emit(frames, lengths, batch.graphs).restricted_to(batch.labels)
        if self.viterbi:
            path = model.best_path(scores, batch.graphs)
            total, counts = path.score, _counts(path.transitions, len(model.transitions()))
            taken = (path.columns != NONE).to(scores.values.dtype)[..., None]
            posteriors = torch.zeros_like(scores.values)
            posteriors.scatter_(2, path.columns.clamp_min(0).long()[..., None], taken)
        else:
            found = model.posteriors(scores, batch.graphs)
            total, counts, posteriors = found.total, found.transitions, found.columns
        statistics = model.emission.statistics(frames, lengths, posteriors)
        add_into(self.statistics, {**statistics, "transitions": counts})
        return Loss.of(-total, lengths)

    def open_epoch(self) -> None:
        self.statistics = {}

    @torch.no_grad()
    def close_epoch(self, model: SequenceModel) -> None:
        statistics = sum_over_ranks(self.statistics, next(model.parameters()).device)
        self.statistics = {}
        if statistics:
            model.transitions.update(statistics.pop("transitions"))
            model.emission.update(statistics)


def _counts(indices: Tensor, size: int) -> Tensor:
    """How often each of `size` indices occurs, not counting NONE."""
    return torch.bincount(indices.flatten() - NONE, minlength=size + 1)[1:].double()
