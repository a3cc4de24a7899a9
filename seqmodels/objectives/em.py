"""Expectation-maximisation: Baum-Welch, or Viterbi training."""

import torch
from torch import Tensor

from seqmodels.base.constraints import Beam
from seqmodels.base.devices import on_host
from seqmodels.base.distributed import accumulate, sum_over_ranks
from seqmodels.core.model import SequenceModel
from seqmodels.objectives.base import Batch, Loss, Objective


class EM(Objective):
    """Each batch adds to the statistics, and the M-step closes the epoch. An encoder stays fixed.

    With `viterbi`, the best path takes all the weight, and the loss is that path's. With a `beam`,
    only paths within that many nats of the best are followed.
    """

    by_gradient = False

    def __init__(self, viterbi: bool = False, beam: Beam | None = None) -> None:
        self.viterbi, self.beam = viterbi, beam
        self.statistics: dict[str, Tensor] = {}

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        assert batch.graphs is not None
        scores = model(batch.features, batch.lengths, batch.graphs, self._defers(batch))
        problem = scores.restricted_to(batch.labels), batch.graphs, 1.0, self.beam
        total = model.best_path(*problem).score if self.viterbi else model.log_prob(*problem)
        return Loss.of(-total, scores.lengths)

    @torch.no_grad()
    def step(self, model: SequenceModel, batch: Batch) -> Loss:
        assert batch.graphs is not None
        frames, lengths = model.encode(batch.features, batch.lengths)
        scores = model.emit(frames, lengths, batch.graphs, self._defers(batch))
        allowed = scores.restricted_to(batch.labels)
        infer = model.path_posteriors if self.viterbi else model.posteriors
        found = infer(allowed, batch.graphs, 1.0, self.beam)
        statistics = model.statistics(frames, scores, found.columns)
        accumulate(self.statistics, {**statistics, "transitions": found.transitions})
        return Loss.of(-found.total, lengths)

    def open_epoch(self) -> None:
        self.statistics = {}

    @torch.no_grad()
    def close_epoch(self, model: SequenceModel) -> None:
        """The M-step is many small steps and solves, so the host takes it."""
        own, self.statistics = self.statistics, {}
        with on_host([model.transitions, model.emission], own) as own:
            if statistics := sum_over_ranks(own):
                model.transitions.update(statistics.pop("transitions"))
                model.emission.update(statistics)

    def _defers(self, batch: Batch) -> bool:
        return self.beam is not None and batch.labels is None
