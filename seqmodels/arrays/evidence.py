"""A user's sequences, labels and regressors, checked against an HMM and scored by it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.core.model import Scores, SequenceModel
from seqmodels.data.arrays import Sequences, as_sequences
from seqmodels.emissions.base import Emission
from seqmodels.emissions.discrete import Categorical
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.emissions.gaussian.missing import WithGaps
from seqmodels.errors import SeqmodelsError
from seqmodels.graphs.chain import Chain
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE

BATCH_SCORES = 2**22  # frames times states in a batch


class Group(NamedTuple):
    """Some of the sequences, as `Sequences.batches` gives them and as an objective takes them."""

    places: Tensor
    rows: Tensor | slice
    data: Sequences
    batch: Batch


@dataclass
class Evidence:
    data: Sequences  # each frame's features, then its regressors
    labels: Tensor | None  # [N], NONE where the state is not known
    emission: Emission  # the model's, wrapped if it must fill gaps or skip first frames
    transitions: Chain

    @classmethod
    def of(
        cls, model: Any, x: Any, lengths: Any = None, labels: Any = None, regressors: Any = None
    ) -> Evidence:
        emission, like = model.built_emission(), model.transitions.logits
        data = as_sequences(
            x,
            lengths,
            n_features=model.n_features,
            dtype=like.dtype,
            device=like.device,
            missing=True,
            symbols=isinstance(emission, Categorical),
        )
        inputs = None if regressors is None else data.beside(regressors, "regressors")
        check_regressors(emission, inputs)
        if inputs is not None:
            data = replace(data, frames=torch.cat([data.frames, inputs.to(like)], 1))
        known = None if labels is None else checked_labels(data, labels, model.n_states)
        if data.has_gaps:
            emission = _for_gaps(emission)
        return cls(data, known, model.conditioned(emission), model.transitions)

    @cached_property
    def model(self) -> SequenceModel:
        return SequenceModel(self.emission, self.transitions)

    def groups(self) -> Iterator[Group]:
        one = GraphBatch.of([self.transitions.graph]).to(self.data.frames.device)
        for places, rows, data in self.data.batches(BATCH_SCORES // self.transitions.n_states):
            graphs = replace(one, graph_of=one.graph_of.new_zeros(len(data)))
            labels = None if self.labels is None else data.pad(self.labels[rows], NONE)
            yield Group(
                places, rows, data, Batch(data.padded(), data.lengths, graphs, labels=labels)
            )

    def scores(self, batch: Batch) -> Scores:
        return self.model(batch.features, batch.lengths).restricted_to(batch.labels)

    def totals(self) -> Tensor:
        """Each sequence's log-likelihood [B]."""
        totals, order = [], []
        for group in self.groups():
            totals.append(self.model.log_prob(*self._problem(group.batch)))
            order.append(group.places)
        return torch.cat(totals)[torch.cat(order).argsort()]

    def posteriors(self) -> Tensor:
        return self._per_frame(lambda batch: self.model.posteriors(*self._problem(batch)).columns)

    def best_states(self) -> Tensor:
        return self._per_frame(lambda batch: self.model.best_path(*self._problem(batch)).columns)

    def each_scores(self) -> list[np.ndarray]:
        """Each sequence's frame scores [T,N]."""
        scores = self._per_frame(lambda batch: self.scores(batch).values).numpy(force=True)
        return np.split(scores, self.data.lengths.numpy().cumsum()[:-1])

    def _problem(self, batch: Batch) -> tuple[Scores, Any]:
        return self.scores(batch), batch.graphs

    @torch.no_grad()
    def _per_frame(self, answer: Callable[[Batch], Tensor]) -> Tensor:
        """The answers [B,T,...] for all batches, with a row for each of the data's frames."""
        parts = [(group.rows, group.data.unpad(answer(group.batch))) for group in self.groups()]
        return self.data.assembled(parts)


def check_regressors(emission: Emission, inputs: Tensor | None) -> None:
    expected, got = getattr(emission, "n_regressors", 0), 0 if inputs is None else inputs.shape[1]
    if got != expected:
        raise SeqmodelsError(
            f"expected the model's n_regressors={expected} values a frame, got {got}"
        )


def checked_labels(data: Sequences, labels: Any, n_states: int) -> Tensor:
    known = data.beside(labels, "labels", missing=True).nan_to_num(NONE)
    if known.shape[1] != 1:
        raise SeqmodelsError(f"expected one label a frame, got {known.shape[1]}")
    for label in known[(known < NONE) | (known >= n_states) | (known != known.round())][:1]:
        raise SeqmodelsError(f"expected labels from -1 to {n_states - 1}, got {label:g}")
    return known[:, 0].long()


def _for_gaps(emission: Emission) -> Emission:
    if isinstance(emission, GaussianMixture) and not emission.lags:
        return WithGaps(emission)
    if getattr(emission, "accepts_gaps", False):
        return emission
    raise SeqmodelsError(
        f"the sequences have missing values (NaN), which the {type(emission).__name__} emission "
        "cannot score; fill them in, or cut the sequences at the gaps"
    )
