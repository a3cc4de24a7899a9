"""Input sequences with their labels, regressors and covariates, validated and scored by an HMM.

In shapes, F counts the frames of all sequences together.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.chains.markov import Chain
from seqmodels.arrays.chains.model import ChainGraphs, ChainModel
from seqmodels.arrays.frozen import FrozenEntries
from seqmodels.arrays.input.chain_inputs import chain_inputs, start_values
from seqmodels.arrays.input.intervals import frame_times
from seqmodels.arrays.input.sequences import Sequences
from seqmodels.arrays.input.side_data import (
    aligned_values,
    as_state_labels,
    check_width,
    named_columns,
)
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.threads import kernel_threads, thread_count
from seqmodels.core.model import Scores
from seqmodels.emissions.base import Emission
from seqmodels.objectives.base import Batch
from seqmodels.ops.backends import uses_cpu_kernels
from seqmodels.ops.graph import NONE

BATCH_SCORES = 2**22  # the most frames * score columns in a batch
IMPOSSIBLE_MOVE = (
    "can be reached only by a move or a start that the model forbids; correct that row, or change "
    "`allowed` or the zeros that were set"
)
SIMULTANEOUS_MOVE = (
    "has the same time as the row before, but cannot be in the same state; correct its time"
)
IMPOSSIBLE_FRAME = (
    "has a value with zero probability in every state; mark it as missing (NaN), or fit a new "
    "model to data that has such values"
)


class SequenceBatch(NamedTuple):
    """A batch of sequences of similar length, with its position in the whole data set.

    Attributes:
        indices: The sequences' indices `[B]` in the data set.
        rows: Their frames' rows among the data set's concatenated frames.
        data: The sequences themselves.
        batch: The padded frames and graphs that an objective takes.
    """

    indices: Tensor
    rows: Tensor | slice
    data: Sequences
    batch: Batch


@dataclass
class Observations:
    """A validated data set bound to an HMM's emission and chain, with inference on it in batches.

    Attributes:
        data: The sequences. Each frame has its features, followed by its regressors.
        labels: The known state `[F]` of each of the F frames, or `NONE` where it is unknown.
        inputs: The values `[F, I]` on which the chain depends; see `Chain.n_inputs`.
        emission: The model's emission, wrapped if needed to handle missing values or first frames.
        transitions: The model's Markov chain.
        n_threads: The number of threads among which the batches should divide evenly.
        checks_values: Whether inference raises an error for a frame that no state can emit, or
            that only a forbidden move could reach.
        frozen: The single entries of the model's tables that are frozen.
        symbols: Any string labels of a categorical emission, for error messages.
    """

    data: Sequences
    labels: Tensor | None
    inputs: Tensor | None
    emission: Emission
    transitions: Chain
    n_threads: int = 1
    checks_values: bool = False
    frozen: FrozenEntries = field(default_factory=FrozenEntries)
    symbols: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        model: Any,
        x: Any,
        lengths: Any = None,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> "Observations":
        """Validate and convert the arguments of an `HMM` method, and bind them to `model`.

        Each argument after `lengths` may be values, or names of columns of `x`.
        """
        emission, chain = model.require_emission(), model.transitions
        skip = named_columns(labels, regressors, covariates, times, start_covariates)
        data = model._as_sequences(x, lengths, skip=skip)
        chain.adapt_graph()
        like = chain.logits
        _check_support(emission, data)
        inputs = aligned_values(
            x, lengths, data, regressors, "regressors", model.names.get("regressors")
        )
        check_width("regressors", emission.n_regressors, inputs)
        z = aligned_values(
            x, lengths, data, covariates, "covariates", model.names.get("covariates")
        )
        starts = start_values(model, x, lengths, data, start_covariates)
        times = frame_times(model, x, lengths, data, times)
        by_frame = chain_inputs(chain, z, starts, times, data.lengths)
        if labels is not None:
            labels = aligned_values(x, lengths, data, labels, "labels")
            labels = as_state_labels(data, labels, model.n_states)
        if inputs is not None:
            data = replace(data, frames=torch.cat([data.frames, inputs.frames.to(like)], 1))
        emission = model._conditional_emission(emission.with_gaps() if data.has_gaps else emission)
        symbols = model._feature_names().string_alphabets.get(0, ()) * emission.takes_symbols
        return cls(data, labels, by_frame, emission, chain, 1, True, model._constraints, symbols)

    @property
    def covariates(self) -> Tensor | None:
        """The covariates `[F, C]` of the transition into each frame, or None."""
        width = self.transitions.n_covariates
        return self.inputs[:, :width] if self.inputs is not None and width else None

    @property
    def is_compiled(self) -> bool:
        """Whether Numba kernels do all the work on each frame, unless gradients are wanted."""
        is_plain = self.emission.is_compiled and self.transitions.is_simple
        return is_plain and uses_cpu_kernels(self.data.frames)

    def adapt_graph(self) -> bool:
        """Size the chain's graph for its current dwell times; return whether that changed it."""
        if has_changed := self.transitions.adapt_graph():
            vars(self).pop("groups", None)
        return has_changed

    @cached_property
    def model(self) -> ChainModel:
        return ChainModel(self.emission, self.transitions)

    @cached_property
    def groups(self) -> list[SequenceBatch]:
        """The data in padded batches of similar length, each small enough to bound memory use."""
        width = len(self.transitions.emission_columns)
        groups, limit = [], max(1, BATCH_SCORES // width)
        if self.n_threads > 1:
            lengths = self.data.lengths.numpy()
            n_groups = math.ceil(lengths.sum() / limit / self.n_threads) * self.n_threads
            limit = min(limit, math.ceil(len(lengths) / n_groups) * int(lengths.max()))
        for indices, rows, data in self.data.batches(limit):
            labels = None if self.labels is None else data.pad(self.labels[rows], NONE)
            inputs = None if self.inputs is None else data.pad(self.inputs[rows])
            graphs = ChainGraphs.of_chain(self.transitions, len(data), labels, inputs)
            batch = Batch(data.padded(), data.lengths, graphs)
            groups.append(SequenceBatch(indices, rows, data, batch))
        return groups

    def subset(self, rows: np.ndarray, lengths: np.ndarray) -> "Observations":
        """Return the frames at `rows`, cut into new sequences of the given `lengths`."""
        frames = self.data.frames[rows]
        data = Sequences(frames, torch.from_numpy(lengths), has_gaps=self.data.has_gaps)
        labels, inputs = (v if v is None else v[rows] for v in (self.labels, self.inputs))
        parts = self.emission, self.transitions
        return Observations(data, labels, inputs, *parts, frozen=self.frozen)

    def log_likelihoods(self) -> Tensor:
        """Return each sequence's log-likelihood `[B]`, in the order of the input."""
        with self._inference():
            totals = [self.model.log_prob(*self._score(group.batch)) for group in self.groups]
        result = self._per_sequence(totals)
        self.check_possible(result.detach().isneginf)
        return result

    @torch.no_grad()
    def group_posteriors(self) -> Tensor:
        """Return the probability `[B, G]` that each sequence belongs to each latent group."""
        found = [self.model.group_posteriors(*self._score(group.batch)) for group in self.groups]
        result = self._per_sequence(found)
        self.check_possible(lambda: ~result.any(1))
        return result

    def column_posteriors(self, gradients: bool = False) -> Tensor:
        """Return the posteriors `[F, U]` of the U output distributions at all F frames."""
        result = self.per_frame(lambda b: self.model.posteriors(*self._score(b)).columns, gradients)
        self.check_possible(lambda: ~result[self.data.first_rows].any(1))
        return result

    def posteriors(self, gradients: bool = False) -> Tensor:
        """Return the smoothed state probabilities `[F, N]` at all F frames."""
        return self.transitions.sum_columns_by_state(self.column_posteriors(gradients))

    def best_states(self) -> Tensor:
        """Return the Viterbi state `[F]` of all F frames."""
        result = self.per_frame(self.model.decode)
        self.check_possible(lambda: result.numpy(force=True)[self.data.first_rows] == NONE)
        return result

    def check_possible(self, failures: Callable[[], Any]) -> None:
        """Raise an error that names the first frame that no state can emit or, in a model with
        `allowed` or in continuous time, that only a forbidden move could reach.

        The frames are examined only if a result shows that a sequence is impossible: that is, if
        the mask `failures()` has any True.
        """
        if not (self.checks_values and failures().any()):
            return
        self.check_values()
        if self.transitions.options.allowed or self.transitions.options.continuous_time:
            beliefs = [self.transitions.filter().advance(v) for v in self.graph_scores()]
            for row in np.flatnonzero(np.isneginf(np.concatenate(beliefs)).all(1))[:1].tolist():
                raise SeqmodelsError(f"{self.data.locate(row)} {self._why_unreachable(row)}")

    def graph_scores(self, ended: bool = False, emitted: bool = True) -> list[np.ndarray]:
        """Return each sequence's per-frame log scores `[T, U]`, as a `ForwardFilter` takes them.

        They are emission scores plus any covariate-dependent transition scores, or only the latter
        with `emitted=False`. `ended` adds the log probability of ending to the last frame.
        """

        def to_graph_scores(batch: Batch) -> Tensor:
            scores, graphs = self._score(batch)
            self._check_scores(batch, scores)
            if not emitted:
                zeros = torch.zeros_like(scores.values)
                return self.transitions.graph_scores(zeros, graphs.inputs)
            return self.model.to_graph_scores(scores, graphs, ended).values

        scores = self.per_frame(to_graph_scores).numpy(force=True)
        return np.split(scores, self.data.lengths.numpy().cumsum()[:-1])

    def n_scored(self, n_given: int, n_regressors: int) -> tuple[int, int]:
        """Count the frames that have an observed value, and the observed values themselves.

        This excludes each sequence's first `n_given` frames, on which an AR model conditions, and
        the last `n_regressors` values of each frame, which are exogenous inputs.
        """
        frames, lengths = self.data.frames, self.data.lengths
        width = frames.shape[1] - n_regressors
        if not self.data.has_gaps:
            count = int((lengths.numpy() - n_given).clip(0).sum())
            return count, count * width
        times = torch.arange(len(frames)) - (lengths.cumsum(0) - lengths).repeat_interleave(lengths)
        known = ~frames[:, :width].isnan().cpu() & (times >= n_given)[:, None]
        return int(known.any(1).sum()), int(known.sum())

    def per_frame(self, function: Callable[[Batch], Tensor], gradients: bool = False) -> Tensor:
        """Apply `function` to every batch, by default without gradients, and merge its padded
        results `[B, T, ...]` into one row per frame, `[F, ...]`, in the order of the input.
        """
        with torch.set_grad_enabled(gradients and torch.is_grad_enabled()), self._inference():
            parts = [(group.rows, group.data.unpad(function(group.batch))) for group in self.groups]
        return self.data.merge_batches(parts)

    def _inference(self) -> Any:
        """Return a context in which any gradients respect the frozen entries, or else any kernels
        have the cores to themselves.
        """
        if torch.is_grad_enabled():
            return self.frozen.projected()
        return kernel_threads(thread_count()) if self.is_compiled else nullcontext()

    def _per_sequence(self, by_batch: list[Tensor]) -> Tensor:
        """Join each batch's results `[B, ...]`, in the order of the input."""
        return torch.cat(by_batch)[torch.cat([group.indices for group in self.groups]).argsort()]

    def _score(self, batch: Batch) -> tuple[Scores, Any]:
        """Return a batch's emission scores and its state graphs, as forward-backward takes them."""
        return self.model(batch.features, batch.lengths), batch.graphs

    def _why_unreachable(self, row: int) -> str:
        """Return the end of the error message about a frame that no path reaches."""
        if self.transitions.options.continuous_time and row not in self.data.first_rows:
            assert self.inputs is not None
            if self.inputs[row, -1] == 0:
                return SIMULTANEOUS_MOVE
        if not self.symbols:
            return IMPOSSIBLE_MOVE
        return f"{IMPOSSIBLE_MOVE}; `symbols` has the order {', '.join(self.symbols):.200}"

    def _check_scores(self, batch: Batch, scores: Scores) -> None:
        """Raise an error that names a batch's first frame that no state can emit."""
        if self.checks_values and scores.values.detach().min() == -torch.inf:
            group = next(group for group in self.groups if group.batch is batch)
            best = group.data.unpad(scores.values.detach().amax(2))
            for row in best.isneginf().nonzero()[:1, 0].tolist():
                place = int(
                    torch.arange(len(self.data.frames), device=best.device)[group.rows][row]
                )
                raise SeqmodelsError(f"{self.data.locate(place)} {IMPOSSIBLE_FRAME}")

    @torch.no_grad()
    def check_values(self) -> None:
        """Raise an error that names the first frame that no state can emit, if there is one."""
        for group in self.groups:
            self._check_scores(group.batch, self._score(group.batch)[0])


def _check_support(emission: Emission, data: Sequences) -> None:
    """Raise an error that names the frame, if a value is outside its distribution's support."""
    parts: Any = getattr(emission, "parts", [emission])
    frames = data.frames.detach()
    columns = [frames[:, span] for span in getattr(emission, "spans", ())] or [frames]
    for part, values in zip(parts, columns, strict=True):
        if hasattr(part, "supports") and not part.supports_all(values):
            for place, d in (~part.supports(values) & ~values.isnan()).nonzero()[:1].tolist():
                raise SeqmodelsError(
                    f"expected {part.support}, got {values[place, d]:g} in {data.locate(place)}"
                )
