"""Connectionist temporal classification (CTC; Graves and others, 2006)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.tracing import is_tracing, not_compiled
from seqmodels.core.model import SequenceModel
from seqmodels.graphs.ctc import CTC, ctc_graph
from seqmodels.objectives.base import Batch, Loss
from seqmodels.objectives.networks import NetworkObjective
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.recursion import log_likelihood, posteriors
from seqmodels.ops.registration import Outputs, Saved, register


class CTCLikelihood(NetworkObjective):
    """The CTC criterion: minus the log probability of the transcript, summed over its alignments.

    The model must have a CTC topology, and its frame scores must be log probabilities. Training
    uses Muon and AdamW, with a short warm-up and then a linear decay.

    Args:
        learning_rate: The peak learning rate, 0.003 by default.
        weight_decay: The decoupled weight decay on matrices, 0.3 by default.
        rates: Factors on the learning rate, by a component of a parameter's dotted name, such as
            `{"encoder": 0.1}`. By default all are 1.
    """

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        if not isinstance(getattr(model, "topology", None), CTC):
            raise SeqmodelsError("CTC needs a model with blanks: train model=neural objective=ctc")
        assert batch.graphs is not None
        scores = model(batch.features, batch.lengths)
        return Loss.of(-model.log_prob(scores, batch.graphs), scores.lengths)


def ctc_loss(log_probs: Tensor, lengths: Any, targets: Sequence[Any], blank: int = 0) -> Tensor:
    """Compute the CTC loss of each sequence in a batch.

    Args:
        log_probs: Each frame's log probability of each token, `[B, T, U]`.
        lengths: The number of valid frames in each sequence, `[B]`.
        targets: A list of token ids for each sequence, without blanks or padding. If they are one
            tensor `[B, N]`, the loss compiles without a graph break, and `vmap` can map over them.
        blank: The id of the blank token, 0 by default.

    Returns:
        Minus the log probability of each target list, `[B]`. It is infinite, with no gradient,
        where a sequence has too few frames for its targets.

    Raises:
        SeqmodelsError: If a target list contains the blank, or is not a list of integers.

    Examples:
        Three of the four equally likely paths over two frames give the token 1:

        >>> import torch
        >>> log_probs = torch.full((1, 2, 2), 0.5).log()
        >>> round(float((-ctc_loss(log_probs, [2], [[1]])).exp()), 2)
        0.75
    """
    lengths = torch.as_tensor(lengths)
    if is_tracing() and isinstance(targets, Tensor):  # only an operator can read their values
        scores = log_probs.to(torch.promote_types(log_probs.dtype, torch.float32))
        return -ctc_posteriors(scores, lengths, targets, blank)[0]
    return -log_likelihood(_target_graphs(targets, blank), log_probs, lengths)


@not_compiled
def _target_graphs(targets: Sequence[Any] | Tensor, blank: int) -> GraphBatch:
    tokens = [np.asarray(ids.tolist() if isinstance(ids, Tensor) else ids) for ids in targets]
    for row, ids in enumerate(tokens):
        if ids.ndim != 1 or (ids.size and ids.dtype.kind not in "iu") or (ids == blank).any():
            raise SeqmodelsError(
                f"targets {row} must be a list of whole numbers, without the blank ({blank}) or "
                f"padding, not {ids.tolist()!r:.60}"
            )
    return GraphBatch.of([ctc_graph(ids, blank) for ids in tokens])


def _ctc_posteriors(scores: Tensor, lengths: Tensor, targets: Tensor, blank: int) -> Outputs:
    """Return the targets' log probabilities `[B]`, and the tokens' posteriors `[B, T, U]`."""
    return posteriors(_target_graphs(targets, blank), scores.detach(), lengths)[:2]


def _derivative(saved: Saved, to_total: Tensor, to_columns: Tensor | None) -> dict[int, Tensor]:
    if to_columns is not None:
        raise SeqmodelsError("for second derivatives under torch.func, pass the targets as lists")
    total, columns = saved.outputs
    return {0: columns * to_total.masked_fill(total == -torch.inf, 0)[:, None, None]}


ctc_posteriors = register(
    "ctc_posteriors(Tensor scores, Tensor lengths, Tensor targets, int blank) -> (Tensor, Tensor)",
    _ctc_posteriors,
    lambda scores, *_: (scores.new_empty(scores.shape[0]), scores.new_empty(scores.shape)),
    _derivative,
    n_batched=3,
)
