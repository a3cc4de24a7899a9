"""Beam search of a batch of clips on a GPU, with an n-gram applied on the fly.

The scores stay on the device, and only pruned lattices are copied to the host. The search is that
of `decoding/search/token_passing.py`, its reference, but in float32.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.devices import Device, to_device, to_host
from seqmodels.base.memory import trellis_bytes
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.triton import search_kernels as kernels
from seqmodels.ops.triton.launch import launch

BLOCK, WARPS = 1024, 16
MAX_CANDIDATES = 1 << 16  # arcs that leave one frame's tokens; a power of two
LINKS_PER_FRAME = 4096  # on average, before the lattice is pruned
CANDIDATE_BYTES, LINK_BYTES = 100, 25


class Settings(NamedTuple):
    """The weights of a search, its first history, and the fields of `pruning.Limits`."""

    scale: float
    penalty: float
    history: int
    beam: float
    min_active: int
    max_active: int
    width: float
    other_words_only: bool


class Result(NamedTuple):
    """A clip's tokens after its last frame, and the L pruned lattice links that lead to them.

    Nodes are numbered in time order, so that the tokens are the last, but numbers may be skipped.
    """

    states: np.ndarray
    histories: np.ndarray
    scores: np.ndarray
    links: np.ndarray  # [L, 4]: source node, destination node, arc and frame
    slacks: np.ndarray  # [L]
    link_scores: np.ndarray  # [L], the frame score that each link consumes


class DeviceGraph:
    """A decoding graph, its n-gram and its look-ahead tables, copied to a GPU for searching.

    Args:
        graph: The graph.
        arc_words: The word id on each arc, or NONE.
        device: The GPU.
        lm: The six arrays of an n-gram's automaton, or none.
        lookahead: A `LookAhead` of the language model, or None.
        reduced: A `LookaheadGraph` for acoustic look-ahead, or None.
    """

    def __init__(
        self, graph: Graph, arc_words: np.ndarray, device: Device,
        lm: Sequence[np.ndarray] = (), lookahead: Any = None, reduced: Any = None,
    ) -> None:  # fmt: skip
        def sent(values: Any) -> Tensor:
            values = np.asarray(values)
            dtype = np.float32 if values.dtype.kind == "f" else np.int32
            return to_device(torch.from_numpy(np.array(values, dtype, order="C")), device)

        order, zeros = graph.source.argsort(kind="stable"), np.zeros(graph.n_arcs, np.int32)
        spans = lookahead.span_of_arc if lookahead else zeros
        clusters = reduced.cluster_of[graph.destination] if reduced else zeros
        fields = np.stack([graph.destination, graph.column, arc_words, spans, clusters], 1)
        self.arcs, self.weight, self.transition, self.ids = (
            sent(x) for x in (fields[order], graph.weight[order], graph.transition[order], order)
        )
        self.first = sent(graph.source[order].searchsorted(np.arange(graph.n_states + 1)))
        starts = np.flatnonzero(graph.start > -np.inf)
        self.starts, self.start_weights = sent(starts), sent(graph.start[starts])
        numbers, weights = sent([0]), sent([0.0])  # for the tables that are absent
        self.lm: list[Any] = [numbers, numbers, weights, numbers, weights, numbers, 0]
        self.lookahead: list[Any] = [numbers, weights, numbers, numbers, weights, 0]
        if lm:
            self.lm = [*map(sent, lm), 1]
        if lookahead:
            tree, limits = _segment_tree(lookahead.weights), [lookahead.low, lookahead.high]
            tables = np.transpose(limits), lookahead.best_unigram, lookahead.first, lookahead.ranks
            self.lookahead = [*map(sent, tables), sent(tree), len(tree) // 2]
        self.reduced = reduced and [*map(sent, (reduced.exits, reduced.entries, reduced.costs))]

    def search(
        self, scores: Tensor, lengths: Tensor, transitions: np.ndarray, settings: Settings
    ) -> list[Result | None]:
        """Search clips with `scores` `[B, T, U]`, in as many parts as the memory requires.

        `transitions` are the unscaled learned log weights. A clip's result is None if no token
        survives, or if it has too many for the buffers.
        """
        n_frames, n_clusters = scores.shape[1], len(self.reduced[2]) if self.reduced else 1
        frame_bytes = LINKS_PER_FRAME * LINK_BYTES + 4 * (n_clusters + scores.shape[2])
        clip_bytes = n_frames * frame_bytes + MAX_CANDIDATES * CANDIDATE_BYTES
        size = trellis_bytes(scores.device) // clip_bytes
        if not (size and n_frames and len(self.arcs) and len(self.starts) <= MAX_CANDIDATES):
            return [None] * len(scores)
        scaled = torch.from_numpy(np.append(transitions * settings.scale, 0)).float()  # 0 at NONE
        learned, lengths = to_device(scaled, scores.device), to_device(lengths, scores.device)
        parts = zip(
            scores.float().contiguous().split(size), lengths.long().split(size), strict=True
        )
        return [result for part in parts for result in self._search(*part, learned, settings)]

    def _search(
        self, scores: Tensor, lengths: Tensor, learned: Tensor, settings: Settings
    ) -> list[Result | None]:
        (n_clips, n_frames, n_columns), n_starts = scores.shape, len(self.starts)
        size, max_links, like = MAX_CANDIDATES, LINKS_PER_FRAME * n_frames, self.first
        reals = [settings.scale, settings.beam, settings.width]
        numbers = to_device(torch.tensor(reals, dtype=torch.float32), scores.device)
        is_word = self.arcs[:, kernels.WORD.value] != NONE
        weight = (self.weight + learned[self.transition]).sub_(is_word * settings.penalty)
        futures = self._futures(scores, lengths, learned, numbers)

        integers = like.new_zeros(n_clips, kernels.N_INTEGERS.value, size)
        floats = scores.new_zeros(n_clips, kernels.N_FLOATS.value, size)
        states, histories = integers[:, kernels.STATE.value], integers[:, kernels.HISTORY.value]
        token_scores = floats[:, kernels.SCORE.value]
        states[:, :n_starts], token_scores[:, :n_starts] = self.starts, self.start_weights
        histories.fill_(settings.history)
        table = lengths.new_full((n_clips, 2, 2 * size), kernels.EMPTY.value)
        links = like.new_empty(n_clips, max_links, kernels.N_LINK_FIELDS.value)
        slacks, first_link = (
            scores.new_empty(links.shape[:2]),
            like.new_zeros(n_clips, n_frames + 1),
        )
        summary = like.new_zeros(n_clips, kernels.N_SUMMARY_FIELDS.value)
        shifts = scores.new_zeros(n_clips, dtype=torch.float64)
        launch(
            kernels.pass_tokens, (n_clips,), self.first, self.arcs, weight, *self.lm,
            *self.lookahead, scores, futures, lengths, numbers, settings.min_active,
            min(settings.max_active, size), int(settings.other_words_only), integers, floats, table,
            links, slacks, first_link, summary, shifts, n_starts, size, max_links, n_frames,
            n_columns, futures.shape[2], BLOCK, num_warps=WARPS,
        )  # fmt: skip
        extra_cost = scores.new_full((n_clips, n_starts + max_links), math.inf)
        is_kept = like.new_zeros(slacks.shape, dtype=torch.uint8)
        launch(
            kernels.prune_links, (n_clips,), links, slacks, first_link, summary, lengths, numbers,
            extra_cost, is_kept, max_links, extra_cost.shape[1], n_frames, BLOCK, num_warps=WARPS,
        )  # fmt: skip

        n_tokens = summary[:, kernels.N_TOKENS.value] * (lengths > 0)
        tokens = (torch.arange(size, device=scores.device) < n_tokens[:, None]).nonzero().unbind(1)
        clips, places = is_kept.nonzero().unbind(1)
        kept = links[clips, places]
        arcs, frames = kept[:, kernels.LINK_ARC.value], kept[:, kernels.LINK_FRAME.value]
        link_scores = scores[clips, frames, self.arcs[arcs, kernels.COLUMN.value]]
        arcs.copy_(self.ids[arcs])
        by_token = (
            tokens[0],
            states[tokens],
            histories[tokens],
            token_scores[tokens] + shifts[tokens[0]],
        )
        by_link = clips, kept, slacks[clips, places], link_scores
        found = [x.numpy() for x in to_host([*by_token, *by_link])]
        fields = zip(*_by_clip(n_clips, *found[:4]), *_by_clip(n_clips, *found[4:]), strict=True)
        return [Result(*own) if len(own[0]) else None for own in fields]

    def _futures(self, scores: Tensor, lengths: Tensor, learned: Tensor, numbers: Tensor) -> Tensor:
        """Return the acoustic look-ahead scores `[B, T, clusters]`, or zeros without it."""
        if not self.reduced:
            return scores.new_zeros(*scores.shape[:2], 1)
        exits, entries, costs = self.reduced
        frames = torch.arange(1, scores.shape[1] + 1, device=scores.device)
        futures = (frames == lengths[:, None]).to(scores).log()[..., None].repeat(1, 1, len(costs))
        launch(
            kernels.look_ahead, (len(scores),), exits, entries, learned[entries[:, 2]], costs,
            scores, lengths, numbers, torch.full_like(scores, -math.inf), futures, len(exits),
            len(entries), *scores.shape[1:], len(costs), BLOCK, num_warps=WARPS,
        )  # fmt: skip
        return futures


def _segment_tree(values: np.ndarray) -> np.ndarray:
    """Return an array whose second half has `values`, and whose item i is max of 2i and 2i + 1."""
    levels = [np.full(1 << len(values).bit_length(), -np.inf, np.float32)]
    levels[0][: len(values)] = values
    while len(levels[-1]) > 1:
        levels.append(np.maximum(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate([levels[-1], *reversed(levels)])


def _by_clip(n_clips: int, clips: np.ndarray, *arrays: np.ndarray) -> list[list[np.ndarray]]:
    """Split each array by the sorted clip indices of its rows."""
    return [np.split(x, clips.searchsorted(np.arange(1, n_clips))) for x in arrays]
