"""CTC: the likelihood of the transcript, where each frame's scores are log probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import SequenceModel
from seqmodels.graphs.ctc import CTC, ctc_graph
from seqmodels.objectives.base import Batch, Loss
from seqmodels.objectives.networks import NetworkObjective
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.recursion import log_likelihood


class CTCLikelihood(NetworkObjective):
    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        if not isinstance(getattr(model, "topology", None), CTC):
            raise SeqmodelsError("CTC needs a model with blanks: train model=neural objective=ctc")
        assert batch.graphs is not None
        scores = model(batch.features, batch.lengths)
        return Loss.of(-model.log_prob(scores, batch.graphs), scores.lengths)


def ctc_loss(log_probs: Tensor, lengths: Any, targets: Sequence[Any], blank: int = 0) -> Tensor:
    """Minus the log probability [B] of each list of `targets`, from `log_probs` [B,T,U].

    It is infinite, with no gradient, where a sequence is too short.
    """
    tokens = [np.asarray(own.cpu() if isinstance(own, Tensor) else own) for own in targets]
    for row, own in enumerate(tokens):
        if own.ndim != 1 or (own.size and own.dtype.kind not in "iu") or (own == blank).any():
            raise SeqmodelsError(
                f"targets {row} must be a list of whole numbers, without the blank ({blank}) or "
                f"padding, not {own.tolist()!r:.60}"
            )
    graphs = GraphBatch.of([ctc_graph(own, blank) for own in tokens])
    return -log_likelihood(graphs, log_probs, torch.as_tensor(lengths))
