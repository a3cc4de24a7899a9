"""Expectation-maximisation: Baum-Welch, or Viterbi training."""

import torch
from torch import Tensor

from seqmodels.base.constraints import Beam
from seqmodels.base.devices import on_host
from seqmodels.base.distributed import accumulate, sum_over_ranks
from seqmodels.core.model import SequenceModel
from seqmodels.objectives.base import Batch, Loss, Objective


class EM(Objective):
    """Maximum-likelihood training by expectation-maximisation (Baum-Welch) or Viterbi training.

    Each training batch adds to the sufficient statistics, and the M-step at the end of the epoch
    updates the emission and the transitions. An encoder is not updated.

    Args:
        viterbi: Whether to count only the best path, whose score then gives the loss. False by
            default.
        beam: If given, only paths within this many nats of the best are followed. Only the CPU back
            end prunes. The default, None, is exact.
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
        """Run the E-step on a batch, add its statistics to the epoch's, and return its loss."""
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
        """Sum the statistics over all processes, and update the emission and the transitions.

        This M-step runs on the CPU, because it consists of many small operations and linear solves.
        """
        local, self.statistics = self.statistics, {}
        with on_host([model.transitions, model.emission], local) as local:
            if statistics := sum_over_ranks(local):
                model.transitions.update(statistics.pop("transitions"))
                model.emission.update(statistics)

    def _defers(self, batch: Batch) -> bool:
        """Return whether to score only the states within the beam, which frame labels rule out."""
        return self.beam is not None and batch.labels is None
