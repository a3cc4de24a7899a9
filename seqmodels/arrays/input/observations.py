"""A user's sequences and what comes beside them, checked against an HMM and scored by it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.chains.markov import Chain
from seqmodels.arrays.chains.model import ChainGraphs, ChainModel
from seqmodels.arrays.input.labels import Names, column_names, has_columns
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import Scores
from seqmodels.emissions.base import Emission
from seqmodels.objectives.base import Batch
from seqmodels.ops.graph import NONE

BATCH_SCORES = 2**22  # frames times columns in a batch


class Group(NamedTuple):
    """Some of the sequences, as `Sequences.batches` gives them and as an objective takes them."""

    places: Tensor
    rows: Tensor | slice
    data: Sequences
    batch: Batch


@dataclass
class Observations:
    data: Sequences  # each frame's features, then its regressors
    labels: Tensor | None  # [N], NONE where the state is not known
    covariates: Tensor | None  # [N,C]
    emission: Emission  # the model's, wrapped if it must fill gaps or skip first frames
    transitions: Chain
    n_threads: int = 1  # that are to have an even share of the groups

    @classmethod
    def of(
        cls,
        model: Any,
        x: Any,
        lengths: Any = None,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
    ) -> Observations:
        """Each of the last three may also name columns of `x`."""
        emission, chain = model.built_emission(), model.transitions
        data = model.read(x, lengths, skip=named_columns(labels, regressors, covariates))
        like = chain.logits
        inputs = values_beside(x, lengths, data, regressors, "regressors", model.names)
        check_width("regressors", emission.n_regressors, inputs)
        z = values_beside(x, lengths, data, covariates, "covariates", model.names, missing=True)
        check_width("covariates", chain.n_covariates, z)
        covariates = None if z is None else _complete(z, chain.stationary).to(like)
        if labels is not None:
            labels = values_beside(x, lengths, data, labels, "labels", {}, missing=True)
            labels = checked_labels(data, labels, model.n_states)
        if inputs is not None:
            data = replace(data, frames=torch.cat([data.frames, inputs.frames.to(like)], 1))
        emission = model.conditioned(emission.with_gaps() if data.has_gaps else emission)
        return cls(data, labels, covariates, emission, chain)

    @cached_property
    def model(self) -> ChainModel:
        return ChainModel(self.emission, self.transitions)

    @cached_property
    def groups(self) -> list[Group]:
        width = len(self.transitions.emission_columns)
        groups, most = [], max(1, BATCH_SCORES // width)
        if self.n_threads > 1:
            lengths = self.data.lengths.numpy()
            n_groups = math.ceil(lengths.sum() / most / self.n_threads) * self.n_threads
            most = min(most, math.ceil(len(lengths) / n_groups) * int(lengths.max()))
        for places, rows, data in self.data.batches(most):
            graphs = ChainGraphs.of_chain(
                self.transitions,
                len(data),
                labels=None if self.labels is None else data.pad(self.labels[rows], NONE),
                covariates=None if self.covariates is None else data.pad(self.covariates[rows]),
            )
            groups.append(Group(places, rows, data, Batch(data.padded(), data.lengths, graphs)))
        return groups

    def taken(self, rows: np.ndarray, lengths: np.ndarray) -> Observations:
        """These frames [n], as sequences of these lengths."""
        data = Sequences(
            self.data.frames[rows], torch.from_numpy(lengths), has_gaps=self.data.has_gaps
        )
        labels, covariates = (v if v is None else v[rows] for v in (self.labels, self.covariates))
        return Observations(data, labels, covariates, self.emission, self.transitions)

    def totals(self) -> Tensor:
        """Each sequence's log-likelihood [B]."""
        totals = [self.model.log_prob(*self._problem(group.batch)) for group in self.groups]
        return torch.cat(totals)[torch.cat([group.places for group in self.groups]).argsort()]

    def column_posteriors(self) -> Tensor:
        return self.per_frame(lambda batch: self.model.posteriors(*self._problem(batch)).columns)

    def posteriors(self) -> Tensor:
        return self.transitions.by_column_state(self.column_posteriors())

    def best_states(self) -> Tensor:
        return self.per_frame(lambda batch: self.model.best_states(*self._problem(batch)))

    def graph_scores(self, ended: bool = False, emitted: bool = True) -> list[np.ndarray]:
        """Each sequence's scores as the chain's graph reads them, for a `Filter`.

        `ended` adds the probability of stopping. Without `emitted`, they are the moves' alone.
        """

        def on_graph(batch: Batch) -> Tensor:
            scores, graphs = self._problem(batch)
            if not emitted:
                return self.transitions.graph_scores(
                    torch.zeros_like(scores.values), graphs.covariates
                )
            return self.model.on_graph(scores, graphs, ended).values

        scores = self.per_frame(on_graph).numpy(force=True)
        return np.split(scores, self.data.lengths.numpy().cumsum()[:-1])

    def n_scored(self, n_given: int, n_regressors: int) -> tuple[int, int]:
        """The known frames and values after each sequence's first `n_given` frames."""
        frames, lengths = self.data.frames, self.data.lengths
        width = frames.shape[1] - n_regressors
        if not self.data.has_gaps:
            count = int((lengths.numpy() - n_given).clip(0).sum())
            return count, count * width
        times = torch.arange(len(frames)) - (lengths.cumsum(0) - lengths).repeat_interleave(lengths)
        known = ~frames[:, :width].isnan().cpu() & (times >= n_given)[:, None]
        return int(known.any(1).sum()), int(known.sum())

    @torch.no_grad()
    def per_frame(self, answer: Callable[[Batch], Tensor]) -> Tensor:
        """The answers [B,T,...] for all batches, with a row for each of the data's frames."""
        parts = [(group.rows, group.data.unpad(answer(group.batch))) for group in self.groups]
        return self.data.assembled(parts)

    def _problem(self, batch: Batch) -> tuple[Scores, Any]:
        return self.model(batch.features, batch.lengths), batch.graphs


