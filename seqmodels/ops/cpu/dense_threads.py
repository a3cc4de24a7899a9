"""The threads and working memory of forward-backward and Viterbi on a fully connected HMM."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from seqmodels.base.threads import thread_count
from seqmodels.ops.cpu import chunks
from seqmodels.ops.cpu.chunks import BLOCK, History, Plan, Share
from seqmodels.ops.cpu.compiled import denormals_flushed, pooled_empty, run_in_threads, scratch
from seqmodels.ops.cpu.dense_kernels import GraphIndices, Weights, Workspace, best_paths
from seqmodels.ops.cpu.frame_kernel import FrameKernel
from seqmodels.ops.cpu.sparse_kernels import Results

GROUP = 4  # the most chunks that take their steps in turn; a long step needs fewer
FRAMES_PER_THREAD = 2048  # fewer are not worth waking a thread for


class Outcome(NamedTuple):
    """What `Recursion.run` returns besides its `Results`."""

    moves: Array  # `Workspace.moves`, summed over the chunks
    sums: Any  # an emission's `FrameKernel.sum_range`, summed over the frames


class Recursion(NamedTuple):
    """A kernel of `dense_kernels.py`, with the arguments that describe the HMM."""

    kernel: Callable[..., None]
    weights: Weights
    indices: GraphIndices
    arc_tables: Array

    def run(
        self,
        scores: Array | FrameKernel,
        lengths: Array,
        results: Results,
        history: History | None = None,
    ) -> Outcome:
        """Run the kernel on `scores` `[B, T, U]`, with a share of the chunks on each thread.

        If `scores` is an emission's kernel, each thread also scores its own frames and, after
        forward-backward, sums their statistics. It is then woken once instead of three times.
        `history`, which is updated, spares work that earlier runs on the data showed to be vain.
        """
        (n_sequences, n_frames, _), history = scores.shape, history or History()
        justified = max(n_sequences * n_frames // FRAMES_PER_THREAD, 1)
        if isinstance(scores, FrameKernel):
            justified = max(justified, scores.most_threads)
        problem = lengths, n_frames, min(thread_count(), justified), self._group
        if history.n_uncut:
            history.n_uncut -= 1
        else:
            plan = chunks.plan(*problem, may_cut=True)
            trial = None if history.has_joined else plan.trial
            may_join = trial is None or self._attempt(trial, scores, results)
            if may_join and (outcome := self._attempt(plan, scores, results)):
                history.has_joined = True
                return outcome
            history.has_joined, history.n_uncut = False, chunks.N_UNCUT
        outcome = self._attempt(chunks.plan(*problem, may_cut=False), scores, results)
        assert outcome is not None
        return outcome

    @property
    def _group(self) -> int:
        return min(GROUP, len(self.weights.rows))

    @property
    def _is_viterbi(self) -> bool:
        return self.kernel is best_paths

    def _attempt(self, plan: Plan, scores: Array | FrameKernel, results: Results) -> Outcome | None:
        """Run a plan's chunks into `results`. None means that they did not join."""
        if isinstance(scores, FrameKernel) and not plan.is_even:
            return self._attempt_in_stages(plan, scores, results)
        n_chunks, by_chunk = len(plan.firsts) + len(plan.seconds), results
        edges = np.empty((n_chunks, 2, 2, len(self.weights.lanes)), scores.dtype)
        if is_cut := len(plan.seconds) > 0:
            counts = np.empty((n_chunks, results.counts.shape[1]))
            by_chunk = results._replace(totals=np.empty(n_chunks), counts=counts)

        def work(thread: int, _: int) -> Outcome:
            with denormals_flushed():
                return self._run_share(plan, plan.shares[thread], scores, by_chunk, edges)

        outcome = reduce(_added, run_in_threads(work, len(plan.shares), len(plan.shares)))
        if is_cut:
            if not chunks.are_joined(plan, edges, logs=self._is_viterbi):
                return None
            results.totals[: len(plan.firsts)] = np.add.reduceat(by_chunk.totals, plan.firsts)
            results.counts[: len(plan.firsts)] = np.add.reduceat(by_chunk.counts, plan.firsts)
        return outcome

    def _attempt_in_stages(
        self, plan: Plan, emission: FrameKernel, results: Results
    ) -> Outcome | None:
        """Do as `_attempt`, but let the emission divide its own work, as the chunks are uneven."""
        if self._is_viterbi:
            return self._attempt(plan, emission.scores(), results)
        results = results._replace(columns=pooled_empty(emission.shape, emission.dtype))
        if outcome := self._attempt(plan, emission.scores(), results):
            return outcome._replace(sums=emission.sums(results.columns))
        return None

    def _run_share(
        self, plan: Plan, share: Share, source: Array | FrameKernel, results: Results, edges: Array
    ) -> Outcome:
        """Do one thread's work: any scoring, the recursion, and any summing of statistics."""
        memory = self._workspace(plan.n_rows, source.dtype, edges)
        emission = None  # whose statistics are wanted
        if isinstance(source, FrameKernel):
            scores = scratch("scores", source.shape, source.dtype)
            source.score_range(*share.with_margins, scores)
            emission = None if self._is_viterbi else source
        else:
            scores = source
        if emission:  # the posteriors replace the scores, unless a later group's margin needs them
            are_needed = len(plan.seconds) > 0 and len(share.chunks) > self._group
            columns = scratch("posteriors", source.shape, source.dtype) if are_needed else scores
            results = Results(results.totals, columns, *results[2:])
        problem = self.weights, self.indices, scores, share.chunks
        self.kernel(*problem, results, self.arc_tables, memory)
        sums = emission.sum_range(*share.own, results.columns) if emission else 0
        return Outcome(np.add.reduce(memory.moves), sums)

    def _workspace(self, n_rows: int, dtype: np.dtype, edges: Array) -> Workspace:
        size, group = len(self.weights.lanes), self._group
        rows = scratch("trellis", (2 * n_rows + group * BLOCK, size), dtype)
        return Workspace(
            rows[:n_rows], rows[n_rows : 2 * n_rows], rows[2 * n_rows :],
            scratch("norms", (n_rows,), dtype), scratch("states", (n_rows,), np.uint32),
            np.zeros((group, 1 + size, size)), edges,
        )  # fmt: skip


def _added(first: Outcome, second: Outcome) -> Outcome:
    return Outcome(first.moves + second.moves, first.sums + second.sums)
