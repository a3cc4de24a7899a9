"""The threads and working memory of forward-backward and Viterbi on a fully connected HMM."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from seqmodels.base.threads import thread_count
from seqmodels.ops.cpu import chunks
from seqmodels.ops.cpu.chunks import BLOCK, Plan
from seqmodels.ops.cpu.compiled import (
    denormals_flushed,
    pooled_empty,
    run_in_threads,
    scratch,
)
from seqmodels.ops.cpu.dense_kernels import GraphIndices, Weights, Workspace, best_paths
from seqmodels.ops.cpu.frame_kernel import FrameKernel
from seqmodels.ops.cpu.simd import WIDE
from seqmodels.ops.cpu.sparse_kernels import Results

GROUP = 4  # the most chunks that take their steps in turn; a long step needs fewer
FRAMES_PER_THREAD = 2048  # fewer are not worth waking a thread for


class Outcome(NamedTuple):
    """What `Recursion.run` returns besides its `Results`."""

    moves: Array  # `Workspace.moves`, summed over the chunks
    sums: Any  # an emission's `FrameKernel.sum_range`, summed over the frames
    was_redone: bool = False  # whether the chunks did not join


class Recursion(NamedTuple):
    """A kernel of `dense_kernels.py`, with the arguments that describe the HMM."""

    kernel: Callable[..., None]
    weights: Weights
    indices: GraphIndices
    arc_tables: Array

    def run(
        self, scores: Array | FrameKernel, lengths: Array, results: Results, may_cut: bool = True
    ) -> Outcome:
        """Run the kernel on `scores` `[B, T, U]`, with a share of the chunks on each thread.

        If `scores` is an emission's kernel, each thread also scores its own frames and, after
        forward-backward, sums their statistics. It is then woken once instead of three times.
        """
        n_sequences, n_frames, _ = scores.shape
        justified = max(n_sequences * n_frames // FRAMES_PER_THREAD, 1)
        if isinstance(scores, FrameKernel):
            justified = max(justified, scores.most_threads)
        plan = chunks.plan(lengths, n_frames, min(thread_count(), justified), self._group, may_cut)
        if isinstance(scores, FrameKernel) and not plan.is_even:
            return self._run_in_stages(scores, lengths, results, may_cut)
        n_chunks, by_chunk = n_sequences + len(plan.seconds), results
        edges = np.empty((n_chunks, 2, 2, len(self.weights.lanes)), scores.dtype)
        if is_cut := n_chunks > n_sequences:
            counts = np.empty((n_chunks, results.counts.shape[1]))
            by_chunk = results._replace(totals=np.empty(n_chunks), counts=counts)

        def work(thread: int, _: int) -> Outcome:
            with denormals_flushed():
                return self._run_share(plan, thread, scores, by_chunk, edges)

        outcome = reduce(_added, run_in_threads(work, len(plan.shares), len(plan.shares)))
        if is_cut:
            if not chunks.are_joined(plan, edges, logs=self.kernel is best_paths):
                return self.run(scores, lengths, results, False)._replace(was_redone=True)
            np.add.reduceat(by_chunk.totals, plan.firsts, out=results.totals)
            np.add.reduceat(by_chunk.counts, plan.firsts, out=results.counts)
        return outcome

    @property
    def _group(self) -> int:
        return min(GROUP, len(self.weights.rows))

    def _run_in_stages(
        self, emission: FrameKernel, lengths: Array, results: Results, may_cut: bool
    ) -> Outcome:
        """Do as `run`, but let the emission divide its own work, since the chunks are uneven."""
        if self.kernel is best_paths:
            return self.run(emission.scores(), lengths, results, may_cut)
        results = results._replace(columns=pooled_empty(emission.shape, emission.dtype))
        outcome = self.run(emission.scores(), lengths, results, may_cut)
        return outcome._replace(sums=emission.sums(results.columns))

    def _run_share(
        self, plan: Plan, thread: int, scores: Array | FrameKernel, results: Results, edges: Array
    ) -> Outcome:
        share, size, dtype = plan.shares[thread], len(self.weights.lanes), scores.dtype
        n_rows, group = plan.n_rows + WIDE, self._group
        rows = scratch("trellis", (2 * n_rows + group * BLOCK, size), dtype)
        memory = Workspace(
            rows[:n_rows], rows[n_rows : 2 * n_rows], rows[2 * n_rows :],
            scratch("norms", (n_rows,), dtype), scratch("states", (n_rows,), np.uint32),
            np.zeros((group, 1 + size, size)), edges,
        )  # fmt: skip
        emission = None  # whose statistics are wanted
        if isinstance(scores, FrameKernel):
            emission, values = scores, scratch("scores", scores.shape, dtype)
            emission.score_range(*share.with_margins, values)
            emission, scores = None if self.kernel is best_paths else emission, values
        if emission:  # the posteriors replace the scores, unless a later group's margin needs them
            is_needed = len(plan.seconds) > 0 and len(share.chunks) > group
            columns = scratch("posteriors", scores.shape, dtype) if is_needed else values
            results = Results(results.totals, columns, *results[2:])
        problem = self.weights, self.indices, scores, share.chunks
        self.kernel(*problem, results, self.arc_tables, memory)
        sums = emission.sum_range(*share.own, results.columns) if emission else 0
        return Outcome(np.add.reduce(memory.moves), sums)


def _added(first: Outcome, second: Outcome) -> Outcome:
    return Outcome(first.moves + second.moves, first.sums + second.sums)