def named_columns(*arguments: Any) -> list[str]:
    """The columns that labels, regressors or covariates name, and which are thus no features."""
    return [name for value in arguments for name in column_names(value)]


def values_beside(
    x: Any,
    lengths: Any,
    data: Sequences,
    values: Any,
    what: str,
    known: dict[str, Names],
    missing: bool = False,
) -> Sequences | None:
    """Values for the frames of `data`: those given, or the columns of `x` that are named, now or
    when the model was fitted."""
    names = known.get(what, Names())
    columns = column_names(values)
    if values is None and has_columns(x, names.columns):
        columns = names.columns
    if not columns:
        return None if values is None else data.beside(values, what, missing, names)
    if not has_columns(x, columns):
        raise SeqmodelsError(
            f"expected {what} as values, or as columns of a DataFrame, got {values!r:.80}"
        )
    ordered = names.columns if set(columns) == set(names.columns) else columns
    return as_sequences(x, lengths, missing=missing, name=what, names=Names(ordered))


def check_width(what: str, expected: int, values: Sequences | None) -> None:
    if (got := 0 if values is None else values.frames.shape[1]) != expected:
        raise SeqmodelsError(f"expected the model's n_{what}={expected} values a frame, got {got}")


def checked_labels(data: Sequences, labels: Any, n_states: int) -> Tensor:
    if not isinstance(labels, Sequences):
        labels = data.beside(labels, "labels", missing=True)
    known = labels.frames.nan_to_num(NONE).to(data.frames.device)
    if known.shape[1] != 1:
        raise SeqmodelsError(f"expected one label a frame, got {known.shape[1]}")
    for label in known[(known < NONE) | (known >= n_states) | (known != known.round())][:1]:
        raise SeqmodelsError(f"expected labels from -1 to {n_states - 1}, got {label:g}")
    return known[:, 0].long()


def _complete(covariates: Sequences, stationary: bool) -> Tensor:
    """No move leads into a first frame, so its covariates may be missing, as after a shift."""
    if not covariates.has_gaps:
        return covariates.frames
    frames, lengths = covariates.frames, covariates.lengths
    needed, firsts = frames.isnan().any(1), lengths.cumsum(0) - lengths
    if not stationary:
        needed[firsts] = False
    for row in needed.nonzero()[:1, 0].tolist():
        place = int((firsts <= row).sum()) - 1
        raise SeqmodelsError(
            f"expected covariates without missing values, got NaN in sequence {place}, "
            f"frame {row - firsts[place]}; fill them in"
        )
    return frames.where(~frames.isnan(), frames.detach().nanmean(0).nan_to_num())
